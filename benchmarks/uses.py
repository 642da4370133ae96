"""What to expect of some kinds of microscopy that no other part covers."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
from scipy import ndimage, signal

from benchmarks import kinds
from benchmarks.images import real_pairs
from benchmarks.movie_peers import HEADS, METHODS
from benchmarks.report import Report
from napari_nlmsb import denoise

Pair = tuple[np.ndarray, np.ndarray]  # The truth and the noisy image.

_SIDE = 256
_BINS, _PERIOD = 32, 12.5  # Of a decay, whose period is that of an 80 MHz laser, in ns.


def _sted(rng: kinds.Rng, light: float) -> Pair:
    """Count the photons of clusters and filaments, under a Lorentzian peak 2.5 pixels wide."""
    emitters = np.zeros((_SIDE, _SIDE))
    np.add.at(emitters, tuple(rng.integers(0, _SIDE, (2, 300))), rng.uniform(0.3, 1, 300))
    for _ in range(12):
        angle = rng.uniform(0, 6.3) + np.cumsum(rng.normal(0, 0.03, 400))
        path = [rng.uniform(0, _SIDE) + np.cumsum(f(angle)) / 2 for f in (np.sin, np.cos)]
        np.add.at(emitters, tuple(np.array(path, int) % _SIDE), rng.exponential(0.08, 400))
    peak = 1 / (1 + np.square(np.mgrid[-8:9, -8:9]).sum(axis=0) / 1.25**2)
    photons = 10 * light * (0.01 + signal.convolve2d(emitters, peak, "same"))
    return photons, rng.poisson(photons)


def _molecules(rng: kinds.Rng, light: float) -> Pair:
    """Film sixty molecules of about 500 photons, on a background of 10 in each pixel."""
    emitters = np.zeros((_SIDE, _SIDE))
    np.add.at(emitters, tuple(rng.integers(0, _SIDE, (2, 60))), rng.exponential(500, 60))
    return kinds.expose(light * (10 + ndimage.gaussian_filter(emitters, 1.3)), rng)


def _generated(kind: Callable[[kinds.Rng, float], Pair]) -> list[Pair]:
    cases = itertools.product(range(3), (0.3, 1, 3))
    return [kind(np.random.default_rng(seed), light) for seed, light in cases]


def _sets(data: Path) -> Iterator[tuple[str, Sequence[Pair]]]:
    fmd = real_pairs(data)["FMD"]
    for title in ("Confocal", "Widefield", "Two-photon"):
        own = [c for c in fmd if c.name.lower().startswith(title.lower().replace("-", ""))]
        yield f"{title}, {len(own)} real frames", [(1.0 * c.truth, 1.0 * c.noisy) for c in own]
    yield "STED, generated", _generated(_sted)
    yield "Single molecules, generated", _generated(_molecules)


def _gains(data: Path, report: Report) -> None:
    rows = []
    for title, pairs in _sets(data):
        blur = np.array([kinds.best_blur(*pair, "YX") for pair in pairs])
        ours = [np.array([kinds.gain(t, x, denoise(x, m)) for t, x in pairs]) for m in METHODS]
        cells = (f"{own.mean():.1f} ({(own - blur).min():+.1f})" for own in ours)
        rows.append((title, f"{blur.mean():.1f}", *cells))
    header = ["Mean gain in dB (least lead over the blur)", "Best blur", *HEADS]
    report.table("uses", header, rows)


def _decays(lifetimes: np.ndarray) -> np.ndarray:
    """Give the share of the photons in each bin, as (lifetimes, bins)."""
    shares = np.exp(-np.outer(1 / lifetimes, np.arange(_BINS) * _PERIOD / _BINS))
    return shares / shares.sum(axis=1, keepdims=True)


def _lifetime(decay: np.ndarray) -> float:
    """Fit one exponential by maximum likelihood, which is to match the mean time of arrival."""
    grid, bins = np.geomspace(0.2, 20, 2000), np.arange(_BINS)
    return float(np.interp(decay @ bins / decay.sum(), _decays(grid) @ bins, grid))


def _lifetimes(report: Report) -> None:
    """Compare the lifetime of all cells' summed decay with that in the raw bins."""
    rows = []
    for photons in (3, 10, 30, 300):
        changes = []
        for seed, lifetime in enumerate((1.0, 2.0, 3.5)):
            scene = kinds.cells(128, seed)
            is_cell = scene > 0.15
            light = photons * (0.02 + scene) / (0.02 + scene[is_cell].mean())
            decay = _decays(np.array([lifetime]))[0]
            raw = np.random.default_rng(seed).poisson(decay[:, None, None] * light)
            ways = ({"axes": "QYX"}, {"axes": "TYX", "along_time": True})
            results = [denoise(raw, method, **way) for way in ways for method in METHODS]
            before, *after = (_lifetime(x[:, is_cell].sum(axis=1)) for x in (raw, *results))
            changes.append(np.reshape(after, (2, -1)) / before - 1)
        spans = (f"{x.min():+.1%} to {x.max():+.1%}" for x in np.swapaxes(changes, 0, 1))
        rows.append((photons, *spans))
    header = ["Photons per pixel in all bins together", "Bins one by one", "Bins as a movie"]
    report.table("lifetimes", header, rows)


def run(data: Path, report: Report) -> None:
    """Score frames by the kind of microscope, and lifetimes."""
    _gains(data, report)
    _lifetimes(report)
