"""Kernels of the windowed operator, on the flat layout of `_window`.

They know no axes: a neighbour is a constant shift, so that one kernel serves signals,
planes and volumes. Loops run over slices from index 0, which spares numba its check for
negative indices and lets them vectorise.
"""

import numpy as np

from napari_nlmsb._jit import kernel
from napari_nlmsb._types import Array

_RUN = 1024  # Pixels summed at a time: the sums stay in the first-level cache.


@kernel
def _squared_differences(guide: Array, shift: int, out: Array) -> None:
    here, there = guide[0], guide[0, shift:]
    for i in range(len(there)):
        out[i] = (here[i] - there[i]) * (here[i] - there[i])
    for channel in range(1, len(guide)):
        here, there = guide[channel], guide[channel, shift:]
        for i in range(len(there)):
            out[i] += (here[i] - there[i]) * (here[i] - there[i])


@kernel
def _box_sum(values: Array, stride: int, size: int, out: Array) -> None:
    """Sum an odd number of values, at least 3, starting from each pixel."""
    count = len(values) - stride * (size - 1)
    second, third = values[stride:], values[2 * stride :]
    for i in range(count):
        out[i] = values[i] + second[i] + third[i]
    for tap in range(3, size, 2):
        second, third = values[tap * stride :], values[(tap + 1) * stride :]
        for i in range(count):
            out[i] += second[i] + third[i]


@kernel
def _gaussian(distance: Array, taper: float, here: Array, there: Array, out: Array) -> None:
    """Set out to taper exp(-distance) between real pixels, to within 1e-8."""
    real = out.dtype.type
    for i in range(len(out)):
        # The cap keeps weights clear of denormal numbers, which are very slow.
        u = min(distance[i] * real(1 / 32), real(1))
        e = real(1 / 6) - u * (real(1 / 24) - u * real(1 / 120))
        e = real(1) - u * (real(1) - u * (real(1 / 2) - u * e))
        for _ in range(5):
            e *= e
        out[i] = e * real(taper) * here[i] * there[i]


@kernel
def fill_weights(
    guide: Array,
    inside: Array,
    shifts: Array,
    tapers: Array,
    strides: Array,
    patch: Array,
    margin: int,
    weights: Array,
) -> None:
    """Set weights[k, i] to W[i, i + shifts[k]], for a guide in units of h sqrt(2)."""
    length = len(inside)
    sums, spare = np.zeros(length, guide.dtype), np.zeros(length, guide.dtype)
    for k in range(len(shifts)):
        _squared_differences(guide, shifts[k], sums)
        corner = margin
        for axis in range(len(patch)):
            if patch[axis] > 1:
                _box_sum(sums, strides[axis], patch[axis], spare)
                sums, spare = spare, sums
                corner -= strides[axis] * (patch[axis] // 2)
        row = weights[k]
        for i in range(margin):
            row[i] = row[length - 1 - i] = 0
        here, there = inside[margin:], inside[margin + shifts[k] :]
        _gaussian(sums[corner:], tapers[k], here, there, row[margin : length - margin])


@kernel
def _add_neighbours(weights: Array, shifts: Array, x: Array, start: int, sums: Array) -> None:
    """Add both halves of the window to sums, two shifts at a time."""
    for k in range(0, len(shifts), 2):
        s, t = shifts[k], shifts[k + 1]
        w0, x0 = weights[k, start:], x[start + s :]
        w1, x1 = weights[k, start - s :], x[start - s :]
        w2, x2 = weights[k + 1, start:], x[start + t :]
        w3, x3 = weights[k + 1, start - t :], x[start - t :]
        for i in range(len(sums)):
            sums[i] += w0[i] * x0[i] + w1[i] * x1[i] + w2[i] * x2[i] + w3[i] * x3[i]


@kernel
def affine_product(
    weights: Array,
    shifts: Array,
    margin: int,
    row_scale: Array,
    x: Array,
    factors: Array,
    y: Array,
    out: Array,
) -> None:
    """Set out to a row_scale (W x) + b x + c y - out, where factors is (a, b, c)."""
    a, b, c = factors[0], factors[1], factors[2]
    stop = x.shape[1] - margin
    buffer = np.empty(_RUN, x.dtype)
    for start in range(margin, stop, _RUN):
        sums, scale = buffer[: min(_RUN, stop - start)], row_scale[start:]
        for channel in range(len(x)):
            xs, ys, outs = x[channel, start:], y[channel, start:], out[channel, start:]
            for i in range(len(sums)):
                sums[i] = xs[i]
            _add_neighbours(weights, shifts, x[channel], start, sums)
            for i in range(len(sums)):
                outs[i] = a * scale[i] * sums[i] + b * xs[i] + c * ys[i] - outs[i]
