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

import numpy as np

from napari_nlmsb.support._jit import kernel
from napari_nlmsb.support._parallel import ParallelMap, map_strips, serial_map
from napari_nlmsb.support._smoothing import as_planes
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
    return np.asarray(np.minimum(wrapped, 2 * length - 1 - wrapped), np.uint32)


@lru_cache(maxsize=128)
def _border(width: int) -> Array:
    """List the pixels that are mirrored into the left and then the right margin of a row."""
    return _mirrored(np.r_[-_BORDER:0, width : width + _BORDER + 1], width)


@lru_cache(maxsize=128)
def _tap_table(source: int, target: int, is_map: bool) -> tuple[Array, Array]:
    """Give the taps that resample an axis from `source` pixels to `target` pixels.

    They are the source indices and their weights, both with shape (target, taps).
    """
    if source == target:  # The kernel takes taps in pairs, so a copy is two halves of one pixel.
        pixels = np.arange(source, dtype=np.uint32).repeat(2).reshape(-1, 2)
        return pixels, np.full((source, 2), 0.5, np.float32)
    spacing, cutoff = (2.0, _HALVING_CUTOFF) if target < source else (0.5, _DOUBLING_CUTOFF)
    centres = (np.arange(target)[:, None] + 0.5) * spacing - 0.5  # In source pixels.
    indices = np.floor(centres).astype(np.int64) + np.arange(1 - _BORDER, 1 + _BORDER)
    offsets = indices - centres
    weights = np.maximum(1 - np.abs(offsets), 0) if is_map else _windowed_sinc(offsets, cutoff)
    return _mirrored(indices, source), weights.astype(np.float32)


@kernel
def _add_resampled_rows(
    source: Array,
    pixels: Array,
    weights: Array,
    taps: Array,
    border: Array,
    rows: tuple[int, int],
    is_map: bool,
    out: Array,
) -> None:
    """Add the resampled `source` to `out`, both of shape (planes, height, width), for some rows.

    `rows` is a range of out's rows, counted through all planes. Each is first resampled along axis
    1, by the tap table `pixels` and `weights`, and then along axis 2. There the weights repeat, so
    `taps` holds only those of the first two target pixels. A map needs no `taps`.
    """
    width, out_width = source.shape[2], out.shape[2]
    line = np.empty(width + 2 * _BORDER + 1, np.float32)
    sums, doubled = line[_BORDER:], np.empty(out_width + 1, np.float32)
    for index in range(rows[0], rows[1]):
        plane, row = divmod(index, len(pixels))
        for i in range(width):
            sums[i] = 0
        for tap in range(0, pixels.shape[1], 2):
            first, second = source[plane, pixels[row, tap]], source[plane, pixels[row, tap + 1]]
            a, b = weights[row, tap], weights[row, tap + 1]
            if a or b:  # Most taps of a map are 0.
                for i in range(width):
                    sums[i] += a * first[i] + b * second[i]
        for i in range(len(border)):
            line[i if i < _BORDER else width + i] = sums[border[i]]
        target = out[plane, row]
        if out_width == width:  # Axis 2 is kept.
            for i in range(out_width):
                target[i] += sums[i]
        elif is_map and out_width < width:
            for i in range(out_width):
                target[i] += (sums[2 * i] + sums[2 * i + 1]) * np.float32(0.5)
        elif out_width < width:  # It is halved.
            for i in range(out_width):
                total = np.float32(0)
                for tap in range(_TAPS):
                    total += taps[0, tap] * line[2 * i + tap + 1]
                target[i] += total
        else:  # It is doubled.
            if is_map:
                left, right, three = line[_BORDER - 1 :], sums[1:], np.float32(3)
                for i in range(width):
                    doubled[2 * i] = (left[i] + three * sums[i]) * np.float32(0.25)
                    doubled[2 * i + 1] = (right[i] + three * sums[i]) * np.float32(0.25)
            else:
                for i in range(width):
                    even = odd = np.float32(0)
                    for tap in range(_TAPS):
                        even += taps[0, tap] * line[i + tap]
                        odd += taps[1, tap] * line[i + tap + 1]
                    doubled[2 * i], doubled[2 * i + 1] = even, odd
            for i in range(out_width):
                target[i] += doubled[i]


def _resample_planes(
    source: Array, out: Array, is_map: bool, adds: bool, parallel_map: ParallelMap
) -> None:
    """Resample the last two of three axes into `out`, or add them to it. Both are contiguous."""
    width = source.shape[2]
    table = _tap_table(source.shape[1], out.shape[1], is_map)
    taps = _tap_table(width, out.shape[2], is_map)[1][:2]
    border = _border(width)

    def work(rows: slice) -> None:
        if not adds:
            out.reshape(-1, out.shape[2])[rows] = 0
        _add_resampled_rows(source, *table, taps, border, (rows.start, rows.stop), is_map, out)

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
    _resample_planes(as_planes(image), as_planes(out), is_map, adds, parallel_map)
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
