"""A level of the pyramid in tiles: how it is cut, and the work on one tile."""

import math
from dataclasses import dataclass, replace

from napari_nlmsb.filters._level import Level
from napari_nlmsb.filters._tile_filter import TileFilter
from napari_nlmsb.noise._stabilisation import Linearisation
from napari_nlmsb.support._parallel import AddProgress
from napari_nlmsb.support._tiling import Piece, Tiling, split_until
from napari_nlmsb.support._types import Array, Shape

_MAX_TILE_BYTES = 200e6  # Limit: each thread holds a tile, so wide searches get smaller ones.
_SHARED_PIXELS = 240**2  # Tuned (benchmark `speed`): a larger plane is cut, for a second thread.
#: Tuned (benchmark `cameras`): the correlation between neighbours' noise from which on the coarser
#: level alone gives the low band.
_STRONG_CORRELATION = 0.5


@dataclass(frozen=True)
class LevelArrays:
    """What one stage reads and writes at one level. All have the shape (colours, ...)."""

    noisy: Array
    variance_map: Array | None
    previous: Array | None  # The result of the stage before, if there is one.
    out: Array
    stabilised: Array | None  # If it is given, it gets the noisy image with noise of variance 1.

    def stabilise(self, level: Level, piece: Piece) -> Linearisation:
        """Stabilise a tile with its halo."""
        variance_map = None if self.variance_map is None else self.variance_map[:, *piece.padded]
        line = level.stabilise(self.noisy[:, *piece.padded], variance_map)
        if self.stabilised is not None:
            self.stabilised[:, *piece.core] = line.z[:, *piece.inner]
        return line

    def filter_tile(
        self, level: Level, tile_filter: TileFilter, piece: Piece, add_progress: AddProgress
    ) -> None:
        """Stabilise a tile, filter it, invert the transform, and store its core."""
        line = self.stabilise(level, piece)
        guide = line.z if self.previous is None else line.forward(self.previous[:, *piece.padded])
        result = line.inverse(tile_filter.run(line.z, guide, add_progress))
        self.out[:, *piece.core] = result[:, *piece.inner]


def coarse_weight(tile_filter: TileFilter, level: Level) -> float:
    """Give the weight of the next coarser result in a level's low band.

    It rises linearly from the filter's own weight to 1 with the correlation of the noise, since
    a fine level takes correlated noise for detail.
    """
    ramp = min(1.0, max(0.0, level.correlation() / _STRONG_CORRELATION))
    return tile_filter.coarse_weight + (1 - tile_filter.coarse_weight) * ramp


def alignment(tile_filter: TileFilter, ndim: int) -> Shape:
    """Give the multiples on which a filter's tiles must start."""
    return (1,) * ndim if tile_filter.alignment is None else tile_filter.alignment


def tiling(tile_filter: TileFilter, shape: Shape) -> Tiling:
    """Cut a level into tiles that suit the cache, unless halos would then be most of the work.

    Tiles that would take too much memory are cut further, whatever their halos cost.
    """
    halo, align = tile_filter.halo, alignment(tile_filter, len(shape))
    if halo is not None and len(shape) > 2 and (tile_filter.is_planar or halo[0] == 0):
        return _stack_tiling(tile_filter, shape, halo, align)

    def suits_cache(tile: Shape) -> bool:
        return math.prod(tile) <= tile_filter.tile_pixels

    def fits_memory(tile: Shape) -> bool:
        return tile_filter.memory(tile) <= _MAX_TILE_BYTES

    # The last argument is the shortest core that a cut may leave, in halos.
    cut = split_until(shape, halo, align, suits_cache, 8)
    if cut.largest_padded_shape() == shape and math.prod(shape) > _SHARED_PIXELS:
        halos = 4 if math.prod(shape) > 2 * _SHARED_PIXELS else 12  # A small one, only cheaply.
        cut = split_until(shape, halo, align, lambda tile: tile != shape, halos)
    if not fits_memory(cut.largest_padded_shape()):
        cut = split_until(shape, halo, align, fits_memory, 1)
    return cut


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
    slice_tiling = tiling(slice_filter, shape[1:])
    slice_tile = slice_tiling.largest_padded_shape()
    if halo[0] > 0:  # Each cut costs a halo, so cut only to save memory.
        count = math.ceil(tile_filter.memory((shape[0], *slice_tile)) / _MAX_TILE_BYTES)
    else:  # The slices are independent. Small ones are bundled up to the size of a tile.
        slices_per_tile = max(1, TileFilter.tile_pixels // math.prod(slice_tile))
        count = -(-shape[0] // slices_per_tile)
    return Tiling(shape, halo, align, (min(count, shape[0]), *slice_tiling.counts))
