"""Bad pixels, which are not signal plus noise: missing values, spikes and blank areas.

A spike is a hot or a dead pixel. A blank area holds one exact value, as padding and saturation do.
The `find_` functions take one plane and give a mask, or None if there is nothing to mark.
`have_spikes` and `may_be_blank` screen many planes at once, to tell which need a closer look.
"""

from typing import Any

import numpy as np
from scipy import ndimage

from napari_nlmsb.support._jit import kernel
from napari_nlmsb.support._order import median
from napari_nlmsb.support._parallel import ParallelMap, map_strips, serial_map
from napari_nlmsb.support._types import Array

#: Tuned (benchmark `cameras`): a spike stands this many times further from its neighbours than they
#: span. A spot as narrow as sigma 0.7 pixels does not.
_SPIKE_CONTRAST = 3.0

#: Format: by the bytes of a float type, the magnitude from which a value stands for "no data".
_NO_DATA = {4: 1e38, 8: 1e300}
#: Tuned (benchmark `cameras`): the side of a seed, the constant square that marks a blank area.
_SEED_SIDE = 8
#: Tuned (benchmark `cameras`): among sparse photons, a blank square must be wider than this, since
#: smaller ones are empty by chance.
_SPARSE_SEED_SIDE = 48
#: Tuned (benchmark `cameras`): the length from which a constant border is a seed too.
_MIN_BORDER_LENGTH = 4 * _SEED_SIDE
#: Tuned (benchmark `cameras`): with more lone pixels than this fraction, a constant area is empty
#: background on which photons fall singly. Padding has no such pixels.
_LONE_FRACTION = 5e-4
#: Tuned (benchmark `cameras`): so many lone pixels are allowed beyond that fraction.
_LONE_ALLOWANCE = 8
#: Limit: the blank values that are traced. A plane has few, such as padding and saturation.
_MAX_BLANK_VALUES = 4
#: Tuned (scorecard): a fill value lies over so many median steps between neighbours from every
#: other value. For Gaussian noise that step is about one sigma, and for counts at least one photon.
_FILL_GAP = 4.0
_STEP_ROWS = 32  # Limit: about so many rows give that median.


def find_missing(plane: Array) -> Array | None:
    """Mark NaN, infinity, and the ends of a float type's range that stand for "no data"."""
    if plane.dtype.kind != "f":
        return None
    missing = ~(np.abs(plane) < _NO_DATA.get(plane.dtype.itemsize, np.inf))
    return missing if missing.any() else None


@kernel
def _mark_spikes(
    plane: Array, slope: float, intercept: float, rows: tuple[int, int], marks: Array
) -> int:
    """Apply the test of `find_spikes` to a range of rows, write it to `marks`, and count spikes.

    The plane is at least 3 x 3. Its borders are mirrored.
    """
    a, b, contrast = np.float32(slope), np.float32(intercept), np.float32(_SPIKE_CONTRAST)
    last, width, count = len(plane) - 1, plane.shape[1], 0
    # These are padded by a pixel at either end. They hold the greater and the lesser of the pixels
    # above and below, and the row itself.
    highs, lows = np.empty(width + 2, np.float32), np.empty(width + 2, np.float32)
    line = np.empty(width + 2, np.float32)
    for y in range(rows[0], rows[1]):
        above, row, below = plane[abs(y - 1)], plane[y], plane[last - abs(last - y - 1)]
        out = marks[y]
        for x in range(width):
            highs[x + 1], lows[x + 1] = max(above[x], below[x]), min(above[x], below[x])
            line[x + 1] = row[x]
        for values in (highs, lows, line):
            values[0], values[width + 1] = values[2], values[width - 1]
        for x in range(width):
            # The extremes of the 8 neighbours, and how far the pixel lies outside them.
            high = max(max(max(line[x], line[x + 2]), highs[x]), max(highs[x + 1], highs[x + 2]))
            low = min(min(min(line[x], line[x + 2]), lows[x]), min(lows[x + 1], lows[x + 2]))
            gap = max(row[x] - high, low - row[x])
            out[x] = (gap > contrast * (high - low)) & (gap * gap > a * high + b)
            count += out[x]
    return count


def find_spikes(
    plane: Array, slope: float, intercept: float, parallel_map: ParallelMap = serial_map
) -> Array | None:
    """Mark hot and dead pixels in a contiguous float32 plane. None if there are none.

    Let a pixel's 8 neighbours range from `low` to `high`, and the pixel lie `gap` outside that
    range. It is a spike if it is both too sharp for an object and too far out for noise:

        gap > _SPIKE_CONTRAST · (high - low)   and   gap² > slope · high + intercept
    """
    if min(plane.shape) < 3:
        return None
    marks = np.empty(plane.shape, bool)

    def mark(rows: slice) -> int:
        return _mark_spikes(plane, float(slope), float(intercept), (rows.start, rows.stop), marks)

    return marks if any(map_strips(parallel_map, mark, len(plane), plane.size)) else None


@kernel
def _mark_spiked_planes(planes: Array, slope: float, intercept: float, has_spikes: Array) -> None:
    """Write for each plane whether `_mark_spikes` finds any spike in it."""
    marks = np.empty(planes.shape[1:], np.bool_)
    rows: Any = np.intp(0), len(marks)  # A literal 0 would compile the kernel a second time.
    for k in range(len(planes)):
        has_spikes[k] = _mark_spikes(planes[k], slope, intercept, rows, marks) > 0


