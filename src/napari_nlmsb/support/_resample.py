"""Halving an image and doubling it again, with separable Lanczos filters on a fixed grid.

Coarse pixel j lies between fine pixels 2j and 2j + 1, and borders are mirrored. The filters are
local, so a block that starts on an even pixel is resampled as it is within the whole image, except
within a filter's reach of its borders.
"""

import math
from functools import lru_cache

import numpy as np

from napari_nlmsb.support._jit import kernel
from napari_nlmsb.support._parallel import ParallelMap, map_strips, serial_map
from napari_nlmsb.support._types import Array, Shape

#: Tuned (benchmark `peers`): the length of the filters. Fewer taps would let more of the high band
#: alias, and more would widen every halo.
_TAPS = 12
_BORDER = _TAPS // 2  # Derived: how far a filter reaches, in source pixels.
#: Tuned (benchmark `peers`): the pixels in the mean that pads an odd axis. They are enough for it
#: to have little noise.
_AVERAGED = 6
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


@lru_cache(maxsize=64)
def _tap_table(source: int, target: int) -> tuple[Array, Array]:
    """Give the taps that resample an axis from `source` pixels to `target` pixels.

    They are the source indices and their weights, both with shape (target, taps).
    """
    if source == target:  # The kernel takes taps in pairs, so a copy is two halves of one pixel.
        pixels = np.arange(source, dtype=np.uint32).repeat(2).reshape(-1, 2)
        return pixels, np.full((source, 2), 0.5, np.float32)
    if target < source:
        spacing, cutoff = 2.0, _HALVING_CUTOFF
    else:
        spacing, cutoff = 0.5, _DOUBLING_CUTOFF
    centres = (np.arange(target)[:, None] + 0.5) * spacing - 0.5  # In source pixels.
    indices = np.floor(centres).astype(np.int64) + np.arange(1 - _BORDER, 1 + _BORDER)
    return _mirrored(indices, source), _windowed_sinc(indices - centres, cutoff).astype(np.float32)


