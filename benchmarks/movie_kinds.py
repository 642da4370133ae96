"""Generated movies, as the photons that each pixel expects."""

import numpy as np
from scipy import ndimage
from scipy.signal import lfilter

from benchmarks.kinds import Rng, cells, expose


def still(scene: np.ndarray, rng: Rng, frames: int = 24) -> np.ndarray:
    """Nothing changes."""
    return np.tile(0.5 + 12 * scene[40:200, 40:200], (frames, 1, 1))


def calcium(
    scene: np.ndarray, rng: Rng, frames: int = 200, decay: float = 0.9, rate: float = 0.02
) -> np.ndarray:
    """Thirty cells fire at random."""
    y, x = np.mgrid[:128, :128]
    movie = np.tile(0.9 + 1.5 * scene[:128, :128], (frames, 1, 1))
    for cy, cx in rng.uniform(5, 123, (30, 2)):
        radius = np.hypot(y - cy, x - cx)
        spikes = (rng.random(frames) < rate) * rng.uniform(1, 3, frames)
        trace = 0.7 + lfilter([1], [1, -decay], spikes)
        cell = 1.5 * np.exp(-(((radius - 3.5) / 1.5) ** 2)) + 0.6 * (radius < 3.5)
        movie += cell * trace[:, None, None]
    return movie


def voltage(scene: np.ndarray, rng: Rng, frames: int = 200) -> np.ndarray:
    """Events last a single frame."""
    return calcium(scene, rng, frames, decay=0.1, rate=0.04)


def drifting(scene: np.ndarray, rng: Rng, frames: int = 24, speed: float = 1.7) -> np.ndarray:
    """Let the sample wander, and bend."""
    y, x = np.mgrid[40:200, 40:200]
    places = [
        (y + dy + 2 * np.sin(x / 40 + t / 5), x + dx + 2 * np.sin(y / 40 + t / 7))
        for t, (dy, dx) in enumerate(np.cumsum(rng.normal(0, speed, (frames, 2)), axis=0))
    ]
    return 0.5 + 12 * np.array([ndimage.map_coordinates(scene, p) for p in places]).clip(0)


def vesicles(scene: np.ndarray, rng: Rng, frames: int = 24, speed: float = 2.5) -> np.ndarray:
    """Forty spots move by more than their width from frame to frame."""
    y, x = np.mgrid[:160, :160]
    steps = rng.normal(0, speed, (40, 2)) + rng.normal(0, 1, (frames, 40, 2))
    paths = (rng.uniform(0, 160, (40, 2)) + np.cumsum(steps, axis=0)) % 160
    spots = [sum(np.exp(-((y - a) ** 2 + (x - b) ** 2) / 4.5) for a, b in now) for now in paths]
    return 0.5 + 6 * scene[:160, :160] + 12 * np.array(spots)


def bleaching(scene: np.ndarray, rng: Rng, frames: int = 24) -> np.ndarray:
    """Let the light fall to an eighth."""
    return still(scene, rng, frames) * np.geomspace(2, 1 / 4, frames)[:, None, None]


def flash(scene: np.ndarray, rng: Rng, frames: int = 24) -> np.ndarray:
    """One frame is flooded with light."""
    movie = still(scene, rng, frames)
    movie[rng.integers(frames)] += 20 * movie.mean()
    return movie


def flicker(scene: np.ndarray, rng: Rng, frames: int = 24) -> np.ndarray:
    """Let the light change by about a quarter from frame to frame."""
    return still(scene, rng, frames) * np.exp(rng.normal(0, 0.2, (frames, 1, 1)))


def haze(scene: np.ndarray, rng: Rng, frames: int = 24) -> np.ndarray:
    """Each frame has a blotchy background of its own."""
    blotches = ndimage.gaussian_filter(rng.normal(size=(frames, 160, 160)), (0, 8, 8))
    return still(scene, rng, frames) + np.exp(0.25 * blotches / blotches.std())


def jump(scene: np.ndarray, rng: Rng, frames: int = 24) -> np.ndarray:
    """Move the stage once, by more than a search can follow."""
    movie = still(scene, rng, frames)
    movie[rng.integers(1, frames) :] = 0.5 + 12 * scene[71:231, 15:175]
    return movie


def sliding(scene: np.ndarray, rng: Rng, frames: int = 24, speed: float = 1.7) -> np.ndarray:
    """Move the sample on in one direction."""
    step = speed * np.exp(1j * rng.uniform(0, 6.3))
    shifts = [(t * step.real, t * step.imag) for t in range(frames)]
    moved = [ndimage.shift(scene, shift, mode="mirror")[40:200, 40:200] for shift in shifts]
    return 0.5 + 12 * np.clip(moved, 0, None)


def blinking(scene: np.ndarray, rng: Rng, frames: int = 24) -> np.ndarray:
    """Single molecules light up for one frame each."""
    spots = ndimage.gaussian_filter(150.0 * (rng.random((frames, 160, 160)) < 1e-3), (0, 1.3, 1.3))
    return np.asarray(1 + 2 * scene[:160, :160] + spots)


def unrelated(scene: np.ndarray, rng: Rng, frames: int = 24) -> np.ndarray:
    """Each frame shows another field."""
    return 0.5 + 12 * np.array([cells(160, seed) for seed in rng.integers(2**30, size=frames)])


MOVIES = (still, calcium, voltage, drifting, vesicles)
ACCIDENTS = (bleaching, flash, jump, sliding, blinking, unrelated, flicker, haze)


def film(photons: np.ndarray, rng: Rng) -> tuple[np.ndarray, np.ndarray]:
    """Give the truth, and the frames of a quiet camera."""
    return expose(photons, rng, read=0.6)
