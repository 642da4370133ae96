"""The interface between a method's stages and the pyramid, and how a level is cut into tiles.

A *stage* is one step of a method. It is a function that takes a `Level` and the settings, and makes
a `TileFilter`. Planning calls it before any pixel is read, so it must allocate nothing large.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from napari_nlmsb.filters._level import Level
from napari_nlmsb.support._parallel import AddProgress
from napari_nlmsb.support._tiling import Tiling, split_until
from napari_nlmsb.support._types import Array, Shape

_MAX_TILE_BYTES = 200e6  # Limit: each thread holds a tile, so wide searches get smaller ones.
_SHARED_PIXELS = 240**2  # Tuned (benchmark `speed`): a larger plane is cut, for a second thread.


@dataclass(frozen=True)
class TileFilter:
    """A stage as it runs on one level: the filter for a tile, and what is needed to cut tiles.

    Lengths are in that level's pixels. Shapes have an entry for each axis of its geometry.
    """

    #: ``run(noisy, previous, add_progress)`` gives the filtered tile. It and both inputs are
    #: float32 of shape (colours, ...), in stabilised units, where `noisy`'s noise has variance 1.
    #: `previous` is the merged result of the stage before, or `noisy` again in the first stage.
    run: Callable[[Array, Array, AddProgress], Array]
    #: The overlap that tiles need: how far a pixel's influence matters. None means that every
    #: pixel depends on all others, so that the image cannot be cut.
    halo: Shape | None
    #: Gives the bytes that filtering a tile of some shape needs.
    memory: Callable[[Shape], float]
    #: The advice in the error when memory is short.
    remedy: str = "Lower search_radius or patch_size."
    #: Tiles must start on multiples of these, if the filter works on a grid of its own.
    alignment: Shape | None = None
    #: Tuned (benchmark `speed`): the most pixels that a tile should have, with its halo. So many
    #: stay in the cache, and give all threads work. Halos that cost too much make tiles larger.
    tile_pixels: int = 310**2
    #: About how many times as long as NLM-SB it takes. That only weighs the progress.
    cost: int = 1
    #: Whether it goes through a volume plane by plane, so that only a plane must suit the cache.
    is_planar: bool = False


Stage = Callable[[Level, Mapping[str, Any]], TileFilter]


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
