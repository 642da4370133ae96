"""Halving an image and doubling it again, with separable filters on a fixed grid.

Coarse pixel j lies between fine pixels 2j and 2j + 1, and borders are mirrored. The filters are
local, so a block that starts on an even pixel is resampled as it is within the whole image, except
within a filter's reach of its borders.

Images get Lanczos filters. A *map*, such as a weight or a local power, must not overshoot: it is
halved by the mean of two pixels, and doubled by linear interpolation. A map that changes slowly is
worked out once for each *cell* of 4 x 4 pixels, which is 16 times less work.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from napari_nlmsb.support import _simd as simd
from napari_nlmsb.support._jit import kernel
from napari_nlmsb.support._parallel import ParallelMap, map_strips, serial_map
from napari_nlmsb.support._simd import LANES, load, load_some, splat, store, store_some
from napari_nlmsb.support._types import Array, Shape

CELL = 4  # Limit: the side of a cell, in pixels.
#: Tuned (benchmark `peers`): the length of the filters. Fewer taps would let more of the high band
#: alias, and more would widen every halo.
_TAPS = 12
_BORDER = _TAPS // 2  # Derived: how far a filter reaches, in source pixels.
_HALVING_CUTOFF = 0.5  # Derived: the coarse grid's Nyquist frequency, over the fine grid's.
#: Tuned (benchmark `peers`): the fraction of a coarse level's band that doubling passes, and so
#: that replaces the finer result. Above it, the coarse result carries the ringing and aliases of
#: its own edges.
_DOUBLING_CUTOFF = 0.8
#: Derived: one missing pixel takes at most a fifth of the weight from a pixel at half size.
_MIN_WEIGHT = 0.75


def _windowed_sinc(offsets: Array, cutoff: float) -> Array:
    """Give low-pass taps at `offsets`, in source pixels, that sum to 1 along the last axis.

    They are a sinc under a Lanczos window. `cutoff` is a fraction of the source's Nyquist
    frequency.
    """
    taps = np.sinc(cutoff * offsets) * np.sinc(2 * offsets / _TAPS)
    return np.asarray(taps / taps.sum(axis=-1, keepdims=True))


HALVING_FILTER = _windowed_sinc(np.arange(_TAPS) - (_TAPS - 1) / 2, _HALVING_CUTOFF)


def frequency_responses(frequencies: Array) -> tuple[Array, Array]:
    """Give the gains of halving, and of doubling, at frequencies in cycles per fine pixel."""
    halving = np.arange(_TAPS) - (_TAPS - 1) / 2
    doubling = np.arange(2 * _TAPS) - (2 * _TAPS - 1) / 2  # Both phases, in fine pixels.
    return (
        np.cos(2 * np.pi * np.outer(frequencies, halving)) @ HALVING_FILTER,
        np.cos(2 * np.pi * np.outer(frequencies, doubling))
        @ _windowed_sinc(doubling / 2, _DOUBLING_CUTOFF),
    )


def _mirrored(pixels: Array, length: int) -> Array:
    """Reflect indices into range(length), so that -1 is 0, and `length` is length - 1."""
    wrapped = pixels % (2 * length)
    return np.asarray(np.minimum(wrapped, 2 * length - 1 - wrapped))


def _taps(source: int, target: int, is_map: bool, count: int) -> tuple[Array, Array]:
    """Give the taps of the first `count` pixels of an axis that goes from `source` to `target`.

    They are the source indices, which may lie beyond the borders, and their weights. Both have the
    shape (count, taps).
    """
    if source == target:
        return np.arange(count)[:, None], np.ones((count, 1), np.float32)
    spacing, cutoff = (2.0, _HALVING_CUTOFF) if target < source else (0.5, _DOUBLING_CUTOFF)
    centres = (np.arange(count)[:, None] + 0.5) * spacing - 0.5  # In source pixels.
    reach = 1 if is_map else _BORDER
    indices = np.floor(centres).astype(np.int64) + np.arange(1 - reach, 1 + reach)
    offsets = indices - centres
    weights = 1 - np.abs(offsets) if is_map else _windowed_sinc(offsets, cutoff)
    return indices, weights.astype(np.float32)


@lru_cache(maxsize=256)
def _tables(source: Shape, target: Shape, is_map: bool) -> tuple[Any, ...]:
    """Give the last arguments of `_resample_rows`, for planes of two shapes."""
    width, is_halved = source[1], target[1] < source[1]
    odd_start = (width // 2 // LANES + 4) * LANES

    def in_line(x: Array) -> Array:
        return LANES + (x // 2 + x % 2 * odd_start if is_halved else x)

    rows, along_y = _taps(source[0], target[0], is_map, target[0])
    columns, along_x = _taps(width, target[1], is_map, 2)
    gap = int(columns[1, 0] - columns[0, 0]) if target[1] > width else LANES
    beyond = np.r_[-_BORDER:0, width : width + _BORDER + 1]
    border = in_line(np.column_stack([beyond, _mirrored(beyond, width)]))
    return _mirrored(rows, source[0]), along_y, in_line(columns[0]), along_x, gap, odd_start, border


@kernel
def _resample_rows(
    source: Array, out: Array, start: int, stop: int, adds: bool, line: Array,
    rows: Array, along_y: Array, columns: Array, along_x: Array, gap: int, odd_start: int,
    border: Array,
) -> None:  # fmt: skip
    """Resample (planes, Y, X) into a range of out's rows, counted through all planes, or add to it.

    Each is first summed along Y, from its source `rows` with the weights `along_y`, into `line`
    from the index LANES on. For halving, the odd pixels are stored apart, `odd_start` further on.
    `border` has the (target, source) indices that mirror the ends of the line.

    Along X the weights repeat, so `along_x` has only those of the first two target pixels, and
    `columns` the places of the first one's taps. Two vectors are summed at a time, `gap` apart. In
    doubling they are the even and the odd target pixels, and otherwise they follow one another.
    """
    _, height, width = source.shape
    out_width = out.shape[2]
    for index in range(start, stop):
        plane, y = index // len(rows) * height, index % len(rows)
        for x in range(0, width, 2 * LANES):
            a = b = splat(0)
            for tap in range(rows.shape[1]):
                at, weight = (plane + rows[y, tap]) * width + x, splat(along_y[y, tap])
                a += weight * load_some(source, at, width - x)
                b += weight * load_some(source, at + LANES, width - x - LANES)
            if out_width < width:
                store(line, LANES + (x >> 1), simd.evens(a, b))
                store(line, LANES + (x >> 1) + odd_start, simd.odds(a, b))
            else:
                store(line, LANES + x, a)
                store(line, 2 * LANES + x, b)
        for k in range(len(border)):
            line[border[k, 0]] = line[border[k, 1]]
        for x in range(0, out_width, 2 * LANES):
            a = b = splat(0)
            for tap in range(len(columns)):
                at = columns[tap] + (x >> (out_width > width))
                a += splat(along_x[0, tap]) * load(line, at)
                b += splat(along_x[1, tap]) * load(line, at + gap)
            if out_width > width:
                a, b = simd.zip_low(a, b), simd.zip_high(a, b)
            at, left = index * out_width + x, out_width - x
            if adds:
                a, b = a + load_some(out, at, left), b + load_some(out, at + LANES, left - LANES)
            store_some(out, at, left, a)
            store_some(out, at + LANES, left - LANES, b)


def _resample_planes(
    source: Array, out: Array, is_map: bool, adds: bool, parallel_map: ParallelMap
) -> None:
    """Resample the last two axes of contiguous float32 into `out`, or add them to it."""
    source, out = (x.reshape(-1, *(1, *x.shape)[-2:]) for x in (source, out))
    tables = _tables(source.shape[1:], out.shape[1:], is_map)

    def work(rows: slice) -> None:
        line = simd.aligned((source.shape[2] + 8 * LANES,))
        _resample_rows(source, out, rows.start, rows.stop, adds, line, *tables)

    map_strips(parallel_map, work, len(out) * out.shape[1], max(source.size, out.size))


def _pad_to_even(image: Array, shape: Shape) -> Array:
    """Lengthen each odd axis that is to be halved by the mean of its last pixels.

    With the last pixel twice, the last coarse one would average nothing, and its stronger
    noise would pass for detail.
    """
    for axis, size in enumerate(shape):
        if image.shape[axis] == 2 * size - 1 > size:
            last = image[(slice(None),) * axis + (slice(-_BORDER, None),)]
            image = np.concatenate([image, last.mean(axis, keepdims=True)], axis)
    return image


def halved_shape(shape: Shape, times: int | tuple[int, ...] = 1) -> Shape:
    """Halve the last two axes so many times, or the last ones as `times` says. Round up."""
    counts = (times, times) if isinstance(times, int) else times
    counts = ((0,) * len(shape) + counts)[-len(shape) :]
    return tuple(-(-n >> k) for n, k in zip(shape, counts, strict=True))


def _next_length(length: int, target: int) -> int:
    """Give the length after one halving or doubling, on the way to `target`."""
    if target <= length:
        return max(target, (length + 1) // 2)
    return target if (target + 1) // 2 <= length else _next_length(length, (target + 1) // 2)


def resize(
    image: Array,
    shape: Shape,
    parallel_map: ParallelMap = serial_map,
    *,
    is_map: bool = False,
    add_to: Array | None = None,
) -> Array:
    """Halve or double the last three axes of an image, each as often as it takes to reach `shape`.

    `shape` may leave out leading axes. The result is float32, and may be `image` itself if that has
    the shape already. With `add_to`, a contiguous array of that shape, the result is added to it.
    """
    image = np.ascontiguousarray(image, np.float32)
    shape = image.shape[: image.ndim - len(shape)] + tuple(shape)
    if image.shape == shape:
        return image if add_to is None else np.add(add_to, image, out=add_to)
    step = tuple(map(_next_length, image.shape, shape))
    image = _pad_to_even(image, step)
    if image.shape[:-2] != step[:-2]:  # Z is resampled as Y is, with each plane as one row.
        rows = image.reshape(-1, image.shape[-3], math.prod(image.shape[-2:]))
        image = resize(rows, (step[-3], rows.shape[2]), parallel_map, is_map=is_map).reshape(
            *step[:-2], *image.shape[-2:]
        )
    adds = add_to is not None and step == shape
    out = add_to if add_to is not None and adds else np.empty(step, np.float32)
    _resample_planes(image, out, is_map, adds, parallel_map)
    return out if step == shape else resize(out, shape, parallel_map, is_map=is_map, add_to=add_to)


def cell_means(image: Array, parallel_map: ParallelMap = serial_map) -> Array:
    """Give the mean of (..., Y, X) in each cell."""
    return resize(image, halved_shape(image.shape, 2), parallel_map, is_map=True)


def halve_with_gaps(planes: Array, halved: tuple[bool, bool]) -> Array:
    """Halve Y, X or both of float32 planes (..., Y, X) in which NaN marks missing pixels.

    This is normalised convolution: the usable pixels' filtered sum, over that of their weights. A
    lone missing pixel is thus bridged, and a gap stays one.
    """
    is_usable = np.isfinite(planes)
    both = np.array([np.where(is_usable, planes, 0), is_usable], np.float32)
    sums, weights = resize(both, halved_shape(planes.shape, halved))
    means = np.divide(sums, weights, out=np.full_like(sums, np.nan), where=weights > _MIN_WEIGHT)
    return np.asarray(means)
