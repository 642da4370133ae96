"""Tracking a patch through a movie by block matching.

The patch moves by whole pixels, since interpolation would change its noise. Each frame is searched
at half resolution for the best match with a *template*: the running mean of the patch so far.
"""

import numpy as np

from napari_nlmsb.support._jit import kernel, subroutine
from napari_nlmsb.support._simd import (
    LANES,
    load_some,
    maximum,
    minimum,
    splat,
    store_some,
    sum_lanes,
)
from napari_nlmsb.support._types import Array, Shape

#: Tuned (benchmark `movies`): in pixels. A patch that drifts further from its place in the grid
#: jumps back by a stride: it leaves its contents to the next patch, and takes over those of the one
#: behind. So the patches stay spread over the frame in a drift of any length, though gaps can open.
MAX_DRIFT = 24

#: Limit: the largest move that is tried from one frame to the next, in pixels of half resolution.
_SEARCH_RADIUS = 4
_SPAN = 2 * _SEARCH_RADIUS + 1  # Derived: the shifts along an axis.
#: Tuned (benchmark `movies`): the template is the mean of up to so many frames. After that it is an
#: exponential moving average with this time constant.
_TEMPLATE_FRAMES = 16
#: Tuned (benchmark `movies`): a move by d pixels is made only if staying would give a mismatch
#: that is greater by this fraction, times sqrt(d). So noise does not make a still patch jitter.
_MIN_GAIN = 0.05


def track(frames: Array, corner: Shape, shape: Shape, stride: int) -> Array:
    """Give a patch's corners (T, 2) in frames (T, Y, X), from its `corner` in the middle frame.

    It is tracked forwards and backwards from there. `stride` is that of the grid of patches.
    """
    middle, corners = len(frames) // 2, np.empty((len(frames), 2), np.intp)
    rows, row_length = shape[0] // 2, shape[1] // 2 + _SPAN - 1
    for times in (np.arange(middle, len(frames)), np.arange(middle, -1, -1)):
        path = np.column_stack([times, np.tile(corner, (len(times), 1))])
        area = np.zeros((2, rows + _SPAN, row_length), np.float32)
        template, counts, line = np.zeros((3, rows * row_length), np.float32)
        costs = np.full((_SPAN + 2, _SPAN + 2), np.inf)
        _track_path(frames, stride, path, area, template, counts, line, costs)
        corners[times] = path[:, 1:]
    return corners


@subroutine
def _downsample(frame: Array, top: int, left: int, rows: int, line: Array, area: Array) -> None:
    """Fill so many rows of area[0] with the frame from (top, left) on, at half resolution.

    The filter has the taps (1, 3, 3, 1) along both axes, and is not normalised. area[1] becomes 1
    where all taps lie in the frame. Elsewhere it becomes 0, and area[0] has no meaning. `line` gets
    each row after filtering along Y, from left - 1 on.
    """
    (height, width), three = frame.shape, np.float32(3)
    out, is_valid = area[0], area[1]
    first, last = max(0, 1 - left), min(2 * out.shape[1] + 2, width + 1 - left)
    for i in range(rows):
        y = top + 2 * i
        is_inside = 1 <= y < height - 2
        if is_inside:
            start, part = left - 1 + first, line[first:last]
            a, b = frame[y - 1, start:], frame[y, start:]
            c, d = frame[y + 1, start:], frame[y + 2, start:]
            for x in range(len(part)):
                part[x] = a[x] + d[x] + three * (b[x] + c[x])
        for j in range(out.shape[1]):
            out[i, j] = line[2 * j] + line[2 * j + 3] + three * (line[2 * j + 1] + line[2 * j + 2])
            is_valid[i, j] = is_inside & (first <= 2 * j) & (2 * j + 3 < last)


