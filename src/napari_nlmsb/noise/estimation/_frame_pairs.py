"""Measuring noise in the differences of adjacent planes of a stack.

In (a - b) / √2 a still scene cancels, however fine its texture, and noise that is independent
between the planes keeps its variance. Noise that the planes share cancels too, and is put back as
a factor on the variance. A factor too large to believe gives a note instead. This is step 8 of
`_estimate.py`.
"""

from dataclasses import replace

import numpy as np

from napari_nlmsb.noise import _notes
from napari_nlmsb.noise.estimation._correlation import flattest_patches
from napari_nlmsb.noise.estimation._dct_patches import DctPatches, band_power, transform_patches
from napari_nlmsb.noise.estimation._fit import RELIABLE_PATCHES, NoiseFit, fit_noise
from napari_nlmsb.noise.estimation._sample import CleanedSample
from napari_nlmsb.noise.estimation._variance import WHITE_BAND, VarianceCurve
from napari_nlmsb.support._parallel import ParallelMap
from napari_nlmsb.support._types import Array

#: Tuned (benchmark `movies`): differences are used if they keep at most this fraction of the
#: planes' power. Otherwise too little has cancelled.
_MAX_REMAINING_POWER = 0.9
#: Tuned (benchmark `movies`): the planes hold texture if their power over that of the differences
#: is this many times greater at the middle frequencies than at the high ones.
_TEXTURE_RATIO = 1.1
#: Tuned (benchmark `movies`): the planes' fit is inflated by objects if its ratio to the
#: differences' fit is this many times greater in the brightest patch than in a typical one.
_INFLATION_RATIO = 1.4
#: Tuned (benchmark `movies`): the greatest believable ratio of the noise's variance in a plane to
#: that in a difference.
_MAX_SHARED_FACTOR = 4.0
#: Tuned (scorecard): the differences show motion if a shift explains this fraction of their power.
#: By chance it explains 0.03 of white noise, and up to 0.2 of smeared noise.
_MOTION_FRACTION = 0.5
_MOTION_PATCHES = 256  # Limit: about so many patches give the median of that fraction.


def _difference_patches(sample: CleanedSample, parallel_map: ParallelMap) -> DctPatches:
    """Transform (a - b) / √2 for each pair of crops, with (a + b) / 2 as the intensity."""
    first, second = sample.stack[::2], sample.stack[1::2]
    width = first.shape[2]
    differences = ((first - second) * 0.5**0.5).reshape(-1, width)
    intensities = ((first + second) / 2).reshape(-1, width)
    patches = transform_patches(differences, sample.pixel_count // 2, parallel_map, intensities)
    return replace(patches, rounding_variance=sample.rounding_variance)


def _scene_cancels(patches: DctPatches, differences: DctPatches) -> bool:
    """Tell whether the differences are a better place to measure noise than the planes."""
    if len(differences.mean) < RELIABLE_PATCHES * differences.overlap:
        return False
    if not np.median(differences.ac_power) > 0:  # The planes are copies.
        return False
    if differences.ac_power.mean() > _MAX_REMAINING_POWER * patches.ac_power.mean():
        return False
    # The planes must not differ in brightness by more than their noise. `differences.mean` would
    # not show that: it is the intensity that the two planes share.
    brightness_change = differences.pixels(np.arange(len(differences.mean))).mean(axis=(1, 2))
    return not np.median(brightness_change**2 - differences.ac_power) > 0


def _shows_motion(differences: DctPatches) -> bool:
    """Tell whether the differences are mostly those of a scene that has moved a little.

    A shift by v changes a plane m by about v · ∇m, whereas the noise in a difference is independent
    of the mean. So each patch is regressed on the mean's gradient, along each axis.
    """
    chosen = np.arange(0, len(differences.mean), 1 + len(differences.mean) // _MOTION_PATCHES)
    change = differences.pixels(chosen).astype(float)
    explained = np.zeros(len(chosen))
    for slope in np.gradient(differences.intensities(chosen).astype(float), axis=(1, 2)):
        explained += (change * slope).sum((1, 2)) ** 2 / (np.square(slope).sum((1, 2)) + 1e-60)
    return bool(np.median(explained - _MOTION_FRACTION * np.square(change).sum((1, 2))) > 0)


def _power_ratios(
    patches: DctPatches, differences: DctPatches, flat: Array, curve: VarianceCurve, mask: Array
) -> tuple[float, float]:
    """Give the planes' median power in some coefficients, over that of the differences.

    The first ratio is for the planes' `flat` patches, and the second for all. Every power is taken
    relative to the curve.
    """
    in_planes = band_power(patches.power, mask) / curve(patches.mean)
    in_differences = band_power(differences.power, mask) / curve(differences.mean)
    reference = max(np.median(in_differences), 1e-30)
    return float(np.median(in_planes[flat]) / reference), float(np.median(in_planes) / reference)


def fit_frame_pairs(
    sample: CleanedSample, patches: DctPatches, parallel_map: ParallelMap
) -> NoiseFit | None:
    """Fit the noise of a sample in which crops 2k and 2k + 1 show one place in adjacent planes.

    The fit is to the pairs' differences, unless those show that the crops have no texture to avoid.
    Then it is to the crops themselves, whose DCT `patches` are given, provided that objects do not
    inflate its bright end. None if the scene does not cancel in the differences.
    """
    differences = _difference_patches(sample, parallel_map)
    if not _scene_cancels(patches, differences):
        return None
    if _shows_motion(differences):
        # The fine detail moves with the scene, so it is no noise, however much it looks like it.
        white = fit_noise(differences, is_white=True)
        correlation = replace(white.correlation, is_doubtful=True)
        return replace(white, correlation=correlation, notes=(_notes.MOSTLY_TEXTURE,))
    fit = fit_noise(differences, sample.is_blocky)

    # If what the planes share has the spectrum of their noise, it is noise: a fixed pattern, or the
    # mark of averaging. Texture has more at the middle frequencies, so that excess is taken off.
    flat = flattest_patches(patches, fit.curve)
    high_flat, high_all = _power_ratios(patches, differences, flat, fit.curve, WHITE_BAND.measured)
    middle_flat, middle_all = _power_ratios(patches, differences, flat, fit.curve, WHITE_BAND.below)
    shared_factor = high_flat - max(middle_flat - high_flat, 0)
    if shared_factor > _MAX_SHARED_FACTOR:
        return replace(fit, notes=(*fit.notes, _notes.SHARED_NOISE))
    fit = replace(fit, curve=fit.curve.times(max(1.0, shared_factor)))
    if middle_all >= _TEXTURE_RATIO * high_all:
        return fit

    # Without texture, the planes tell the same from twice the pixels. The exception is an image in
    # which all that is bright is small and sharp, which inflates the curve's bright end.
    plane_fit = fit_noise(patches, sample.is_blocky)
    intensities = np.quantile(patches.mean, (0.5, 1))
    at_median, at_brightest = plane_fit.curve(intensities) / fit.curve(intensities)
    return fit if at_brightest > _INFLATION_RATIO * max(at_median, 1) else plane_fit
