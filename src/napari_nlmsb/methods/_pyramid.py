"""Running a method's stages over the levels of an image pyramid, in tiles.

`Pyramid.run` first downsamples a block to every level. Then, for each stage of the method:

1. `_filter_tile` takes each tile of each level. It stabilises the tile's variance, filters it, and
   inverts the variance-stabilising transform.
2. `Pyramid.merge` merges the levels' bands, so that coarse results supply the low frequencies of
   fine ones. If there are several levels, it also restores the noisy image's local means at the
   coarsest.

Each level is stabilised for its own noise, and levels are merged in the block's own units.
Coarse levels hold many photons in a pixel, so they set the brightness without the bias
that stabilising has at low counts.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_nlmsb.methods._level import Level
from napari_nlmsb.methods._table import Method
from napari_nlmsb.methods._tile_filter import TileFilter
from napari_nlmsb.support._parallel import AddProgress, ParallelMap, scaled_progress, serial_map
from napari_nlmsb.support._resample import add_doubled, halve, halved_shape
from napari_nlmsb.support._smoothing import smooth
from napari_nlmsb.support._tiling import Piece, Tiling, region_shape, split_until
from napari_nlmsb.support._types import Array, Shape

#: Tuned (benchmark `speed`): the most pixels that a tile should have, with its halo. It gives
#: enough tiles for all threads, each narrow enough for the cache. `_tiling` may leave larger ones.
_TILE_PIXELS = 310**2
_MAX_TILE_BYTES = 200e6  # Limit: each thread holds a tile, so wide searches get smaller ones.
_RESAMPLING_REACH = 6  # Derived: half the taps of `_resample.py`'s filters, in coarse pixels.
#: Tuned (benchmark `cameras`): the correlation between neighbours' noise from which on the coarser
#: level alone gives the low band.
_STRONG_CORRELATION = 0.5
#: Tuned (benchmark `flux`): the steps of the smoothing that defines a local mean. Together they
#: have a sigma of 3.9 pixels of the coarsest level.
_LOCAL_MEAN_STEPS = (1, 2, 3, 4)
_ALL_COLOURS = slice(None)


@dataclass(frozen=True)
class _Tile:
    """The work on one tile. The arrays are the whole level's, with shape (colours, ...)."""

    piece: Piece
    level: Level
    tile_filter: TileFilter
    noisy: Array
    variance_map: Array | None
    previous: Array | None  # The result of the stage before, if there is one.
    out: Array
    add_progress: AddProgress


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

    def run(
        self,
        block: Array,
        variance_map: Array | None,
        parallel_map: ParallelMap,
        add_progress: AddProgress,
    ) -> list[Array]:
        """Denoise a float32 block of shape (colours, ...), and give each stage's result.

        `variance_map`, if there is one, is a factor on the noise's variance at each pixel.
        """
        noisy = self.downsample(block, parallel_map)
        variance_maps = self.variance_maps(variance_map, parallel_map)
        pieces = [_pieces_by_cost(tile_filters, noisy) for tile_filters in self.stages]
        total_cost = sum(cost for of_stage in pieces for _, _, cost in of_stage)

        stage_results = []
        previous: list[Array] | None = None
        for stage, tile_filters in enumerate(self.stages):
            results = [np.empty_like(image) for image in noisy]
            tiles = [
                _Tile(
                    piece=piece,
                    level=self.levels[k],
                    tile_filter=tile_filters[k],
                    noisy=noisy[k],
                    variance_map=variance_maps[k],
                    previous=None if previous is None else previous[k],
                    out=results[k],
                    add_progress=scaled_progress(add_progress, cost / total_cost),
                )
                for k, piece, cost in pieces[stage]
            ]
            # Levels that cannot be cut run one at a time: each may need much of the memory, and
            # BLAS already uses the cores.
            if tile_filters[0].halo is None:
                for tile in tiles:
                    _filter_tile(tile)
            else:
                parallel_map(_filter_tile, tiles)
            self.merge(stage, results, noisy[-1], parallel_map)
            stage_results.append(results[0])
            previous = results
        return stage_results

    def downsample(self, block: Array, parallel_map: ParallelMap = serial_map) -> list[Array]:
        """Downsample a block of shape (colours, ...) to every level. The first is the block."""
        images = [block]
        for shape in self._shapes(block.shape[1:])[1:]:
            images.append(halve(images[-1], shape, parallel_map))
        return images

    def variance_maps(
        self, variance_map: Array | None, parallel_map: ParallelMap = serial_map
    ) -> list[Array | None]:
        """Downsample a variance map to every level, or give None for each if there is none."""
        if variance_map is None:
            return [None] * len(self.levels)
        # The halving filter has negative lobes, which could make a factor negative.
        floor = variance_map.min()
        return [np.maximum(image, floor) for image in self.downsample(variance_map, parallel_map)]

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
            coarse_weight = _coarse_weight(tile_filter, self.levels[k])
            results[k + 1] += (1 - coarse_weight) * (low_bands[k] - results[k + 1])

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
            pixel_size * _alignment(tile_filter, len(pixel_size))
            for tile_filters in self.stages
            for tile_filter, pixel_size in zip(tile_filters, pixel_sizes, strict=True)
        ]
        return tuple(np.lcm.reduce(alignments).tolist())

    def peak_tile_memory(self, shape: Shape) -> tuple[float, str]:
        """Give the most bytes that any tile of a block takes, and advice on how to lower them."""
        return max(
            (
                tile_filter.memory(_tiling(tile_filter, level_shape).largest_padded_shape()),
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


def _filter_tile(tile: _Tile) -> None:
    """Stabilise a tile with its halo, filter it, invert the transform, and store its core."""
    padded = (_ALL_COLOURS, *tile.piece.padded)
    variance_map = None if tile.variance_map is None else tile.variance_map[padded]
    linearisation = tile.level.stabilise(tile.noisy[padded], variance_map)
    stabilised = linearisation.z
    previous = stabilised if tile.previous is None else linearisation.forward(tile.previous[padded])

    filtered = tile.tile_filter.run(stabilised, previous, tile.add_progress)

    result = linearisation.inverse(filtered)
    tile.out[(_ALL_COLOURS, *tile.piece.core)] = result[(_ALL_COLOURS, *tile.piece.inner)]


def _coarse_weight(tile_filter: TileFilter, level: Level) -> float:
    """Give the weight of the next coarser result in a level's low band.

    It rises linearly from the filter's own weight to 1 with the correlation of the noise, since
    a fine level takes correlated noise for detail.
    """
    ramp = min(1.0, max(0.0, level.correlation() / _STRONG_CORRELATION))
    return tile_filter.coarse_weight + (1 - tile_filter.coarse_weight) * ramp


def _pieces_by_cost(
    tile_filters: list[TileFilter], images: list[Array]
) -> list[tuple[int, Piece, float]]:
    """Cut every level for one stage, and list each tile's (level index, piece, cost).

    The costliest come first, so that the threads finish at about the same time.
    """
    pieces = [
        (k, piece, tile_filter.cost * math.prod(region_shape(piece.padded)))
        for k, tile_filter in enumerate(tile_filters)
        for piece in _tiling(tile_filter, images[k].shape[1:]).pieces()
    ]
    return sorted(pieces, key=lambda entry: -entry[2])


def _alignment(tile_filter: TileFilter, ndim: int) -> Shape:
    return (1,) * ndim if tile_filter.alignment is None else tile_filter.alignment


def _tiling(tile_filter: TileFilter, shape: Shape) -> Tiling:
    """Cut a level into tiles that suit the cache, unless halos would then be most of the work.

    Tiles that would take too much memory are cut further, whatever their halos cost.
    """
    halo, align = tile_filter.halo, _alignment(tile_filter, len(shape))
    if halo is not None and len(shape) > 2 and (tile_filter.is_planar or halo[0] == 0):
        return _stack_tiling(tile_filter, shape, halo, align)

    def suits_cache(tile: Shape) -> bool:
        return math.prod(tile) <= _TILE_PIXELS

    def fits_memory(tile: Shape) -> bool:
        return tile_filter.memory(tile) <= _MAX_TILE_BYTES

    # The last argument is the shortest core that a cut may leave, in halos.
    tiling = split_until(shape, halo, align, suits_cache, 8)
    if tiling.largest_padded_shape() == shape and not suits_cache(
        shape
    ):  # Make work for a second thread.
        tiling = split_until(shape, halo, align, lambda tile: tile != shape, 4)
    if not fits_memory(tiling.largest_padded_shape()):
        tiling = split_until(shape, halo, align, fits_memory, 1)
    return tiling


def _stack_tiling(tile_filter: TileFilter, shape: Shape, halo: Shape, align: Shape) -> Tiling:
    """Cut a stack whose filter works mostly within slices, with a short halo or none across them.

    A slice is cut into tiles as it would be alone. The first axis is cut only after that.
    """
    slice_filter = replace(
        tile_filter,
        halo=halo[1:],
        alignment=align[1:],
        memory=lambda tile: tile_filter.memory((1, *tile)),
    )
    slice_tiling = _tiling(slice_filter, shape[1:])
    slice_tile = slice_tiling.largest_padded_shape()
    if halo[0] > 0:  # Each cut costs a halo, so cut only to save memory.
        count = math.ceil(tile_filter.memory((shape[0], *slice_tile)) / _MAX_TILE_BYTES)
    else:  # The slices are independent. Small ones are bundled up to the size of a tile.
        slices_per_tile = max(1, _TILE_PIXELS // math.prod(slice_tile))
        count = -(-shape[0] // slices_per_tile)
    return Tiling(shape, halo, align, (min(count, shape[0]), *slice_tiling.counts))
