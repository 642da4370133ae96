"""The NLM operator within a tapered search window.

W[i, j] = exp(-d^2 / (2 h^2)) * prod(1 - |shift| / (radius + 1)), where d is the distance between
the patches about pixels i and j, and the product is over the axes of the shift from i to j. Both
factors are positive semi-definite, so by Schur's product theorem W is, and A keeps its eigenvalues
in [0, 1]. With a hard window it would not.

`WindowedOperator` stores all weights, for any number of products. `filter_in_window` applies one
Chebyshev series and holds only the weights in use, which is what `denoise` runs on a tile.
`_window_kernels.py` draws the memory layout of both.
"""

import math
from functools import lru_cache

import numpy as np

from napari_nlmsb.spectral._operator import Operator, mirror
from napari_nlmsb.spectral._window_kernels import (
    SearchWindow,
    Stream,
    add_product,
    advance_stream,
    store_weights,
)
from napari_nlmsb.support._parallel import AddProgress, ignore_progress
from napari_nlmsb.support._simd import LANES, WIDE, aligned
from napari_nlmsb.support._types import Array, Shape

#: Tuned (benchmark `speed`): about the most pixels in a run. That is 4 kB of each buffer, so they
#: stay in the first-level cache.
_LONGEST_RUN = 1024
_WEIGHTS_PER_LINE = 16  # Derived: the float32 values in a cache line of 64 bytes.
#: Limit: the work in one call of a kernel. It leaves some tens of milliseconds between chances
#: to cancel.
_WEIGHTS_PER_CALL = 1e8
_DECAY = 0.5 * math.log2(math.e)  # Derived: with d in units of h, a weight is 2^(-this d^2).
_MEAN_SAMPLES = 12  # Limit: the pixels along each axis from which a rough mean is taken.
_VECTORS_HELD = 16  # Limit: the vectors of an image's size that a memory estimate allows for.