def have_spikes(planes: Array, slope: float, intercept: float) -> Array:
    """Tell for each of (planes, Y, X) whether `find_spikes` would find some."""
    has_spikes = np.zeros(len(planes), bool)
    if min(planes.shape[1:]) >= 3:
        _mark_spiked_planes(planes, float(slope), float(intercept), has_spikes)
    return has_spikes


def _constant_squares(planes: Array) -> tuple[Array, ...]:
    """Cut planes into squares, and give the plane, top row and left column of the constant ones."""
    rows, columns = (n // _SEED_SIDE for n in planes.shape[1:])
    squares = planes[:, : rows * _SEED_SIDE, : columns * _SEED_SIDE]
    squares = squares.reshape(len(planes), rows, _SEED_SIDE, columns, _SEED_SIDE)
    # Two corners and a central pixel rule out most squares, before all pixels are compared.
    corner = squares[:, :, 0, :, 0]
    ks, ys, xs = np.nonzero(
        (corner == squares[:, :, -1, :, -1]) & (corner == squares[:, :, 3, :, 4])
    )
    constant = (squares[ks, ys, :, xs, :] == corner[ks, ys, xs, None, None]).all(axis=(1, 2))
    return ks[constant], ys[constant] * _SEED_SIDE, xs[constant] * _SEED_SIDE


def _constant_borders(planes: Array) -> Array:
    """Tell whether the first row or column is constant, and whether a last one is: (planes, 2)."""
    constant = np.zeros((len(planes), 2), bool)
    for lines in (planes[:, [0, -1]], planes[:, :, [0, -1]].swapaxes(1, 2)):
        if lines.shape[2] >= _MIN_BORDER_LENGTH:
            constant |= (lines == lines[..., :1]).all(axis=2)
    return constant


def _is_fill(plane: Array, value: Any) -> bool:
    """Tell whether a value stands so far from all others that no noise can have led to it.

    The zeros that mask a camera's image do, since its offset lies between. The zeros of a detector
    that counts photons do not: there the gap is one photon, and so is the usual step.
    """
    has_value = plane == value
    if not has_value.any():
        return False
    if plane.dtype.kind in "iu" and (plane == int(value) + 1).any():  # The usual case, and quick.
        return False
    with np.errstate(invalid="ignore", over="ignore"):  # NaN is neither a step nor a near value.
        steps = np.abs(np.diff(plane[:: 1 + len(plane) // _STEP_ROWS].astype(float)))
        steps = steps[steps > 0]
        gap = _FILL_GAP * median(steps) if steps.size else np.inf
        is_near = (plane > float(value) - gap) & (plane < float(value) + gap)
    return not (is_near & ~has_value).any()


def may_be_blank(planes: Array) -> Array:
    """Tell for each of (planes, Y, X) whether `find_blank` may find something in it."""
    is_suspect = np.asarray(_constant_borders(planes).any(axis=1))
    is_suspect[_constant_squares(planes)[0]] = True
    for k in np.flatnonzero(~is_suspect & (planes == 0).any(axis=(1, 2))):
        is_suspect[k] = _is_fill(planes[k], 0)
    return is_suspect


def _seeds(plane: Array) -> tuple[Array, Array]:
    """Give the row and the column of one pixel in each constant square and constant border."""
    # The pixel (0, 0) lies on both first borders, and (-1, -1) on both last ones.
    corners = np.array([0, -1])[_constant_borders(plane[None])[0]]
    _, ys, xs = _constant_squares(plane[None])
    return np.append(ys, corners), np.append(xs, corners)


def _has_lone_pixels(mask: Array) -> bool:
    """Tell whether a mask has many one-pixel holes, whose 4 neighbours are all in it."""
    lone = ~mask[1:-1, 1:-1] & mask[:-2, 1:-1] & mask[2:, 1:-1] & mask[1:-1, :-2] & mask[1:-1, 2:]
    return bool(np.count_nonzero(lone) > _LONE_ALLOWANCE + _LONE_FRACTION * np.count_nonzero(mask))


def find_blank(plane: Array) -> Array | None:
    """Mark the areas that hold one exact value, such as padding. None if there are none.

    An area is a connected set of equal pixels that contains a seed: a constant square or border.
    Only the few values with the most seeds are traced, and 0, which is the usual fill of a mask.

    - If a value stands apart from all others, all its pixels count, even in slivers with no seed.
    - If it has many one-pixel holes, as 0 has among sparse photons, only its large areas count.
    """
    ys, xs = _seeds(plane)
    values, counts = np.unique(plane[ys, xs], return_counts=True)
    traced = values[np.argsort(-counts, kind="stable")[:_MAX_BLANK_VALUES]].tolist()
    if 0 not in traced and _is_fill(plane, 0):
        traced.append(0)
    if not traced:
        return None
    blank = np.zeros(plane.shape, bool)
    for value in traced:
        has_value = plane == value
        if _is_fill(plane, value):
            blank |= has_value
        elif _has_lone_pixels(has_value):
            # Among sparse photons most zeros are measurements. A morphological opening keeps only
            # the areas that are too large to be empty by chance.
            cores = ndimage.minimum_filter(has_value, _SPARSE_SEED_SIDE + 1)
            if cores.any():
                blank |= ndimage.maximum_filter(cores, _SPARSE_SEED_SIDE + 1)
        else:
            labels, count = ndimage.label(has_value)
            has_seed = np.zeros(count + 1, bool)
            has_seed[labels[ys, xs]] = True
            blank |= has_value & has_seed[labels]
    return blank if blank.any() else None
