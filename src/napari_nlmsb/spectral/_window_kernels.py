"""Kernels of the windowed operator, on the flat layout of `_window`.

They know no axes: a neighbour is a constant shift of the flat index, so that one kernel serves
signals, planes and volumes. A vector is the image's rows end to end, each padded so that no shift
reaches the next. It is processed in *runs*: stretches that are short enough for the cache::

    | margin | row 0 . . | row 1 . . | row 2 . . | ...              | margin |
             |<-- run 0 -->|<-- run 1 -->|<-- run 2 -->| ...

W is symmetric, so only half of the window is stored, and each weight is read once for both of its
pixels: the weight w of the pair (i, i + s) adds w x[i + s] to (W x)[i], and w x[i] to (W x)[i + s].
A run's pairs thus add to the sums of that run and of the next `lag` runs, and complete its own.
Weights to pixels outside the image are arbitrary, as every vector that they multiply is zero there.

Vectors load and store twice as fast at multiples of LANES. So a run's pairs for the shift s begin
up to LANES - 1 pixels into the run, where i + s is such a multiple.

A Chebyshev series needs several products with W, each of the one before. They are made in a single
pass over the image. In turn t, the weights of run t are computed, and product 1 is made there. Each
later product is made `lag` runs behind the one before it, which is far enough for all that it reads
to be ready. A ring buffer holds the weights of the runs that some product still needs. With four
products and a lag of one run, in turn 5 it is::

    |   run 4   |   run 5    |   run 2   |   run 3   |
      product 2   filled now,  product 4   product 3
                  product 1
"""

from typing import NamedTuple

from napari_nlmsb.support._jit import kernel, subroutine
from napari_nlmsb.support._simd import (
    LANES,
    WIDE,
    exp2,
    load,
    load_wide,
    maximum,
    splat_wide,
    store,
)
from napari_nlmsb.support._types import Array

_LEAST_EXPONENT = -46.0  # Limit: 2^-46 keeps weights clear of denormal numbers, which are slow.


class SearchWindow(NamedTuple):
    """The stored half of a search window, and the layout's sizes. Offsets are flat indices."""

    #: (shifts, 2): the offsets of i and of i + s from a run's start, for each shift's first pair.
    pairs: Array
    log_tapers: Array  # The base-2 logarithm of the factor on each shift's weights.
    #: So many of the shifts come in fours that share their i, and end in different rows.
    grouped: int
    #: (rows, 2): the offset of the centre of each row of a patch, in all colours, and a 1. Rows
    #: with a 0 are compared with themselves, and only bring the count to a multiple of three.
    patch_rows: Array
    patch_width: int
    edge: int  # A multiple of LANES that covers half a patch along a row.
    run: int  # The pixels in a run: a multiple of WIDE.
    margin: int  # The number of zeros before the first run, and after the last.
    length: int  # Of one colour's vector, with both margins.


