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
    advance_stream,
    fill_weights,
    weigh,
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
        #: How far a kernel reads along a row, beyond either end of a run.
        self.edge = _round_up(max(1, self.reach[-1], patch[-1] // 2), LANES)
        longest_shift = int(self.strides[:-1] @ np.array(self.reach[:-1], int)) + self.edge
        #: The number of runs that the longest shift spans.
        self.lag = math.ceil(longest_shift / _LONGEST_RUN)
        #: The length of a run, and the number of runs.
        self.run = _round_up(max(math.ceil(longest_shift / self.lag), _LONGEST_RUN // 2), WIDE)
        self.run_count = math.ceil(math.prod(self.padded) / self.run)
        #: The zeros at either end, which take every read beyond the first and the last run.
        half_patch = int(self.strides @ patch) // 2
        self.margin = _round_up(longest_shift + self.edge + half_patch, WIDE) + WIDE
        self.length = self.run_count * self.run + 2 * self.margin
        #: The shifts whose weights are stored: half of the window, without its centre.
        self.shift_count = math.prod(2 * r + 1 for r in self.reach) // 2

    def ring(self, products: int | None) -> int:
        """Give the length, in pixels, of the ring buffer of weights.

        When so many products with W are computed in one pass over the image, each trails the one
        before by `lag` runs (see the diagram in `_window_kernels.py`), and only the weights between
        the first and the last are needed. None asks for the weights of all runs.
        """
        # A run also reads the weights of the `lag` runs before it. For the first runs that wraps
        # around to the ring's end, which therefore has so many more runs, of zeros.
        runs = self.run_count + self.lag
        if products is not None:
            runs = min(runs, products * self.lag + 1)
        return self.run * runs

    def _padded_view(self, x: Array) -> Array:
        """View vectors of shape (colours, length) as padded images, without the margins."""
        return x[:, self.margin : self.margin + math.prod(self.padded)].reshape(
            len(x), *self.padded
        )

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

    def weights(self, ring: int, dtype: np.dtype[np.floating]) -> Array:
        """Allocate the ring buffer: a row for each shift, and a last one that stays zero.

        A row is an odd number of cache lines long, so that the rows fall on different cache sets.
        """
        lines = math.ceil((ring + self.run + self.edge) / _WEIGHTS_PER_LINE) | 1
        return aligned((self.shift_count + 1, lines * _WEIGHTS_PER_LINE), dtype)

    def scratch(self, dtype: np.dtype[np.floating]) -> Array:
        """Allocate the sums of one run, with room for what the kernels write beyond its ends."""
        return aligned((self.run + 4 * self.edge + WIDE,), dtype)


def _sweeps(shifts: Array, column_shifts: Array, edge: int) -> tuple[Array, Array]:
    """Group the terms of W x in fours, as the `terms` and `sum_offsets` of a `SearchWindow`.

    A *sweep* goes once through a run, and adds one such group of four terms to its sums.

    Each stored shift s, with weights w, adds two terms to (W x)[i]: the forward w[i] x[i + s], and
    by symmetry the backward w[i - s] x[i - s]. `column_shifts` are the parts of the shifts along
    the last axis.

    Four backward terms with one column shift are read at aligned indices, where loads are twice as
    fast, and only their sum is moved by the column shift. All other terms are read unaligned.
    """
    aligned_terms: list[tuple[int, int, int]] = []
    aligned_offsets: list[int] = []
    other_terms = [(k, 0, shift) for k, shift in enumerate(shifts)]
    for column_shift in np.unique(column_shifts):
        rows = np.flatnonzero(column_shifts == column_shift)[::-1]
        grouped = len(rows) // 4 * 4
        # A sweep is `edge` longer than a run, so it covers the run from any offset in [-edge, 0].
        offset = column_shift - edge if column_shift > 0 else column_shift
        aligned_terms += [(k, offset - shifts[k], offset - shifts[k]) for k in rows[:grouped]]
        aligned_offsets += [offset] * (grouped // 4)
        other_terms += [(k, -shifts[k], -shifts[k]) for k in rows[grouped:]]
    zero_term = (len(shifts), 0, 0)  # The last row of weights holds zeros.
    other_terms += [zero_term] * (-len(other_terms) % 4)
    terms = np.array(other_terms + aligned_terms, np.int64).reshape(-1, 4, 3)
    sum_offsets = np.array([0] * (len(other_terms) // 4) + aligned_offsets, np.int64)
    return terms, sum_offsets


@lru_cache(maxsize=64)
def _layout_and_window(
    shape: Shape, patch: Shape, radius: Shape, colours: int
) -> tuple[_Layout, SearchWindow]:
    """Give the flat layout of an image, and its search window as the kernels take it."""
    layout = _Layout(shape, patch, radius)
    offsets = np.indices([2 * r + 1 for r in layout.reach]).reshape(len(shape), -1).T - layout.reach
    half = offsets[len(offsets) // 2 + 1 :]  # Those after the centre, with shape (shifts, axes).
    shifts = half @ layout.strides
    terms, sum_offsets = _sweeps(shifts, half[:, -1], layout.edge)
    # For each row of a patch: its colour, and its offset along every axis but the last.
    rows = np.indices((colours, *patch[:-1])).reshape(len(shape), -1).T
    rows -= [0, *(p // 2 for p in patch[:-1])]
    return layout, SearchWindow(
        shifts=shifts,
        tapers=np.prod(1 - np.abs(half) / (np.array(radius) + 1), axis=1),
        terms=terms,
        sum_offsets=sum_offsets,
        patch_rows=rows @ [layout.length, *layout.strides[:-1]],
        patch_width=patch[-1],
        edge=layout.edge,
        run=layout.run,
        margin=layout.margin,
        length=layout.length,
    )


def window_bytes(
    shape: Shape, patch: Shape, radius: Shape, itemsize: int, products: int | None = None
) -> int:
    """Give the bytes of a `WindowedOperator`, or with `products` those of `filter_in_window`."""
    layout = _Layout(shape, patch, radius)
    weights = (layout.ring(products) + layout.run) * layout.shift_count
    return itemsize * (weights + _VECTORS_HELD * layout.length)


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
        sums = layout.scratch(guide.dtype)
        # In units of h, a weight is exp(-0.5 d^2).
        layout.place_guide(guide / h, flat, None if mirrored is None else mirrored / h)
        self._ring = layout.ring(None)
        self._weights = layout.weights(self._ring, guide.dtype)
        for start in range(layout.margin, layout.length - layout.margin, layout.run):
            fill_weights(window, flat, 0.5, start, self._ring, sums, self._weights)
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
        x = np.ascontiguousarray(x, self._dtype)
        weigh(self._window, self._weights, self._ring, x, self._layout.scratch(self._dtype), out)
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
    memory = aligned((4 * colours + 2, layout.length), image.dtype)
    guide = memory[:colours]
    y = memory[colours : 2 * colours]
    vectors = memory[2 * colours : -2].reshape(2, colours, -1)
    inside, inverse_degree = memory[-2:]

    # f(A) keeps constants, so the mean is taken out, lest an offset use up float32's digits. Any
    # constant near the mean will do.
    sample = image[
        (slice(None), *(slice(None, None, 1 + n // _MEAN_SAMPLES) for n in layout.shape))
    ]
    mean = sample.mean(axis=tuple(range(1, image.ndim)), keepdims=True)
    layout.place_guide(image, guide, mirrored)
    np.subtract(image, mean, out=layout.pixels(y))
    np.multiply(y, float(series[-1]), out=vectors[0])  # The first vector of the recurrence.
    layout.pixels(inside[None])[...] = 1
    ring = layout.ring(products)
    weights = layout.weights(ring, image.dtype)
    stream = Stream(guide, inside, y, vectors, inverse_degree, weights, layout.scratch(image.dtype))

    turns = layout.run_count + (products - 1) * layout.lag
    work_per_turn = (
        layout.run * max(1, layout.shift_count) * colours * (products + math.prod(patch[:-1]))
    )
    turns_per_call = max(1, int(_WEIGHTS_PER_CALL / work_per_turn))
    for first in range(0, turns, turns_per_call):
        last = min(first + turns_per_call, turns)
        advance_stream(window, stream, 0.5 / h**2, series, layout.lag, ring, (first, last))
        add_progress((last - first) / turns)
    return np.asarray(layout.pixels(vectors[products % 2]) + mean)
