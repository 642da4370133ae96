"""Pixels that hold no measurement. They are kept out of both the noise estimate and the filter.

`find_unmeasured` marks those that need no noise model to be seen:

- Missing values, such as NaN.
- Areas and lines of one exact value: padding, masks and dead columns.
- Saturated areas.

`find_spikes` marks hot and dead pixels. The zeros of a detector that counts photons are none of
these: they are measurements.
"""

from functools import partial
from typing import Any

import numpy as np
from scipy import ndimage

from napari_nlmsb.support import _simd as simd
from napari_nlmsb.support._arrays import quantile
from napari_nlmsb.support._jit import kernel
from napari_nlmsb.support._parallel import ParallelMap, map_strips, serial_map
from napari_nlmsb.support._simd import LANES, less_mask, load, load_some, maximum, minimum, splat
from napari_nlmsb.support._types import Array

#: Tuned (benchmark `cameras`): a spike stands this many times further from its neighbours than they
#: span. A spot as narrow as sigma 0.6 pixels does not.
_SPIKE_CONTRAST = 4.2

#: Format: by the bytes of a float type, the magnitude from which a value stands for "no data".
_NO_DATA = {4: 1e38, 8: 1e300}
#: Tuned (benchmark `cameras`): the side of a seed, the constant square that marks a blank area. A
#: whole row or column is one too, if it is at least as long as four of them.
_SEED_SIDE = 8
#: Tuned (scorecard): with more lone pixels than so many plus this fraction, a constant area is
#: empty background on which photons fall singly, or in small spots. Padding has no such pixels.
_LONE_ALLOWANCE, _LONE_FRACTION = 8, 5e-4
#: Limit: the blank values that are traced. A plane has few, such as padding and saturation.
_MAX_BLANK_VALUES = 4
#: Tuned (scorecard): a fill value lies over so many median steps between neighbours from every
#: other value. For Gaussian noise that step is about one sigma, and for counts at least one photon.
_FILL_GAP = 4.0
_STEP_ROWS = 8  # Limit: about so many rows give that median.
_NEIGHBOURS = [(dy, dx) for dy in (-1, 0, 1) for dx in (-1, 0, 1) if dy or dx]


def find_missing(plane: Array) -> Array | None:
    """Mark NaN, infinity, and the ends of a float type's range that stand for "no data"."""
    if plane.dtype.kind != "f":
        return None
    missing = ~(np.abs(plane) < _NO_DATA.get(plane.dtype.itemsize, np.inf))
    return missing if missing.any() else None


