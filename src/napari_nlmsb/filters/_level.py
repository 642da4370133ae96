"""One level of the pyramid: its geometry, its noise, and an image that is stabilised for it."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import compress, product
from typing import Self

import numpy as np

from napari_nlmsb.noise._autocorrelation import Autocorrelation
from napari_nlmsb.noise._stabilisation import (
    OUTLIER_THRESHOLD,
    STABILISING_REACH,
    StabilisingTransform,
)
from napari_nlmsb.support._parallel import ParallelMap, serial_map
from napari_nlmsb.support._resample import HALVING_FILTER, halved_shape
from napari_nlmsb.support._smoothing import as_planes
from napari_nlmsb.support._tiling import Piece, plane_tiles
from napari_nlmsb.support._types import Array, Region, Shape

BATCH = "Q"  # The letter of an axis along which separate images are stacked.

#: Tuned (benchmark `peers`): the shortest axis that is halved. A shorter would be mostly border.
_SHORTEST_HALVED = 24
#: Tuned (benchmark `cameras`): the correlation between neighbours above which noise counts as
#: spatially correlated.
_CORRELATED_ABOVE = 0.3
#: Tuned (benchmark `peers`): Z is halved only once planes are closer than this many pixel widths.
#: Halving it sooner costs detail.
_DEPTH_HALVED_BELOW = 0.6
#: Tuned (benchmark `peers`): optics blur about this much further along Z than across it, so planes
#: this many pixel widths apart still look as alike as neighbouring pixels do.
_AXIAL_BLUR = 3.0
#: Tuned (benchmark `peers`): the search radius along Z and T, relative to that within a plane.
_STACK_RADIUS_FRACTION = 2 / 3


@dataclass(frozen=True)
class Geometry:
    """The axes, shape and spacing of what is filtered together, without its colours."""

    axes: str  # Some of "QTZYX", in that order. No patch or search reaches along Q, the batch.
    shape: Shape
    depth_step: float = 1.0  # From plane to plane along Z, in pixel widths.
    colours: int = 1  # How many are filtered together: 1, or up to 3 for RGB.

    @property
    def pixels(self) -> int:
        """The number of pixels that are filtered together."""
        return math.prod(self.shape)

    def _steps(self) -> list[float]:
        """Give each axis's step in effective pixel widths: 1, or more along a coarse Z."""
        return [max(1, self.depth_step / _AXIAL_BLUR) if axis == "Z" else 1 for axis in self.axes]

    def patch(self, size: int) -> Shape:
        """Give the shape of a patch whose side within a plane is `size`.

        Every side is odd, so an even size is rounded up. Along Z it spans about the same effective
        distance, and so fewer planes where those are far apart.
        """
        return tuple(
            1 if axis == BATCH else 2 * int(size // 2 / step + 0.5) + 1
            for axis, step in zip(self.axes, self._steps(), strict=True)
        )

    def radius(self, radius: int) -> Shape:
        """Give the search radius along each axis, for one of `radius` pixels within a plane.

        It is at least 1 where the axis is long enough, and 0 along the batch axis.
        """
        radii = []
        for axis, length, step in zip(self.axes, self.shape, self._steps(), strict=True):
            fraction = 1 if axis in "YX" else _STACK_RADIUS_FRACTION
            rounded = max(1, int(radius / step * fraction + 0.5))
            radii.append(0 if axis == BATCH else min(length - 1, rounded))
        return tuple(radii)

    def patch_values(self, size: int) -> int:
        """Count the values in a patch whose side within a plane is `size`, over all colours."""
        return self.colours * math.prod(self.patch(size))

    def without(self, letters: str) -> Self:
        """Give the geometry without the axes that `letters` names."""
        remaining = [(a, n) for a, n in zip(self.axes, self.shape, strict=True) if a not in letters]
        return replace(
            self, axes="".join(a for a, _ in remaining), shape=tuple(n for _, n in remaining)
        )

    def with_z_unhalved(self) -> Self:
        """Give a geometry whose Z is not halved, unless its planes are much closer than pixels.

        Each level halves `depth_step`, so Z would soon be halved too. The step is therefore raised
        to `_AXIAL_BLUR`, which changes no patch or window at full size, and spares Z for three
        halvings.
        """
        if self.depth_step < _DEPTH_HALVED_BELOW:
            return self
        return replace(self, depth_step=max(self.depth_step, _AXIAL_BLUR))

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
        step = self.depth_step
        if "Z" in names:  # The planes are twice as far apart.
            step *= 2
        if names - {"Z"}:  # The pixels, which are its unit, are twice as wide.
            step /= 2
        return replace(self, shape=halved_shape(self.shape, halved), depth_step=step)

    @lru_cache(maxsize=64)  # noqa: B019 (The instances are small.)
    def max_scales(self) -> int:
        """Count the pyramid levels that the shape has room for, this one included."""
        return 1 + self.halved().max_scales() if any(self.halved_axes()) else 1


@dataclass(frozen=True)
class ColourNoise:
    """The noise of one colour at one level."""

    #: The variance-stabilising transform of the full-size image.
    vst: StabilisingTransform
    correlation: Autocorrelation
    #: The most sigmas that are cut from an outlier. With 0, none are limited.
    outlier_sigmas: float = 0.0
    #: The variance at this level, as a fraction of that at full size.
    variance_fraction: float = 1.0

    def halved(self, axes: str) -> Self:
        """Give the noise that is left after some axes are halved."""
        correlation, factor = self.correlation.halved(axes, tuple(HALVING_FILTER))
        # Outliers are limited only at full size. Coarse pixels are means, whose noise is near
        # Gaussian, and a real spot is a lone pixel there.
        return type(self)(self.vst, correlation, 0.0, self.variance_fraction * factor)


@dataclass(frozen=True)
class Level:
    """One size of the pyramid: what a stage needs to know of the image that it will filter."""

    geometry: Geometry
    noise: tuple[ColourNoise, ...]  # One for each colour.
    #: The user's strength. As stabilised noise has sigma 1, it is also the sigma to filter for.
    strength: float
    halvings: int = 0  # How many times the image was halved.
    depth_correlation: float = 1.0  # The correlation between the detail of neighbours along Z.
    parallel_map: ParallelMap = serial_map  # The threads that work on it.

    def halved(self) -> Self:
        """Give the next level."""
        axes = "".join(compress(self.geometry.axes, self.geometry.halved_axes()))
        noise = tuple(colour.halved(axes) for colour in self.noise)
        return replace(
            self, geometry=self.geometry.halved(), noise=noise, halvings=self.halvings + 1
        )

    def stabilise(self, values: Array, variance_map: Array | None = None) -> "Noisy":
        """Bring the noise of an image of shape (colours, ...) to variance 1.

        `variance_map` is a factor on the variance at each pixel. A colour with `outlier_sigmas`
        also has its lone outliers trimmed, and what is cut is spread around them.
        """
        values = np.ascontiguousarray(values)
        tiles = plane_tiles(as_planes(values[0]).shape, STABILISING_REACH)
        line = [np.empty_like(values) for _ in range(3)]  # z, slope and offset.
        # Trimming stays in the result, so it must fade with the filtering: a strength below 1
        # raises the threshold. A strength above 1 does not lower it.
        threshold = OUTLIER_THRESHOLD / min(1, self.strength)

        def linearise(task: tuple[int, Piece]) -> None:
            (k, tile), noise = task, self.noise[task[0]]
            parts = noise.vst.linearise(
                as_planes(values[k])[tile.padded],
                noise.variance_fraction,
                None if variance_map is None else as_planes(variance_map[k])[tile.padded],
                (threshold, noise.outlier_sigmas) if noise.outlier_sigmas else None,
            )
            if len(tiles) == len(values) == 1:
                line[:] = (part.reshape(values.shape) for part in parts)
                return
            for whole, part in zip(line, parts, strict=True):
                as_planes(whole[k])[tile.core] = part[tile.inner]

        self.parallel_map(linearise, product(range(len(values)), tiles))
        return Noisy(self, values, variance_map, *line)

    def batched(self, count: int) -> Self:
        """Give the level of `count` separate images like this one's, along a new batch axis."""
        axes, shape = BATCH + self.geometry.axes, (count, *self.geometry.shape)
        return replace(self, geometry=replace(self.geometry, axes=axes, shape=shape))

    def is_spatially_correlated(self) -> bool:
        """Tell whether some colour's noise is well correlated along both Y and X.

        It is False for a signal, and for a volume.
        """
        if self.geometry.axes.lstrip(BATCH + "T") != "YX":
            return False
        return any(
            min(map(colour.correlation.lag_1, "YX")) > _CORRELATED_ABOVE for colour in self.noise
        )

    def correlation(self) -> float:
        """Give the highest lag-1 autocorrelation of the noise, over all colours, along Y or X."""
        axes = set(self.geometry.axes) & set("YX")
        return max(colour.correlation.lag_1(axis) for colour in self.noise for axis in axes)


@dataclass(frozen=True, eq=False)
class Noisy:
    """A noisy image y, and the line z = slope · y + offset that stabilises each of its pixels.

    This is what the pyramid and the corrections take. All arrays are contiguous, finite float32 of
    one shape, (colours, ...).
    """

    level: Level
    values: Array
    variance_map: Array | None  # The factor on each pixel's variance, if that changes with place.
    z: Array  # Its noise has variance 1. Trimming outliers moves it off the line.
    slope: Array  # 1 / sigma.
    offset: Array

    def forward(self, image: Array, region: Region = ()) -> Array:
        """Put another image of the same scene, or of a region of it, into the units of z."""
        z = image * self.slope[region]
        return np.asarray(np.add(z, self.offset[region], out=z))

    def inverse(self, z: Array, region: Region = ()) -> Array:
        """Bring an image, or a region, from the units of z back to intensities."""
        image = z - self.offset[region]
        return np.asarray(np.divide(image, self.slope[region], out=image))
