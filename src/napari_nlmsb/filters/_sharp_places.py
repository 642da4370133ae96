"""The finest level of a *soft* image, whose top octave holds next to nothing but noise.

A camera usually samples more finely than the optics, or the light, can fill. The method then runs
only from half size down, for a quarter of the work, and its result u is doubled. What that loses
shows in the residual, y - u. So every pixel is examined, and not just a sample:

1. Each cell of 4 x 4 pixels gets a weight w. It is 0 where the fine band of the residual has the
   power of noise, and 1 in and around a *sharp place*, where it has clearly more. The caller adds
   the narrow spots that it has found.
2. The level is cut into a grid of small *boxes*. On those that hold any weight, each stage of the
   method runs at full size, with the result f.
3. They get u + w (f + c (u - L f) - u). L halves and doubles, and c is the weight that the coarser
   level has in the low band. With w = 1, that is what the pyramid's merging would have given.

L reaches beyond a box, where a bright object would ring. So u - L f is computed from two residuals,
which hold only noise: it is L (y - f) less the *coarse residual* L y - u.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from napari_nlmsb.filters._level import BATCH, Level
from napari_nlmsb.filters._tile_filter import Stage, TileFilter
from napari_nlmsb.filters._tiles import LevelArrays, coarse_weight, tiling
from napari_nlmsb.noise._stabilisation import STABILISING_REACH
from napari_nlmsb.support._cells import CELL, plain_cell_means
from napari_nlmsb.support._parallel import AddProgress, ParallelMap
from napari_nlmsb.support._resample import double, halve, halved_shape
from napari_nlmsb.support._smoothing import border_factors, smooth
from napari_nlmsb.support._tiling import Piece, region_shape, whole_region
from napari_nlmsb.support._types import Array, Region, Shape

#: Tuned (benchmark `sharp`): the steps of `smooth` at the band's upper end, and the further ones to
#: its lower end. It lies about the highest frequency of half size, where a sharp object stands out.
_BAND_STEPS = (1,), (1,)
_REACH = STABILISING_REACH + sum(map(sum, _BAND_STEPS))  # Derived: of a cell's power.
#: Tuned (benchmark `sharp`): the steps, in cells, over which that power is averaged. So wide a mean
#: finds faint lines and edges. Faint spots are found by the search for objects instead.
_POWER_STEPS = (1, 1, 2)
#: Tuned (benchmark `sharp`): a cell is sharp if that mean exceeds the noise's by this fraction.
_SHARP_EXCESS = 0.27
#: Tuned (benchmark `sharp`): so is one whose own power is so many times the noise's. That finds
#: a spot so narrow that the search for objects takes it for a single pixel.
_LONE_POWER = 6.0
#: Tuned (benchmark `sharp`): w is the mask of sharp cells after these steps, times this, up to 1.
_SPREAD_STEPS, _SPREAD_FACTOR = (1, 1), 6.0
#: Tuned (benchmark `flux`): the same after one step, for narrow spots. A spot's own cell gets 1.
_SPOT_FACTOR = 4.0

#: Tuned (benchmark `speed`): along each axis, the length of a box and its halo. With 4 more pixels
#: for the search, a padded row is a whole number of vectors.
BOXES = {"Z": (4, 2), "Y": (16, 6), "X": (16, 6)}
_LARGE_BOXES = 8  # Limit: a large box is up to so many small ones long, in some tens of MB.
_BATCH_PIXELS = 2**15  # Tuned (benchmark `speed`): of the boxes that are filtered together.
_COPIES = 10  # Limit: the float32 arrays of a tile's size that step 1 holds.


def _pooled_along_z(residual: Array, level: Level) -> Array:
    """Filter (..., Z, Y, X) by (1, 2, 1) along Z, scaled so that noise keeps its variance."""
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


def _in_cells(region: Region) -> Region:
    """Give the cells that begin in a region of pixels."""
    return (*region[:-2], *(slice(-(-s.start // CELL), -(-s.stop // CELL)) for s in region[-2:]))


def _finder(level: Level) -> TileFilter:
    """Describe step 1 as a filter, by which its tiles are cut."""
    axes, values = level.geometry.axes, _COPIES * level.geometry.colours
    return TileFilter(
        run=lambda noisy, *_: noisy,
        halo=tuple(_REACH + CELL if axis in "YX" else int(axis == "Z") for axis in axes),
        memory=lambda shape: 4.0 * values * math.prod(shape),
        cost=0,
        alignment=tuple(CELL if axis in "YX" else 1 for axis in axes),
    )


def find_sharp_cells(
    level: Level, arrays: LevelArrays, parallel_map: ParallelMap, add_progress: AddProgress
) -> Array:
    """Mark the cells (..., rows, columns) in which the doubled result `arrays.out` lacks detail."""
    colours, *shape = arrays.out.shape
    powers = np.empty((colours, *region_shape(_in_cells(whole_region(tuple(shape))))), np.float32)
    pieces = tiling(_finder(level), tuple(shape)).pieces()

    def measure(piece: Piece) -> None:
        line = arrays.stabilise(level, piece)
        residual = line.forward(arrays.out[:, *piece.padded])
        np.subtract(line.z, residual, out=residual)
        powers[:, *_in_cells(piece.core)] = _band_power(residual, level)[:, *_in_cells(piece.inner)]
        add_progress(1 / len(pieces))

    parallel_map(measure, pieces)
    # Mirroring raises the noise's power at a border, and the scatter of its mean there.
    powers /= border_factors(tuple(shape), *_BAND_STEPS, CELL)
    scatter = np.sqrt(border_factors(powers.shape, _POWER_STEPS, (), 1))
    is_sharp = smooth(powers, _POWER_STEPS) > 1 + _SHARP_EXCESS * scatter
    return np.asarray((is_sharp | (powers > _LONE_POWER)).any(axis=0))


def _marked_corners(weights: Array, axes: str, lengths: Array) -> Array:
    """Give the first pixel (boxes, axes) of each box of these lengths that holds any weight."""
    is_marked = weights > 0
    for k, (axis, length) in enumerate(zip(axes, lengths, strict=True)):
        step = length // CELL if axis in "YX" else length
        is_marked = np.logical_or.reduceat(is_marked, range(0, is_marked.shape[k], step), k)
    return np.asarray(np.argwhere(is_marked) * lengths)


class Boxes:
    """The boxes of a level of some shape that hold any weight w.

    `is_sharp` marks the cells of `find_sharp_cells`, and `has_spot` those of narrow spots.
    """

    def __init__(self, level: Level, is_sharp: Array, has_spot: Array, shape: Shape) -> None:
        axes, spread = level.geometry.axes, smooth(is_sharp, _SPREAD_STEPS) * _SPREAD_FACTOR
        self._weights = np.minimum(spread + smooth(has_spot, (1,)) * _SPOT_FACTOR, 1)
        small, halos = np.array([BOXES.get(axis, (1, 0)) for axis in axes]).T
        # Where many small boxes are marked, a few large ones of even size cost less.
        counts = np.ceil(shape / (small * _LARGE_BOXES))
        large = np.where(halos > 0, np.ceil(shape / counts / CELL).astype(int) * CELL, 1)
        lengths, corners = min(
            (
                (lengths, _marked_corners(self._weights, axes, lengths))
                for lengths in (small, large)
            ),
            key=lambda grid: len(grid[1]) * np.minimum(grid[0] + 2 * halos, shape).prod(),
        )
        # At a border the padded box is moved inwards, so that all have one shape.
        self._padded = np.minimum(lengths + 2 * halos, shape)
        self._padded += (shape - self._padded) % 2 * (halos > 0)  # All start on even pixels.
        self._starts = np.clip(corners - halos, 0, shape - self._padded)
        ends = np.stack([corners, corners + lengths, self._starts, self._starts + self._padded], 2)
        self._pieces = [
            Piece(tuple(slice(*e[:2]) for e in box), tuple(slice(*e[2:]) for e in box))
            for box in ends.tolist()
        ]
        # As a batch of separate images, they have only the axes that they span.
        self._shape = tuple(self._padded[[axis in BOXES for axis in axes]].tolist())
        geometry = replace(level.geometry.without(BATCH + "T"), shape=self._shape)
        self._level = replace(level, geometry=geometry).batched(len(corners))

    def _gather(self, image: Array, some: slice) -> Array:
        """Copy some padded boxes from an image (colours, ...), as a batch."""
        windows = sliding_window_view(image, self._padded, tuple(range(1, image.ndim)))
        boxes = windows[:, *self._starts[some].T]
        return np.ascontiguousarray(boxes.reshape(len(image), -1, *self._shape))

    def _changes(
        self,
        filters: Sequence[TileFilter],
        arrays: LevelArrays,
        coarse_residual: Array,
        check: AddProgress,
        some: slice,
    ) -> Array:
        """Give f + c (u - L f) - u for some boxes, as (boxes, stages, colours, *padded)."""
        noisy, doubled = self._gather(arrays.noisy, some), self._gather(arrays.out, some)
        coarse_residual, variance_map = self._gather(coarse_residual, some), arrays.variance_map
        line = self._level.stabilise(
            noisy, None if variance_map is None else self._gather(variance_map, some)
        )
        changes, guide = np.empty((len(filters), *noisy.shape), np.float32), line.z
        for change, box_filter in zip(changes, filters, strict=True):
            filtered = line.inverse(box_filter.run(line.z, guide, check))
            residual = (noisy - filtered).reshape(-1, *self._shape[-2:])
            double(halve(residual, halved_shape(self._shape[-2:], (True, True))), residual)
            low_band = residual.reshape(noisy.shape) - coarse_residual
            filtered += np.float32(coarse_weight(box_filter, self._level)) * low_band
            np.subtract(filtered, doubled, out=change)
            guide = line.forward(filtered)
        return np.moveaxis(changes.reshape(*changes.shape[:3], *self._padded), 2, 0)

    def sharpen(
        self,
        stages: Sequence[Stage],
        settings: Mapping[str, Any],
        arrays: LevelArrays,
        half_size_residual: Array,
        results: Sequence[Array],
        parallel_map: ParallelMap,
        check_for_cancel: AddProgress,
    ) -> None:
        """Do steps 2 and 3 on each stage's doubled result. The last of them is `arrays.out`."""
        if not (count := len(self._pieces)):
            return
        coarse_residual = np.empty_like(arrays.out)
        double(half_size_residual, coarse_residual, parallel_map)
        filters = [stage(self._level, settings) for stage in stages]
        step = math.ceil(count / math.ceil(count * math.prod(self._shape) / _BATCH_PIXELS))
        batches = parallel_map(
            partial(self._changes, filters, arrays, coarse_residual, check_for_cancel),
            [slice(k, k + step) for k in range(0, count, step)],
        )
        for piece, changes in zip(self._pieces, chain.from_iterable(batches), strict=True):
            weights = self._weights[_in_cells(piece.core)].repeat(CELL, -1).repeat(CELL, -2)
            for result, change in zip(results, changes, strict=True):
                core = result[:, *piece.core]
                core += weights[..., : core.shape[-2], : core.shape[-1]] * change[:, *piece.inner]
