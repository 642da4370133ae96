"""Whether planes have the noise that a model describes, quickly enough to ask of each."""

from collections.abc import Sequence

import numpy as np

from napari_nlmsb._jit import kernel
from napari_nlmsb._types import Array
from napari_nlmsb.noise._model import NoiseModel

_CELL = 8
_FEWEST_CELLS = 8
_TOLERANCE = 0.15  # In logarithms of power. It is 7% of sigma, which no result shows.
_EVIDENCE = 4.0  # Standard errors.


@kernel
def _measure_cells(crop: Array, out: Array) -> None:
    """For each cell, give its mean, its finest power, and that of sums along Y and along X."""
    finest, columns = np.empty((_CELL + 1, crop.shape[1] - 2), np.float32), out.shape[2]
    two = np.float32(2)
    for row in range(out.shape[1]):
        for y in range(_CELL + 1):
            a, b, c = crop[row * _CELL + y], crop[row * _CELL + y + 1], crop[row * _CELL + y + 2]
            for x in range(finest.shape[1]):
                outer = a[x] + a[x + 2] + c[x] + c[x + 2]
                finest[y, x] = outer - two * (
                    a[x + 1] + c[x + 1] + b[x] + b[x + 2] - two * b[x + 1]
                )
        for column in range(columns):
            mean = power = down = along = np.float32(0)
            for y in range(_CELL):
                for x in range(column * _CELL, (column + 1) * _CELL):
                    mean += crop[row * _CELL + y + 1, x + 1]
                    power += finest[y, x] ** 2
                    down += (finest[y, x] + finest[y + 1, x]) ** 2
                    along += (finest[y, x] + finest[y, x + 1]) ** 2
            out[0, row, column], out[1, row, column] = mean / _CELL**2, power / (6 * _CELL) ** 2
            out[2, row, column], out[3, row, column] = down / power, along / power


def _middle(values: Array) -> tuple[float, float]:
    """Give a median and its standard error."""
    if len(values) < _FEWEST_CELLS:
        return 0.0, np.inf
    low, middle, high = np.sort(values)[np.array([1, 3, 5]) * len(values) // 6]
    return float(middle), float(0.8 * max(high - low, 0.5) / np.sqrt(len(values)))


def signature(crops: Sequence[Array], model: NoiseModel) -> Array:
    """Give four figures of the noise, and their errors: (2, 4).

    They are logarithms: of its power over the model's in dark and in bright places, and of
    its smoothness along Y and along X. All come from detail that is too fine for optics.
    """
    unit, counts = model.sigma or 1.0, [max(0, n - 3) // _CELL for n in crops[0].shape]
    cells = np.empty((len(crops), 4, *counts), np.float32)
    with np.errstate(all="ignore"):
        for crop, out in zip(crops if all(counts) else (), cells, strict=False):
            values = np.subtract(crop, model.intensity, dtype=float) / unit
            _measure_cells(np.ascontiguousarray(values, np.float32), out)
        mean, power, down, along = cells.swapaxes(0, 1).reshape(4, -1)
        expected = np.maximum(
            model.variance(mean.astype(float) * unit + model.intensity), 1e-3 * unit**2
        )
        logs = np.log([power / (expected / unit**2), down, along])
    usable = np.isfinite(logs).all(axis=0)
    groups = (logs[0, usable & (mean < 0)], logs[0, usable & (mean >= 0)], *logs[1:, usable])
    return np.transpose([_middle(group) for group in groups])


def unlikeness(seen: Array, reference: Sequence[float], with_levels: bool = True) -> float:
    """Give how far a signature is from a model's own. Below 1 they are alike."""
    gaps = np.abs(seen[0] - reference) / (_TOLERANCE + _EVIDENCE * seen[1])
    return float(gaps[0 if with_levels else 2 :].max())
