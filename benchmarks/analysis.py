"""Ordinary analyses with scikit-image, on raw, blurred and denoised images at many light levels.

Each contestant's threshold, and the blur's width, are the best for one field, and are scored on
another.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage
from scipy.spatial import KDTree
from skimage.draw import ellipse
from skimage.feature import peak_local_max
from skimage.filters import gaussian
from skimage.measure import label

from benchmarks import tracking
from benchmarks.kinds import Rng
from benchmarks.report import Report
from napari_nlmsb import denoise

_SIDE, _APART = 480, 24
_SPOT_GROUND, _NUCLEUS_GROUND = 0.5, 0.5  # Of a typical object's own photons per pixel.
_PHOTONS = 2.0 ** np.arange(-2, 7)
_WIDTHS = (0.7, 1, 1.4, 2, 2.8, 4)
_FOUND_WITHIN, _SMALLEST_NUCLEUS = 2.5, 30
_THRESHOLDS = 40

#: Takes a prepared image, a threshold and the truth, and gives figures, the first to be raised.
Analysis = Callable[[np.ndarray, float, np.ndarray], tuple[float, ...]]


def _spots(rng: Rng) -> tuple[np.ndarray, np.ndarray]:
    """Give spots of sigma 1.5, whose brightness varies by a factor of two, and their places."""
    places = np.mgrid[12:_SIDE:_APART, 12:_SIDE:_APART].reshape(2, -1).T
    places = (places + rng.uniform(-6, 6, places.shape))[rng.random(len(places)) < 0.6]
    rows, columns = (np.exp(-((np.arange(_SIDE) - x[:, None]) ** 2) / 4.5) for x in places.T)
    return _SPOT_GROUND + rows.T * rng.uniform(0.7, 1.4, len(places)) @ columns, places


def _nuclei(rng: Rng) -> tuple[np.ndarray, np.ndarray]:
    """Give textured ellipses that nearly touch, and their labels."""
    labels = np.zeros((_SIDE, _SIDE), int)
    for number in range(1, 500):
        inside = ellipse(
            *rng.uniform(14, _SIDE - 14, 2), *rng.uniform(6, 13, 2), rotation=rng.uniform(-3, 3)
        )
        if not ndimage.binary_dilation(labels, iterations=3)[inside].any():
            labels[inside] = number
    texture = gaussian(rng.normal(size=labels.shape), 2)
    light = (
        (labels > 0) * rng.uniform(0.7, 1.4, 500)[labels] * np.exp(0.15 * texture / texture.std())
    )
    return _NUCLEUS_GROUND + gaussian(light, 1), labels


def _peaks(image: np.ndarray, threshold: float) -> np.ndarray:
    """Give the centres of mass about the local maxima."""
    peaks = peak_local_max(image, 2, threshold_abs=threshold, exclude_border=3)
    steps = np.mgrid[-2:3, -2:3].reshape(2, -1).T
    around = image[*np.moveaxis(peaks[:, None] + steps, -1, 0)]
    around = around - around.min(axis=1, keepdims=True) + 1e-9
    return peaks + around @ steps / around.sum(axis=1, keepdims=True)


def _find(image: np.ndarray, threshold: float, places: np.ndarray) -> tuple[float, ...]:
    """Give F1, and the root mean square error of the places."""
    found = _peaks(image, threshold)
    misses = KDTree(found).query(places)[0]
    misses = misses[misses < _FOUND_WITHIN]
    error = np.sqrt(np.mean(misses**2)) if len(misses) else np.nan
    return 2 * len(misses) / (len(found) + len(places)), error


def _segment(image: np.ndarray, threshold: float, truth: np.ndarray) -> tuple[float, ...]:
    """Give each nucleus's overlap (intersection over union) with its best match, and the count."""
    found = label(ndimage.binary_fill_holes(image > threshold))
    found *= np.bincount(found.ravel())[found] >= _SMALLEST_NUCLEUS
    own, true = (np.unique(x, return_inverse=True)[1].ravel() for x in (found, truth))
    shared = np.zeros((own.max() + 2, true.max() + 1))
    np.add.at(shared, (own, true), 1)
    overlap = shared / (shared.sum(axis=0) + shared.sum(axis=1, keepdims=True) - shared)
    return overlap[1:, 1:].max(axis=0).mean(), own.max() / true.max()


