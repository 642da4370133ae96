"""The variance curve: the noise's power against intensity.

1. The patches are pooled in overlapping bins of intensity. Each bin gives a power and its error.
2. A line is fitted to the bins, robustly. Its slope is shrunk towards 0 by its own error.
3. A smooth departure from the line is fitted to what is left, and is shrunk likewise.

Texture can only raise a bin. So a bin that shows some is lowered, and counts little wherever it
lies above the curve. Everything is in the units of the patches.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from napari_nlmsb.noise._model import interpolate_variance
from napari_nlmsb.support._types import Array

_BINS = 14  # Tuned (scorecard): enough to show a bend, and few enough that each is well filled.
_MODEL_ERROR = 0.04  # Tuned (scorecard): how far real noise strays from any line, as a ratio.
#: Tuned (scorecard): the texture in the fine band, per excess e in the bands below it. That is what
#: a spot as narrow as sigma 0.6 pixels leaves.
_TEXTURE_LEAK = 0.2
#: Tuned (scorecard): the relative error that texture adds to a bin is a e + b e², with these a, b.
_TEXTURE_ERROR = 0.5, 0.3
#: Tuned (scorecard): the further error, per ratio of the low band to the fine, of a bin that would
#: bend the curve upwards. Such a bin may hold nothing but the edge of a mask.
_EDGE_ERROR = 0.004
#: Tuned (scorecard): the prior sigma of the logarithmic departure's change from bin to bin.
_STEP_SIGMA = 0.35
#: Tuned (scorecard): the evidence, as a chi-square, from which a slope counts, and a departure.
_SLOPE_EVIDENCE, _DEPARTURE_EVIDENCE = 6.0, 20.0
_REWEIGHTINGS = 6  # Limit: the robust line has settled by then.


@dataclass(frozen=True)
class VarianceCurve:
    """Power against intensity. The arrays hold a value for each bin, by rising intensity."""

    #: The line gain · intensity + base. It never falls: a curve that does is all departure.
    gain: float
    base: float
    intensity: Array
    measured: Array
    fitted: Array  # The line with its departure. This is the curve.
    is_line: bool  # Whether the gain and the base describe it fully.

    def __call__(self, intensity: Array) -> Array:
        """Give the curve's value at any intensities."""
        return np.asarray(interpolate_variance(intensity, self.intensity, self.fitted, self.gain))

    def times(self, factor: float) -> Self:
        """Scale the power."""
        names = ("gain", "base", "measured", "fitted")
        return replace(self, **{name: getattr(self, name) * factor for name in names})


def ramp(value: float, ends: Sequence[float] | Array) -> float:
    """Go in a line from 0 at the first of two ends to 1 at the second, and stay there beyond."""
    return float(min(max((value - ends[0]) / (ends[1] - ends[0]), 0), 1))


def shrinkage(evidence: float, needed: float) -> float:
    """Give the share of an estimate that is kept: none up to the needed evidence, and then more.

    This is the non-negative garrote, squared in the evidence so that a clear finding loses nothing.
    """
    return float(max(0, 1 - (needed / max(evidence, 1e-30)) ** 2))


def bins_for(x: Array) -> Array:
    """Share each of n patches, by its intensity x, between the two nearest bins: (bins, n).

    The bins are even in the square root of the intensity above the lowest, and so finer there.
    """
    position = np.sqrt((x - x.min()) / (np.ptp(x) + 1e-30)) * (_BINS - 1)
    return np.asarray((1 - np.abs(position - np.arange(_BINS)[:, None])).clip(0))


def _fit_line(x: Array, bounds: Array, error: Array, texture: Array) -> tuple[float, float]:
    """Give the slope and the intercept of a rising or level line, by reweighted least squares.

    A bin agrees with the line if that passes between its two `bounds`. The loss is Cauchy's, on
    the logarithm of the ratio by which it misses.
    """
    line = power = bounds[0]
    weights = 1 / (error**2 + texture**2)
    for _ in range(_REWEIGHTINGS):
        w = weights / (line * np.maximum(line, power))
        centre, level = w @ x / w.sum(), w @ power / w.sum()
        slope = max(0, (w * (x - centre)) @ power / (w @ (x - centre) ** 2 + 1e-300))
        line = np.maximum(level + slope * (x - centre), bounds[0].min() / 2)
        power = np.minimum(np.maximum(line, bounds[0]), bounds[1])
        residual = np.log(power / line)
        weights = 1 / (error**2 + (residual >= 0) * texture**2 + residual**2 / 4)
    # The evidence is the chi-square between this line and a level one. Texture errs the same way in
    # all bins, so that its error does not average out.
    logs, weights = np.log(line), 1 / (1 / weights + len(x) * texture**2 * (line > level))
    slope *= shrinkage(weights @ (logs - weights @ logs / weights.sum()) ** 2, _SLOPE_EVIDENCE)
    return float(slope), float(level - slope * centre)


def _departure(residual: Array, error: Array, texture: Array) -> Array:
    """Give a smooth curve d through the residuals r = log(power / line), shrunk by its evidence.

    It minimises Σ weight · (r - d)² + Σ (Δd / _STEP_SIGMA)² + Σ d².
    """
    weights = 1 / (error**2 + (residual >= 0) * len(residual) * texture**2)
    steps = np.diff(np.eye(len(residual)), axis=0) / _STEP_SIGMA
    departure = np.linalg.solve(np.diag(weights + 1) + steps.T @ steps, weights * residual)
    return np.asarray(departure * shrinkage(weights * residual @ departure, _DEPARTURE_EVIDENCE))


def fit_curve(
    bins: Array, weights: Array, intensity: Array, bands: Array, patch_error: float
) -> VarianceCurve:
    """Fit the power of n patches against their intensity.

    `bands` (3, n) holds each one's power in the fine, the middle and the low band, over what the
    noise's spectrum has there. `patch_error` is the relative error of the first in one patch.
    """
    shares = bins * weights
    totals = shares.sum(axis=1)
    filled = np.flatnonzero(totals > 1e-6 * totals.max())
    shares = shares[filled] / totals[filled, None]
    means = np.einsum("bn,kn->kb", shares, np.vstack([intensity, bands]))
    counts = np.minimum(1 / np.einsum("bn,bn->b", shares, shares), bins.sum(axis=1)[filled])
    order = np.argsort(means[0], kind="stable")
    (x, fine, middle, low), chance = means[:, order], patch_error / np.sqrt(counts[order])

    # Texture falls with frequency, so what reaches the fine band shows in both of the others.
    excess = (np.minimum(middle, low) / fine - 1 - chance).clip(0)
    bounds = np.array([fine / (1 + _TEXTURE_LEAK * excess), fine])
    error = np.hypot(_MODEL_ERROR, chance)
    texture = _TEXTURE_ERROR[0] * excess + _TEXTURE_ERROR[1] * excess**2
    slope, base = _fit_line(x, bounds, error, texture)
    line = np.maximum(slope * x + base, bounds[0].min() / 2)
    edges = _EDGE_ERROR * low / fine
    departure = _departure(np.log(np.clip(line, *bounds) / line), error, texture + edges)
    return VarianceCurve(slope, base, x, bounds[0], line * np.exp(departure), not departure.any())
