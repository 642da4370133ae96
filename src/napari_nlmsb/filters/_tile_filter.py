"""The interface between a method's stages and the pyramid that runs them.

A *stage* is one step of a method. It is a function that takes a `Level` and the settings, and makes
a `TileFilter`. Planning calls it before any pixel is read, so it must allocate nothing large.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from napari_nlmsb.filters._level import Level
from napari_nlmsb.support._parallel import AddProgress
from napari_nlmsb.support._types import Array, Shape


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
    #: Roughly the nanoseconds for each pixel. It only orders the tiles and weighs their progress.
    cost: float
    #: The advice in the error when memory is short.
    remedy: str = "Lower search_radius or patch_size."
    #: Tiles must start on multiples of these, if the filter works on a grid of its own.
    alignment: Shape | None = None
    #: Tuned (benchmark `peers`): the weight of the next coarser level's result in this level's
    #: low band, for white noise. The two have different errors, so a blend beats either.
    coarse_weight: float = 0.7
    #: Tuned (benchmark `speed`): the most pixels that a tile should have, with its halo. So many
    #: stay in the cache, and give all threads work. Halos that cost too much make tiles larger.
    tile_pixels: int = 310**2
    #: Whether it goes through a volume plane by plane, so that only a plane must suit the cache.
    is_planar: bool = False


Stage = Callable[[Level, Mapping[str, Any]], TileFilter]
