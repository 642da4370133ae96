"""The generalised Anscombe transform: noise of variance gain x + base becomes variance 1.

It is written about x = 0, in a form that stays exact as the gain goes to 0, where it is a
plain division. Below the intensity of no photons it goes on as a straight line.
"""

import math
from dataclasses import dataclass

import numpy as np

from napari_nlmsb._jit import kernel
from napari_nlmsb._types import Array

# The mean of stabilised counts, mapped back, falls short of their mean by up to a quarter
# of a photon. With these rates, 1/4 (1 - exp(-rate photons)) is within 0.02 photons of the
# exact Poisson shortfall, given the short value or given the true one.
_RATE_FROM_SHORT, _RATE_FROM_TRUE = 1.85, 1.25
_NO_GAIN = 1e-12  # Of the noise level. It stands for 0, which the kernels would divide by.


@kernel
def _forward(x: Array, gain: float, base: float, dark: float, root: float) -> None:
    f = np.float32
    for i in range(len(x)):
        lit = max(x[i], f(-base / gain))
        sigma = np.sqrt(max(f(gain) * lit + f(root * root), f(dark * dark)))
        x[i] = f(2) * lit / (sigma + f(root)) + (x[i] - lit) * f(1 / dark)


@kernel
def _inverse(z: Array, gain: float, dark: float, root: float) -> None:
    f = np.float32
    for i in range(len(z)):
        lit = max(z[i], f(2 * (dark - root) / gain))
        z[i] = lit * (f(root) + f(gain / 4) * lit) + (z[i] - lit) * f(dark)


@kernel
def _add_shortfall(x: Array, gain: float, base: float, rate: float, most: float) -> None:
    f = np.float32
    for i in range(len(x)):
        t = min(max(x[i] * f(rate / gain) + f(rate * base / gain / gain), f(0)), f(100))
        exponential = f(1) + t * (f(1) + t * (f(1 / 2) + t * (f(1 / 6) + t * f(1 / 18))))
        x[i] += f(most) - f(most) / exponential


@dataclass(frozen=True)
class Stabiliser:
    """The transform for one channel, in place on float32 vectors. `base` is not negative."""

    gain: float
    base: float
    #: The share of the noise's variance that denoising takes out, and with it of the bias.
    removed: float = 1.0

    def _constants(self) -> tuple[float, float, float, float]:
        gain = max(float(self.gain), _NO_GAIN * math.sqrt(self.base))
        dark = math.sqrt(3 / 8) * gain
        return gain, float(self.base), dark, math.sqrt(self.base + dark**2)

    def forward(self, x: Array, is_mean: bool = False) -> None:
        """Stabilise noisy values; or give the mean that stabilised values of mean `x` have."""
        gain, base, dark, root = self._constants()
        if is_mean:
            _add_shortfall(x, gain, base, _RATE_FROM_TRUE, -self.removed * gain / 4)
        _forward(x, gain, base, dark, root)

    def inverse_mean(self, z: Array) -> None:
        """Give the mean of values whose stabilised mean is `z`."""
        gain, base, dark, root = self._constants()
        _inverse(z, gain, dark, root)
        _add_shortfall(z, gain, base, _RATE_FROM_SHORT, self.removed * gain / 4)
