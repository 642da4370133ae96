"""What a result's residual, the raw image less the result, tells without a clean image.

If only noise was removed, the residual is noise. Structure that went with it is spread over several
pixels, so it stands out once the residual is smoothed. All this trusts the noise model, and cannot
see harm that comes from a wrong one.
"""

import math
from typing import Any

import numpy as np

from napari_nlmsb.noise._model import NoiseModel, correlation_of, findings_of
from napari_nlmsb.support._smoothing import border_factors, smooth
from napari_nlmsb.support._types import Array

#: Derived: the steps of `smooth` that amount to Gaussians with sigmas of 1.2, 2.4 and 4.9 pixels.
_SCALES = ((1, 1, 1), (1, 1, 3), (1, 1, 3, 6))
#: Derived: noise alone lies so many sigmas out in 0.006% of the pixels, at each scale.
_BEYOND_NOISE = 4.0


def residual_of(raw: Array, result: Array, sigma: Array, model: NoiseModel) -> Array:
    """Give one colour's residual (..., Y, X) without any stripes, and 0 where sigma is."""
    with np.errstate(invalid="ignore", over="ignore"):
        residual = np.where(sigma > 0, raw - result, 0)
    for axis, has_stripes in zip((-1, -2), findings_of(model).stripes, strict=True):
        if has_stripes:
            counts = np.count_nonzero(sigma, axis, keepdims=True).clip(1)
            residual -= (sigma > 0) * residual.sum(axis, keepdims=True) / counts
    return residual


def lost_places(raw: Array, result: Array, sigma: Array, model: NoiseModel) -> Array:
    """Mark the pixels of planes (..., Y, X) at which more was removed than noise explains."""
    residual = residual_of(raw, result, sigma, model)
    found, is_lost = findings_of(model), np.zeros(raw.shape, bool)
    # In an enlarged image, so many pixels share one measurement.
    sharing = math.prod(found.repeats) << sum(found.halvings)
    scores = np.divide(residual, sigma, np.zeros(residual.shape, np.float32), where=sigma > 0)
    for steps in _SCALES:
        variance = min(1, sharing * correlation_of(model).band_statistics(steps)[0])
        limits = _BEYOND_NOISE * np.sqrt(variance * border_factors(scores.shape, steps, (), 1))
        is_lost |= np.abs(smooth(scores, steps)) > limits
    return is_lost


def stein_risk(residual: Any, variance: Any, probe: Any, response: Any) -> Any:
    """Give Stein's unbiased risk estimate (SURE) of a result's squared error, at each pixel.

    It is r² - variance + 2 b (J b), for the residual r and a random probe b that has the covariance
    of the noise. J b is the `response`, (x(y + eps b) - x(y)) / eps, of the result x to the probe
    (Ramani, Blu and Unser, 2008). It is unbiased only in its mean over many pixels.
    """
    return residual**2 - variance + 2 * probe * response