@subroutine
def _fill_weights(
    window: SearchWindow,
    guide: Array,
    decay: float,
    start: int,
    scratch: Array,
    weights: Array,
    slot: int,
) -> None:
    """Set weights[slot], of shape (shifts, run), to taper * 2^(-decay d^2) for the run at `start`.

    d^2 is the squared distance between two patches of `guide`, which has shape (colours, length).
    It is summed separably: over a patch's rows and colours into `scratch`, and then along the row.
    """
    edge, run, rows = window.edge, window.run, window.patch_rows
    factor, least = splat_wide(scratch, decay), splat_wide(scratch, _LEAST_EXPONENT)
    beside_factor = splat_wide(scratch, decay * (window.patch_width > 1))
    for k in range(len(window.pairs)):
        first, shift = start - edge + window.pairs[k, 0], window.pairs[k, 1] - window.pairs[k, 0]
        for n in range(0, len(rows), 3):  # The usual patch of 3 x 3 takes one round, with no loops.
            a, b, c = first + rows[n, 0], first + rows[n + 1, 0], first + rows[n + 2, 0]
            p, q, r = a + shift, b + shift * rows[n + 1, 1], c + shift * rows[n + 2, 1]
            for i in range(0, run + 2 * edge, WIDE):
                d = load_wide(guide, a + i) - load_wide(guide, p + i)
                e = load_wide(guide, b + i) - load_wide(guide, q + i)
                f = load_wide(guide, c + i) - load_wide(guide, r + i)
                squares = d * d + e * e + f * f
                store(scratch, i, squares + load_wide(scratch, i) if n else squares)
        at = (slot * weights.shape[1] + k) * weights.shape[2] - edge
        log_taper = splat_wide(scratch, window.log_tapers[k])
        for i in range(edge, edge + run, WIDE):
            beside = load_wide(scratch, i - 1) + load_wide(scratch, i + 1)
            for tap in range(2, window.patch_width // 2 + 1):
                beside += load_wide(scratch, i - tap) + load_wide(scratch, i + tap)
            exponent = log_taper - load_wide(scratch, i) * factor - beside * beside_factor
            store(weights, at + i, exp2(maximum(exponent, least)))


@subroutine
def _add_pairs(
    window: SearchWindow, weights: Array, slot: int, start: int, x: Array, sums: Array
) -> None:
    """Add both terms of each pair of a run to `sums`, which gathers (W - I) x.

    `start` is the run's flat index in x and in `sums`. In a group of four shifts, a, b, c and d are
    their weights, and p, q, r and s the indices of their second pixels.
    """
    run, pairs, step = window.run, window.pairs, weights.shape[2]
    for k in range(0, window.grouped, 4):
        at, own = (slot * weights.shape[1] + k) * step, start + pairs[k, 0]
        p, q = start + pairs[k, 1], start + pairs[k + 1, 1]
        r, s = start + pairs[k + 2, 1], start + pairs[k + 3, 1]
        for i in range(0, run, LANES):
            a, b = load(weights, at + i), load(weights, at + step + i)
            c, d = load(weights, at + 2 * step + i), load(weights, at + 3 * step + i)
            total = load(sums, own + i) + a * load(x, p + i) + b * load(x, q + i)
            value = load(x, own + i)
            store(sums, own + i, total + c * load(x, r + i) + d * load(x, s + i))
            store(sums, p + i, load(sums, p + i) + a * value)
            store(sums, q + i, load(sums, q + i) + b * value)
            store(sums, r + i, load(sums, r + i) + c * value)
            store(sums, s + i, load(sums, s + i) + d * value)
    # The two terms of any other shift go in turn, since they may add to nearly the same pixels.
    for term in range(2 * window.grouped, 2 * len(pairs)):
        k, side = term >> 1, term & 1
        at = (slot * weights.shape[1] + k) * step
        p, q = start + pairs[k, side], start + pairs[k, 1 - side]
        for i in range(0, run, WIDE):
            total = load_wide(sums, p + i) + load_wide(weights, at + i) * load_wide(x, q + i)
            store(sums, p + i, total)


@kernel
def store_weights(
    window: SearchWindow, guide: Array, decay: float, run: int, scratch: Array, weights: Array
) -> None:
    """Compute the weights of one run, into an array that has a slot for every run."""
    _fill_weights(window, guide, decay, window.margin + run * window.run, scratch, weights, run)


@kernel
def add_product(window: SearchWindow, weights: Array, x: Array, sums: Array) -> None:
    """Add (W - I) x to `sums`, both of shape (colours, length), from the weights of all runs."""
    for run in range(len(weights)):
        for colour in range(len(x)):
            start = colour * window.length + window.margin + run * window.run
            _add_pairs(window, weights, run, start, x, sums)


class Stream(NamedTuple):
    """The arrays of `advance_stream`. Images and vectors are in the flat layout."""

    guide: Array  # The image whose patches are compared, with shape (colours, length).
    inside: Array  # (1, length): 1 on the image's pixels, and 0 in the padding.
    y: Array  # The image that is filtered, with shape (colours, length).
    vectors: Array  # The two latest vectors of Clenshaw's recurrence, each like y.
    #: (1, length): it gathers W's row sums, and each complete run is replaced by their reciprocals
    #: on the image's pixels, and by 0 in the padding.
    inverse_degree: Array
    #: Like y. It gathers all products, since each clears a run before the next one reaches it.
    sums: Array
    weights: Array  # The ring buffer, of shape (slots, shifts, run).
    scratch: Array


@kernel
def advance_stream(
    window: SearchWindow,
    stream: Stream,
    decay: float,
    series: Array,
    lag: int,
    first_turn: int,
    last_turn: int,
) -> None:
    """Run Clenshaw's recurrence as a wavefront through the image, for a range of turns.

    Each product computes b_k = m (2A - I) b_(k+1) - b_(k+2) + series[k] y, and overwrites b_(k+2)
    with it. The multiplier m is 2, or 1 for k = 0. Before the first turn, stream.vectors must hold
    series[-1] y and zeros, and the sums zeros. After the last, b_0 is in vectors[products % 2].
    """
    run, y, sums, weights = window.run, stream.y, stream.sums, stream.weights
    inverse_degree, products = stream.inverse_degree, len(series) - 1
    zero, one = splat_wide(y, 0), splat_wide(y, 1)
    for turn in range(first_turn, last_turn):
        for n in range(products):
            number = turn - n * lag
            start, slot = window.margin + number * run, number % len(weights)
            if number < 0 or start >= window.length - window.margin:
                continue
            if n == 0:
                _fill_weights(window, stream.guide, decay, start, stream.scratch, weights, slot)
                _add_pairs(window, weights, slot, start, stream.inside, inverse_degree)
                for i in range(start, start + run, WIDE):
                    degree = load_wide(inverse_degree, i) + one
                    store(inverse_degree, i, load_wide(stream.inside, i) / degree)
            multiplier = splat_wide(y, 1 + (n < products - 1))
            coefficient = splat_wide(y, series[products - 1 - n])
            x, out = stream.vectors[n & 1], stream.vectors[1 - (n & 1)]
            for colour in range(0, y.size, window.length):
                _add_pairs(window, weights, slot, colour + start, x, sums)
                for i in range(colour + start, colour + start + run, WIDE):
                    own = load_wide(x, i)
                    product = load_wide(inverse_degree, i - colour) * (own + load_wide(sums, i))
                    value = multiplier * (product + product - own) - load_wide(out, i)
                    store(out, i, value + coefficient * load_wide(y, i))
                    store(sums, i, zero)
