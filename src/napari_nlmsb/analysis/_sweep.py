"""The result of `nlm-sb` for any response, and its error, without another product by the operator.

The filter is f(A) y = sum_k c_k T_k(2A - I) y, where A is the NLM operator and the T_k are the
Chebyshev polynomials. Only the coefficients c_k depend on the response f. So once the vectors
T_k(2A - I) y are kept for each level of the pyramid, a level's result is one weighted sum.

Without a reference, the squared error of a result is estimated by `stein_risk`, as for the verdict.
The operator is built again for the perturbed image, since it depends on the image too.
"""

from dataclasses import replace

import numpy as np

from napari_nlmsb.analysis._object_table import like_noise
from napari_nlmsb.analysis._residual import stein_risk
from napari_nlmsb.block._denoise import corrections
from napari_nlmsb.block._preprocessing import Block
from napari_nlmsb.corrections._patterns import restore_patterns
from napari_nlmsb.filters._level import Noisy
from napari_nlmsb.filters._nlm import build_operator
from napari_nlmsb.filters._pyramid import Pyramid
from napari_nlmsb.support._parallel import AddProgress, scaled_progress
from napari_nlmsb.support._resample import resize
from napari_nlmsb.support._types import Array

TERMS = 96  # Limit: each term is an image in memory. The default response needs far fewer.
_EPSILON = 0.02  # Limit: eps, in sigmas. Small enough to be linear, and large enough for float32.


class Sweep:
    """The Chebyshev vectors of a block's noisy image, on each level."""

    def __init__(self, block: Block, noisy: Noisy, add_progress: AddProgress) -> None:
        self.block, self.noisy, spec = block, noisy, block.spec
        self._pyramid = Pyramid(spec.method, spec.settings, noisy.level)
        self._images, self._vectors = self._pyramid.downsample(noisy), []
        for image in self._images:
            operator = build_operator(image.z, image.level, spec.settings, add_progress)
            # The mean passes any response unchanged, so it is kept out of the truncated series.
            mean = image.z.mean(axis=tuple(range(1, image.z.ndim)), keepdims=True)
            share = image.z.size / sum(each.z.size for each in self._images)
            vectors = operator.vectors(image.z - mean, TERMS, scaled_progress(add_progress, share))
            self._vectors.append((mean, vectors))

    def result(self, series: Array, like: Noisy | None = None) -> Array:
        """Give the normalised result for a Chebyshev series of at most `TERMS` coefficients.

        With `like`, the result is a smooth function of the noisy image, as SURE needs: objects are
        searched for in that other image, and lost patterns are not. One more or less of either
        would be a step, which the division by so small an eps would magnify.
        """
        results = [
            image.inverse(np.tensordot(series.astype("f4"), vectors[: len(series)], 1) + mean)
            for image, (mean, vectors) in zip(self._images, self._vectors, strict=True)
        ]
        self._pyramid.merge(results, self._images[-1])
        for correct in corrections(self.block.spec):
            if like is None or correct is not restore_patterns:
                correct(results[0], replace(self.noisy, z=(like or self.noisy).z))
        return results[0]


class Risk:
    """Estimates the summed squared error of a sweep's results, in the user's units."""

    def __init__(self, sweep: Sweep, add_progress: AddProgress) -> None:
        self._sweep, block, noisy = sweep, sweep.block, sweep.noisy
        signs = np.random.default_rng(0).choice(np.array([-1, 1], "f4"), noisy.z.shape)
        self._probe = like_noise(noisy, signs)
        values = noisy.values + _EPSILON * self._probe
        perturbed = noisy.level.stabilise(values, noisy.variance_map)
        self._perturbed = Sweep(block, perturbed, add_progress)
        # The weights convert to the user's units. Bad pixels are kept as they were, so they have
        # no error that a response could change.
        is_good = resize(block.is_bad, noisy.z.shape, is_map=True) < 0.5
        self._weights = (is_good.T * [units.divisor**2 for units in block.normalisations]).T

    def errors(self, series: Array) -> tuple[float, float]:
        """Give SURE for the result of a Chebyshev series, and |J b|^2: the noise that is left."""
        noisy = self._sweep.noisy
        result, perturbed = (each.result(series, noisy) for each in (self._sweep, self._perturbed))
        response = (perturbed - result) / _EPSILON
        risk = stein_risk(result - noisy.values, noisy.slope**-2, self._probe, response)
        return float((risk * self._weights).sum()), float((response**2 * self._weights).sum())
