"""Telling that an image was enlarged: its noise has next to nothing in the top octave.

Interpolation leaves that, and so does demosaicing. The noise is then measured at half size, along
each axis where it holds, since that is where it can be told from detail. This module says when to
try that, whether the trial has confirmed it, and what the noise at full size then is.
"""

from dataclasses import dataclass

import numpy as np

from napari_nlmsb.noise.estimation._correlation import flat_power
from napari_nlmsb.noise.estimation._dct_patches import SIZE, DctPatches
from napari_nlmsb.noise.estimation._fit import NoiseFit
from napari_nlmsb.noise.estimation._variance import VarianceCurve
from napari_nlmsb.support._resample import frequency_responses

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
