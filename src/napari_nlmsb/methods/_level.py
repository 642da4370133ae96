"""One level of the pyramid: its geometry and its noise."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from napari_nlmsb._types import Array, Shape
from napari_nlmsb.methods._resample import HALVING_FILTER
from napari_nlmsb.noise._stabilise import Stabiliser

_SHORTEST_HALVED = 24  # A shorter axis is mostly border once it is halved.

#: Z is halved only once planes are closer than this many pixels: sooner, it costs detail.
_DEPTH_HALVED_BELOW = 0.6

#: Optics blur about this much further along Z than across it, so planes this many pixels
#: apart still look as alike as neighbouring pixels do.
_AXIAL_BLUR = 3.0


@dataclass(frozen=True)
class Geometry:
    """The axes that a neighbourhood spans."""

    axes: str  # Some of "TZYX", in that order.
    shape: Shape
    depth_step: float = 1.0  # From plane to plane along Z, in pixel widths.
    colours: int = 1  # Channels that are filtered together.

    @property
    def pixels(self) -> int:
        """The number of pixels that are filtered together."""
        return math.prod(self.shape)

    def _steps(self) -> list[float]:
        """Give how fast the image changes along each axis, per step."""
        return [max(1, self.depth_step / _AXIAL_BLUR) if axis == "Z" else 1 for axis in self.axes]

    def patch(self, size: int) -> Shape:
        """Shape an odd patch of `size` pixels within a plane."""
        return tuple(2 * int(size // 2 / step + 0.5) + 1 for step in self._steps())

    def radius(self, radius: int) -> Shape:
        """Shape a search window of `radius` pixels within a plane."""
        return tuple(
            min(n - 1, max(1, int(radius / step * (1 if axis in "YX" else 2 / 3) + 0.5)))
            for axis, n, step in zip(self.axes, self.shape, self._steps(), strict=True)
        )

    def samples(self, size: int) -> int:
        """Count the numbers in a patch."""
        return self.colours * math.prod(self.patch(size))

    def halved_axes(self) -> tuple[bool, ...]:
        """Tell which axes the next level halves. Time never is: that would blur motion."""
        allowed = "ZYX" if self.depth_step < _DEPTH_HALVED_BELOW else "YX"
        return tuple(
            axis in allowed and n >= _SHORTEST_HALVED
            for axis, n in zip(self.axes, self.shape, strict=True)
        )

    def halved(self) -> Self:
        """Give the geometry of the next level."""
        halved = self.halved_axes()
        names = {axis for axis, is_halved in zip(self.axes, halved, strict=True) if is_halved}
        step = self.depth_step * (2 if "Z" in names else 1) / (2 if names - {"Z"} else 1)
        return replace(self, shape=halved_shape(self.shape, halved), depth_step=step)

    def most_scales(self) -> int:
        """Count the levels that the shape has room for."""
        return 1 + self.halved().most_scales() if any(self.halved_axes()) else 1


def halved_shape(shape: Shape, halved: tuple[bool, ...]) -> Shape:
    """Halve the marked axes of a shape, rounding up."""
    return tuple((n + 1) // 2 if h else n for n, h in zip(shape, halved, strict=True))


@dataclass(frozen=True)
class ChannelNoise:
    """The noise of one channel at one level."""

    stabiliser: Stabiliser
    lags: tuple[Array, ...]  # Correlations at 1, 2, ... steps, for each axis.

    def halved(self, halved: tuple[bool, ...]) -> Self:
        """Give the noise that halving leaves, which its autocorrelation implies."""
        share, lags = 1.0, list(self.lags)
        for axis in np.flatnonzero(halved):
            both_sides = np.concatenate([lags[axis][::-1], [1], lags[axis]])
            filtered = np.convolve(both_sides, np.convolve(HALVING_FILTER, HALVING_FILTER))
            covariance = filtered[len(filtered) // 2 :: 2]
            variance = max(float(covariance[0]), 1e-3)
            share, lags[axis] = share * variance, np.clip(covariance[1:] / variance, -1, 1)
        old = self.stabiliser
        new = replace(old, gain=old.gain * share, base=old.base * share)
        return replace(self, stabiliser=new, lags=tuple(lags))


@dataclass(frozen=True)
class Level:
    """What a stage needs to know of the stabilised image that it is given."""

    geometry: Geometry
    noise: tuple[ChannelNoise, ...]
    sigma: float  # The noise level to filter for. The true one is 1.
    depth: int = 0  # How many times the image was halved.

    def halved(self) -> Self:
        """Give the next level."""
        halved = self.geometry.halved_axes()
        noise = tuple(channel.halved(halved) for channel in self.noise)
        return replace(self, geometry=self.geometry.halved(), noise=noise, depth=self.depth + 1)

    def stabilise(self, image: Array, is_mean: bool = False) -> Array:
        """Bring each channel's noise to variance 1. `is_mean` is for a denoised image."""
        z = np.array(image, np.float32, order="C")
        for noise, values in zip(self.noise, z, strict=True):
            noise.stabiliser.forward(values.reshape(-1), is_mean)
        return z

    def unstabilise(self, image: Array) -> Array:
        """Bring a denoised image back."""
        x = np.array(image, np.float32, order="C")
        for noise, values in zip(self.noise, x, strict=True):
            noise.stabiliser.inverse_mean(values.reshape(-1))
        return x

    def correlation(self) -> float:
        """Give the strongest correlation between the noise of two neighbours."""
        return max(
            (float(lags[0]) for n in self.noise for lags in n.lags if len(lags)), default=0.0
        )