def _round_up(value: int, step: int) -> int:
    return -(-value // step) * step


class _Layout:
    """How an image is stored as one flat vector, in which a neighbour is a constant shift away.

    Each axis is padded to hold the mirrored border of the patches, and so that no shift leads from
    a pixel to one on the other side of the image. All lengths are in pixels.
    """

    def __init__(self, shape: Shape, patch: Shape, radius: Shape) -> None:
        self.shape, self.patch, self.radius = shape, patch, radius
        #: The search radius along each axis, limited to the image.
        self.reach = [min(r, n - 1) for n, r in zip(shape, radius, strict=True)]
        gaps = [0, *self.reach[1:]]  # A shift off the first axis lands in the margin.
        padded = [n + max(p - 1, gap) for n, p, gap in zip(shape, patch, gaps, strict=True)]
        #: The padded shape. Rows are whole SIMD vectors, so a shift between rows stays aligned.
        self.padded = (*padded[:-1], _round_up(padded[-1], LANES))
        self.strides = np.array([math.prod(self.padded[k + 1 :]) for k in range(len(shape))])
        #: How far a patch reaches along a row, beyond either end of a run.
        self.edge = _round_up(max(1, patch[-1] // 2), LANES)
        along_row = _round_up(max(1, self.reach[-1]), LANES)
        longest_shift = int(self.strides[:-1] @ np.array(self.reach[:-1], int)) + along_row
        #: The number of runs that the longest shift spans.
        self.lag = math.ceil(longest_shift / _LONGEST_RUN)
        #: The length of a run, and the number of runs.
        self.run = _round_up(max(math.ceil(longest_shift / self.lag), _LONGEST_RUN // 2), WIDE)
        self.run_count = math.ceil((LANES + math.prod(self.padded)) / self.run)
        #: The zeros at either end, which take every read beyond the first and the last run.
        half_patch = int(self.strides @ patch) // 2
        self.margin = _round_up(longest_shift + self.edge + half_patch, WIDE) + WIDE
        self.length = self.run_count * self.run + 2 * self.margin
        #: The shifts whose weights are stored: half of the window, without its centre.
        self.shift_count = math.prod(2 * r + 1 for r in self.reach) // 2

    def weights_shape(self, products: int | None) -> Shape:
        """Give the shape (slots, shifts, a little over a run) of the array of weights.

        When so many products with W are computed in one pass over the image, each trails the one
        before by `lag` runs (see the diagram in `_window_kernels.py`), and only the weights between
        the first and the last are needed. None asks for the weights of all runs. A row is an odd
        number of cache lines long, so that the rows fall on different cache sets.
        """
        slots = self.run_count
        if products is not None:
            slots = min(slots, (products - 1) * self.lag + 1)
        return slots, self.shift_count, (self.run // _WEIGHTS_PER_LINE | 1) * _WEIGHTS_PER_LINE

    def _padded_view(self, x: Array) -> Array:
        """View vectors of shape (colours, length) as padded images, without the margins."""
        start = self.margin + LANES  # The first run's pairs may begin only so far into it.
        return x[:, start : start + math.prod(self.padded)].reshape(len(x), *self.padded)

    def pixels(self, x: Array) -> Array:
        """View the image's pixels in vectors of shape (colours, length), as (colours, *shape)."""
        region = (slice(p // 2, p // 2 + n) for p, n in zip(self.patch, self.shape, strict=True))
        return self._padded_view(x)[(slice(None), *region)]

    def place_guide(self, guide: Array, out: Array, border_source: Array | None = None) -> None:
        """Write an image into the vectors `out`, with half a patch of mirrored border round it.

        The border mirrors `border_source`, if that is given.
        """
        if border_source is not None:
            self.place_guide(border_source, out)
            self.pixels(out)[...] = guide
            return
        sides = zip(self.shape, self.patch, strict=True)
        mirrored = self._padded_view(out)[(slice(None), *(slice(n + p - 1) for n, p in sides))]
        if min(self.shape) < max(self.patch):  # The border may need several reflections.
            mirrored[...] = mirror(guide, self.patch)
            return
        self.pixels(out)[...] = guide  # In place, since `np.pad` takes 3% of a whole run.
        for axis, half in enumerate((size // 2 for size in self.patch), 1):
            lines = mirrored.swapaxes(0, axis)
            for from_end in (lines, lines[::-1]):
                from_end[:half] = from_end[half : 2 * half][::-1]

    def scratch(self, dtype: np.dtype[np.floating]) -> Array:
        """Allocate the squared differences of one run, with room for the patches at its ends."""
        return aligned((self.run + 2 * self.edge + WIDE,), dtype)


@lru_cache(maxsize=64)
def _half_window(reach: Shape) -> tuple[Array, int]:
    """List the shifts (count, axes) after a window's centre, and count those in groups of four.

    These come first. A group's shifts are equal along the last axis, and each leads to another row.
    """
    offsets = np.indices([2 * r + 1 for r in reach]).reshape(len(reach), -1).T - reach
    offsets = offsets[len(offsets) // 2 + 1 :]
    leaves_row = offsets[:, :-1].any(axis=1)
    grouped: list[int] = []
    for column in np.unique(offsets[:, -1]):
        members = np.flatnonzero(leaves_row & (offsets[:, -1] == column))
        grouped += members[: len(members) // 4 * 4].tolist()
    others = np.setdiff1d(np.arange(len(offsets)), grouped)
    return offsets[np.append(grouped, others).astype(int)], len(grouped)


@lru_cache(maxsize=64)
def _layout_and_window(
    shape: Shape, patch: Shape, radius: Shape, colours: int
) -> tuple[_Layout, SearchWindow]:
    """Give the flat layout of an image, and its search window as the kernels take it."""
    layout = _Layout(shape, patch, radius)
    half, grouped = _half_window(tuple(layout.reach))
    firsts = -half[:, -1] % LANES
    # For each row of a patch: its colour, and its offset along every axis but the last.
    rows = np.indices((colours, *patch[:-1])).reshape(len(shape), -1).T
    rows -= [0, *(p // 2 for p in patch[:-1])]
    patch_rows = np.zeros((_round_up(len(rows), 3), 2), int)
    patch_rows[: len(rows)] = [(row, 1) for row in rows @ [layout.length, *layout.strides[:-1]]]
    return layout, SearchWindow(
        pairs=np.column_stack([firsts, firsts + half @ layout.strides]),
        log_tapers=np.log2(1 - np.abs(half) / (np.array(radius) + 1)).sum(axis=1),
        grouped=grouped,
        patch_rows=patch_rows,
        patch_width=patch[-1],
        edge=layout.edge,
        run=layout.run,
        margin=layout.margin,
        length=layout.length,
    )


@lru_cache(maxsize=256)
def window_bytes(
    shape: Shape, patch: Shape, radius: Shape, itemsize: int, products: int | None = None
) -> int:
    """Give the bytes of a `WindowedOperator`, or with `products` those of `filter_in_window`."""
    layout = _Layout(shape, patch, radius)
    return itemsize * (math.prod(layout.weights_shape(products)) + _VECTORS_HELD * layout.length)


class WindowedOperator(Operator):
    """The tapered operator of `guide`, which has shape (colours, ...), with all weights stored.

    `patch` and `radius` have an entry for each axis, and `h` is in the guide's units. Patch
    distances are summed over the colours. Its precision is the guide's. If another image of that
    shape is given as `mirrored`, its mirror image fills the patches beyond the border.
    """

    def __init__(
        self,
        guide: Array,
        patch: Shape,
        h: float,
        radius: Shape,
        add_progress: AddProgress = ignore_progress,
        mirrored: Array | None = None,
    ) -> None:
        self.shape, self._dtype = guide.shape[1:], guide.dtype
        layout, window = _layout_and_window(self.shape, patch, radius, len(guide))
        self._layout, self._window = layout, window
        flat = aligned((len(guide), layout.length), guide.dtype)
        scratch = layout.scratch(guide.dtype)
        layout.place_guide(guide / h, flat, None if mirrored is None else mirrored / h)
        self._weights = aligned(layout.weights_shape(None), guide.dtype)
        for run in range(layout.run_count):
            store_weights(window, flat, _DECAY, run, scratch, self._weights)
            add_progress(1 / layout.run_count)
        inside = self.pack(np.ones((1, *self.shape)))
        self.degree = np.maximum(self._weigh(inside), 1)  # The floor acts only in the padding.
        self._inverse_degree = inside / self.degree

    def pack(self, image: Array) -> Array:
        x = aligned((len(image), self._layout.length), self._dtype)
        self._layout.pixels(x)[...] = image
        return x

    def unpack(self, x: Array) -> Array:
        return self._layout.pixels(x)

    def _weigh(self, x: Array) -> Array:
        """Give W x. Its values in the padding are arbitrary."""
        out = aligned(x.shape, self._dtype)
        out[...] = x  # W's diagonal is 1.
        add_product(self._window, self._weights, np.ascontiguousarray(x, self._dtype), out)
        return out

    def product(self, x: Array) -> Array:
        out = self._weigh(x)
        out *= self._inverse_degree
        return out


def filter_in_window(
    image: Array,
    patch: Shape,
    h: float,
    radius: Shape,
    series: Array,
    add_progress: AddProgress = ignore_progress,
    mirrored: Array | None = None,
) -> Array:
    """Give f(A) y for an image y of shape (colours, ...), where A is y's own windowed operator.

    `series` holds f's Chebyshev coefficients, and f(1) must be 1. The result is that of
    ``WindowedOperator(image, ...).apply(series, image)``, but it takes one pass through the image,
    and only the weights near the wavefront are held. `mirrored` is as for that class.
    """
    colours, products = len(image), len(series) - 1
    layout, window = _layout_and_window(image.shape[1:], patch, radius, colours)
    memory = aligned((5 * colours + 2, layout.length), image.dtype)
    inside, inverse_degree = memory[:1], memory[1:2]
    images = memory[2:].reshape(5, colours, -1)
    (guide, y, sums), vectors = images[:3], images[3:]

    # f(A) keeps constants, so the mean is taken out, lest an offset use up float32's digits. Any
    # constant near the mean will do.
    sample = image[
        (slice(None), *(slice(None, None, 1 + n // _MEAN_SAMPLES) for n in layout.shape))
    ]
    mean = sample.mean(axis=tuple(range(1, image.ndim)), keepdims=True)
    layout.place_guide(image, guide, mirrored)
    np.subtract(image, mean, out=layout.pixels(y))
    np.multiply(y, float(series[-1]), out=vectors[0])  # The first vector of the recurrence.
    layout.pixels(inside)[...] = 1
    weights = aligned(layout.weights_shape(products), image.dtype, np.empty)
    scratch = layout.scratch(image.dtype)
    stream = Stream(guide, inside, y, vectors, inverse_degree, sums, weights, scratch)

    turns = layout.run_count + (products - 1) * layout.lag
    work_per_turn = (
        layout.run * max(1, layout.shift_count) * colours * (products + math.prod(patch[:-1]))
    )
    turns_per_call = max(1, int(_WEIGHTS_PER_CALL / work_per_turn))
    for first in range(0, turns, turns_per_call):
        last = min(first + turns_per_call, turns)
        advance_stream(window, stream, _DECAY / h**2, series, layout.lag, first, last)
        add_progress((last - first) / turns)
    return np.asarray(layout.pixels(vectors[products % 2]) + mean)
