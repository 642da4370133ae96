"""The correlation of noise between neighbouring pixels."""

from dataclasses import dataclass

import numpy as np

from napari_nlmsb._types import Array
from napari_nlmsb.noise._blocks import BASIS, FREQUENCY, SIZE, Blocks, band_power
from napari_nlmsb.noise._model import Lags
from napari_nlmsb.noise._variance import Line

_LAGS = 4  # A block shows little beyond this. `_with_tail` continues what is left.
_TAIL_HEIGHT, _TAIL_WIDTH, _MOST_TAIL = 2.0, 6, 0.06  # Times the last lags; pixels; their cap.
_FLAT_SHARE = 0.2
_BUSY = 3.0  # Noise alone does not give a block this many times the power of a quiet one.
_WHITE_BELOW = 0.2  # Faint texture alone gives a lag 1 up to this.
_SMOOTHEST = 0.82  # With a higher lag 1 along both axes, noise is as smooth as a sharp image.
_LEAST_FALL = 0.15  # Of the fitted one, in logarithms. Cameras have a floor too, and give 0.4.
_ALLOWED_EXCESS = 0.6  # Of the fit's variance over the quiet pixels', per unit of lag 1.
_OBJECT_TAIL = 0.1  # Lag 2 over lag 1. Smoothed single photons have less, and optics more.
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
    is_image: bool = False  # Even the flat blocks hold objects, which the fit took for noise.


def _fit_axis(power: Array, across: Array, along: Array) -> Array:
    """Fit the covariances along axis 0, given the spectrum `across` it."""
    spectrum = (_FITTED * power / across).sum(axis=1) / _PER_ROW
    weight = np.sqrt(_PER_ROW) / (along + 0.1)
    design = _LAG_POWER * weight[:, None]
    return np.asarray(np.linalg.solve(design.T @ design, design.T @ (spectrum * weight)))


def _with_tail(lags: Array) -> tuple[Lags, float]:
    """Continue a correlation that has not died away, and give the factor on the variance.

    A slow tail is nearly constant in a block, so the fit misses it at every lag, 0 included.
    """
    if lags[1] < _WHITE_BELOW:
        return (), 1.0
    height = _TAIL_HEIGHT * float(np.clip(lags[-2:].min(), 0, _MOST_TAIL))
    steps = np.arange(1, 2 * _TAIL_WIDTH + 1)
    tail = height * np.exp(-((steps / _TAIL_WIDTH) ** 2))
    whole = np.pad(lags[1:], (0, len(steps) - _LAGS)) + tail
    return tuple(np.trim_zeros((whole / (1 + height)).round(3), "b").tolist()), 1 + height


def _flattest(blocks: Blocks, line: Line) -> Array:
    """Choose blocks by their surroundings, which says nothing about their own noise."""
    kept = max(int(_FLAT_SHARE * len(blocks.mean)), 16 * blocks.overlap)
    # Among crowded spots, the blocks with the flattest surroundings are those that hold one.
    own = band_power(blocks.power, _FITTED.ravel()) / line(blocks.mean)
    plain = np.flatnonzero(own <= _BUSY * np.partition(own, len(own) // 5)[len(own) // 5])
    around = blocks.power_around[plain] / line(blocks.mean_around[plain])
    return np.asarray(plain[np.argsort(around, kind="stable")[:kept]])


def _has_white_floor(power: Array, spectra: Array) -> bool:
    """Tell smooth objects in white noise from correlated noise, by the highest frequencies.

    There, objects leave the spectrum flat, while that of correlated noise still falls.
    """
    seen = np.array([power[:, -2:].sum(axis=1), power[-2:].sum(axis=0)])
    fall, fitted = (np.log(s[:, :2].sum(axis=1) / s[:, -2:].sum(axis=1)) for s in (seen, spectra))
    return bool(fall.sum() < _LEAST_FALL * fitted.sum())


def _has_quiet_pixels(pixels: Array, lags: Array) -> bool:
    """Tell objects from noise of variance 1: only objects leave quiet pixels between them.

    The characteristic function of differences gives the variance of those quiet pixels.
    """
    means = [
        np.cos((turned[:, 2:] - turned[:, :-2]) * np.float32(np.sqrt(2 / max(1 - r, 0.05)))).mean()
        for turned, r in zip((pixels, pixels.swapaxes(1, 2)), lags[:, 2], strict=True)
    ]
    excess = -2 / np.log(np.clip(np.mean(means), 0.01, 0.99))
    near, far = lags[:, 1:3].mean(axis=0)
    return bool(excess > 1 + _ALLOWED_EXCESS * near and far > _OBJECT_TAIL * near)


def fit_correlation(blocks: Blocks, line: Line) -> Correlation:
    """Fit the spectrum of the flattest blocks."""
    flat = _flattest(blocks, line)
    levels = line(blocks.mean[flat]).astype(np.float32)
    powers = blocks.power[flat] / levels[:, None]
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
    (along_y, along_x), unseen = zip(*map(_with_tail, lags), strict=True)
    spread = (upper - lower) / (2 * middle * gaussian)
    scales = np.sqrt(float(variance) * levels[typical])[:, None, None]
    is_image = bool(along_y or along_x) and (
        lags[:, 1].min() > _SMOOTHEST
        or _has_white_floor(power, spectra)
        or _has_quiet_pixels(blocks.pixels(flat[typical]) / scales, lags)
    )
    return Correlation(
        (along_y, along_x), float(variance * max(unseen)), float(spread), bool(is_image)
    )
