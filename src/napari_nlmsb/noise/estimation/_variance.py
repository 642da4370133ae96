"""The variance curve: the noise's power in a band of DCT frequencies, against intensity.

1. The patches are binned by intensity. Those with the quietest neighbours give each bin's power.
2. A line is fitted to the bins, with a robust loss on the logarithm of power / line. A detector's
   own curve is a rising line, so that is the prior.
3. A smooth departure from the line is added only where the bins differ from it by more than chance
   and texture explain.

Everything is in the units of the patches. For white noise, the power is the variance.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from napari_nlmsb.noise._model import interpolate_variance
from napari_nlmsb.noise.estimation._dct_patches import FREQUENCY, SIZE, DctPatches, band_power
from napari_nlmsb.support._order import stable_order
from napari_nlmsb.support._types import Array

#: Tuned (benchmark `cameras`): enough bins to show a bend, and few enough that each is well filled.
_BINS = 16
#: Tuned (benchmark `spectra`): a level line is in doubt if the brightest bins have so many times
#: its power.
_HIDDEN_RISE = 1.15
#: Tuned (benchmark `cameras`): the fraction of a bin's patches that is used.
_QUIET_FRACTION = 0.35
#: Tuned (benchmark `cameras`): but at least so many independent ones, if the bin has them. They
#: give its variance to about a tenth.
_MIN_QUIET_PATCHES = 12
#: Tuned (benchmark `cameras`): how far real noise strays from any line, as a ratio.
_MODEL_ERROR = 0.04
#: Tuned (benchmark `peers`): the texture in the measured band, per excess in the band below it.
_TEXTURE_LEAK = 0.7
#: Tuned (scorecard): between these values of `_Bins.texture`, a bin's power goes over from that in
#: the band to that in the finest coefficients.
_SOME_TEXTURE, _MOSTLY_TEXTURE = 1.0, 3.0
#: Tuned (benchmark `peers`): the weight of a bin below the line, against 1 for one above it.
_BELOW_WEIGHT = 2.0
#: Tuned (benchmark `cameras`): the drop in the misfit that a rising line must earn over a level.
_RISE_EVIDENCE = 4.0
#: Tuned (benchmark `cameras`): the same for a falling line.
_FALL_EVIDENCE = 10.0
#: Tuned (benchmark `cameras`): the drop in the summed squared errors that a departure must earn.
_DEPARTURE_EVIDENCE = 20.0
#: Tuned (benchmark `cameras`): the prior sigma of the logarithmic departure's change between bins.
_STEP_SIGMA = 0.35
#: Tuned (benchmark `cameras`): the prior sigma of the logarithmic departure itself.
_DEPARTURE_SIGMA = 1.5
#: Limit: the relative rises from the darkest bin to the brightest that are tried. They begin at 0,
#: lie closely near it, and reach e⁹ = 8,100.
_RISES = np.expm1(np.linspace(0, 3, 100) ** 2)
#: Limit: the rounds of a reweighted mean, which settles quickly from a near start.
_REWEIGHTINGS = 5


@dataclass(frozen=True)
class Band:
    """Two masks (64,) of a patch's DCT coefficients."""

    #: Where the noise is measured: high frequencies, at which images have little of their own.
    measured: Array
    #: The frequencies just below those, where texture shows sooner.
    below: Array

    @classmethod
    def starting_at(cls, frequency: Array, start: int, width_below: int) -> Self:
        """Measure where `frequency` (64,) is at least `start`, and watch so many below that."""
        return cls(frequency >= start, (frequency >= start - width_below) & (frequency < start))


_Y_FREQUENCY, _X_FREQUENCY = np.indices((SIZE, SIZE)).reshape(2, -1)

#: Tuned (scorecard): the finest coefficients. An object that a patch's border cuts leaks into all
#: frequencies along one axis, so these are high along both.
_FINEST = np.minimum(_Y_FREQUENCY, _X_FREQUENCY) >= 6
#: Tuned (benchmark `cameras`): the band for white noise.
WHITE_BAND = Band.starting_at(FREQUENCY, 8, 3)
#: Tuned (benchmark `cameras`): noise that is correlated along both axes has too little power there.
CORRELATED_BAND = Band.starting_at(FREQUENCY, 5, 3)
#: Tuned (benchmark `cameras`): for correlation along Y, all frequencies along Y at high ones of X.
Y_CORRELATED_BAND = Band.starting_at(_X_FREQUENCY, 4, 2)
#: Tuned (benchmark `cameras`): the same with the axes swapped.
X_CORRELATED_BAND = Band.starting_at(_Y_FREQUENCY, 4, 2)


