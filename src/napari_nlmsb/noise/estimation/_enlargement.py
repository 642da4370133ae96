"""Telling that an image was enlarged: its noise has next to nothing in the top octave.

Interpolation leaves that, and so does demosaicing. The noise is then measured at half size, along
each axis where it holds, since that is where it can be told from detail. This module says when to
try that, whether the trial has confirmed it, and what the noise at full size then is.

An empty top octave is no proof, since any smooth image has one, and at half size its cells would
pass for noise. So a second sign is needed, which smoothing does not leave. Either the fine detail
repeats with the period of the old grid, or the spectrum at half size is level, as it is after a
Fourier reconstruction.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage

from napari_nlmsb.noise.estimation._correlation import flat_power
from napari_nlmsb.noise.estimation._dct_patches import SIZE, DctPatches
from napari_nlmsb.noise.estimation._fit import NoiseFit
from napari_nlmsb.noise.estimation._variance import VarianceCurve
from napari_nlmsb.support._resample import frequency_responses
from napari_nlmsb.support._types import Array

#: Tuned (benchmark `spectra`): along an axis that is halved, the power in the top octave is at most
#: this fraction of that at the low frequencies. Linear interpolation by 2 leaves under 0.08. By
#: 1.5 it leaves 0.22, and such an image is best filtered at its own size.
_EMPTY_BELOW = 0.11
#: Tuned (benchmark `spectra`): the same for a colour of an RGB image. Demosaicing leaves about
#: 0.15, and noise that the colours share in ways that no model of one colour describes.
_COLOUR_EMPTY_BELOW = 0.2
#: Tuned (benchmark `spectra`): white noise of up to so many times the variance of rounding is taken
#: for that, and not for the detector's.
_ROUNDING_MARGIN = 2.0
#: Tuned (benchmark `spectra`): for each axis, the least fraction of the noise's variance that
#: halving must leave. White noise keeps 0.45.
_MIN_KEPT = 0.75
#: Tuned (scorecard): the periods, in pixels, from which a grid is wide, and from which it may be
#: halved twice. Far below its recorded size, any texture would look like white noise.
_WIDE_PERIOD, _TWO_HALVINGS_PERIOD = 2.8, 3.6
_LONGEST_PERIOD = 16  # Limit: in pixels. Longer periods belong to the specimen.
#: Tuned (scorecard): the least height of the grid's period over the spectrum around it. Enlarged
#: and demosaiced images give 120 or more, and smoothed ones up to 30.
_MIN_PERIOD_HEIGHT = 60.0
_DETAIL_WINDOW = 15  # Tuned (scorecard): the pixels over which the fine detail's size is averaged.
#: Tuned (scorecard): the spectrum around a peak is the greater of its medians over so many
#: frequencies. The wide one is steady, and the narrow one follows the steep slope at low ones.
_PEAK_WINDOWS = (31, 11)
#: Tuned (scorecard): the most `Correlation.steepness` after the last halving, with no grid, with
#: one, and with a wide one that is halved only once. Smoothing by a sigma of 1 pixel leaves 1.5.
#: Linear interpolation by 3 leaves 2.0, and by 3.7 it leaves 2.8.
_STEEPNESS_WITHOUT_GRID, STEEPNESS_WITH_GRID, _STEEPNESS_WITH_WIDE_GRID = 1.3, 2.3, 3.0
#: Tuned (scorecard): the most by which the last halving may raise the variance at the typical
#: intensity. Enlarging by 3 gives 1.8, as a patch at full size misses the lowest frequencies.
_MAX_INFLATION = 2.0
#: Tuned (scorecard): the most by which it may do so at any other, relative to that.
_MAX_BRIGHT_INFLATION = 1.3


@dataclass(frozen=True)
class Enlargement:
    """How the noise at full size relates to that at the size where it was measured."""

    halvings: tuple[int, int] = (0, 0)
    #: The variance that halving removes, over that at the recorded size.
    removed_variance: float = 0.0
    #: The same for the variance of the fine detail, which halving and doubling again would lose.
    detail_variance: float = 0.0


def oversampled_axes(
    fit: NoiseFit, rounding_variance: float, intensity: float, is_colour: bool
) -> tuple[bool, bool]:
    """Mark Y and X if the flat patches hold next to nothing in their top octave.

    A bright specimen with smooth texture does so too. But it lies on a floor of white noise, and
    after an interpolation nothing adds such a floor, except rounding.
    """
    correlation = fit.correlation
    is_rounding = bool(fit.curve(np.array(intensity)) < _ROUNDING_MARGIN * rounding_variance)
    power = correlation.flat_power if is_rounding else correlation.powers
    if power is None:
        return False, False
    limit = _COLOUR_EMPTY_BELOW if is_colour else _EMPTY_BELOW
    along_y, along_x = (
        bool((is_rounding or lag > 0) and p[4:, 1:4].mean() < limit * p[1:3, 1:4].mean())
        for p, lag in zip((power, power.T), correlation.lag_1, strict=True)
    )
    return along_y, along_x


def grid_period(crops: Array, axis: int) -> float:
    """Give the period at which the fine detail of (crops, Y, X) repeats along Y (0) or X, or 0.

    An interpolated pixel is smoother the further it lies from a recorded one, so the size of the
    second differences has the period of the old grid (Gallagher, 2005). At a factor of 2 all pixels
    can lie equally far, and then the third differences show it. Each difference counts relative to
    those around it, and all lines are averaged, so that no single edge makes a peak.
    """
    lines = crops if axis else crops.swapaxes(1, 2)
    for order in (2, 3):
        detail = np.nan_to_num(np.abs(np.diff(lines, order)))
        around = ndimage.uniform_filter(detail, _DETAIL_WINDOW, axes=(1, 2))
        profiles = (detail / (around + 1e-6 * detail.mean() + 1e-30)).mean(axis=1)  # (crops, n)
        profiles -= profiles.mean(axis=1, keepdims=True)
        power = np.square(np.abs(fft.rfft(profiles * np.hanning(profiles.shape[1])))).mean(axis=0)
        frequencies = fft.rfftfreq(profiles.shape[1])
        wide, narrow = (ndimage.median_filter(power, n, mode="mirror") for n in _PEAK_WINDOWS)
        is_peak = power > _MIN_PERIOD_HEIGHT * np.maximum(wide, narrow * (frequencies < 0.25))
        peaks = np.flatnonzero(is_peak & (frequencies >= 1 / _LONGEST_PERIOD))
        if peaks.size:  # The others are harmonics. Of equally strong ones, the lowest must win.
            return float(1 / frequencies[peaks[np.argmax(power[peaks] / peaks**0.5)]])
    return 0.0


def limits_by_grid(crops: Array, halved: Array, axes: tuple[bool, bool]) -> tuple[int, float]:
    """Give how many halvings may follow the first, and the most steepness if none does.

    At full size, rounding can drown the faint detail of a wide grid, or leave only its harmonic at
    2 pixels. It then shows at half size, where a grid of 2 pixels has none.
    """
    periods = []
    for axis in np.flatnonzero(axes).tolist():
        period = grid_period(crops, axis)
        is_unclear = round(period, 1) <= 2
        periods.append((2 * grid_period(halved, axis) or period) if is_unclear else period)
    if not all(periods):
        return 0, _STEEPNESS_WITHOUT_GRID
    if max(periods) > _WIDE_PERIOD:
        return int(max(periods) > _TWO_HALVINGS_PERIOD), _STEEPNESS_WITH_WIDE_GRID
    return 0, STEEPNESS_WITH_GRID


def noise_after_halving(
    fine: NoiseFit, coarse: NoiseFit, intensity: float, max_steepness: float
) -> NoiseFit | None:
    """Give what is noise in the `coarse` fit, made after the last halving. None if that is unclear.

    Halving makes objects finer, so that they can pass for noise. Where they fill the image, the
    spectrum is then steep, or the variance at the typical `intensity` is far above that of the
    `fine` fit. Where only bright parts are objects, the curve rises faster than the fine one, and
    is cut down to it.
    """
    if coarse.notes or coarse.correlation.steepness > max_steepness:
        return None
    if fine.correlation.powers is None:  # It has measured only the rounding.
        return coarse
    curve, typical = coarse.curve, np.array(intensity)
    inflation = float(curve(typical) / fine.curve(typical))
    if inflation > _MAX_INFLATION:
        return None
    factor = _MAX_BRIGHT_INFLATION * max(inflation, 1)
    most = factor * np.maximum(fine.curve(curve.intensity), fine.curve(typical))
    if (curve.fitted <= most).all():
        return coarse
    gain = min(curve.gain, factor * fine.curve.gain)
    base = float(curve(typical)) - gain * intensity
    return replace(
        coarse, curve=replace(curve, gain=gain, base=base, fitted=np.minimum(curve.fitted, most))
    )


def confirmed_enlargement(
    patches: DctPatches, axes: tuple[bool, bool], curve: VarianceCurve, coarse: Enlargement
) -> Enlargement | None:
    """Give the enlargement of `patches`, if the noise at half size is most of their noise.

    `curve` is the variance that was measured after halving the `axes`, and then as often again as
    `coarse` says.
    """
    power = flat_power(patches, curve)
    halving, doubling = frequency_responses(np.arange(SIZE) / (2 * SIZE))
    passed, restored = (
        np.outer(*(response if is_halved else np.ones(SIZE) for is_halved in axes))
        for response in (halving, halving * doubling)
    )
    # The lowest frequencies hold some of the image, but have next to no weight in either mean.
    removed = float(np.mean(power * (1 - passed**2).clip(0)))
    at_half_size = 1 + coarse.removed_variance
    if at_half_size < _MIN_KEPT ** sum(axes) * (at_half_size + removed):
        return None
    return Enlargement(
        (coarse.halvings[0] + axes[0], coarse.halvings[1] + axes[1]),
        coarse.removed_variance + removed,
        coarse.detail_variance + float(np.mean(power * (1 - restored) ** 2)),
    )
