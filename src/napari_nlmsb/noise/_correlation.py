"""The correlation of noise between neighbouring pixels."""

from dataclasses import dataclass

import numpy as np

from napari_nlmsb._types import Array
from napari_nlmsb.noise._blocks import BASIS, FREQUENCY, SIZE, Blocks, band_power
from napari_nlmsb.noise._model import Lags
from napari_nlmsb.noise._variance import Line

_LAGS = 4  # Widefield cameras' noise has a tail this long. A block shows little beyond it.
_FLAT_SHARE = 0.2
_WHITE_BELOW = 0.2  # Faint texture alone gives a lag 1 up to this.
_FITTED = (FREQUENCY > 2).reshape(SIZE, SIZE)  # Lower frequencies are mostly image.
_PER_ROW = _FITTED.sum(axis=1)

#: Column k is the power that a unit covariance at lag k gives each DCT frequency.
_LAG_POWER = np.stack(
    [(2 if k else 1) * (BASIS[:, k:] * BASIS[:, : SIZE - k]).sum(axis=1) for k in range(_LAGS + 1)],
    axis=1,
)


@dataclass(frozen=True)
class Correlation:
    """A separable autocorrelation."""

    lags: tuple[Lags, Lags]
    variance: float  # In units of the line that it was fitted beside.
    spread: float  # Of the flat blocks' power, as a ratio to that of Gaussian noise.


def _fit_axis(power: Array, across: Array, along: Array) -> Array:
    """Fit the covariances along axis 0, given the spectrum `across` it."""
    spectrum = (_FITTED * power / across).sum(axis=1) / _PER_ROW
    weight = np.sqrt(_PER_ROW) / (along + 0.1)
    design = _LAG_POWER * weight[:, None]
    return np.asarray(np.linalg.solve(design.T @ design, design.T @ (spectrum * weight)))


def fit_correlation(blocks: Blocks, line: Line) -> Correlation:
    """Fit the spectrum of the flattest blocks."""
    kept = max(int(_FLAT_SHARE * len(blocks.mean)), 16 * blocks.overlap)
    flat = np.argsort(blocks.power_around / line(blocks.mean_around), kind="stable")[:kept]
    powers = (blocks.power[flat] / line(blocks.mean[flat])[:, None]).astype(np.float32)
    # An edge through a block with flat surroundings would outweigh many flat ones.
    total = band_power(powers, _FITTED.ravel())
    slow = band_power(powers, ~_FITTED.ravel())
    typical = (total <= 3 * np.median(total)) & (slow <= 4 * np.quantile(slow, 0.3))
    power = powers[typical].sum(axis=0, dtype=float).reshape(SIZE, SIZE) / max(1, typical.sum())
    if not power[_FITTED].all():
        return Correlation(((), ()), 1.0, 1.0)

    spectra = np.ones((2, SIZE))
    for _ in range(6):  # Both axes at once, so that a transposed image gives the same.
        covariances = np.array(
            [_fit_axis(power, spectra[1], spectra[0]), _fit_axis(power.T, spectra[0], spectra[1])]
        )
        lags = np.clip(covariances / np.maximum(covariances[:, :1], 1e-30), -0.95, 1)
        spectra = np.maximum(lags @ _LAG_POWER.T, 0.01)
    variance = power[_FITTED].sum() / np.outer(*spectra)[_FITTED].sum()
    gaussian = np.sqrt(2 * (power[_FITTED] ** 2).sum()) / power[_FITTED].sum()
    lower, middle, upper = np.quantile(total, [0.16, 0.5, 0.84])
    along_y, along_x = (
        tuple(row[1:].round(3).tolist()) if row[1] >= _WHITE_BELOW else () for row in lags
    )
    spread = (upper - lower) / (2 * middle * gaussian)
    return Correlation((along_y, along_x), float(variance), float(spread))