@dataclass(frozen=True)
class VarianceCurve:
    """Power against intensity. The arrays hold a value for each bin, by rising intensity."""

    #: The line gain · intensity + base. It never falls: for a falling curve it is a typical level.
    gain: float
    base: float
    #: The mean intensity of the patches that were used.
    intensity: Array
    #: Their mean power.
    measured: Array
    #: The line that fits best, which may fall.
    line: Array
    #: That line with its departure, if it has one. This is the curve.
    fitted: Array

    def __call__(self, intensity: Array) -> Array:
        """Give the curve's value at any intensities."""
        return np.asarray(interpolate_variance(intensity, self.intensity, self.fitted, self.gain))

    @property
    def is_line(self) -> bool:
        """Whether the gain and the base describe the curve fully."""
        line = self.gain * self.intensity + self.base
        return bool((np.abs(self.fitted - line) <= 1e-5 * np.abs(line)).all())

    @property
    def levelling_intensity(self) -> float:
        """Where a rising line reaches the least power that any bin has. No place has less noise."""
        if not (self.gain and self.is_line):
            return -np.inf
        return float((self.measured.min() - self.base) / self.gain)

    def as_constant(self) -> Self:
        """Drop all dependence on intensity, and keep the median."""
        constant = np.full_like(self.fitted, np.median(self.fitted))
        return replace(self, gain=0.0, base=float(constant[0]), line=constant, fitted=constant)

    def as_line(self) -> Self:
        """Drop the departure from the line."""
        return replace(self, fitted=self.line)

    def times(self, factor: float) -> Self:
        """Scale the power."""
        names = ("gain", "base", "measured", "line", "fitted")
        return replace(self, **{name: getattr(self, name) * factor for name in names})


@dataclass(frozen=True)
class _Bins:
    """What was measured in each bin that holds patches, by rising intensity."""

    intensity: Array
    power: Array
    #: The power's relative error: twice the sampling error and `_MODEL_ERROR`, in quadrature.
    error: Array
    #: The relative amount by which texture may have lifted the power.
    texture: Array


def _quiet_patches_by_bin(patches: DctPatches, intensity: Array) -> list[Array]:
    """Give the indices of each bin's patches with the quietest neighbours.

    The bins are even in the square root of the intensity above the lowest, and so finer there.
    """
    low, span = intensity.min(), max(np.ptp(intensity), 1e-30)
    bins = np.minimum(np.sqrt((intensity - low) / span) * _BINS, _BINS - 1).astype(int)
    order = stable_order(patches.surroundings[0])
    order = order[np.argsort(bins[order].astype(np.uint8), kind="stable")]
    return [
        members[: max(_MIN_QUIET_PATCHES * patches.overlap, int(_QUIET_FRACTION * len(members)))]
        for members in np.split(order, np.flatnonzero(np.diff(bins[order])) + 1)
    ]


def _measure_bins(patches: DctPatches, intensity: Array, powers: list[Array], band: Band) -> _Bins:
    """Average the patches' intensity and power in a band, by bin.

    `powers` are each patch's in the band, below it, and in the finest coefficients.
    """
    in_band, below_band, finest = powers
    groups = _quiet_patches_by_bin(patches, intensity)

    members, counts = np.concatenate(groups), np.array([len(group) for group in groups])

    def bin_means(values: Array) -> Array:
        return np.asarray(np.add.reduceat(values[members], np.cumsum(counts) - counts) / counts)

    power = bin_means(in_band)
    floor = max(power.max() * 1e-6, 1e-30)  # It keeps the logarithms finite.
    power, power_below = np.maximum(power, floor), np.maximum(bin_means(below_band), floor)

    # The mean of n squared Gaussians errs by √(2 / n) of itself.
    independent_patches = counts / patches.overlap
    sampling_error = np.sqrt(2 / (band.measured.sum() * independent_patches))
    # Texture falls with frequency. A bin whose spectrum falls faster than the others' holds some,
    # and is trusted less. The flattest of many bins is so partly by chance, and gets 3 errors back.
    spectral_slope = power_below / power
    noise_slope = np.min(spectral_slope * (1 + 3 * sampling_error))
    texture = _TEXTURE_LEAK * np.maximum(spectral_slope / max(noise_slope, 1) - 1, 0)
    # Where all that is bright is an object, as with beads, no bright bin shows the noise alone,
    # and the line would follow the objects. They have least in the finest coefficients, so the
    # noise is read there, and scaled to the band as in the bin with the least texture.
    finest_share = np.maximum(bin_means(finest), floor * 1e-6) / power
    noise_share = np.minimum(finest_share / finest_share[spectral_slope.argmin()], 1)
    power = power * noise_share ** np.interp(texture, (_SOME_TEXTURE, _MOSTLY_TEXTURE), (0, 1))
    if band is not WHITE_BAND:  # Smeared noise is weak there too, so only the slope can tell.
        power /= np.maximum(texture / _MOSTLY_TEXTURE, 1) ** 2
    # Within 2 sampling errors, the loss is to be about a square.
    error = np.hypot(_MODEL_ERROR, 2 * sampling_error)
    return _Bins(bin_means(intensity), power, error, texture)


def _cauchy_parameters(residual: Array, bins: _Bins) -> tuple[Array, Array]:
    """Give the weight w and the squared scale s² of the loss, for residuals (..., bins).

    They are asymmetric. Texture can lift a bin above the noise's line, but little can put one
    below it.
    """
    is_above, kind = (residual > 0).astype(residual.dtype), residual.dtype
    weight = _BELOW_WEIGHT + (1 - _BELOW_WEIGHT) * is_above
    squared_texture = np.square(bins.texture, dtype=kind)
    return weight, np.square(bins.error, dtype=kind) + squared_texture * is_above


