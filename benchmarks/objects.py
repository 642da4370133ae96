"""Fields of faint spots and discs in Poisson noise, and the light that is measured in them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from benchmarks.kinds import Rng

_APART = 56


@dataclass(frozen=True)
class Field:
    """Like objects at random places, each in a square of its own."""

    truth: np.ndarray
    noisy: np.ndarray
    radius: np.ndarray  # Of each pixel, from its object's centre.
    aperture: float

    def light(self, image: np.ndarray, within: float | None = None) -> float:
        """Give the mean within the aperture, or another radius, less that far from all objects."""
        inside = self.radius < (within or self.aperture)
        return float(image[inside].mean() - image[self.radius > 0.4 * _APART].mean())

    def error(self, result: np.ndarray, within: float | None = None) -> float:
        """Give the share by which a result's light differs from the raw data's."""
        return (self.light(result - self.noisy, within)) / self.light(self.truth, within)

    def gain(self, result: np.ndarray) -> float:
        """Give a result's gain in dB."""
        errors = (np.mean((image - self.truth) ** 2) for image in (self.noisy, result))
        return float(10 * np.log10(np.divide(*errors)))


Maker = Callable[[Rng, float, float, float, int], Field]


def _radii(rng: Rng, count: int) -> np.ndarray:
    y, x = np.indices((_APART * count,) * 2)
    centres = _APART / 2 + rng.uniform(-6, 6, (2, count, count))[:, y // _APART, x // _APART]
    return np.hypot(y % _APART - centres[0], x % _APART - centres[1])


def _lit(rng: Rng, shapes: np.ndarray, ground: float, snr: float) -> tuple[np.ndarray, np.ndarray]:
    """Give each object the height at which a matched filter sees it at `snr` sigmas.

    The noise is that of the ground and of the object itself.
    """
    own = shapes[shapes > 1e-4]

    def excess(height: float) -> float:
        return (
            np.sum((height * own) ** 2 / (ground + height * own)) * _APART**2 / shapes.size - snr**2
        )

    truth = ground + brentq(excess, 0, 1e6) * shapes
    return truth, rng.poisson(truth).astype(np.float32)


def spots(rng: Rng, sigma: float, ground: float, snr: float, count: int = 12) -> Field:
    """Make count x count Gaussian spots, which are measured within three sigmas."""
    radius = _radii(rng, count)
    return Field(*_lit(rng, np.exp(-0.5 * (radius / sigma) ** 2), ground, snr), radius, 3 * sigma)


def discs(rng: Rng, width: float, ground: float, snr: float, count: int = 12) -> Field:
    """Make sharp discs, which are measured with a margin of half their radius."""
    radius = _radii(rng, count)
    return Field(*_lit(rng, 1.0 * (radius < width / 2), ground, snr), radius, 0.75 * width)
