"""Kernels of the windowed operator, on the flat layout of `_window`.

They know no axes: a neighbour is a constant shift, so that one kernel serves signals,
planes and volumes. Pixels go in runs, short enough for the first-level cache.

W is symmetric, so only half of the window is stored: weights[k, i & mask] joins pixel i to
its neighbour at shift k. The mask makes the store a ring, or is -1. Weights to pixels outside
the image are arbitrary, as every vector that they multiply is zero there.
"""

from typing import Any, NamedTuple

import numpy as np

from napari_nlmsb._jit import kernel
from napari_nlmsb._simd import LANES, load, smaller, splat_as, store
from napari_nlmsb._types import Array


class Window(NamedTuple):
    """The shifts of half a window, sorted by their step along the last axis."""

    shifts: Array
    tapers: Array
    steps: Array  # Each distinct step along the last axis. The rest of a shift is aligned.
    firsts: Array  # Where the shifts of each step begin, and where the last ones end.
    patch_rows: Array  # Aligned offsets of a patch's rows, through all channels.
    patch_width: int
    own: float  # The weight of a pixel to itself, which is the unit of the tapers.
    edge: int  # A multiple of LANES that covers any step, and half a patch.
    run: int  # A multiple of 4 LANES.
    margin: int  # Zeros before and after the runs.
    length: int


@kernel
def fill_weights(
    window: Window,
    guide: Array,
    sharpness: float,
    start: int,
    mask: int,
    row: Array,
    weights: Array,
) -> None:
    """Set a run's weights to taper exp(-sharpness d^2), to within 1e-8. `row` is scratch."""
    count, edge, patch_rows = len(window.shifts), window.edge, window.patch_rows
    zero, one, factor = splat_as(row, 0), splat_as(row, 1), splat_as(row, sharpness / 32)
    c2, c3 = splat_as(row, 1 / 2), splat_as(row, 1 / 6)
    c4, c5 = splat_as(row, 1 / 24), splat_as(row, 1 / 120)
    for k in range(count):
        shift, taper = window.shifts[k], splat_as(row, window.tapers[k])
        for i in range(0, window.run + 2 * edge, 2 * LANES):
            a = b = zero
            for r in range(len(patch_rows)):
                at = start - edge + i + patch_rows[r]
                d = load(guide, at) - load(guide, at + shift)
                e = load(guide, at + LANES) - load(guide, at + LANES + shift)
                a, b = a + d * d, b + e * e
            store(row, i, a)
            store(row, i + LANES, b)
        for i in range(0, window.run, LANES):
            distance = load(row, edge + i)
            for tap in range(1, window.patch_width // 2 + 1):
                distance += load(row, edge + i - tap) + load(row, edge + i + tap)
            # The cap keeps weights clear of denormal numbers, which are very slow.
            u = smaller(distance * factor, one)
            w = one - u * (one - u * (c2 - u * (c3 - u * (c4 - u * c5))))
            for _ in range(5):
                w = w * w
            store(weights, k * weights.shape[1] + ((start + i) & mask), w * taper)


@kernel
def _weigh(window: Window, weights: Array, start: int, mask: int, x: Array, sums: Array) -> None:
    """Set the start of `sums` to a run of W x. The rest of it is scratch."""
    count, run, edge, shifts = len(window.shifts), window.run, window.edge, window.shifts
    own = splat_as(x, window.own)
    for i in range(start, start + run, 4 * LANES):
        a, b = own * load(x, i), own * load(x, i + LANES)
        c, d = own * load(x, i + 2 * LANES), own * load(x, i + 3 * LANES)
        at = i & mask
        for k in range(count):
            w, j = at + k * weights.shape[1], i + shifts[k]
            a += load(weights, w) * load(x, j)
            b += load(weights, w + LANES) * load(x, j + LANES)
            c += load(weights, w + 2 * LANES) * load(x, j + 2 * LANES)
            d += load(weights, w + 3 * LANES) * load(x, j + 3 * LANES)
        store(sums, i - start, a)
        store(sums, i - start + LANES, b)
        store(sums, i - start + 2 * LANES, c)
        store(sums, i - start + 3 * LANES, d)
    # The other half. Shifts with one step are summed where their weights lie, with aligned
    # loads, which are twice as fast; only the sum is then moved by the step.
    for group in range(len(window.steps)):
        step = window.steps[group]
        for i in range(0, run + 2 * edge, 2 * LANES):
            a = b = splat_as(x, 0)
            for k in range(np.uintp(window.firsts[group]), np.uintp(window.firsts[group + 1])):
                j, w = start - edge + i + step - shifts[k], np.intp(k) * weights.shape[1]
                a += load(weights, w + (j & mask)) * load(x, j)
                b += load(weights, w + ((j + LANES) & mask)) * load(x, j + LANES)
            store(sums, run + i, a)
            store(sums, run + i + LANES, b)
        for i in range(0, run, LANES):
            store(sums, i, load(sums, i) + load(sums, run + edge + i - step))


@kernel
def weigh(window: Window, weights: Array, x: Array, sums: Array, out: Array) -> None:
    """Set out to W x, from weights that are all stored."""
    for start in range(window.margin, window.length - window.margin, window.run):
        for channel in range(len(x)):
            _weigh(window, weights, start, np.intp(-1), x[channel], sums)
            for i in range(0, window.run, LANES):
                store(out, channel * window.length + start + i, load(sums, i))


class Stream(NamedTuple):
    """The state of `advance_stream`."""

    guide: Array
    inside: Array
    y: Array
    vectors: Array  # The two vectors of Clenshaw's recurrence, each like y.
    scale: Array  # 1 / degree inside the image, 0 outside.
    weights: Array
    sums: Array


@kernel
def advance_stream(
    window: Window, stream: Stream, sharpness: float, series: Array, lag: int, mask: int, turns: Any
) -> None:
    """Take some turns of Clenshaw's recurrence as a wave through the image.

    In each turn one run gets its weights, and each product does one run, `lag` runs behind
    the product before it. So weights are used up while they are still in the cache.
    """
    run, y, sums, scale, weights = window.run, stream.y, stream.sums, stream.scale, stream.weights
    first, stop, degree = window.margin, window.length - window.margin, len(series) - 1
    one = splat_as(y, 1)
    for turn in range(turns[0], turns[1]):
        start = first + turn * run
        if start < stop:
            fill_weights(window, stream.guide, sharpness, start, mask, sums, weights)
        start -= run
        if first <= start < stop:
            _weigh(window, weights, start, mask, stream.inside, sums)
            for i in range(0, run, LANES):
                inside = load(stream.inside, start + i)
                store(scale, start + i, inside / (load(sums, i) + one - inside))
        for n in range(degree):
            if first <= start < stop:
                twice, weight = (
                    splat_as(y, 1 + (n < degree - 1)),
                    splat_as(y, series[degree - 1 - n]),
                )
                for channel in range(len(y)):
                    x, out = stream.vectors[n % 2, channel], stream.vectors[1 - n % 2, channel]
                    _weigh(window, weights, start, mask, x, sums)
                    for i in range(start, start + run, LANES):
                        product = load(scale, i) * load(sums, i - start)
                        value = twice * (product + product - load(x, i)) - load(out, i)
                        store(out, i, value + weight * load(y, channel * window.length + i))
            start -= lag * run
