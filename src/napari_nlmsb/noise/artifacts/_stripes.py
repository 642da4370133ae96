"""Stripes: offsets that a whole row, or a whole column, has in common.

Two properties tell them from the scene. They run through all of the plane. And they have a white
spectrum: they change from one line to the next as much as over longer distances, which nothing
that came through optics does.

`find_stripes` decides on a sample whether there are any, and `stripe_offsets` estimates them in
each plane. The private functions deal with columns, and are given transposed planes for rows.
"""

import numpy as np
from scipy import fft, ndimage

from napari_nlmsb.support._arrays import median
from napari_nlmsb.support._parallel import ParallelMap, serial_map
from napari_nlmsb.support._types import Array

#: Limit: the pixels that a line needs. The mean of a shorter one is mostly its own noise.
_MIN_LENGTH = 32
#: Tuned (benchmark `cameras`): from this fraction of the highest frequency on, all that the pixels
#: of a line have in common is taken for offsets.
_HIGH_BAND_START = 0.75
#: Tuned (benchmark `cameras`): in noise sigmas. Weaker offsets do not show, even in a result.
_MIN_OFFSET = 0.06
#: Tuned (benchmark `cameras`): the standard errors by which stripes must exceed chance.
_STANDARD_ERRORS = 2.5
#: Tuned (benchmark `cameras`): a line is cut into up to so many segments, of at least so many
#: pixels. Each is weighted as a whole.
_SEGMENTS = 16
#: Tuned (benchmark `cameras`): the lines, or the frequencies, over which a power is averaged.
_POWER_WIDTH = 15
#: Tuned (benchmark `cameras`): the factor by which that average exceeds its true level by chance.
_CHANCE_RISE = 1.5
#: Tuned (benchmark `spectra`): the factor from which it shows a regular pattern.
_PATTERN_RISE = 4.0
#: Tuned (benchmark `cameras`): the running median over so many lines is taken for the scene.
_SCENE_WIDTH = 31
#: Tuned (benchmark `cameras`): a line that lies this many sigmas out is an object, not a stripe.
_OBJECT_SIGMAS = 4.0
#: Tuned (benchmark `cameras`): so many lines on either side of an object are left alone with it.
_OBJECT_MARGIN = 3
#: Derived: a Gaussian's sigma over its median absolute value, 1 / 0.6745.
_SIGMA_PER_MAD = 1.48


def _robust_sigma(values: Array) -> Array:
    """Estimate the standard deviation about 0 along the last axis, which is kept with length 1."""
    middle = values.shape[-1] // 2
    return np.asarray(_SIGMA_PER_MAD * np.sort(np.abs(values))[..., middle : middle + 1])


def _has_column_offsets(crops: Array) -> bool:
    """Test whether the upper and the lower halves of the columns of (crops, Y, X) share offsets.

    Offsets add up in the sum of the halves' means and cancel in their difference, while noise has
    the same power in both. With n rows to a half, the ratio of the two powers at high frequencies
    is therefore 1 + 2 n (the offsets' sigma / the noise's sigma)².
    """
    half = crops.shape[1] // 2
    upper, lower = (np.diff(np.einsum("nyx->nx", crops[:, k : k + half])) for k in (0, half))
    steps = np.nan_to_num([upper + lower, upper - lower])  # (2, crops, X - 1)
    limit = _OBJECT_SIGMAS * _robust_sigma(steps)  # One straight edge is not a pattern.
    band_start = int(_HIGH_BAND_START * steps.shape[2])
    spectra = fft.dct(np.clip(steps, -limit, limit)) ** 2
    power = spectra[..., band_start:]
    of_sum, of_difference = power.mean(axis=2)
    usable = of_difference > 0
    if not usable.any():
        return False
    # Smooth noise has next to nothing at high frequencies, so its mean power is then the measure.
    of_noise = np.maximum(of_difference, spectra[1].mean(axis=1))
    excess = median((of_sum - of_difference)[usable] / of_noise[usable])
    # The logarithm of a ratio of two means of N squared Gaussians has a variance of about 4 / N.
    # Taking the median over crops, and not the mean, raises that by about half.
    chance = _STANDARD_ERRORS * np.sqrt(6 / (usable.sum() * power.shape[2]))
    return bool(excess > max(np.expm1(chance), 2 * half * _MIN_OFFSET**2))


def find_stripes(crops: Array) -> tuple[bool, bool]:
    """Tell whether the rows, and whether the columns, of float (crops, Y, X) have offsets.

    Lines that hold NaN are left out.
    """
    if min(crops.shape[1:]) < _MIN_LENGTH:
        return False, False
    return _has_column_offsets(crops.swapaxes(1, 2)), _has_column_offsets(crops)


