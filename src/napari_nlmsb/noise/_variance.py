"""The line of noise variance against intensity."""

from dataclasses import dataclass

import numpy as np

from napari_nlmsb._types import Array
from napari_nlmsb.noise._blocks import FREQUENCY, Blocks, band_power

_BINS = 16
_QUIET_SHARE = 0.35  # Of each bin's blocks, by the power around them.
_QUIET_AT_LEAST = 12
_MODEL_ERROR = 0.04  # How far real noise strays from any line, as a ratio.
_LEAK = 0.7  # Texture in the measured band, per excess in the band below it.
_BELOW_COST = 2.0
_GAIN_EVIDENCE = 4.0  # The drop in the misfit that a gain has to earn.


@dataclass(frozen=True)
class Line:
    """Power in the measured band: gain * intensity + base."""

    gain: float
    base: float
    least: float  # The power in the darkest bin.

    def __call__(self, intensity: Array) -> Array:
        return np.maximum(self.gain * intensity + self.base, self.least)


def _quiet_bins(blocks: Blocks) -> list[Array]:
    """Group the quieter blocks by intensity, more finely where it is dark."""
    low, span = blocks.mean.min(), max(np.ptp(blocks.mean), 1e-30)
    bins = np.minimum(np.sqrt((blocks.mean - low) / span) * _BINS, _BINS - 1).astype(int)
    order = np.argsort(blocks.power_around, kind="stable")
    order = order[np.argsort(bins[order].astype(np.uint8), kind="stable")]
    return [
        members[: max(_QUIET_AT_LEAST * blocks.overlap, int(_QUIET_SHARE * len(members)))]
        for members in np.split(order, np.flatnonzero(np.diff(bins[order])) + 1)
    ]


def _loss(residual: Array, error: Array, texture: Array) -> tuple[Array, Array]:
    """Give a Cauchy loss's weight and squared scale for each residual.

    Texture can lift a bin above the noise's line, but little can put one below it.
    """
    above = residual > 0
    return np.where(above, 1.0, _BELOW_COST), error**2 + above * texture**2


def _misfit(residual: Array, error: Array, texture: Array) -> Array:
    cost, scale = _loss(residual, error, texture)
    return np.asarray((cost * np.log1p(residual**2 / scale)).sum(axis=-1))


def _fit_level(residual: Array, error: Array, texture: Array) -> tuple[Array, Array]:
    """Give the robust mean of each row, and its misfit."""
    # The misfit has a minimum near each bin: start from the best of them.
    starts = _misfit(residual[:, None, :] - residual[:, :, None], error, texture).argmin(axis=1)
    level = np.take_along_axis(residual, starts[:, None], axis=1)
    for _ in range(5):
        cost, scale = _loss(residual - level, error, texture)
        weight = cost / (scale + (residual - level) ** 2)
        level = (weight * residual).sum(axis=1, keepdims=True) / weight.sum(axis=1, keepdims=True)
    return level[:, 0], _misfit(residual - level, error, texture)


def fit_line(blocks: Blocks, lowest: int) -> Line:
    """Fit the power at u + v >= `lowest`, where images have little of their own."""
    band = lowest <= FREQUENCY
    below = (lowest - 3 <= FREQUENCY) & ~band
    high, middle = band_power(blocks.power, band), band_power(blocks.power, below)
    groups = _quiet_bins(blocks)
    count = np.array([len(group) for group in groups]) / blocks.overlap
    intensity, power, power_below = (
        np.array([values[group].mean() for group in groups])
        for values in (blocks.mean, high, middle)
    )
    least = max(power.max() * 1e-6, 1e-30)
    power, power_below = np.maximum(power, least), np.maximum(power_below, least)

    # Texture falls with frequency. A bin whose spectrum falls faster than the others'
    # holds some, and is trusted less.
    sampling = np.sqrt(2 / (band.sum() * count))
    slope = power_below / power
    flattest = np.min(slope * (1 + 3 * sampling))
    texture = _LEAK * np.maximum(slope / max(flattest, 1) - 1, 0)
    error = np.hypot(_MODEL_ERROR, 2 * sampling)

    span = max(np.ptp(intensity), 1e-30)
    rises = np.expm1(np.linspace(0, 3, 100) ** 2)  # From the darkest bin to the brightest.
    shapes = 1 + rises[:, None] * (intensity - intensity[0]) / span
    levels, misfits = _fit_level(np.log(power / shapes), error, texture)
    best = int(misfits.argmin())
    if misfits[0] - misfits[best] < _GAIN_EVIDENCE:
        best = 0
    darkest = float(np.exp(levels[best]))
    gain = darkest * rises[best] / span
    return Line(gain, darkest - gain * intensity[0], darkest)
