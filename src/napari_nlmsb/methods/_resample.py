"""Halving an image and doubling it again, with local filters on a fixed grid.

Coarse pixel j lies between fine pixels 2j and 2j + 1, and borders are mirrored.
"""

import math
from functools import lru_cache

import numpy as np

from napari_nlmsb._jit import kernel
from napari_nlmsb._types import Array, Map, Shape, in_turn

_TAPS = 12
_STRIP = 64
_PIXELS_PER_TASK = 1 << 18

#: The share of a coarse level's band that replaces the finer result. Above it, the
#: coarse result carries the ringing and aliases of its own edges.
_KEPT_BAND = 0.8


def _windowed_sinc(offsets: Array, band: float) -> Array:
    taps = np.sinc(band * offsets) * np.sinc(2 * offsets / _TAPS)
    return np.asarray(taps / taps.sum(axis=-1, keepdims=True))


HALVING_FILTER = _windowed_sinc(np.arange(_TAPS) - (_TAPS - 1) / 2, 0.5)


@lru_cache(maxsize=64)
def _table(source: int, target: int) -> tuple[Array, Array]:
    """Give, for each target pixel, its source pixels and their weights."""
    ratio, band = (2.0, 0.5) if target < source else (0.5, _KEPT_BAND)
    centres = (np.arange(target)[:, None] + 0.5) * ratio - 0.5
    pixels = np.floor(centres).astype(np.int64) + np.arange(1 - _TAPS // 2, 1 + _TAPS // 2)
    weights = _windowed_sinc(pixels - centres, band)
    pixels %= 2 * source
    return np.minimum(pixels, 2 * source - 1 - pixels).astype(np.uint32), weights.astype(np.float32)


@kernel
def _resample_across(source: Array, pixels: Array, weights: Array, rows: Array, out: Array) -> None:
    """Resample axis 1 of three, for a range of the rows that axes 0 and 1 of `out` make."""
    for index in range(rows[0], rows[1]):
        plane, row = divmod(index, len(pixels))
        sums = out[plane, row]
        for i in range(len(sums)):
            sums[i] = 0
        for tap in range(0, _TAPS, 2):
            first, second = source[plane, pixels[row, tap]], source[plane, pixels[row, tap + 1]]
            a, b = weights[row, tap], weights[row, tap + 1]
            for i in range(len(sums)):
                sums[i] += a * first[i] + b * second[i]


def _resample(image: Array, axis: int, size: int, spread: Map) -> Array:
    length = image.shape[axis]
    if size == length:
        return image
    source = np.ascontiguousarray(image).reshape(math.prod(image.shape[:axis]), length, -1)
    out = np.empty((len(source), size, source.shape[2]), np.float32)
    table = _table(length, size)

    def across(rows: range) -> None:
        _resample_across(source, *table, np.array([rows.start, rows.stop]), out)

    def along(rows: range) -> None:  # Only rows vectorise, and that pays for two transposes.
        for start in range(rows.start, rows.stop, _STRIP):
            part = slice(start, min(start + _STRIP, rows.stop))
            columns = np.ascontiguousarray(source[part].T)
            result = np.empty((1, size, columns.shape[2]), np.float32)
            _resample_across(columns, *table, np.array([0, size]), result)
            out[part] = result.T

    work, count = (along, len(out)) if source.shape[2] == 1 else (across, len(out) * size)
    step = max(1, count * _PIXELS_PER_TASK // max(source.size, out.size))
    spread(work, [range(start, min(start + step, count)) for start in range(0, count, step)])
    return out.reshape(*image.shape[:axis], size, *image.shape[axis + 1 :])


def halve(image: Array, shape: Shape, spread: Map = in_turn) -> Array:
    """Shrink the last axes of a float32 image to `shape`: each is kept or halved."""
    for axis, size in enumerate(shape, image.ndim - len(shape)):
        image = _resample(image, axis, size, spread)
    return image


def double(image: Array, shape: Shape, spread: Map = in_turn) -> Array:
    """Enlarge the lower band of a halved image back to `shape`."""
    for axis, size in reversed(list(enumerate(shape, image.ndim - len(shape)))):
        image = _resample(image, axis, size, spread)
    return image
