"""Cells whose traces are known, and what a denoiser leaves of those traces."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from benchmarks.kinds import Rng
from benchmarks.movie_kinds import film

_OFFSET, _GAIN, _READ = 100.0, 2.0, 0.6  # Of `film`'s camera.
_SIDE, _WIDTH = 128, 10


@dataclass(frozen=True)
class Cells:
    """A movie of sixteen discs, 10 pixels wide. Their edges are sharp, which is hardest to keep."""

    truth: np.ndarray
    noisy: np.ndarray
    masks: np.ndarray
    activity: np.ndarray  # (frames, cells), 0 at rest.

    def traces(self, movie: np.ndarray) -> np.ndarray:
        """Give each cell's mean photons in each frame."""
        return np.array([movie[:, mask].mean(axis=1) - _OFFSET for mask in self.masks]).T / _GAIN


def _cells(rng: Rng, ground: float, rest: float, activity: np.ndarray) -> Cells:
    y, x = np.mgrid[:_SIDE, :_SIDE]
    centres = np.mgrid[16:_SIDE:32, 16:_SIDE:32].reshape(2, -1).T + rng.uniform(-7, 7, (16, 2))
    masks = np.array([np.hypot(y - cy, x - cx) < _WIDTH / 2 for cy, cx in centres])
    return Cells(*film(ground + np.tensordot(rest + activity, masks, 1), rng), masks, activity)


def transients(rng: Rng, photons: float, ground: float, rise: float, frames: int) -> Cells:
    """Cells rest so many photons above the ground, and now and then rise by a share of that."""
    spikes = rng.random((frames, 16)) < 0.02
    spikes[rng.integers(frames // 4, frames - 4, 16), np.arange(16)] = True
    return _cells(rng, ground, photons, photons * rise * lfilter([1], [1, -0.88], spikes, axis=0))


def events(rng: Rng, photons: float, snr: float, frames: int, count: int = 1) -> Cells:
    """Each cell flashes in single frames, by `snr` times the noise of its raw trace."""
    ground, area = photons / 2, np.pi * _WIDTH**2 / 4
    height = snr * np.sqrt((ground + photons + (_READ / _GAIN) ** 2) / area)
    activity = np.zeros((frames, 16))
    for trace in activity.T:
        trace[rng.choice(np.arange(2, frames - 2, 4), count, replace=False)] = height
    return _cells(rng, ground, photons, activity)


def level_and_rise(cells: Cells, result: np.ndarray) -> tuple[float, float]:
    """Give the resting level and the ΔF/F over the raw data's, as means over the cells.

    Both come from a straight line, fitted to a trace against the true activity.
    """

    def fit(movie: np.ndarray) -> np.ndarray:
        pairs = zip(cells.activity.T, cells.traces(movie).T, strict=True)
        slope, rest = np.transpose([np.polyfit(x, trace, 1) for x, trace in pairs])
        return np.array([rest.mean(), (slope / rest).mean()])

    level, rise = fit(result) / fit(cells.noisy)
    return float(level), float(rise)


def height_and_leak(cells: Cells, result: np.ndarray) -> tuple[float, float]:
    """Give the share of the raw events' height that stays, and that in the frames beside them."""
    now = cells.activity > 0
    beside = np.roll(now, 1, axis=0) | np.roll(now, -1, axis=0)

    def above(movie: np.ndarray) -> Callable[[np.ndarray], float]:
        traces = cells.traces(movie)
        rest = np.ma.array(traces, mask=now | beside).mean(axis=0).data
        return lambda when: float((traces - rest)[when].mean())

    ours, height = above(result), above(cells.noisy)(now)
    return ours(now) / height, ours(beside) / height