def _tuned(
    analyse: Analysis, ways: list[Callable], fields: list[tuple[np.ndarray, ...]]
) -> tuple[tuple[float, ...], Callable, float]:
    """Give the figures on the second field, with the way and the threshold that suit the first."""
    (noisy, truth), (other, others) = fields
    best = (-1.0, ways[0], 0.0)
    for way in ways:
        image = way(noisy)
        low = np.quantile(image, 0.9 if analyse is _find else 0.4)
        high = np.quantile(image, 0.9995 if analyse is _find else 0.92)
        for threshold in np.linspace(low, high, _THRESHOLDS)[:: 1 + (analyse is _segment)]:
            score = analyse(image, threshold, truth)[0]
            best = (score, way, threshold) if score > best[0] else best
    return analyse(best[1](other), best[2], others), best[1], best[2]


def _light_for(scores: np.ndarray, wanted: float) -> float:
    """Give the photons at which scores first reach a level."""
    rising = np.maximum.accumulate(scores) + 1e-9 * np.arange(len(scores))
    return float(2 ** np.interp(wanted, rising, np.log2(_PHOTONS), np.nan, np.nan))


def run(data: Path, report: Report) -> None:
    """Find spots, outline nuclei, and follow spots that move."""
    contestants = {
        "Raw": [np.asarray],
        "Best blur": [partial(gaussian, sigma=width) for width in _WIDTHS],
        "`nlm-sb`": [denoise],
        "`nlm-sb`, `keep_flux`": [partial(denoise, keep_flux=True)],
        "`sb-wiener`": [partial(denoise, method="sb-wiener")],
    }
    rng = np.random.default_rng(0)
    spots, nuclei = ([make(rng) for _ in range(2)] for make in (_spots, _nuclei))
    figures: dict[str, list[tuple[float, ...]]] = {name: [] for name in contestants}
    for photons in _PHOTONS:
        fields = [[(1.0 * rng.poisson(photons * x), y) for x, y in two] for two in (spots, nuclei)]
        empty = 1.0 * rng.poisson(photons * _SPOT_GROUND, (_SIDE, _SIDE))
        for name, ways in contestants.items():
            found, way, threshold = _tuned(_find, ways, fields[0])
            false = len(_peaks(way(empty), threshold))
            figures[name].append((*found, false, *_tuned(_segment, ways, fields[1])[0]))

    titles = (
        "Spots: F1",
        "Error of place (pixels)",
        "False spots, empty field",
        "Nuclei: overlap",
        "Count over the true one",
    )
    figure = Figure((13, 3.2), layout="constrained")
    for k, (axes, title) in enumerate(zip(figure.subplots(1, 5), titles, strict=True)):
        for name, own in figures.items():
            axes.plot(_PHOTONS, np.array(own)[:, k], marker=".", label=name.replace("`", ""))
        axes.set(title=title, xscale="log", xlabel="Photons per pixel")
        axes.grid(alpha=0.3)
    figure.axes[2].set(yscale="symlog", ylim=(0, None))
    figure.axes[0].legend(fontsize=8)
    report.plot("analysis", figure)

    goals = {
        "To find spots (F1 score 0.9)": (0, 0.9),
        "To outline nuclei roughly (overlap 0.7)": (3, 0.7),
        "To outline them closely (overlap 0.85)": (3, 0.85),
    }
    rows = [
        (name, *(_light_for(np.array(own)[:, k], level) for k, level in goals.values()))
        for name, own in figures.items()
    ]
    report.table("analysis", ["Photons per pixel needed", *goals], rows)
    tracking.run(report)
