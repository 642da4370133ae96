"""The result of `nlm-sb` for any response, without another product with the operator.

The filter is f(A) y = sum_k c_k T_k(2A - I) y, where A is the NLM operator and the T_k are the
Chebyshev polynomials. Only the coefficients c_k depend on the response f. So once the vectors
T_k(2A - I) y are kept for each level of the pyramid, a level's result is one weighted sum.
"""

import numpy as np

from napari_nlmsb.block._filtering import FilterInput, filter_block
from napari_nlmsb.corrections._objects import FaintObjects
from napari_nlmsb.filters._nlm import build_operator
from napari_nlmsb.support._parallel import AddProgress, scaled_progress
from napari_nlmsb.support._types import Array

TERMS = 96  # Limit: each term is an image in memory. The default response needs far fewer.
_BUILDING_TIME = 0.05  # Tuned (no benchmark): building the operator, as a part of the progress bar.


class Sweep:
    """The Chebyshev vectors of one block, on each level."""

    def __init__(
        self, noisy: FilterInput, objects: FaintObjects, add_progress: AddProgress
    ) -> None:
        self._noisy, self._objects, pyramid = noisy, objects, noisy.pyramid
        images = pyramid.downsample(noisy.values)
        self._coarsest = images[-1]
        self._levels = []
        total_size = sum(image.size for image in images)
        variance_maps = pyramid.variance_maps(noisy.variance_map)
        for level, image, variance_map in zip(pyramid.levels, images, variance_maps, strict=True):
            progress = scaled_progress(add_progress, image.size / total_size)
            stabilised = level.stabilise(image, variance_map)
            building = scaled_progress(progress, _BUILDING_TIME)
            operator = build_operator(stabilised.z, level, noisy.spec.settings, building)
            # The mean passes any response unchanged, so it is kept out of the truncated series.
            mean = stabilised.z.mean(axis=tuple(range(1, image.ndim)), keepdims=True)
            multiplying = scaled_progress(progress, 1 - _BUILDING_TIME)
            vectors = operator.vectors(stabilised.z - mean, TERMS, multiplying)
            self._levels.append((stabilised, mean, vectors))

    def result(self, coefficients: Array) -> Array:
        """Give the normalised result for a Chebyshev series of at most `TERMS` coefficients."""
        weights = coefficients.astype(np.float32)
        results = [
            stabilised.inverse(np.einsum("k,k...->...", weights, vectors[: len(weights)]) + mean)
            for stabilised, mean, vectors in self._levels
        ]
        self._noisy.pyramid.merge(0, results, self._coarsest)
        return filter_block(self._noisy, stages=results[:1], objects=self._objects)[-1]
