"""Preparing crops of one channel for measuring noise.

Pixels that hold no measurement become NaN, and the values are brought to *sample units*,
(x - origin) / scale, in which float32 loses no digit to an offset.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage, special

from napari_nlmsb.noise import _describe
from napari_nlmsb.noise._model import NoiseModel
from napari_nlmsb.noise.artifacts._bad_pixels import find_spikes, find_unmeasured, typical_step
from napari_nlmsb.support._arrays import finite_values
from napari_nlmsb.support._types import Array

#: Limit: values are clipped to this, in sample units, which keeps their powers within float32.
_MAX_MAGNITUDE = 1e12
_MOST_VALUES = 10_000  # Limit: about so many pixels tell enough about the range of the values.
#: Tuned (scorecard): a spike stands so many times this quantile of the steps between pixels from
#: its neighbours. The single photons of an EMCCD stand less far.
_SPIKE_STEPS, _STEP_QUANTILE = 8, 0.9
#: Tuned (wording only, so no benchmark): the fractions of the pixels at exactly the largest value,
#: and at the lowest, from which they count as clipped. The second raises a mean by 0.1 sigmas.
_SATURATED_FRACTION, _CLIPPED_FRACTION = 0.004, 0.18
#: Tuned (wording only): the width, in sigmas, of the interval next to such a pile, and the part of
#: a Gaussian's pixels that it must hold.
_NEAR_SIGMAS, _MIN_NEAR = 0.5, 0.15


@dataclass(frozen=True)
class CleanedSample:
    """Crops of one shape in sample units."""

    crops: Array  # float32 (crops, Y, X), with NaN where nothing was measured.
    origin: float  # The median intensity, in the image's units.
    scale: float  # The range from the 1st percentile to the 99th, or the whole range if that is 0.
    #: Some of the finite pixels, sorted, in the image's units. Blank ones are among them.
    sorted_values: Array

    @cached_property
    def step(self) -> float:
        """The least step between values, in sample units. Rounding to it adds step² / 12."""
        steps = np.diff(self.sorted_values)
        return float(steps[steps > 0].min() / self.scale)


def _some_values(crops: Array) -> Array:
    """Sort a regular subset of the finite pixels, or all of them if the subset has one value."""
    for step in (1 + int((crops.size / _MOST_VALUES) ** 0.5), 1):
        values = np.sort(finite_values(crops[:, ::step, ::step])).astype(float)
        if values.size and values[0] < values[-1]:
            break
    return values


def take_sample(planes: list[Array]) -> CleanedSample | None:
    """Prepare 2-D crops of one shape. None if they hold fewer than two distinct measured values."""
    raw = np.array(planes)
    crops = raw.astype(np.promote_types(raw.dtype, np.float32))
    if (unmeasured := find_unmeasured(raw)) is not None:
        # Whatever has resampled or sharpened a masked image has spread the mask's edge. So
        # areas grow by a pixel, and lone pixels do not.
        areas = ndimage.minimum_filter(unmeasured, 3, axes=(1, 2))
        crops[unmeasured | ndimage.maximum_filter(areas, 5, axes=(1, 2))] = np.nan
    values = _some_values(crops)
    if not (values.size and values[0] < values[-1]):
        return None
    low, origin, high = (float(values[int(q * (len(values) - 1))]) for q in (0.01, 0.5, 0.99))
    scale = high - low if high > low else float(values[-1] - values[0])
    with np.errstate(over="ignore"):
        crops -= origin
        crops /= scale
    crops = np.clip(crops, -_MAX_MAGNITUDE, _MAX_MAGNITUDE, out=crops).astype(
        np.float32, copy=False
    )
    for crop in crops:  # The noise is not known yet, so spikes are judged by the steps.
        gap = _SPIKE_STEPS * typical_step(crop, _STEP_QUANTILE)
        crop[find_spikes(crop[None], 0, gap**2)[0]] = np.nan
    return CleanedSample(crops, origin, scale, values if unmeasured is None else _some_values(raw))


def clipping_notes(sample: CleanedSample, model: NoiseModel) -> list[str]:
    """Warn if pixels pile up at the largest value, or at the lowest, as clipping makes them."""
    values, notes = sample.sorted_values, []
    distinct, counts = np.unique(values, return_counts=True)
    # Counts get rarer towards the largest. A few are equal by chance.
    if counts[-1] > 4 + max(_SATURATED_FRACTION * len(values), counts[-2]):
        notes.append(_describe.SATURATED)
    # Counted photons and masks pile up at zero too, but have no values within a part of a photon
    # above it. The pile's size tells where a Gaussian was cut, and so what would lie there.
    sigma = np.sqrt(model.variance(values[counts[0] + (len(values) - counts[0]) // 5]))
    near = counts[1:][distinct[1:] <= distinct[0] + _NEAR_SIGMAS * sigma].sum() / len(values)
    at_floor = counts[0] / len(values)
    expected = special.ndtr(special.ndtri(at_floor) + _NEAR_SIGMAS) - at_floor
    if counts[0] > 4 + _CLIPPED_FRACTION * len(values) and near > _MIN_NEAR * expected:
        notes.append(_describe.CLIPPED_DARK)
    return notes
