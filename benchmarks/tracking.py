"""How well moving spots can be located in each frame of a generated movie."""

import itertools

import numpy as np

from benchmarks.kinds import Rng
from benchmarks.movie_peers import HEADS, METHODS, apart, blurs, together
from benchmarks.report import Report

_FRAMES, _SIDE, _APART = 24, 192, 24
_GROUND = 0.5  # Of a spot's own photons in its brightest pixel.
_AROUND = np.mgrid[-6:7, -6:7].reshape(2, -1).T


def _spots(speed: float, rng: Rng) -> tuple[np.ndarray, np.ndarray]:
    """Give spots of sigma 1.5 that circle a grid's points, and their places (frames, spots, 2)."""
    grid = np.mgrid[12:_SIDE:_APART, 12:_SIDE:_APART].reshape(2, -1).T
    radii = rng.uniform(3, 5, len(grid))
    angles = rng.uniform(0, 6.3, len(grid)) + np.outer(np.arange(_FRAMES), speed / radii)
    places = grid + radii[:, None] * np.stack([np.sin(angles), np.cos(angles)], axis=-1)
    rows, columns = (np.exp(-((np.arange(_SIDE) - x[..., None]) ** 2) / 4.5) for x in places.T)
    return _GROUND + np.einsum("sty,stx->tyx", rows, columns), places


def _error(movie: np.ndarray, places: np.ndarray) -> float:
    """Give the root mean square error of the spots' centres of mass under a Gaussian mask.

    The mask starts at the pixel nearest to the truth, and moves to the centre that it has found,
    which amounts to fitting a Gaussian (Thompson, Larson and Webb, 2002). It stays within 3 pixels.
    """
    nearest = places.round().astype(int)
    pixels = np.moveaxis(nearest[:, :, None] + _AROUND, -1, 0)
    mass = movie[np.arange(len(movie))[:, None, None], *pixels] - np.median(movie.mean(axis=0))
    shift = np.zeros(places.shape)
    for _ in range(20):
        weights = mass * np.exp(-np.square(_AROUND - shift[:, :, None]).sum(axis=-1) / 4.5)
        shift = (weights @ _AROUND / weights.sum(axis=-1, keepdims=True).clip(1e-9)).clip(-3, 3)
    return float(np.sqrt(np.square(nearest + shift - places).sum(axis=-1).mean()))


def run(report: Report) -> None:
    """Locate spots in the raw movie, the blur that serves that best, and ours."""
    rng, rows = np.random.default_rng(0), []
    for photons, speed in itertools.product((2, 8), (0.3, 1, 3)):
        light, places = _spots(speed, rng)
        noisy = 1.0 * rng.poisson(photons * light)
        blurred = min(_error(blur, places) for blur in blurs(noisy))
        ours = apart(noisy), *(together(noisy, method) for method in METHODS)
        errors = _error(noisy, places), blurred, *(_error(movie, places) for movie in ours)
        rows.append((photons, str(speed), *errors))
    header = ["Photons at a spot's peak", "Pixels a frame", "Raw", "Best blur", "Frame by frame"]
    report.table("tracking", [*header, *HEADS], rows)
