"""The finest level of a *soft* image, whose top octave holds next to nothing but noise.

A camera usually samples more finely than the optics, or the light, can fill. The method then runs
only from half size down, for a quarter of the work, and its result u is doubled. What that loses
shows in the residual, y - u. So every pixel is examined, and not just a sample:

1. Each cell of 4 x 4 pixels gets a weight w. It is 0 where the fine band of the residual has the
   power of noise, and 1 in and around a *sharp place*, where it has clearly more.
2. The level is cut into a grid of small *boxes*. On those that hold any weight, the method runs at
   full size, with the result f.
3. They get u + w (d - c L d), where d = f - u. L is the low band, and c the weight that the coarser
   level has in it. With w = 1, that is about what the pyramid's merging would have given.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from napari_nlmsb.methods._level import BATCH, Level
from napari_nlmsb.methods._tile_filter import Stage, TileFilter
from napari_nlmsb.methods._tiles import LevelArrays, coarse_weight, tiling
from napari_nlmsb.noise._stabilisation import STABILISING_REACH
from napari_nlmsb.support._cells import CELL, plain_cell_means
from napari_nlmsb.support._parallel import AddProgress, ParallelMap
from napari_nlmsb.support._resample import add_doubled, halve, halved_shape
from napari_nlmsb.support._smoothing import smooth
from napari_nlmsb.support._tiling import Piece, region_shape, whole_region
from napari_nlmsb.support._types import Array, Region

#: Tuned (benchmark `sharp`): the steps of `smooth` at the band's upper end, and the further ones to
#: its lower end. It lies about the highest frequency of half size, where a sharp object stands out.
_BAND_STEPS = (1,), (1,)
_REACH = STABILISING_REACH + sum(map(sum, _BAND_STEPS))  # Derived: of a cell's power.
#: Tuned (benchmark `sharp`): the steps, in cells, over which that power is averaged. So wide a mean
#: finds faint lines and edges. Faint spots get their peaks from the refit of objects instead.
_POWER_STEPS = (1, 1, 2)
#: Tuned (benchmark `sharp`): the mean power, over the noise's, from which a cell is sharp.
_SHARP_POWER = 1.27
#: Tuned (benchmark `sharp`): w is the mask of sharp cells after these steps, times this, up to 1.
_SPREAD_STEPS, _SPREAD_FACTOR = (1, 1), 6.0
#: Derived: how far a pixel's weight depends on others, along Y and X.
SHARPNESS_REACH = _REACH + CELL * (1 + sum(_POWER_STEPS) + sum(_SPREAD_STEPS))

#: Tuned (benchmark `speed`): along each axis, the length of a box and its halo. With 4 more pixels
#: for the search, a padded row is a whole number of vectors.
BOXES = {"Z": (8, 2), "Y": (32, 6), "X": (32, 6)}
_BATCH_PIXELS = (
    2**15
)  # Tuned (benchmark `speed`): boxes are filtered together up to so many pixels.
_FINDING_TIME = 0.5  # Tuned (no benchmark): step 1's part of the progress bar.
_COPIES = 10  # Limit: the float32 arrays of a tile's size that step 1 holds.


def _pooled_along_z(residual: Array, level: Level) -> Array:
    """Filter (colours, ..., Z, Y, X) by (1, 2, 1) along Z, scaled so that noise keeps its variance."""
    taps = np.array([1, 2, 1])
    variance = max(taps @ n.correlation.covariance("Z", (3,)) @ taps for n in level.noise)
    pooled = residual * np.float32(2)
    pooled[..., 1:, :, :] += residual[..., :-1, :, :]
    pooled[..., :-1, :, :] += residual[..., 1:, :, :]
    pooled *= np.float32(variance**-0.5)
    return pooled


def _band_power(residual: Array, level: Level) -> Array:
    """Give each cell's power in the fine band of a stabilised residual, over that of the noise.

    The residual is (colours, ..., Y, X).
    """
    if "Z" in level.geometry.axes:
        residual = _pooled_along_z(residual, level)
    band = smooth(residual, _BAND_STEPS[0])
    band -= smooth(band, _BAND_STEPS[1])
    powers = plain_cell_means(np.square(band, out=band))
    for power, noise in zip(powers, level.noise, strict=True):
        power /= noise.correlation.band_statistics(*_BAND_STEPS)[0] * max(1, level.strength) ** 2
    return powers


def _weights(powers: Array) -> Array:
    """Give w (..., rows, columns) for the cells' powers (colours, ..., rows, columns)."""
    is_sharp = smooth(powers, _POWER_STEPS).max(axis=0) > _SHARP_POWER
    return np.minimum(smooth(is_sharp, _SPREAD_STEPS) * _SPREAD_FACTOR, 1)


