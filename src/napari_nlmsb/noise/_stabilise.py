"""The generalised Anscombe transform: noise of variance gain x + base becomes variance 1.

It is written about x = 0, in a form that stays exact as the gain goes to 0, where it is a
plain division. Below the intensity of no photons it goes on as a straight line.
"""

import math
from dataclasses import dataclass

import numpy as np

from napari_nlmsb._types import Array

# The mean of stabilised counts, mapped back, falls short of their mean by up to a quarter
# of a photon. With these rates, 1/4 (1 - exp(-rate photons)) is within 0.02 photons of the
# exact Poisson shortfall, given the short value or given the true one.
_RATE_FROM_SHORT, _RATE_FROM_TRUE = 1.85, 1.25
_MANY_PHOTONS = 30.0  # A cap on the exponent, against denormal numbers.


@dataclass(frozen=True)
class Stabiliser:
    """The transform for one channel. `base` must not be negative."""

    gain: float
    base: float
    #: The share of the noise's variance that denoising takes out, and with it of the bias.
    removed: float = 1.0

    @property
    def _dark(self) -> float:
        return math.sqrt(3 / 8) * self.gain

    @property
    def _root(self) -> float:
        return math.sqrt(self.base + self._dark**2)

    def forward(self, x: Array) -> Array:
        """Stabilise noisy values."""
        if self.gain == 0:
            return x / self._root
        lit = np.maximum(x, -self.base / self.gain)
        root = np.sqrt(np.maximum(self.gain * lit + self._root**2, self._dark**2))
        return np.asarray(2 * lit / (root + self._root) + (x - lit) / self._dark)

    def forward_mean(self, x: Array) -> Array:
        """Give the mean of stabilised values whose own mean is `x`."""
        return self.forward(x - self._shortfall(x, _RATE_FROM_TRUE) if self.gain else x)

    def inverse_mean(self, z: Array) -> Array:
        """Give the mean of values whose stabilised mean is `z`."""
        if self.gain == 0:
            return z * self._root
        lit = np.maximum(z, 2 * (self._dark - self._root) / self.gain)
        x = lit * (self._root + self.gain / 4 * lit) + (z - lit) * self._dark
        return np.asarray(x + self._shortfall(x, _RATE_FROM_SHORT))

    def _shortfall(self, x: Array, rate: float) -> Array:
        photons = np.clip(x / self.gain + self.base / self.gain**2, 0, _MANY_PHOTONS)
        return np.asarray(self.removed * self.gain / 4 * (1 - np.exp(-rate * photons)))