def _misfit(residual: Array, bins: _Bins) -> Array:
    """Sum the Cauchy loss w · log(1 + r² / s²) of residuals r (..., bins) over the bins."""
    weight, squared_scale = _cauchy_parameters(residual, bins)
    return np.asarray((weight * np.log1p(residual**2 / squared_scale)).sum(axis=-1))


def _robust_means(values: Array, bins: _Bins) -> tuple[Array, Array]:
    """Give for each row of (rows, bins) the constant that minimises `_misfit`, and that misfit."""
    # The misfit has a local minimum near each bin's value, so the best of those is the start.
    rounded = values.astype(np.float32)  # That is enough for a start, and twice as fast.
    starts = _misfit(rounded[:, None, :] - rounded[:, :, None], bins).argmin(axis=1)
    mean = np.take_along_axis(values, starts[:, None], axis=1)
    for _ in range(_REWEIGHTINGS):  # Iteratively reweighted least squares.
        loss_weight, squared_scale = _cauchy_parameters(values - mean, bins)
        weight = loss_weight / (squared_scale + (values - mean) ** 2)
        mean = (weight * values).sum(axis=1, keepdims=True) / weight.sum(axis=1, keepdims=True)
    return mean[:, 0], _misfit(values - mean, bins)


def _departure(residual: Array, bins: _Bins) -> Array | None:
    """Give a smooth curve d through the residuals r = log(power / line). None if the line will do.

    This is least squares with Gaussian priors on each step and on each value. It minimises

        Σ weight · (r - d)² + Σ (Δd / _STEP_SIGMA)² + Σ (d / _DEPARTURE_SIGMA)²
    """
    # A curve can bend to texture where a line cannot, so texture counts double.
    weight = 1 / (bins.error**2 + np.where(residual > 0, (2 * bins.texture) ** 2, 0))
    steps = np.diff(np.eye(len(residual)), axis=0) / _STEP_SIGMA
    precision = steps.T @ steps + np.eye(len(residual)) / _DEPARTURE_SIGMA**2
    departure = np.linalg.solve(np.diag(weight) + precision, weight * residual)
    drop = weight @ (residual**2 - (residual - departure) ** 2) - departure @ precision @ departure
    return np.asarray(departure) if drop > _DEPARTURE_EVIDENCE else None


def _fit_rising(bins: _Bins, evidence: float) -> VarianceCurve:
    """Fit a line that does not fall, and its departure.

    The line is darkest · (1 + rise · t), where t runs from 0 at the darkest bin to 1 at the
    brightest. Each of `_RISES` is tried with its best `darkest`. The line stays level unless a rise
    lowers the misfit by `evidence`.
    """
    intensity, power = bins.intensity, bins.power
    span = max(np.ptp(intensity), 1e-30)
    shapes = 1 + _RISES[:, None] * (intensity - intensity[0]) / span
    log_darkest, misfits = _robust_means(np.log(power / shapes), bins)
    best = int(misfits.argmin())
    if misfits[0] - misfits[best] < evidence:
        best = 0
    darkest = float(np.exp(log_darkest[best]))
    gain = darkest * _RISES[best] / span
    base = darkest - gain * intensity[0]
    line = darkest * shapes[best]
    departure = _departure(np.log(power / line), bins)
    fitted = line if departure is None else line * np.exp(departure)
    return VarianceCurve(gain, base, intensity, power, line, fitted)


def fit_curve(patches: DctPatches, band: Band, may_fall: bool = True) -> VarianceCurve:
    """Fit the power in a band against intensity.

    In a very dim image the background's patches are darker or brighter by chance, and their many
    level bins can hide a rise. So it is looked for again with the darker half as one intensity.

    If it does not rise and `may_fall`, it is tried as that of an inverted image: the fit is
    repeated against the negated intensity, and mirrored back.
    """
    powers = [band_power(patches.power, mask) for mask in (band.measured, band.below, _FINEST)]

    def fit_against(intensity: Array, evidence: float) -> VarianceCurve:
        bins = _measure_bins(patches, intensity, powers, band)
        return _fit_rising(bins, evidence)

    rising = fit_against(patches.mean, _RISE_EVIDENCE)
    if not rising.gain and rising.measured[-3:].mean() > _HIDDEN_RISE * rising.base:
        again = fit_against(np.maximum(patches.mean, np.median(patches.mean)), _RISE_EVIDENCE)
        rising = again if again.gain else rising
    if rising.gain or not may_fall:
        return rising
    mirrored = fit_against(-patches.mean, _FALL_EVIDENCE)
    if not mirrored.gain:
        return rising
    return VarianceCurve(
        gain=0.0,
        base=float(mirrored(np.median(-patches.mean))),
        intensity=(-mirrored.intensity)[::-1],
        measured=mirrored.measured[::-1],
        line=mirrored.line[::-1],
        fitted=mirrored.fitted[::-1],
    )
