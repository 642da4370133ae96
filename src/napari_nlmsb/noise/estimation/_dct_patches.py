"""The 8 x 8 DCT patches from which noise is estimated.

The DCT is orthonormal, so white noise of variance v gives every coefficient a mean square, or
*power*, of v. An image has most of its own power at the low frequencies. A patch thus gives an
intensity by its mean, and a sample of the noise's variance there by its high frequencies.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from napari_nlmsb.support._parallel import ParallelMap, map_strips, serial_map
from napari_nlmsb.support._resample import halve_with_gaps
from napari_nlmsb.support._types import Array

#: Tuned (benchmark `cameras`): a patch's side. It is small enough to fit between objects, and has
#: enough frequencies to show texture.
SIZE = 8
#: Derived: the orthonormal 1-D DCT, as (frequency, pixel).
BASIS = fft.dct(np.eye(SIZE), norm="ortho", axis=0)
#: Derived: u + v for each of a patch's 64 coefficients, whose frequencies along Y and X are u, v.
FREQUENCY = np.add.outer(np.arange(SIZE), np.arange(SIZE)).ravel()

#: Derived: the 2-D DCT of a flattened patch, as (pixel, coefficient).
_TRANSFORM = np.kron(BASIS, BASIS).T.astype(np.float32)
#: Limit: rows in one matrix product. So few keep BLAS on one thread, off the pool's cores.
_BATCH_ROWS = 32
#: Tuned (benchmark `cameras`): if there would be fewer patches, they are made to overlap.
_ENOUGH_PATCHES = 2048


@dataclass(frozen=True)
class DctPatches:
    """The n usable patches of a plane, which are those without NaN."""

    #: (n,): the intensity of each patch.
    mean: Array
    #: (n, 64): the square of each DCT coefficient, with 0 for the constant (DC) one.
    power: Array
    #: (n,): the mean of the other 63 squares, which is the variance of the patch's pixels.
    ac_power: Array
    #: How many patches cover each pixel: 1, 4 or 16. About n / overlap patches are independent.
    overlap: int
    #: (rows, columns, SIZE, SIZE): a view of the pixels of all patches, usable or not.
    grid: Array
    #: (n,): the index of each usable patch in the flattened rows and columns of `grid`.
    grid_index: Array
    #: The plane that was transformed, and the one that gave the means if that is another.
    sources: tuple[Array, Array | None]
    #: The variance that rounding has added to the plane, if that is known.
    rounding_variance: float = 0.0

    @cached_property
    def halved(self) -> "DctPatches":
        """The patches of the same plane at half size. They are as many as a rough figure needs."""
        plane, intensities = (
            None if source is None else halve_with_gaps(source, (True, True))
            for source in self.sources
        )
        assert plane is not None
        return transform_patches(plane, 4 * int(np.isfinite(plane).sum()), serial_map, intensities)

    def neighbour_mean(self, *values: Array) -> Array:
        """Average quantities of shape (n,) over each patch's neighbours: (len(values), n).

        The neighbours are the usable ones of the 8 patches that adjoin it without overlap. So
        choosing patches by these means says nothing about their own noise, and leaves its estimate
        unbiased. A patch with no neighbour keeps its own value.
        """
        grids = np.zeros((1 + len(values), *self.grid.shape[:2]), np.float32)
        grids.reshape(len(grids), -1)[:, self.grid_index] = [np.ones_like(self.mean), *values]
        totals = _sum_of_neighbours(grids, math.isqrt(self.overlap))[:, self.grid_index]
        counts, sums = totals[0], totals[1:]
        return np.asarray(np.divide(sums, counts, out=np.array(values), where=counts > 0))

    @cached_property
    def surroundings(self) -> Array:
        """(2, n): the mean AC power, and the mean intensity, of each patch's neighbours."""
        return self.neighbour_mean(self.ac_power, self.mean)

    def pixels(self, chosen: Array) -> Array:
        """Give the pixels of the usable patches with these indices: (len(chosen), SIZE, SIZE)."""
        return np.asarray(self.grid[np.divmod(self.grid_index[chosen], self.grid.shape[1])])

    def intensities(self, chosen: Array) -> Array:
        """Like `pixels`, in the plane that gave the patches' means."""
        if self.sources[1] is None:
            return self.pixels(chosen)
        stride = SIZE // math.isqrt(self.overlap)
        grid = sliding_window_view(self.sources[1], (SIZE, SIZE))[::stride, ::stride]
        return replace(self, grid=grid).pixels(chosen)


