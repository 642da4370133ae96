"""Running a method's stages over the levels of an image pyramid, in tiles.

`Pyramid.run` first downsamples a block to every level. Then, for each stage of the method:

1. Each tile of each level is stabilised, filtered, and transformed back (`_tiles.py`).
2. `Pyramid.merge` merges the levels' bands, so that coarse results supply the low frequencies of
   fine ones. If there are several levels, it also restores the noisy image's local means at the
   coarsest.

Each level is stabilised for its own noise, and levels are merged in the block's own units.
Coarse levels hold many photons in a pixel, so they set the brightness without the bias
that stabilising has at low counts.
"""

import copy
import math
from collections.abc import Mapping
from functools import partial
from typing import Any, Self

import numpy as np

from napari_nlmsb.filters._level import Level
from napari_nlmsb.filters._table import Method
from napari_nlmsb.filters._tile_filter import TileFilter
from napari_nlmsb.filters._tiles import LevelArrays, alignment, coarse_weight, tiling
from napari_nlmsb.support._parallel import AddProgress, ParallelMap, scaled_progress, serial_map
from napari_nlmsb.support._resample import add_doubled, halve, halved_shape
from napari_nlmsb.support._smoothing import smooth
from napari_nlmsb.support._tiling import Piece, region_shape
from napari_nlmsb.support._types import Array, Shape

_RESAMPLING_REACH = 6  # Derived: half the taps of `_resample.py`'s filters, in coarse pixels.
#: Tuned (benchmark `flux`): the steps of the smoothing that defines a local mean. Together they
#: have a sigma of 3.9 pixels of the coarsest level.
_LOCAL_MEAN_STEPS = (1, 2, 3, 4)

_Tile = tuple[float, int, Piece]  # Its cost, the index of its level, and its place there.


