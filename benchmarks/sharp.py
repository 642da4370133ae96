"""What fading the finest level costs: sharp things in a soft image's corner, and real frames."""

import itertools
from pathlib import Path

import numpy as np
from scipy import ndimage

from benchmarks import kinds
from benchmarks.images import real_pairs
from benchmarks.report import Report
from napari_nlmsb import denoise, estimate_noise

_METHODS = ("nlm-sb", "sb-wiener")
_SIDE, _CORNER = 1024, 200
_WIDTH = 0.7  # The sigma of spots and lines, in pixels.
_HEIGHTS = (3, 5, 10, 30)  # In sigmas of the background's noise.
_GROUNDS = (4, 100)  # In photons.


def spots(rng: kinds.Rng) -> np.ndarray:
    """Give a grid of narrow spots."""
    places = np.indices((_CORNER, _CORNER))
    grid = np.array(list(itertools.product(range(15, _CORNER - 10, 34), repeat=2)))
    distances = (np.square(places.T - c).sum(axis=2) for c in grid + rng.uniform(-4, 4, grid.shape))
    return sum(np.exp(-squared / (2 * _WIDTH**2)) for squared in distances)


def lines(rng: kinds.Rng) -> np.ndarray:
    """Give two thin lines that cross."""
    y, x = np.indices((_CORNER, _CORNER)) - _CORNER / 2
    angles = rng.uniform(0, np.pi) + np.arange(2) * 1.1
    return np.max(
        [np.exp(-((y * np.cos(a) + x * np.sin(a)) ** 2) / (2 * _WIDTH**2)) for a in angles], 0
    )


def squares(rng: kinds.Rng) -> np.ndarray:
    """Give a grid of small squares."""
    y, x = (np.indices((_CORNER, _CORNER)) + rng.integers(0, 50, (2, 1, 1))) % 50
    return 1.0 * ((y < 11) & (x < 11))


def kept(make, height: float, ground: float, seed: int) -> np.ndarray:
    """Give the share of the objects' fine detail that is kept, by method and by `full_size`.

    Fine detail is what a blur of sigma 1 takes from the objects. The share is the result's
    projection on it, over the raw image's.
    """
    rng = np.random.default_rng(seed)
    soft = ground * (
        1 + ndimage.gaussian_filter(kinds.cells(_SIDE // 2), 2).repeat(2, 0).repeat(2, 1)
    )
    soft, corner = ndimage.gaussian_filter(soft, 2), np.s_[:_CORNER, :_CORNER]
    objects = make(rng) * height * ground**0.5
    photons = soft.copy()
    photons[corner] += objects
    noisy, detail = rng.poisson(photons), objects - ndimage.gaussian_filter(objects, 1)
    model = estimate_noise(rng.poisson(soft))
    results = [
        [denoise(noisy[:320, :320], method, noise=model, full_size=full) for full in (False, True)]
        for method in _METHODS
    ]
    shares = np.sum((np.array(results)[..., *corner] - soft[corner]) * detail, axis=(-2, -1))
    return shares / np.sum((noisy - soft)[corner] * detail)


def run(data: Path, report: Report) -> None:
    """Compare the default with `full_size=True`."""
    heads, rows = [f"`{method}`" for method in _METHODS], []
    for name, make in {"Spots": spots, "Lines": lines, "Squares": squares}.items():
        for height in _HEIGHTS:
            shares = np.array([kept(make, height, g, seed) for seed, g in enumerate(_GROUNDS)])
            worst = (max(own, key=lambda pair: pair[1] - pair[0]) for own in shares.swapaxes(0, 1))
            rows.append((name, height, *(f"{faded:.2f} ({full:.2f})" for faded, full in worst)))
    report.table("sharp", ["Objects", "Height (sigmas)", *heads], rows)

    rows = []
    for name, cases in real_pairs(data).items():
        changes = (
            [
                c.score(denoise(c.noisy, m)) - c.score(denoise(c.noisy, m, full_size=True))
                for c in cases
            ]
            for m in _METHODS
        )
        cells = (f"{np.mean(own):+.2f} ({min(own):+.2f})" for own in changes)
        rows.append((name, len(cases), *cells))
    report.table("half-size", ["Set", "Frames", *(f"{h}: mean (worst)" for h in heads)], rows)