def _batched_product(rows: Array, matrix: Array) -> Array:
    """Give rows @ matrix as float32, in small batches. `matrix` may be a vector."""
    batched = len(rows) - len(rows) % _BATCH_ROWS
    out = np.empty((len(rows), *matrix.shape[1:]), np.float32)
    batches = rows[:batched].reshape(-1, _BATCH_ROWS, rows.shape[1])
    np.matmul(batches, matrix, out=out[:batched].reshape(-1, _BATCH_ROWS, *matrix.shape[1:]))
    out[batched:] = rows[batched:] @ matrix
    return out


def band_power(power: Array, band: Array) -> Array:
    """Average each patch's power (n, 64) over the coefficients that the mask `band` (64,) marks."""
    return _batched_product(power, (band / band.sum()).astype(np.float32)).astype(np.float64)


def _sum_of_neighbours(grids: Array, step: int) -> Array:
    """Sum the 8 entries `step` away from each in (k, rows, columns), as (k, rows · columns)."""
    padded = np.zeros(np.add(grids.shape, (0, 2 * step, 2 * step)), grids.dtype)
    padded[:, step:-step, step:-step] = grids
    rows = padded[:, : -2 * step] + padded[:, step:-step] + padded[:, 2 * step :]
    sums = rows[..., : -2 * step] + rows[..., step:-step] + rows[..., 2 * step :]
    return np.asarray(sums - grids).reshape(len(grids), -1)


def _stride_for(pixel_count: int) -> int:
    """Give the widest spacing of patches, 8 or 4 pixels, that yields enough of them, or else 2."""
    for stride in (SIZE, SIZE // 2):
        if pixel_count >= _ENOUGH_PATCHES * stride * stride:
            return stride
    return SIZE // 4


def transform_patches(
    plane: Array, pixel_count: int, parallel_map: ParallelMap, intensities: Array | None = None
) -> DctPatches:
    """Transform the patches of a float32 plane that has about `pixel_count` pixels other than NaN.

    If the plane is a difference of two frames, it does not show how bright they are. The patches'
    means are then taken from `intensities`, which has the plane's shape.
    """
    stride = _stride_for(pixel_count)
    grid = sliding_window_view(plane, (SIZE, SIZE))[::stride, ::stride]

    def transform(rows: slice) -> tuple[Array, Array, Array]:
        coefficients = _batched_product(grid[rows].reshape(-1, SIZE * SIZE), _TRANSFORM)
        mean = coefficients[:, 0].astype(np.float64) / SIZE
        coefficients[:, 0] = 0
        power = np.multiply(coefficients, coefficients, out=coefficients)
        return mean, power, band_power(power, FREQUENCY > 0)

    strips = map_strips(parallel_map, transform, len(grid), grid.size)
    mean, power, ac_power = map(np.concatenate, zip(*strips, strict=True))
    if intensities is not None:
        mean = sliding_window_view(intensities, (SIZE, SIZE))[::stride, ::stride].mean(axis=(2, 3))
    usable = np.flatnonzero(np.isfinite(ac_power))
    return DctPatches(
        mean=mean.ravel()[usable].astype(np.float64),
        power=power[usable],
        ac_power=ac_power[usable],
        overlap=(SIZE // stride) ** 2,
        grid=grid,
        grid_index=usable,
        sources=(plane, intensities),
    )