class Pyramid:
    """A method's tile filters at every level, for one set of colours that are filtered together.

    `levels` runs from the finest to the coarsest, and so does every list of images here.
    ``stages[s][k]`` is the `TileFilter` of stage s at level k.
    """

    def __init__(self, method: Method, settings: Mapping[str, Any], finest: Level) -> None:
        self.levels = [finest]
        scales = settings["scales"]
        if scales > 1 and finest.is_spatially_correlated():  # Such noise reaches coarser scales.
            scales = min(scales + 1, finest.geometry.max_scales())
        while len(self.levels) < scales:
            self.levels.append(self.levels[-1].halved())
        self.stages = [[stage(level, settings) for level in self.levels] for stage in method.stages]

    def without_finest(self) -> Self:
        """Give the pyramid that begins at this one's second level."""
        rest = copy.copy(self)
        rest.levels, rest.stages = self.levels[1:], [filters[1:] for filters in self.stages]
        return rest

    def run(
        self,
        block: Array,
        variance_map: Array | None,
        parallel_map: ParallelMap,
        add_progress: AddProgress,
        stabilised: Array | None = None,
    ) -> list[Array]:
        """Denoise a float32 block of shape (colours, ...), and give each stage's result.

        `variance_map`, if there is one, is a factor on the noise's variance at each pixel.
        `stabilised`, if it is given, is filled with the block as the finest level stabilises it.
        """
        noisy = self.downsample(block, parallel_map)
        variance_maps = self.variance_maps(variance_map, parallel_map)
        tiles = [self._tiles(tile_filters, noisy) for tile_filters in self.stages]
        total_cost = sum(cost for of_stage in tiles for cost, _, _ in of_stage)

        def filter_tile(stage: int, levels: list[LevelArrays], tile: _Tile) -> None:
            cost, k, piece = tile
            progress = scaled_progress(add_progress, cost / total_cost)
            levels[k].filter_tile(self.levels[k], self.stages[stage][k], piece, progress)

        stage_results = []
        previous: list[Array] | None = None
        for stage, tile_filters in enumerate(self.stages):
            results = [np.empty_like(image) for image in noisy]
            levels = [
                LevelArrays(
                    noisy[k],
                    variance_maps[k],
                    None if previous is None else previous[k],
                    results[k],
                    stabilised if stage == k == 0 else None,
                )
                for k in range(len(noisy))
            ]
            # Levels that cannot be cut run one at a time: each may need much of the memory, and
            # BLAS already uses the cores.
            tile_map = serial_map if tile_filters[0].halo is None else parallel_map
            tile_map(partial(filter_tile, stage, levels), tiles[stage])
            self.merge(stage, results, noisy[-1], parallel_map)
            stage_results.append(results[0])
            previous = results
        return stage_results

    def _tiles(self, tile_filters: list[TileFilter], images: list[Array]) -> list[_Tile]:
        """Cut the levels for one stage. The costliest come first, so that threads end together."""
        tiles = [
            (tile_filters[k].cost * math.prod(region_shape(piece.padded)), k, piece)
            for k in range(len(images))
            for piece in tiling(tile_filters[k], images[k].shape[1:]).pieces()
        ]
        return sorted(tiles, key=lambda tile: -tile[0])

    def downsample(
        self, block: Array, parallel_map: ParallelMap = serial_map, count: int | None = None
    ) -> list[Array]:
        """Give a block (colours, ...) at every level, or at the first `count`, finest first."""
        images = [block]
        for shape in self._shapes(block.shape[1:])[1:count]:
            images.append(halve(images[-1], shape, parallel_map))
        return images

    def variance_maps(
        self,
        variance_map: Array | None,
        parallel_map: ParallelMap = serial_map,
        count: int | None = None,
    ) -> list[Array | None]:
        """Like `downsample`, for a variance map. Give None for each level if there is none."""
        if variance_map is None:
            return [None] * len(self.levels)
        # The halving filter has negative lobes, which could make a factor negative.
        floor = variance_map.min()
        coarser = self.downsample(variance_map, parallel_map, count)[1:]
        return [variance_map, *(np.maximum(image, floor) for image in coarser)]

    def merge(
        self,
        stage: int,
        results: list[Array],
        coarsest: Array,
        parallel_map: ParallelMap = serial_map,
    ) -> None:
        """Merge a stage's results at all levels, in place, so that results[0] is the final one.

        `coarsest` is the noisy image at the last level. A result's *low band* is that result,
        halved. There are three steps:

        1. From fine to coarse, each result is blended with the low band of the one before it.
        2. The coarsest result gets the local means of the noisy image. A lone level gets them only
           if `_is_small_and_biased`.
        3. From coarse to fine, each result's low band is replaced by the result after it.
        """
        low_bands = []
        for k, tile_filter in enumerate(self.stages[stage][:-1]):
            low_bands.append(halve(results[k], results[k + 1].shape[1:], parallel_map))
            weight = coarse_weight(tile_filter, self.levels[k])
            results[k + 1] += (1 - weight) * (low_bands[k] - results[k + 1])

        if len(self.levels) > 1 or self._is_small_and_biased:
            self._restore_local_means(results[-1], coarsest)

        for k in reversed(range(len(low_bands))):
            add_doubled(results[k + 1] - low_bands[k], results[k], parallel_map)

    def _restore_local_means(self, result: Array, noisy: Array) -> None:
        """Add the smoothed residual, noisy - result, to a result in place."""
        residual = noisy - result
        is_signal = "Y" not in self.levels[0].geometry.axes  # It is smoothed as a plane of one row.
        planes = residual[..., None, :] if is_signal else residual
        result += smooth(planes, _LOCAL_MEAN_STEPS).reshape(residual.shape)

    @property
    def _is_too_small_to_halve(self) -> bool:
        return self.levels[0].geometry.max_scales() == 1

    @property
    def _is_small_and_biased(self) -> bool:
        """Whether only restoring local means can undo the bias of a nonlinear stabilisation.

        That bias is large where a few pixels hold most of the light, and a plane that is too
        small to be halved has no coarse level to set its brightness.
        """
        is_nonlinear = not all(noise.vst.is_linear for noise in self.levels[0].noise)
        return self._is_too_small_to_halve and is_nonlinear

    def halo(self) -> Shape | None:
        """Give the overlap that blocks need along each axis, in full-size pixels.

        It is the largest reach of one stage's filter at one level, with that level's resampling.
        The reaches of successive stages are not added up. None means that the image cannot be cut.

        The reach of the smoothing in `_restore_local_means` is added only for an image too small
        to halve. With several levels `merge` smooths too, but that reach is not counted, so blocks
        agree with the whole image only approximately.

        The result is at least `alignment()`: a block overlaps by one step or more of the grid on
        which blocks start. So it is never 0, even along an axis that no filter reaches across.
        """
        pixel_sizes = self._pixel_sizes()
        reaches = []
        for tile_filters in self.stages:
            for tile_filter, pixel_size in zip(tile_filters, pixel_sizes, strict=True):
                if tile_filter.halo is None:
                    return None
                resampling = np.where(pixel_size > 1, _RESAMPLING_REACH, 0)
                reaches.append((tile_filter.halo + resampling) * pixel_size)
        if self._is_too_small_to_halve:  # Its local means may be restored: see `merge`.
            axes = self.levels[0].geometry.axes
            smoothing = [sum(_LOCAL_MEAN_STEPS) if axis in "YX" else 0 for axis in axes]
            reaches.append(np.max(reaches, axis=0) + smoothing)
        return tuple(np.max([*reaches, self.alignment()], axis=0).tolist())

    def alignment(self) -> Shape:
        """Give the multiples on which a block must start, along each axis.

        Its coarse pixels, and the grids of its tile filters, then match the whole image's.
        """
        pixel_sizes = self._pixel_sizes()
        alignments = [
            pixel_size * alignment(tile_filter, len(pixel_size))
            for tile_filters in self.stages
            for tile_filter, pixel_size in zip(tile_filters, pixel_sizes, strict=True)
        ]
        return tuple(np.lcm.reduce(alignments).tolist())

    def peak_tile_memory(self, shape: Shape) -> tuple[float, str]:
        """Give the most bytes that any tile of a block takes, and advice on how to lower them."""
        return max(
            (
                tile_filter.memory(tiling(tile_filter, level_shape).largest_padded_shape()),
                tile_filter.remedy,
            )
            for tile_filters in self.stages
            for tile_filter, level_shape in zip(tile_filters, self._shapes(shape), strict=True)
        )

    def _pixel_sizes(self) -> Array:
        """Give each level's pixel size in full-size pixels, with shape (levels, axes)."""
        ratios = [np.where(level.geometry.halved_axes(), 2, 1) for level in self.levels[:-1]]
        return np.cumprod([[1] * len(self.levels[0].geometry.shape), *ratios], axis=0)

    def _shapes(self, shape: Shape) -> list[Shape]:
        """Give the shape at every level of a block whose full-size shape is `shape`."""
        shapes = [shape]
        for level in self.levels[:-1]:
            shapes.append(halved_shape(shapes[-1], level.geometry.halved_axes()))
        return shapes
