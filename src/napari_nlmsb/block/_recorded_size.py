"""Filtering an enlarged or demosaiced image at about the size at which it was recorded.

Interpolation adds pixels, and neither detail nor noise. A patch of such pixels holds only one or
two measurements, so that no two patches look alike. The block is therefore halved as often as its
noise model says, along Y, X or both, and the result is doubled again.

That alone would lose what the top octaves do hold: a label that was drawn after enlarging, or the
sharpest detail of a bright specimen. So this *fine detail*, the block less the same halved and
doubled, is kept wherever it stands above its own noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_nlmsb.support._parallel import ParallelMap, serial_map
from napari_nlmsb.support._resample import double, halve, halved_shape
from napari_nlmsb.support._smoothing import smooth
from napari_nlmsb.support._types import Array, Shape

#: Tuned (benchmark `spectra`): the steps of `smooth`, at the recorded size, that average the power
#: of the fine detail.
_POWER_STEPS = (1, 2)
#: Tuned (benchmark `spectra`): that power, over the noise's, at which fine detail begins to be
#: kept. One more, and it has its full Wiener gain.
_DETAIL_THRESHOLD = 3.0


@dataclass(frozen=True)
class Resizing:
    """The way between a block's full size and its recorded one."""

    #: The (Y, X) of each size, from the full one down.
    sizes: tuple[Shape, ...]

    @classmethod
    def of(cls, shape: Shape, halvings: tuple[int, int]) -> "Resizing":
        """List the sizes of planes (..., Y, X) whose axes are halved so many times."""
        sizes = [shape[-2:]]
        for step in range(max(halvings)):
            sizes.append(halved_shape(sizes[-1], tuple(step < count for count in halvings)))
        return cls(tuple(sizes))

    def reduce(self, image: Array, parallel_map: ParallelMap = serial_map) -> Array:
        """Bring a float32 image (..., Y, X) to the recorded size."""
        planes = image.reshape(-1, *self.sizes[0])
        for size in self.sizes[1:]:
            planes = halve(planes, size, parallel_map)
        return planes.reshape(*image.shape[:-2], *self.sizes[-1])

    def reduce_mask(self, mask: Array | None) -> Array | None:
        """Mark the pixels at the recorded size that are mostly made of marked ones."""
        return None if mask is None else self.reduce(mask.astype(np.float32)) > 0.5

    def enlarge(self, image: Array, parallel_map: ParallelMap = serial_map) -> Array:
        """Bring an image (..., y, x) of the recorded size to the full one."""
        planes = np.ascontiguousarray(image, np.float32).reshape(-1, *self.sizes[-1])
        for size in self.sizes[-2::-1]:
            planes, coarse = np.empty((len(planes), *size), np.float32), planes
            double(coarse, planes, parallel_map)
        return planes.reshape(*image.shape[:-2], *self.sizes[0])


@dataclass(frozen=True, eq=False)
class FullSize:
    """What a block that is filtered at its recorded size keeps of the full one."""

    resizing: Resizing
    detail: Array  # (colours, ..., Y, X): the fine detail that a result gets.
    bad_pixels: Sequence[Array | None]


def significant_detail(
    resizing: Resizing,
    full: Array,
    reduced: Array,
    detail_variance: Array,
    parallel_map: ParallelMap,
) -> Array:
    """Give the fine detail of a block that stands above its noise.

    `detail_variance` is that of the noise in the fine detail, at each pixel of the recorded size.
    With P the detail's local power over that, the gain is Wiener's, 1 - 1 / P, and fades to 0 where
    P may be chance.
    """
    detail = full - resizing.enlarge(reduced, parallel_map)
    power = smooth(resizing.reduce(np.square(detail), parallel_map), _POWER_STEPS) / detail_variance
    gain = (1 - 1 / np.maximum(power, 1)) * np.clip(power - _DETAIL_THRESHOLD, 0, 1)
    detail *= np.clip(resizing.enlarge(gain, parallel_map), 0, 1)
    return np.asarray(detail)
