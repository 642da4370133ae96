"""Cutting an image into overlapping pieces, which can be filtered separately.

A filter reads pixels around each one that it writes. So a piece has two regions:

- Its *core* is what it contributes to the result. The cores cover the image and do not overlap.
- Its *padded* region is what it reads: the core, and a margin on each side that is called the
  *halo*. The halo is as wide as the filter reaches, and stops at the image's border. What is
  computed in the halo is discarded.

    image    0 . . . . . . . . . . . . . . . . . . . n
    padded           [ halo |     core     | halo ]

A padded region can also be *aligned*: extended back to start on a multiple of some number. A filter
that halves the piece then pairs the same pixels as it would in the whole image.

The cuts depend on the shape and the settings alone, never on threads or on how the input is
chunked, so that neither changes a result.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

from napari_nlmsb.support._types import Array, Region, Shape

#: Tuned (benchmark `speed`): the most rows and columns in the core of one of `plane_tiles`. Smaller
#: tiles suit the cache better, but lose more than that to their halos and to Python.
_TILE_SHAPE = (544, 1100)
_CORE_IN_HALOS = 6  # Limit: a wide halo makes those cores so many times as long as itself.


@dataclass(frozen=True)
class Piece:
    """A part of an image: `padded` is read and filtered, and the `core` of that is kept.

    Both are in the coordinates of the whole image.
    """

    core: Region
    padded: Region

    @property
    def inner(self) -> Region:
        """The core in the coordinates of the padded region: `image[padded][inner]` is the core."""
        return tuple(
            slice(core.start - padded.start, core.stop - padded.start)
            for core, padded in zip(self.core, self.padded, strict=True)
        )


def whole_region(shape: Shape) -> Region:
    """Give the region that covers a shape."""
    return tuple(slice(0, length) for length in shape)


def crop(image: Array, region: Region) -> Array:
    """View a region of an image's last axes. The empty region is all of it."""
    return image[(slice(None),) * (image.ndim - len(region)) + region]


def region_shape(region: Region) -> Shape:
    """Give the shape of a region."""
    return tuple(span.stop - span.start for span in region)


def overlap(first: Region, second: Region) -> Region:
    """Give what two regions share. If that is nothing, some span ends no later than it starts."""
    spans = zip(first, second, strict=True)
    return tuple(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in spans)


def add_halo(core: Region, halo: Shape, align: Shape, shape: Shape) -> Piece:
    """Make the piece of a core, in an image of some `shape`.

    On each axis the padded region reaches `halo` pixels to both sides, as far as the image does,
    and its start is rounded down to a multiple of `align`.
    """
    padded = tuple(
        slice(max(0, span.start - reach) // multiple * multiple, min(length, span.stop + reach))
        for span, reach, multiple, length in zip(core, halo, align, shape, strict=True)
    )
    return Piece(core, padded)


@dataclass(frozen=True)
class Tiling:
    """A grid of pieces whose cores are of about equal size. Each field has an entry per axis."""

    shape: Shape  # Of the whole image.
    halo: Shape  # The margin on each side of a core.
    align: Shape  # Padded regions start on multiples of this.
    counts: Shape  # The number of cores.

    def spans(self, axis: int) -> list[slice]:
        """Give the extent of each core along one axis."""
        length, count = self.shape[axis], self.counts[axis]
        edges = [k * length // count for k in range(count + 1)]
        return [slice(start, stop) for start, stop in itertools.pairwise(edges)]

    def pieces(self) -> list[Piece]:
        """List the pieces in row-major order."""
        cores = itertools.product(*map(self.spans, range(len(self.shape))))
        return [add_halo(core, self.halo, self.align, self.shape) for core in cores]

    def largest_padded_shape(self) -> Shape:
        """Give a shape that holds any padded region.

        That is the longest core, a halo on each side that has a neighbour, and what aligning adds.
        """
        return tuple(
            min(length, math.ceil(length / count) + min(2, count - 1) * reach + multiple - 1)
            for length, count, reach, multiple in zip(
                self.shape, self.counts, self.halo, self.align, strict=True
            )
        )


def plane_tiles(shape: Shape, reach: int, align: int = 1) -> list[Piece]:
    """Cut (planes, Y, X) into tasks for threads: parts of a large plane, or bundles of small ones.

    `reach` and `align` are the halo and the alignment along Y and X.
    """
    bundle = max(1, math.prod(_TILE_SHAPE) // math.prod(shape[1:]))
    rows = _TILE_SHAPE[0] // (2 if shape[0] == 1 else 1)  # A lone plane must occupy all threads.
    longest = (bundle, *(max(n, _CORE_IN_HALOS * reach) for n in (rows, _TILE_SHAPE[1])))
    counts = tuple(-(-n // most) for n, most in zip(shape, longest, strict=True))
    return Tiling(shape, (0, reach, reach), (1, align, align), counts).pieces()


def split_until(
    shape: Shape,
    halo: Shape | None,
    align: Shape,
    fits: Callable[[Shape], bool],
    min_core_in_halos: float,
) -> Tiling:
    """Cut an image into more and more pieces, until `fits` accepts the largest padded shape.

    Each round adds a cut on the axis whose cores stay longest, measured in halos. Halos are wasted
    work, so no core is made shorter than `min_core_in_halos`, even if the pieces do not yet fit.
    A `halo` of None means that the filter needs the whole image, which is then a single piece.
    """
    counts = [1] * len(shape)
    tiling = Tiling(shape, halo or shape, align, tuple(counts))
    while halo and not fits(tiling.largest_padded_shape()):
        cores_after_cut = [
            length / (count + 1) / max(reach, 1)
            for length, count, reach in zip(shape, counts, halo, strict=True)
        ]
        longest = max(cores_after_cut)
        if longest < min_core_in_halos:
            break
        # Axes that tie are cut together, so that a transposed image gets the transposed tiling.
        for axis, core in enumerate(cores_after_cut):
            if core == longest:
                counts[axis] += 1
        tiling = Tiling(shape, halo, align, tuple(counts))
    return tiling