def _in_cells(region: Region) -> Region:
    """Give the cells that begin in a region of pixels."""
    return (*region[:-2], *(slice(-(-s.start // CELL), -(-s.stop // CELL)) for s in region[-2:]))


class SharpPlaces:
    """Gives the finest level of a soft image its sharp places back, for one stage of a method."""

    def __init__(self, level: Level, stage: Stage, settings: Mapping[str, Any]) -> None:
        self._level, self._stage, self._settings = level, stage, settings

    def restore(
        self, arrays: LevelArrays, parallel_map: ParallelMap, add_progress: AddProgress
    ) -> None:
        """Run steps 1 to 3 on `arrays.out`, which holds the doubled result u."""
        shape = arrays.out.shape[1:]
        cells = region_shape(_in_cells(whole_region(shape)))
        powers = np.empty((len(arrays.out), *cells), np.float32)

        def weigh(piece: Piece) -> None:
            add_progress(_FINDING_TIME / len(pieces))
            line = arrays.stabilise(self._level, piece)
            residual = line.forward(arrays.out[:, *piece.padded])
            np.subtract(line.z, residual, out=residual)
            inner = _in_cells(piece.inner)
            powers[:, *_in_cells(piece.core)] = _band_power(residual, self._level)[:, *inner]

        pieces = tiling(self._finder(), shape).pieces()
        parallel_map(weigh, pieces)
        self._refine(arrays, _weights(powers), parallel_map, add_progress)
        add_progress(1 - _FINDING_TIME)

    def _finder(self) -> TileFilter:
        """Describe step 1 as a filter, by which its tiles are cut."""
        axes, values = self._level.geometry.axes, _COPIES * self._level.geometry.colours
        return TileFilter(
            run=lambda noisy, *_: noisy,
            halo=tuple(_REACH + CELL if axis in "YX" else int(axis == "Z") for axis in axes),
            memory=lambda shape: 4.0 * values * math.prod(shape),
            cost=0,
            alignment=tuple(CELL if axis in "YX" else 1 for axis in axes),
        )

    def _refine(
        self, arrays: LevelArrays, weights: Array, parallel_map: ParallelMap, check: AddProgress
    ) -> None:
        """Run steps 2 and 3."""
        level, axes, shape = self._level, self._level.geometry.axes, arrays.out.shape[1:]
        lengths, halos = np.array([BOXES.get(axis, (1, 0)) for axis in axes]).T
        is_marked = weights
        for axis, length in enumerate(lengths):
            is_marked = _maxima(is_marked, axis, length // CELL if axes[axis] in "YX" else length)
        corners = np.argwhere(is_marked) * lengths
        if not len(corners):
            return
        # At a border the padded box is moved inwards, so that all have one shape.
        padded = np.minimum(lengths + 2 * halos, shape)
        starts = np.clip(corners - halos, 0, shape - padded)
        spanned = [axis in BOXES for axis in axes]
        box = tuple(padded[spanned].tolist())
        geometry = replace(level.geometry.without(BATCH + "T"), shape=box)
        box_level = replace(level, geometry=geometry).batched(len(corners))
        box_filter = self._stage(box_level, self._settings)

        def changes_in(some: slice) -> Array:
            """Give d - c L d for some boxes, as (colours, boxes, *padded)."""

            def gather(image: Array) -> Array:
                windows = sliding_window_view(image, padded, tuple(range(1, image.ndim)))
                boxes = windows[:, *starts[some].T]
                return np.ascontiguousarray(boxes.reshape(len(image), -1, *box))

            noisy, variance_map, previous = (
                None if image is None else gather(image)
                for image in (arrays.noisy, arrays.variance_map, arrays.previous)
            )
            line = box_level.stabilise(noisy, variance_map)
            guide = line.z if previous is None else line.forward(previous)
            changes = line.inverse(box_filter.run(line.z, guide, lambda _: check(0)))
            changes -= gather(arrays.out)
            planes = changes.reshape(-1, *box[-2:])
            low_band = halve(planes, halved_shape(box[-2:], (True, True)))
            add_doubled(low_band * np.float32(-coarse_weight(box_filter, level)), planes)
            return planes.reshape(len(changes), -1, *padded)

        count = math.ceil(len(corners) * math.prod(box) / _BATCH_PIXELS)
        step = math.ceil(len(corners) / count)
        batches = [slice(k, k + step) for k in range(0, len(corners), step)]
        changes = (c for batch in parallel_map(changes_in, batches) for c in batch.swapaxes(0, 1))
        for corner, start, change in zip(corners.tolist(), starts.tolist(), changes, strict=True):
            core = tuple(slice(k, k + n) for k, n in zip(corner, lengths.tolist(), strict=True))
            inner = (slice(s.start - k, s.stop - k) for s, k in zip(core, start, strict=True))
            target = arrays.out[:, *core]
            own = weights[_in_cells(core)].repeat(CELL, axis=-1).repeat(CELL, axis=-2)
            target += own[..., : target.shape[-2], : target.shape[-1]] * change[:, *inner]


def _maxima(values: Array, axis: int, length: int) -> Array:
    """Give the maximum of each run of so many values along an axis. The last run may be shorter."""
    if length == 1:
        return values
    runs = np.split(values, range(length, values.shape[axis], length), axis)
    return np.stack([run.max(axis) for run in runs], axis)