def fill_with_median(plane: Array, holes: Array) -> bool:
    """Give each hole the median of its good 8 neighbours. Tell whether every hole had one.

    A hole that has none is left NaN.
    """
    ys, xs = np.divmod(np.flatnonzero(holes), holes.shape[1])
    plane[ys, xs] = np.nan
    neighbours = [
        plane[np.clip(ys + dy, 0, len(plane) - 1), np.clip(xs + dx, 0, plane.shape[1] - 1)]
        for dy, dx in _NEIGHBOURS
    ]
    ordered = np.sort(neighbours, axis=0)  # (8, holes), with NaN last.
    good, hole = np.count_nonzero(~np.isnan(ordered), axis=0), np.arange(len(ys))
    plane[ys, xs] = (ordered[(good - 1) // 2, hole] + ordered[good // 2, hole]) / 2
    return bool(good.all())


@kernel
def _mark_spikes(
    planes: Array, slope: float, intercept: float, start: int, stop: int, lines: Array, marks: Array
) -> None:
    """Mark what passes the test of `find_spikes`, in a range of rows that counts through planes.

    A plane is at least 3 x 3. Its borders are mirrored. `marks` is flat, and `lines` is
    scratch for three rows, each with a pixel more at either end.
    """
    _, height, width = planes.shape
    span, last = len(lines) // 3, height - 1
    for index in range(start, stop):
        y = index % height
        for k in range(3):
            row, at = (index - y + last - abs(last - abs(y + k - 1))) * width, k * span
            for x in range(0, width, LANES):
                simd.store(lines, at + 1 + x, load_some(planes, row + x, width - x))
            lines[at], lines[at + width + 1] = lines[at + 2], lines[at + width - 1]
        for x in range(0, width, LANES):
            # The lowest of the 8 neighbours, the highest, and the next to highest.
            a, own, b = load(lines, span + x), load(lines, span + x + 1), load(lines, span + x + 2)
            low = second = minimum(a, b)
            high = maximum(a, b)
            for k in range(3):
                a, b = load(lines, x + k), load(lines, 2 * span + x + k)
                lesser, greater = minimum(a, b), maximum(a, b)
                second = maximum(maximum(second, lesser), minimum(high, greater))
                low, high = minimum(low, lesser), maximum(high, greater)
            gap = maximum(own - second, low - own)
            bits = less_mask(splat(_SPIKE_CONTRAST) * (second - low), gap)
            bits &= less_mask(splat(slope) * second + splat(intercept), gap * gap)
            while bits:
                column = x + simd.count_bits((bits & -bits) - 1)  # The lane of the lowest set bit.
                if column < width:
                    marks[index * width + column] = True
                bits &= bits - 1


def find_spikes(
    planes: Array, slope: float, intercept: float, parallel_map: ParallelMap = serial_map
) -> Array:
    """Mark hot and dead pixels in contiguous float32 (planes, Y, X).

    Let a pixel's 8 neighbours range from `low` to `high`, without the highest: it may be hot too.
    Let the pixel lie `gap` outside that range. It is a spike if it is both
    too sharp for an object and too far out for noise:

        gap > _SPIKE_CONTRAST · (high - low)   and   gap² > slope · high + intercept
    """
    marks, (_, height, width) = np.zeros(planes.shape, bool), planes.shape

    def mark(some: Array, out: Array, rows: slice) -> None:
        lines, limit = np.zeros(3 * (width + LANES + 2), "f4"), (float(slope), float(intercept))
        _mark_spikes(some, *limit, rows.start, rows.stop, lines, out.ravel())

    if min(height, width) >= 3:
        map_strips(parallel_map, partial(mark, planes, marks), len(planes) * height, planes.size)
    for k in np.flatnonzero(marks.any(axis=(1, 2))):
        rest = planes[k].copy()  # A pixel between two other spikes shows only once those are gone.
        fill_with_median(rest, marks[k])
        map_strips(parallel_map, partial(mark, rest[None], marks[k]), height, rest.size)
    return marks


def _seeds(planes: Array) -> Array:
    """Give the plane, row and column (3, n) of a pixel in each constant square, row and column."""
    rows, columns = (n // _SEED_SIDE for n in planes.shape[1:])
    squares = planes[:, : rows * _SEED_SIDE, : columns * _SEED_SIDE]
    squares = squares.reshape(len(planes), rows, _SEED_SIDE, columns, _SEED_SIDE)
    # Three pixels rule out most squares and lines, before all are compared.
    first = squares[:, :, 0, :, 0]
    k, y, x = np.nonzero((first == squares[:, :, -1, :, -1]) & (first == squares[:, :, 3, :, 4]))
    is_constant = (squares[k, y, :, x, :] == first[k, y, x, None, None]).all(axis=(1, 2))
    seeds = [np.array([k, y * _SEED_SIDE, x * _SEED_SIDE])[:, is_constant]]
    for lines, order in ((planes, [0, 1, 2]), (planes.swapaxes(1, 2), [0, 2, 1])):
        if (length := lines.shape[2]) >= 4 * _SEED_SIDE:
            first = lines[..., 0]
            k, n = np.nonzero((first == lines[..., -1]) & (first == lines[..., length // 2]))
            is_constant = (lines[k, n] == first[k, n, None]).all(axis=1)
            seeds.append(np.array([k, n, 0 * n])[order][:, is_constant])
    return np.hstack(seeds)


def typical_step(plane: Array, fraction: float = 0.5) -> float:
    """Give a quantile of the steps between unequal neighbours in some rows, or else infinity."""
    rows = plane[:: 1 + len(plane) // _STEP_ROWS]
    with np.errstate(invalid="ignore", over="ignore"):
        steps = np.abs(np.subtract(rows[:, 1:], rows[:, :-1], dtype=float))
    steps = steps[(steps > 0) & (steps < np.inf)]
    return quantile(steps, fraction) if steps.size else np.inf


def _is_fill(plane: Array, value: Any) -> bool:
    """Tell whether a value stands so far from all others that no noise can have led to it.

    The zeros that mask a camera's image do, since its offset lies between. The zeros of a detector
    that counts photons do not: there the gap is one photon, and so is the usual step.
    """
    has_value = plane == value
    if not has_value.any():
        return False
    gap = _FILL_GAP * typical_step(plane)
    with np.errstate(over="ignore"):
        is_near = (plane > float(value) - gap) & (plane < float(value) + gap)
    return not (is_near & ~has_value).any()


def _has_lone_pixels(mask: Array) -> bool:
    """Tell whether a mask has many small holes: pixels with the mask 3 steps to every side."""
    lone = ~mask[3:-3, 3:-3] & mask[:-6, 3:-3] & mask[6:, 3:-3] & mask[3:-3, :-6] & mask[3:-3, 6:]
    return bool(np.count_nonzero(lone) > _LONE_ALLOWANCE + _LONE_FRACTION * np.count_nonzero(mask))


def _blank_areas(plane: Array, ys: Array, xs: Array) -> Array:
    """Mark the areas that hold one exact value, given the places of a plane's seeds.

    An area is a connected set of equal pixels that contains a seed: a constant square or line.
    Only the few values with the most seeds are traced, and 0, which is the usual fill of a mask.

    - If a value stands apart from all others, all its pixels count, even in slivers with no seed.
    - If it has many small holes, as 0 has among sparse photons, it is measured. Even a wide gap
      there can be empty by chance, and its edge would cut through what is faint.
    """
    values, counts = np.unique(plane[ys, xs], return_counts=True)
    traced = values[np.argsort(-counts, kind="stable")[:_MAX_BLANK_VALUES]].tolist()
    if 0 not in traced and _is_fill(plane, 0):
        traced.append(0)
    blank = np.zeros(plane.shape, bool)
    for value in traced:
        has_value = plane == value
        if _is_fill(plane, value):
            blank |= has_value
        elif not _has_lone_pixels(has_value):
            labels, count = ndimage.label(has_value)
            has_seed = np.zeros(count + 1, bool)
            has_seed[labels[ys, xs]] = True
            blank |= has_value & has_seed[labels]
    return blank


def _saturated_areas(planes: Array) -> Array | None:
    """Mark the squares of 2 x 2 pixels at their plane's largest value, where pixels pile up at it.

    Without clipping, values get rarer towards the largest. A lone pixel there is a hot one.
    """
    tops = np.fmax.reduce(planes, axis=(1, 2), keepdims=True)
    is_top = planes == tops
    if np.count_nonzero(is_top) < len(planes) + 3:
        return None
    pairs = is_top[:, 1:] & is_top[:, :-1]
    is_piled = (pairs[..., 1:] & pairs[..., :-1]).any(axis=(1, 2))
    for k in np.flatnonzero(is_piled):
        near = np.count_nonzero(planes[k] > tops[k].item() - _FILL_GAP * typical_step(planes[k]))
        is_piled[k] = near <= 2 * np.count_nonzero(is_top[k])
    if not is_piled.any():
        return None
    return np.asarray(ndimage.binary_opening(is_top & is_piled[:, None, None], np.ones((1, 2, 2))))


def find_unmeasured(planes: Array) -> Array | None:
    """Mark the missing, blank and saturated pixels of (planes, Y, X). None if there are none."""
    marks = np.zeros(planes.shape, bool)
    for found in (find_missing(planes), _saturated_areas(planes)):
        if found is not None:
            marks |= found
    ks, ys, xs = _seeds(planes)
    has_zero = ~planes.all(axis=(1, 2))
    if planes.dtype.kind in "iu" and has_zero.any():  # Beside ones, zeros are no fill.
        has_zero &= ~(planes == 1).any(axis=(1, 2))
    for k in sorted({*ks.tolist(), *np.flatnonzero(has_zero).tolist()}):
        marks[k] |= _blank_areas(planes[k], ys[ks == k], xs[ks == k])
    return marks if marks.any() else None
