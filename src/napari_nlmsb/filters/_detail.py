"""Where the finest level of the pyramid has detail, and is worth its three quarters of the work.

A camera usually samples more finely than the optics, or the light, can fill, and most images have
some empty background. There the top octave holds only noise, and the next level's result, doubled,
is as good as the finest level's own. Call that u.

A spectrum falls with frequency. So where the result at half size has next to nothing in its own top
octave, the image has less still in the octave above. Each pixel gets a weight w, which is 0 there,
and rises to 1 in and around spots, lines, edges and texture. The finest level's result is
u + w (f - u), and its filter f runs only in boxes that hold all the weight. A wave that is too fine
for half size, with nothing coarser beside it, is left to `corrections/_patterns.py`.
"""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from napari_nlmsb.filters._level import Noisy
from napari_nlmsb.filters._tiles import TileFilter, alignment
from napari_nlmsb.support._resample import CELL, halved_shape, resize
from napari_nlmsb.support._smoothing import smooth
from napari_nlmsb.support._tiling import Piece, add_halo, overlap, region_shape, whole_region
from napari_nlmsb.support._types import Array, Region, Shape

#: Tuned (benchmark `sharp`): the local power of that octave, over the noise's, from which w rises
#: and at which it is 1, and the steps of `smooth`, in cells, over which it is averaged.
_POWERS, _POOL = (0.7, 0.95), (1, 2)
#: Tuned (benchmark `sharp`): w is then spread to the cells around, by two steps of `smooth` and
#: this factor.
_SPREAD = 6.0


def detail_weights(half: Noisy, result: Array) -> Array:
    """Give w for each cell (..., y, x), from the `result` at half size.

    It is the greatest that any colour asks for.
    """
    level, detail = half.level, (result - smooth(result, (1,))) * half.slope
    cells = resize(np.square(detail, out=detail), halved_shape(detail.shape), is_map=True)
    for power, noise in zip(cells, level.noise, strict=True):
        power /= noise.correlation.band_statistics((), (1,))[0] * max(1, level.strength) ** 2
    weights = (smooth(cells, _POOL).max(axis=0) - _POWERS[0]) / (_POWERS[1] - _POWERS[0])
    return np.asarray(np.minimum(smooth(weights.clip(0, 1), (1, 1)) * _SPREAD, 1))


def _boxes(is_marked: Array, region: Region, gaps: Shape) -> Iterator[Region]:
    """Cover the marks in a region with disjoint boxes, by cutting it at gaps (the X-Y cut).

    Along each axis, a gap is a stretch without marks that is longer than that axis's entry.
    """
    marks = is_marked[region]
    for axis, (span, gap) in enumerate(zip(region, gaps, strict=True)):
        is_used = marks.any(axis=tuple({*range(marks.ndim)} - {axis}))
        lines = (span.start + np.flatnonzero(is_used)).tolist()
        pairs = [(a, b) for a, b in pairwise([-math.inf, *lines, math.inf]) if b - a > gap + 1]
        spans = [slice(first, last + 1) for (_, first), (last, _) in pairwise(pairs)]
        if spans != [span]:
            for part in spans:
                yield from _boxes(is_marked, (*region[:axis], part, *region[axis + 1 :]), gaps)
            return
    yield region


def boxes_with_detail(
    cells: Array, tile: Piece, tile_filter: TileFilter
) -> list[tuple[Piece, Array]]:
    """Shrink a tile to boxes that hold all its weight, and give each with w in its core.

    Two boxes whose halos would meet are one.
    """
    ndim, halo = cells.ndim, tile_filter.halo or ()
    sides = (*[1] * (ndim - 2), CELL, CELL)
    # Interpolating a weight carries it into the next cell, so the tile gets one more to each side.
    around = tuple(
        slice(max(0, span.start // n - n // CELL), -(-span.stop // n) + n // CELL)
        for span, n in zip(tile.core, sides, strict=True)
    )
    if not (own := cells[around]).any():
        return []
    weights = resize(own, np.multiply(own.shape, sides).tolist(), is_map=True)
    origin = tuple(slice(s.start * n, None) for s, n in zip(around, sides, strict=True))
    gaps = tuple(2 * reach // n for reach, n in zip(halo, sides, strict=True))
    ends, boxes = tuple(span.stop for span in tile.padded), []
    for box in _boxes(smooth(own, (1,)) > 0, whole_region(own.shape), gaps):
        spans = zip(box, origin, sides, strict=True)
        core = overlap(
            tuple(slice(o.start + s.start * n, o.start + s.stop * n) for s, o, n in spans),
            tile.core,
        )
        if min(region_shape(core)) > 0:
            piece = add_halo(core, halo, alignment(tile_filter, ndim), ends)
            boxes.append((piece, weights[Piece(core, origin).inner]))
    return boxes
