"""The squared error of a result, estimated without a reference by Monte-Carlo SURE.

For the noisy image y and its result x, Stein's unbiased risk estimate is, at each pixel,

    (x - y)^2 - variance + 2 b (J b),    J b = (x(y + eps b) - x(y)) / eps,

where b is a random probe with the covariance of the noise (Ramani, Blu and Unser, 2008). The
operator is built again for y + eps b, since it depends on the image too.
"""

from dataclasses import replace

import numpy as np

from napari_nlmsb.analysis._sweep import Sweep
from napari_nlmsb.block._block import Block
from napari_nlmsb.block._sure import unit_probes
from napari_nlmsb.corrections._objects import FaintObjects
from napari_nlmsb.support._parallel import AddProgress
from napari_nlmsb.support._types import Array

#: Tuned (benchmark `paper`): eps, in sigmas. Small enough to be linear, large enough for float32.
_EPSILON = 0.02


class Risk:
    """Estimates the summed squared error of a block's results, in the user's units."""

    def __init__(self, block: Block, objects: FaintObjects, add_progress: AddProgress) -> None:
        self._noisy, self._variance = block.values, block.filter_input.variance()
        self._probe = np.sqrt(self._variance) * unit_probes(block.values.shape[1:], block.noise)
        perturbed = replace(block.filter_input, values=block.values + _EPSILON * self._probe)
        # The objects are not searched for again: one more or less would be a step in the result,
        # which the division by so small an eps would magnify.
        self._perturbed = Sweep(perturbed, objects, add_progress)
        # The weights convert to the user's units. Bad pixels are kept as they were, so they have
        # no error that a response could change.
        self._weights = np.empty(block.values.shape)
        for colour, bad_pixels in enumerate(block.bad_pixels):
            self._weights[colour] = block.normalisations[colour].divisor ** 2
            if bad_pixels is not None:
                self._weights[colour][bad_pixels] = 0

    def errors(self, coefficients: Array, result: Array) -> tuple[float, float]:
        """Give SURE for the result of a Chebyshev series, and |J b|^2: the noise that is left."""
        response = (self._perturbed.result(coefficients) - result) / _EPSILON
        risk = (result - self._noisy) ** 2 - self._variance + 2 * self._probe * response
        return float((risk * self._weights).sum()), float((response**2 * self._weights).sum())
