"""Comparing the noise of planes: whether it is alike, and whether neighbours share it.

A *signature* tells whether planes have the noise that a model describes. It is quick enough to take
of every plane, and has four figures, all logarithms:

0. The noise's power over the model's variance, where it is darker than the model's intensity.
1. The same where it is brighter.
2. The noise's smoothness along Y: 2 (1 + r), where r correlates adjacent rows of the high-pass.
3. The same along X.

All are medians over small cells, and are measured after a high-pass that leaves only detail too
fine for optics: the second difference (1, -2, 1) along Y and then along X.

Neighbouring planes share noise after deskewing, rotating or resampling.
In the finest band of a plane most places hold only noise. Its correlation between planes k apart
has two parts. One is the same at any k: a fixed pattern, or the texture of a still specimen. The
other fades within a few planes, and is what interpolation or a running mean has spread. So

    lag(k) = (r(k) - r(far)) / (1 - r(far)),

where r is the median correlation over small squares, which objects in a few of them do not move.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from napari_nlmsb.noise._model import NoiseModel
from napari_nlmsb.noise.artifacts._bad_pixels import find_unmeasured
from napari_nlmsb.support._jit import kernel, subroutine
from napari_nlmsb.support._smoothing import smooth
from napari_nlmsb.support._types import Array

#: Tuned (benchmark `cameras`): a cell's side, which is small enough to fit between objects.
_CELL = 8
_STRIP_SPACING = 128  # Limit: in a large plane, four rows of cells in so many rows are enough.
#: Limit: a figure from fewer cells counts as unknown.
_MIN_CELLS = 8
#: Tuned (benchmark `cameras`): the difference in log power that is ignored. It is 7% of sigma,
#: which no result shows.
_TOLERANCE = 0.15
#: Tuned (benchmark `cameras`): the standard errors that are allowed beyond that.
_STANDARD_ERRORS = 5.0
#: Derived: the standard error of a median of n Gaussian values, times √n, over the range of their
#: middle two thirds.
_MEDIAN_ERROR = 0.65
#: Tuned (benchmark `cameras`): that range is taken as at least this, as few cells agree by chance.
_MIN_RANGE = 0.5
#: Limit: in sigmas, far above float32's rounding and far below one photon in a cell. Among counts,
#: many cells have exactly the model's intensity, and rounding must not decide which are darker.
_TIE = 1e-3


@subroutine
def _measure_cells(crop: Array, high_pass: Array, out: Array) -> None:
    """Write four figures for each cell of a 2-D crop into `out` (4, cell rows, cell columns).

    With h for the high-pass, they are the mean intensity, the mean of h² / 36 (for white noise,
    its variance), and Σ (h + the next h)² / Σ h² along Y and along X. The crop needs 3 more rows
    and columns than its cells cover. `high_pass` is scratch for h in a row of cells.
    """
    columns, two = out.shape[2], np.float32(2)
    for row in range(out.shape[1]):
        for y in range(_CELL + 1):
            a, b, c = crop[row * _CELL + y], crop[row * _CELL + y + 1], crop[row * _CELL + y + 2]
            for x in range(high_pass.shape[1]):
                corners = a[x] + a[x + 2] + c[x] + c[x + 2]
                cross = a[x + 1] + c[x + 1] + b[x] + b[x + 2] - two * b[x + 1]
                high_pass[y, x] = corners - two * cross
        for column in range(columns):
            total = power = along_y = along_x = np.float32(0)
            for y in range(_CELL):
                for x in range(column * _CELL, (column + 1) * _CELL):
                    total += crop[row * _CELL + y + 1, x + 1]
                    power += high_pass[y, x] ** 2
                    along_y += (high_pass[y, x] + high_pass[y + 1, x]) ** 2
                    along_x += (high_pass[y, x] + high_pass[y, x + 1]) ** 2
            out[0, row, column], out[1, row, column] = total / _CELL**2, power / (6 * _CELL) ** 2
            out[2, row, column], out[3, row, column] = along_y / power, along_x / power


@kernel
def _measure_sets(sets: Array, high_pass: Array, out: Array) -> None:
    """Measure (sets, crops, Y, X) into `out` (sets, 4, crops, cell rows, cell columns)."""
    for k in range(len(sets)):
        for crop in range(sets.shape[1]):
            _measure_cells(sets[k, crop], high_pass, out[k, :, crop])


def _medians_and_errors(values: Array, usable: Array) -> Array:
    """Give the median of the usable values along the last axis, and its standard error: (2, ...).

    With too few values, the median is 0 and its error is infinite.
    """
    counts = usable.sum(axis=-1)
    if not usable.size:
        return np.array([np.zeros(counts.shape), np.full(counts.shape, np.inf)])
    ordered = np.sort(np.where(usable, values, np.inf))
    sextiles = np.take_along_axis(ordered, np.multiply.outer(counts, (1, 3, 5)) // 6, axis=-1)
    low, median, high = np.moveaxis(np.where(np.isfinite(sextiles), sextiles, 0), -1, 0)
    error = _MEDIAN_ERROR * np.maximum(high - low, _MIN_RANGE) / np.sqrt(np.maximum(counts, 1))
    is_unknown = counts < _MIN_CELLS
    median[is_unknown] *= 0
    error[is_unknown] = np.inf
    return np.array([median, error])


def noise_signature(crops: Sequence[Array], model: NoiseModel) -> Array:
    """Give the signature of one set of 2-D crops, and its standard errors: (2, 4)."""
    return np.asarray(noise_signatures(np.asarray(crops)[None], model)[0])


def spaced_strips(planes: Array) -> Array:
    """View (planes, Y, X) as (planes, strips, rows, X). Of a large plane, rows are left out."""
    if (count := planes.shape[1] // _STRIP_SPACING) < 2:
        return planes[:, None]
    strips = planes[:, : count * _STRIP_SPACING].reshape(len(planes), count, _STRIP_SPACING, -1)
    return strips[:, :, : 4 * _CELL + 3]


def noise_signatures(sets: Array, model: NoiseModel) -> Array:
    """Give the signature of each of (sets, crops, Y, X), and its standard errors: (sets, 2, 4)."""
    sigma = model.sigma if model.sigma > 0 else 1.0
    grid_shape = [max(0, n - 3) // _CELL for n in sets.shape[2:]]
    cells = np.empty((len(sets), 4, sets.shape[1], *grid_shape), np.float32)
    # Blank and missing pixels give figures that are not finite. Their cells are left out below.
    with np.errstate(all="ignore"):
        if cells.size:
            in_sigmas = np.subtract(sets, model.intensity, dtype=float) / sigma
            unmeasured = find_unmeasured(sets.reshape(-1, *sets.shape[2:]))
            if unmeasured is not None:  # The edges of blank areas would pass for noise.
                in_sigmas[unmeasured.reshape(sets.shape)] = np.nan
            high_pass = np.empty((_CELL + 1, sets.shape[3] - 2), np.float32)
            _measure_sets(np.ascontiguousarray(in_sigmas, np.float32), high_pass, cells)
        mean, power, along_y, along_x = cells.reshape(len(sets), 4, -1).swapaxes(0, 1)
        intensity = mean.astype(float) * sigma + model.intensity
        variance = np.maximum(model.variance(intensity), 1e-3 * sigma**2)  # A line can reach 0.
        logs = np.log([power / (variance / sigma**2), along_y, along_x])
    usable = np.isfinite(logs).all(axis=0)
    # The power gives two figures: one from the dark cells, and one from the bright ones.
    is_dark = mean < -_TIE
    cells_used = np.array([usable & is_dark, usable & ~is_dark, usable, usable])
    return _medians_and_errors(logs[[0, 0, 1, 2]], cells_used).transpose(2, 0, 1)


def signature_distance(seen: Array, reference: Sequence[float], with_power: bool = True) -> Any:
    """Give how far signatures (..., 2, 4) lie from a model's four figures. Up to 1 is alike.

    It is the largest difference in a figure, over what is allowed for that figure. Without
    `with_power`, the two powers are ignored and only the smoothness counts.
    """
    figures, errors = seen[..., 0, :], seen[..., 1, :]
    distances = np.abs(figures - reference) / (_TOLERANCE + _STANDARD_ERRORS * errors)
    compared = distances if with_power else distances[..., 2:]
    return compared.max(axis=-1)


RUN_PLANES = 12  # Limit: the consecutive planes on which lags are measured.
_FAR = 7  # Limit: the last lag. Linear interpolation by a factor of 4 reaches that far.
_MIN_PLANES = 4  # Derived: they give two pairs at lag 2, the least that can count as far.
_SQUARE = 16  # Tuned (benchmark `spectra`): its side. It fits between most objects.
#: Tuned (benchmark `spectra`): a weaker lag 1 is ignored. Rotating a volume leaves about 0.25.
_MIN_LAG_1 = 0.12
_MIN_LAG = 0.02  # Limit: a weaker lag is within the error of its estimate.


def _correlations(runs: Sequence[Array], lag_count: int) -> Array:
    """Give r(1), r(2), ... for runs of consecutive planes (planes, Y, X). 0 if none is usable."""
    by_square = []
    for run in runs:
        rows, columns = (n // _SQUARE for n in run.shape[1:])
        if not rows * columns:
            continue
        with np.errstate(all="ignore"):  # A square with NaN, or with one value, is left out.
            values = run[:, : rows * _SQUARE, : columns * _SQUARE].astype(float)
            # `smooth` works in float32, in which a large offset would swamp the noise.
            values -= np.min(values, where=np.isfinite(values), initial=np.inf)
            detail = values - smooth(values, (1,))
            squares = detail.reshape(len(run), rows, _SQUARE, columns, _SQUARE)
            products = np.einsum("aiyjx,biyjx->abij", squares, squares).reshape(*[len(run)] * 2, -1)
            power = np.diagonal(products).T
            by_square.append(
                [
                    2 * np.diagonal(products, k).sum(axis=1) / (power[k:] + power[:-k]).sum(axis=0)
                    for k in range(1, lag_count + 1)
                ]
            )
    correlations = np.hstack([np.empty((lag_count, 0)), *by_square])
    usable = correlations[:, np.isfinite(correlations).all(axis=0)]
    return np.median(usable, axis=1) if usable.size else np.zeros(lag_count)


def may_share_noise(pairs: Sequence[Array]) -> bool:
    """Tell from pairs of neighbouring planes (2, Y, X) whether longer runs are worth reading."""
    return bool(_correlations(pairs, 1)[0] > _MIN_LAG_1)


def shared_noise_lags(runs: Sequence[Array]) -> tuple[float, ...]:
    """Give the noise's correlation between planes 1, 2, ... apart. It is empty if there is none."""
    if len(runs[0]) < _MIN_PLANES:
        return ()
    correlations = _correlations(runs, min(_FAR, len(runs[0]) - 2))
    lasting = max(0, correlations[-1])
    lags = np.minimum.accumulate(correlations - lasting) / max(1 - lasting, 1e-6)
    if lags[0] < _MIN_LAG_1:
        return ()
    return tuple(lags[lags > _MIN_LAG].clip(0, 1).round(3).tolist())