@kernel
def _add_resampled_rows(
    source: Array,
    pixels: Array,
    weights: Array,
    taps: Array,
    border: Array,
    rows: tuple[int, int],
    out: Array,
) -> None:
    """Add the resampled `source` to `out`, both of shape (planes, height, width), for some rows.

    `rows` is a range of out's rows, counted through all planes. Each is first resampled along axis
    1, by the tap table `pixels` and `weights`, and then along axis 2. There the weights repeat, so
    `taps` holds only those of the first two target pixels. `border` lists the pixels that are
    mirrored into the left and then the right margin of a row.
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
            for i in range(width):
                sums[i] += a * first[i] + b * second[i]
        for i in range(len(border)):
            line[i if i < _BORDER else width + i] = sums[border[i]]
        target = out[plane, row]
        if out_width == width:  # Axis 2 is kept.
            for i in range(out_width):
                target[i] += sums[i]
        elif out_width < width:  # It is halved.
            for i in range(out_width):
                total = np.float32(0)
                for tap in range(_TAPS):
                    total += taps[0, tap] * line[2 * i + tap + 1]
                target[i] += total
        else:  # It is doubled.
            for i in range(width):
                even = odd = np.float32(0)
                for tap in range(_TAPS):
                    even += taps[0, tap] * line[i + tap]
                    odd += taps[1, tap] * line[i + tap + 1]
                doubled[2 * i], doubled[2 * i + 1] = even, odd
            for i in range(out_width):
                target[i] += doubled[i]


def _resample_planes(source: Array, out: Array, parallel_map: ParallelMap, adds: bool) -> None:
    """Resample the last two of three axes into `out`, or add them to it. Both are contiguous."""
    width = source.shape[2]
    table = _tap_table(source.shape[1], out.shape[1])
    # If the width is kept, the kernel reads no taps, but still needs an array of their type.
    taps = table[1] if width == out.shape[2] else _tap_table(width, out.shape[2])[1][:2]
    border = _mirrored(np.r_[-_BORDER:0, width : width + _BORDER + 1], width)

    def work(rows: slice) -> None:
        if not adds:
            out.reshape(-1, out.shape[2])[rows] = 0
        _add_resampled_rows(source, *table, taps, border, (rows.start, rows.stop), out)

    map_strips(parallel_map, work, len(out) * out.shape[1], max(source.size, out.size))


def _as_planes(image: Array) -> Array:
    """View (colours, ...) as (planes, height, width). A signal is a plane of one row."""
    height = image.shape[-2] if image.ndim > 2 else 1
    return image.reshape(-1, height, image.shape[-1])


def _resample_depth(image: Array, shape: Shape, parallel_map: ParallelMap) -> Array:
    """Resample Z to its length in `shape`. No other axis outside the plane is ever halved.

    Each plane is flattened to a row, so that the kernel for planes serves.
    """
    if len(shape) < 3 or image.shape[-3] == shape[-3]:
        return image
    out = np.empty((*image.shape[:-3], shape[-3], *image.shape[-2:]), np.float32)
    area = math.prod(image.shape[-2:])
    rows = image.reshape(-1, image.shape[-3], area)
    _resample_planes(rows, out.reshape(-1, shape[-3], area), parallel_map, adds=False)
    return out


def _pad_to_even(image: Array, shape: Shape) -> Array:
    """Lengthen each odd axis that is to be halved by the mean of its last pixels.

    With the last pixel twice, the last coarse one would average nothing, and its stronger
    noise would pass for detail.
    """
    for axis, size in enumerate(shape, 1):
        if image.shape[axis] == 2 * size - 1 > size:
            last = image[(slice(None),) * axis + (slice(-_AVERAGED, None),)]
            image = np.concatenate([image, last.mean(axis, keepdims=True)], axis)
    return image


def halved_shape(shape: Shape, halved: tuple[bool, ...]) -> Shape:
    """Halve the marked axes of a shape, rounding up."""
    return tuple((n + 1) // 2 if h else n for n, h in zip(shape, halved, strict=True))


def halve(image: Array, shape: Shape, parallel_map: ParallelMap = serial_map) -> Array:
    """Downsample a float32 image of shape (colours, ...) to (colours, *shape).

    Each axis of `shape` is the image's own, or half of it, rounded up.
    """
    image = _pad_to_even(image, shape)
    out = np.empty((*image.shape[: -len(shape[-2:])], *shape[-2:]), np.float32)
    _resample_planes(_as_planes(image), _as_planes(out), parallel_map, adds=False)
    return _resample_depth(out, shape, parallel_map)


def halve_with_gaps(planes: Array, halved: tuple[bool, bool]) -> Array:
    """Halve Y, X or both of float32 planes (..., Y, X) in which NaN marks missing pixels.

    This is normalised convolution: the usable pixels' filtered sum, over that of their weights. A
    lone missing pixel is thus bridged, and a gap stays one.
    """
    shape = halved_shape(planes.shape[-2:], halved)
    is_usable = np.isfinite(planes)
    both = np.array([np.where(is_usable, planes, 0), is_usable], np.float32)
    sums, weights = halve(both.reshape(-1, *planes.shape[-2:]), shape).reshape(2, -1)
    means = np.divide(sums, weights, out=np.full_like(sums, np.nan), where=weights > _MIN_WEIGHT)
    return np.asarray(means.reshape(*planes.shape[:-2], *shape))


def double(
    coarse: Array, fine: Array, parallel_map: ParallelMap = serial_map, adds: bool = False
) -> None:
    """Upsample `coarse` into `fine`, which must be contiguous, or add it there.

    Both have shape (colours, ...). Only frequencies below `_DOUBLING_CUTOFF` are passed.
    """
    planes = _as_planes(_resample_depth(coarse, fine.shape[1:], parallel_map))
    _resample_planes(planes, _as_planes(fine), parallel_map, adds)


def add_doubled(coarse: Array, fine: Array, parallel_map: ParallelMap = serial_map) -> None:
    """Add `coarse` to `fine` in place, as `double` upsamples it."""
    double(coarse, fine, parallel_map, adds=True)
