"""Pixels of a plane that are not signal plus noise: missing ones, spikes and blank areas."""

import numpy as np
from scipy import ndimage

from napari_nlmsb._jit import kernel
from napari_nlmsb._types import Array

#: A spike stands this many times further from its neighbours than they span. A spot as
#: narrow as sigma 0.7 px does not.
_SPIKE_CONTRAST = 3.0

_NO_DATA = {4: 1e38, 8: 1e300}  # By the bytes of the type.
_SEED = 8  # The side of the constant square that marks a blank area.
_SEED_IN_SPARSE_DATA = 48
_LONE_SHARE = 5e-4
_BLANK_VALUES = 4  # Padding, saturation and the like: a plane has few such values.


def find_missing(plane: Array) -> Array | None:
    """Mark NaN, infinity, and the ends of a type's range that stand for "no data"."""
    if plane.dtype.kind != "f":
        return None
    missing = ~(np.abs(plane) < _NO_DATA.get(plane.dtype.itemsize, np.inf))
    return missing if missing.any() else None


@kernel
def _mark_spikes(padded: Array, slope: float, least: float, marks: Array) -> None:
    a, b, contrast = np.float32(slope), np.float32(least), np.float32(_SPIKE_CONTRAST)
    for y in range(len(marks)):
        above, row, below, out = padded[y], padded[y + 1], padded[y + 2], marks[y]
        for x in range(len(out)):
            high, low = max(row[x], row[x + 2]), min(row[x], row[x + 2])
            for dx in range(3):
                high = max(high, max(above[x + dx], below[x + dx]))
                low = min(low, min(above[x + dx], below[x + dx]))
            gap = max(row[x + 1] - high, low - row[x + 1])
            out[x] = (gap > contrast * (high - low)) & (gap * gap > a * high + b)


def find_spikes(plane: Array, slope: float, least: float) -> Array:
    """Mark hot and dead pixels in a float32 plane.

    Their squared gap to their neighbours exceeds slope * (brightest neighbour) + least.
    """
    marks = np.zeros(plane.shape, bool)
    if min(plane.shape) >= 3:
        padded = np.pad(np.ascontiguousarray(plane), 1, mode="reflect")
        _mark_spikes(padded, float(slope), float(least), marks)
    return marks


def _seeds(plane: Array) -> tuple[Array, Array]:
    """Give one pixel of each constant square of a grid, and of each constant border."""
    height, width = (n - n % _SEED for n in plane.shape)
    squares = plane[:height, :width].reshape(height // _SEED, _SEED, width // _SEED, _SEED)
    corner = squares[:, 0, :, 0]
    ys, xs = np.nonzero((corner == squares[:, -1, :, -1]) & (corner == squares[:, 3, :, 4]))
    constant = (squares[ys, :, xs, :] == corner[ys, xs, None, None]).all(axis=(1, 2))
    borders = {(0, 0): (plane[0], plane[:, 0]), (-1, -1): (plane[-1], plane[:, -1])}
    ends = [
        end
        for (end, _), lines in borders.items()
        if any(len(line) >= 4 * _SEED and (line == line[0]).all() for line in lines)
    ]
    ys, xs = (np.append(along[constant] * _SEED, ends).astype(int) for along in (ys, xs))
    return ys, xs


def _has_lone_pixels(same: Array) -> bool:
    lone = ~same[1:-1, 1:-1] & same[:-2, 1:-1] & same[2:, 1:-1] & same[1:-1, :-2] & same[1:-1, 2:]
    return bool(np.count_nonzero(lone) > 8 + _LONE_SHARE * np.count_nonzero(same))


def find_blank(plane: Array) -> Array | None:
    """Mark the areas that hold one exact value, such as padding. None if there are none."""
    ys, xs = _seeds(plane)
    if len(ys) == 0:
        return None
    blank = np.zeros(plane.shape, bool)
    values, counts = np.unique(plane[ys, xs], return_counts=True)
    for value in values[np.argsort(-counts, kind="stable")[:_BLANK_VALUES]]:
        same = plane == value
        if _has_lone_pixels(same):  # Sparse photons: most zeros here are measurements.
            cores = ndimage.minimum_filter(same, _SEED_IN_SPARSE_DATA + 1)
            if cores.any():
                blank |= ndimage.maximum_filter(cores, _SEED_IN_SPARSE_DATA + 1)
        else:
            labels, count = ndimage.label(same)
            seeded = np.zeros(count + 1, bool)
            seeded[labels[ys, xs]] = True
            blank |= same & seeded[labels]
    return blank