@subroutine
def _mismatch(area: Array, offset: int, template: Array, counts: Array) -> float:
    """Give the variance of values - template, over the valid values that the template has seen.

    `area` has the values and then their validity, and is read from a flat `offset` on. Unlike a
    mean square, the variance ignores an offset in brightness. It is infinite if no more than an
    eighth of the template's array can be compared.
    """
    totals = squares = weights = splat(0)
    for i in range(0, len(template), LANES):
        n = len(template) - i
        is_seen = minimum(load_some(counts, i, n), splat(1))
        weight = load_some(area, area.size // 2 + offset + i, n) * is_seen
        error = (load_some(area, offset + i, n) - load_some(template, i, n)) * weight
        totals, squares, weights = totals + error, squares + error * error, weights + weight
    total, count = sum_lanes(totals), sum_lanes(weights)
    if count <= len(template) // 8:
        return np.inf
    return float((sum_lanes(squares) - total * total / count) / count)


@subroutine
def _parabola_minimum(before: float, at: float, after: float) -> int:
    """Give the offset, in whole pixels, of the minimum of a parabola through costs at -2, 0 and 2.

    It is 0 if the parabola has no minimum, or a cost is infinite.
    """
    curvature = before + after - 2 * at
    return round((before - after) / curvature) if 0 < curvature < 1e30 else 0


@kernel
def _track_path(
    frames: Array, stride: int, path: Array,
    area: Array, template: Array, counts: Array, line: Array, costs: Array,
) -> None:  # fmt: skip
    """Track a patch in one direction, and write its corners into `path`.

    Each row of `path` is (frame, top, left). On entry, the rows name the frames in the order in
    which they are visited, and the first holds the patch's corner in the grid.

    The other arrays are scratch. The search area and the flat template have rows of one length, so
    a shift is an offset. `counts` holds the frames in each value of the template, and 0 in the
    spare columns. `costs` has one for each shift, within an infinite border.
    """
    span, row_length, (grid_y, grid_x) = _SPAN, area.shape[2], path[0, 1:]
    rows, columns = len(template) // row_length, row_length - span + 1
    y, x = grid_y, grid_x
    for n in range(len(path)):
        frame, dy, dx = frames[path[n, 0]], 0, 0
        if n:  # Try every shift at half resolution, and refine the best to a whole pixel.
            _downsample(frame, y - (span - 1), x - (span - 1), rows + span, line, area)
            i = j = centre = _SEARCH_RADIUS + 1
            best_cost = np.inf
            for k in range(span * span):
                offset = k // span * row_length + k % span
                cost = _mismatch(area, offset, template, counts)
                costs[k // span + 1, k % span + 1] = cost
                if cost < best_cost:
                    best_cost, i, j = cost, k // span + 1, k % span + 1
            dy = 2 * (i - centre) + _parabola_minimum(costs[i - 1, j], best_cost, costs[i + 1, j])
            dx = 2 * (j - centre) + _parabola_minimum(costs[i, j - 1], best_cost, costs[i, j + 1])
        # From here on, the area starts with the patch itself.
        _downsample(frame, y + dy, x + dx, rows, line, area)
        if dy or dx:
            staying_cost = costs[_SEARCH_RADIUS + 1, _SEARCH_RADIUS + 1]
            moving_cost = _mismatch(area, 0, template, counts)
            moves = staying_cost > moving_cost * (1 + _MIN_GAIN * (dy * dy + dx * dx) ** 0.25)
            if moves:
                y, x = y + dy, x + dx
            jumps_back = max(abs(y - grid_y), abs(x - grid_x)) > MAX_DRIFT
            if jumps_back:  # The patch gets other contents, so its template starts anew.
                y -= stride * round((y - grid_y) / stride)
                x -= stride * round((x - grid_x) / stride)
                for k in range(len(counts)):
                    counts[k] = 0
            if jumps_back or not moves:
                _downsample(frame, y, x, rows, line, area)
        for row in range(0, len(template), row_length):  # Add the patch to the running mean.
            for k in range(row, row + columns, LANES):
                left, mean = row + columns - k, load_some(template, k, row + columns - k)
                is_new = load_some(area, area.size // 2 + k, left)
                count = minimum(load_some(counts, k, left) + is_new, splat(_TEMPLATE_FRAMES))
                step = is_new * (load_some(area, k, left) - mean) / maximum(count, splat(1))
                store_some(counts, k, left, count)
                store_some(template, k, left, mean + step)
        path[n, 1], path[n, 2] = y, x
