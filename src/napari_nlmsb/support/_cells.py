"""Local means on a coarse grid, and their interpolation back to the pixels.

A *cell* is a square of `CELL` x `CELL` pixels. A quantity that changes slowly, such as a local mean
or a weight, is computed once for each cell, which is 16 times less work. Images are contiguous
float32 (planes, Y, X), and their cells are (planes, ceil(Y / CELL), ceil(X / CELL)).
"""

import math
from collections.abc import Sequence

import numpy as np

from napari_nlmsb.support._jit import inlined, kernel
from napari_nlmsb.support._smoothing import as_planes, smooth
from napari_nlmsb.support._types import Array

CELL = 4  # Limit: the side of a cell, in pixels. The kernels are unrolled for this value only.


@inlined
def add_row_to_cells(row: Array, side: int, cells: Array) -> None:
    """Add each run of `side` values in a row of pixels to its cell, in a row of cells."""
    for x in range(len(cells)):
        for step in range(side):
            cells[x] += row[side * x + step]


@kernel
def _add_cells(
    fine: Array, coarse: Array, coarse_weight: float, is_squared: bool, cells: Array
) -> None:
    """Add to each cell its mean of fine - coarse_weight * coarse, or of the square of that.

    Cells that overhang the image are filled by repeating its last row and column.
    """
    height, width = fine.shape[1:]
    factor = np.float32(coarse_weight)
    column_sums = np.zeros(CELL * cells.shape[2], np.float32)  # Over the rows of one row of cells.
    for k in range(len(fine)):
        for row in range(cells.shape[1]):
            for x in range(width):
                column_sums[x] = 0
            for y in range(CELL * row, CELL * row + CELL):
                a, b = fine[k, min(y, height - 1)], coarse[k, min(y, height - 1)]
                for x in range(width):
                    difference = a[x] - factor * b[x]
                    column_sums[x] += difference * difference if is_squared else difference
            for x in range(width, len(column_sums)):
                column_sums[x] = column_sums[width - 1]
            # The row is summed here, and not by `add_row_to_cells`. That adds the values to the
            # cell one by one, which rounds differently and would change results in the last bit.
            target = cells[k, row]
            for x in range(len(target)):
                total = (
                    column_sums[4 * x]
                    + column_sums[4 * x + 1]
                    + column_sums[4 * x + 2]
                    + column_sums[4 * x + 3]
                )
                target[x] += total * np.float32(1 / CELL**2)


@kernel
def add_weighted(
    cells: Array, fine: Array, coarse: Array, coarse_weight: float, out: Array
) -> None:
    """Add w * (fine - coarse_weight * coarse) to `out`, where w is `cells` enlarged to the pixels.

    w is interpolated bilinearly between the cells' centres, and is constant beyond the outer ones.
    """
    f32, last, count = np.float32, cells.shape[1] - 1, cells.shape[2]
    cell_row = np.empty(count + 2, np.float32)  # Interpolated along Y, with both ends repeated.
    weights = np.empty(CELL * count, np.float32)  # Interpolated along X too.
    for k in range(len(out)):
        for y in range(out.shape[1]):
            # The pixel lies `fraction` of the way from the centre of cell row - 1 to that of row.
            row, fraction = (y + 2) // CELL, f32(((y + 2) % CELL + 0.5) / CELL)
            upper, lower = cells[k, max(row - 1, 0)], cells[k, min(row, last)]
            magnitude = f32(0)
            for x in range(count):
                cell_row[x + 1] = upper[x] + fraction * (lower[x] - upper[x])
                magnitude += abs(cell_row[x + 1])
            if magnitude == 0:  # There is nothing to add to this row.
                continue
            cell_row[0], cell_row[count + 1] = cell_row[1], cell_row[count]
            for x in range(count):
                # A cell's four pixels lie 3/8 and 1/8 of a cell to either side of its centre.
                centre = cell_row[x + 1]
                to_left, to_right = cell_row[x] - centre, cell_row[x + 2] - centre
                weights[4 * x] = centre + f32(3 / 8) * to_left
                weights[4 * x + 1] = centre + to_left / f32(8)
                weights[4 * x + 2] = centre + to_right / f32(8)
                weights[4 * x + 3] = centre + f32(3 / 8) * to_right
            a, b, target = fine[k, y], coarse[k, y], out[k, y]
            for x in range(len(target)):
                target[x] += weights[x] * (a[x] - f32(coarse_weight) * b[x])


def cell_means(fine: Array, coarse: Array | None = None, *, is_squared: bool = True) -> Array:
    """Give each cell's mean of (fine - coarse)^2, or of fine - coarse if not `is_squared`.

    With no `coarse`, nothing is subtracted. For two smoothings of an image, the mean square is the
    local power of the band between them.
    """
    fine = as_planes(fine)
    count, height, width = fine.shape
    cells = np.zeros((count, math.ceil(height / CELL), math.ceil(width / CELL)), np.float32)
    if coarse is None:
        _add_cells(fine, fine, 0.0, is_squared, cells)
    else:
        _add_cells(fine, coarse, 1.0, is_squared, cells)
    return cells


def plain_cell_means(values: Array, side: int = CELL) -> Array:
    """Give the mean of an array (..., Y, X) in each square of a side, as `cell_means` does.

    It is a little slower, but leaves a run on a plane with one kernel less to compile.
    """
    for axis in (values.ndim - 2, values.ndim - 1):
        lines = values.swapaxes(0, axis)
        sums = lines[::side].copy(order="K")
        for k in range(1, side):
            part = lines[k::side]
            sums[: len(part)] += part
            sums[len(part) :] += lines[-1]
        values = sums.swapaxes(0, axis)
    return np.asarray(np.divide(values, side**2, out=values))


def restore_local_means(result: Array, source: Array, steps: Sequence[int]) -> None:
    """Give `result` the local means of `source`, in place, by adding their smoothed difference.

    `result` must be contiguous float32. `steps` are those of `smooth`, in cells.
    """
    planes = as_planes(result)
    deficit = smooth(cell_means(source, planes, is_squared=False), steps)
    ones = np.ones_like(planes)
    add_weighted(deficit, ones, ones, 0.0, planes)  # This adds the interpolated deficit itself.