def _segment_means(planes: Array, usable: Array | None) -> tuple[Array, Array]:
    """Average the usable pixels in each segment of each column.

    Give the means, and the fraction of each segment that was usable, as (planes, segments, X).
    """
    count, height, width = planes.shape
    length = max(_SEGMENTS, height // _SEGMENTS)
    segments = height // length

    def average(values: Array) -> Array:
        by_segment = values[:, : segments * length].reshape(count, segments, length, width)
        return np.asarray(by_segment.mean(2, np.float32))

    if usable is None:
        means = average(planes)
        return means, np.ones_like(means)
    fractions = average(usable)
    means = average(np.where(usable, planes, 0)) / np.maximum(fractions, 1e-6)
    # An empty segment copies the nearest filled one to its left, or else the first filled one.
    # That makes no step in the scene.
    is_filled = fractions > 0
    sources = np.where(is_filled, np.arange(width), is_filled.argmax(axis=2)[..., None])
    return np.take_along_axis(means, np.maximum.accumulate(sources, axis=2), axis=2), fractions


def _column_profile(planes: Array, usable: Array | None) -> tuple[Array, Array]:
    """Give how far each column lies above those around it, and the error variance of that figure.

    The profile (planes, X) is a weighted mean, over a column's segments, of their height above
    the running median along X. The error variance is (planes, 1).
    """
    means, fractions = _segment_means(planes, usable)
    margin = _SCENE_WIDTH // 2
    padded = np.pad(means, ((0, 0), (0, 0), (margin, margin)), "symmetric")
    # The padding keeps the rows apart, so one call of the 1-D filter serves them all.
    scene = ndimage.median_filter(padded.ravel(), _SCENE_WIDTH).reshape(padded.shape)
    heights = (padded - scene)[..., margin:-margin].astype(float)

    def weighted_mean(weights: Array, segments: slice) -> Array:
        chosen = weights[:, segments]
        total = (chosen * heights[:, segments]).sum(axis=1)
        return np.asarray(total / (chosen.sum(axis=1) + 1e-30))

    # Two rounds of reweighting from the median. A segment counts by the inverse of its squared
    # misfit, and so little in bright or busy places. The floor keeps any one from deciding alone.
    profile = np.median(heights, axis=1)
    for _ in range(2):
        misfit = np.abs(ndimage.uniform_filter1d((heights - profile[:, None]) ** 2, _POWER_WIDTH))
        floor = _robust_sigma(misfit.reshape(len(misfit), 1, -1)[..., ::3]) / 4 + 1e-12
        weights = fractions / (misfit + floor)
        profile = weighted_mean(weights, slice(None))
    # The even segments less the odd ones leave only error, with 4 times the profile's variance.
    # The difference along X removes what is smooth, and doubles that again.
    error = weighted_mean(weights, slice(0, None, 2)) - weighted_mean(weights, slice(1, None, 2))
    return profile, _robust_sigma(np.diff(error)) ** 2 / 8


def _column_offsets(planes: Array, usable: Array | None) -> Array:
    """Estimate the offset of each column, as float32 (planes, X) with mean 0 in each plane.

    The profile holds offsets, estimation error, and what is left of the scene. The first two have
    a level spectrum, and what rises above it is scene. So a Wiener filter in the DCT domain, with
    gain (level - error) / power, keeps the offsets. Here power is the smoothed spectrum over
    `_CHANCE_RISE`, but at least the level. Columns that hold objects get 0, before the mean of all
    columns is subtracted.
    """
    profile, error_variance = _column_profile(planes, usable)
    is_object = np.abs(profile) > _OBJECT_SIGMAS * _robust_sigma(profile)
    is_object = ndimage.maximum_filter1d(is_object, 2 * _OBJECT_MARGIN + 1)

    spectrum = fft.dct(np.where(is_object, 0, profile), norm="ortho")
    power = np.maximum(ndimage.uniform_filter1d(spectrum**2, _POWER_WIDTH), 1e-30)
    white_level = np.median(power[:, power.shape[1] // 2 :], axis=1, keepdims=True)
    offset_power = np.maximum(white_level - error_variance, 0)
    gain = offset_power / np.maximum(power / _CHANCE_RISE, white_level)
    # The highest frequencies hold no scene, so there a bump is taken for offsets. A tall peak is a
    # pattern, unless lines alternate exactly, which no optics can make them do.
    index = np.arange(power.shape[1])
    is_bump = (index >= _HIGH_BAND_START * len(index)) & (power < _PATTERN_RISE * white_level)
    is_offset = is_bump | (index >= len(index) - _POWER_WIDTH // 2)
    gain = np.maximum(gain, is_offset * (1 - _CHANCE_RISE * error_variance / power))
    offsets = np.where(is_object, 0, fft.idct(spectrum * gain, norm="ortho"))
    return np.asarray(offsets - offsets.mean(axis=1, keepdims=True), np.float32)


def stripe_offsets(
    planes: Array,
    usable: Array | None,
    stripes: tuple[bool, bool],
    parallel_map: ParallelMap = serial_map,
) -> Array:
    """Give the sum of its row's and its column's offset for each pixel of float32 (planes, Y, X).

    `stripes` says whether rows, and whether columns, have offsets. `usable` marks the pixels to
    measure, or is None for all.
    """

    def offsets_along(axis: int) -> Array:
        """Give the offsets of the rows (axis 1) or of the columns (axis 2)."""
        as_columns = planes.swapaxes(axis, 2)
        if not stripes[axis - 1] or min(planes.shape[1:]) < _MIN_LENGTH:
            return np.zeros((len(planes), as_columns.shape[2]), np.float32)
        return _column_offsets(as_columns, None if usable is None else usable.swapaxes(axis, 2))

    rows, columns = parallel_map(offsets_along, (1, 2))
    return np.asarray(rows[:, :, None] + columns[:, None, :])
