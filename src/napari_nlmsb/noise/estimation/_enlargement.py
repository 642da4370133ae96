"""Telling that an image was enlarged, so that its noise is measured at about its recorded size.

Interpolation and demosaicing leave next to nothing in the top octave. But that is no proof, since
any smooth image has an empty top octave, and at half size its cells would pass for noise. So the
spectrum at the smaller size must also be as level as interpolated noise would be there. How level
that is follows from the period that the old grid has left in the fine detail. With no such period,
as after a Fourier reconstruction, it must be all but white.
"""

import numpy as np
from scipy import fft, ndimage

from napari_nlmsb.noise.estimation._patches import FX, FY, SHARE
from napari_nlmsb.support._resample import frequency_responses, halve_with_gaps
from napari_nlmsb.support._types import Array

#: Tuned (benchmark `spectra`): along an axis that is halved, the finest detail has at most this
#: fraction of the coarse detail's power. Linear interpolation leaves it from a factor of 1.75 on,
#: where both sizes give about the same result. The second is for a colour, perhaps demosaiced.
_EMPTY_BELOW, _COLOUR_EMPTY_BELOW = 0.055, 0.2
#: Tuned (scorecard): the period, in pixels, from which a grid is halved twice. Far below its
#: recorded size, any texture would look like white noise.
_TWO_HALVINGS_PERIOD = 3.6
#: Tuned (scorecard): by the grid's period after halving, the most steepness that noise has there.
#: The period is 0 where there is no grid.
_MOST_STEEPNESS = (0, 1, 1.8), (1.25, 1.7, 3.0)
_LONGEST_PERIOD = 16  # Limit: in pixels. Longer periods belong to the specimen.
#: Tuned (scorecard): the least height of the grid's period over the spectrum around it. Enlarged
#: and demosaiced images give 120 or more, and smoothed ones up to 30.
_MIN_PERIOD_HEIGHT = 60.0
_DETAIL_WINDOW = 15  # Tuned (scorecard): the pixels over which the fine detail's size is averaged.
#: Tuned (scorecard): the spectrum around a peak is the greater of its medians over so many
#: frequencies. The wide one is steady, and the narrow one follows the steep slope at low ones.
_PEAK_WINDOWS = (31, 11)


def empty_axes(power: Array, is_colour: bool) -> tuple[bool, bool]:
    """Mark Y and X if a periodogram holds next to nothing in its finest detail along them."""
    limit, marks = _COLOUR_EMPTY_BELOW if is_colour else _EMPTY_BELOW, []
    for along, across in ((FY, FX), (FX, FY)):
        is_read = (across > 0.11) & (across < 0.2)  # Lower frequencies are mostly image.
        fine, coarse = (power[is_read & where].mean() for where in (along > 0.3, along < 0.13))
        marks.append(bool(fine < limit * coarse))
    return marks[0], marks[1]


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


def at_recorded_size(
    crops: Array, axes: tuple[bool, bool], is_colour: bool
) -> tuple[Array, tuple[int, int], float]:
    """Halve `axes` once or twice. Give the crops, the halvings, and the most steepness of noise.

    At full size, rounding can drown the faint detail of a wide grid, or leave only its harmonic at
    2 pixels. It then shows at half size. A demosaiced green has its grid along the diagonals only,
    so a colour with no period is taken to have one of 2.
    """
    halved, periods = halve_with_gaps(crops, axes), []
    for axis in np.flatnonzero(axes).tolist():
        period = grid_period(crops, axis) or 2 * is_colour
        is_unclear = round(period, 1) <= 2
        periods.append((2 * grid_period(halved, axis) or period) if is_unclear else period)
    count = 1 + (min(periods) > _TWO_HALVINGS_PERIOD)
    if count == 2:
        halved = halve_with_gaps(halved, axes)
    limit = float(np.interp(min(periods) / 2**count, *_MOST_STEEPNESS))
    return halved, (count * axes[0], count * axes[1]), limit


def lost_by_halving(power: Array, halvings: tuple[int, int]) -> tuple[float, float]:
    """Give the variance that halving takes from a periodogram, and that which doubling then lacks.

    The lowest frequencies hold some of the image, but have next to no weight in either sum.
    """
    passed = restored = np.ones(FY.shape)
    for frequencies, count in zip((FY, FX), halvings, strict=True):
        for k in range(count):
            responses = frequency_responses(2**k * frequencies.ravel())
            halving, doubling = np.reshape(responses, (2, *FY.shape))
            passed, restored = passed * halving, restored * halving * doubling
    removed, lacking = (1 - passed**2).clip(0), (1 - restored) ** 2
    return float((power * SHARE * removed).sum()), float((power * SHARE * lacking).sum())
