"""NLM-SB for any response at once.

The vectors T_k(2A - I) y do not depend on the response. Once they are kept, a result is
one weighted sum for each level.
"""

import numpy as np

from napari_nlmsb._types import Advance, Array
from napari_nlmsb.methods._job import portion
from napari_nlmsb.methods._nlm import build_operator
from napari_nlmsb.pipeline._execute import Block
from napari_nlmsb.pipeline._plan import Plan

TERMS = 96


class Sweep:
    """The kept vectors of normalised `values`, which have a block's shape and noise."""

    def __init__(self, plan: Plan, block: Block, values: Array, advance: Advance) -> None:
        self._pyramid = block.pyramid
        images = self._pyramid.shrink(values)
        self._coarsest = images[-1]
        self._levels = []
        for level, image in zip(self._pyramid.levels, images, strict=True):
            share = portion(advance, image.size / sum(each.size for each in images))
            z = level.stabilise(image)
            mean = z.mean(axis=tuple(range(1, z.ndim)), keepdims=True)
            operator = build_operator(z, level, plan.settings, portion(share, 0.05))
            self._levels.append(
                (level, mean, operator.vectors(z - mean, TERMS, portion(share, 0.95)))
            )

    def result(self, series: Array) -> Array:
        """Give the normalised result for a series of at most `TERMS` terms."""
        weights = series.astype(np.float32)
        results = [
            level.unstabilise(np.einsum("k,k...->...", weights, vectors[: len(weights)]) + mean)
            for level, mean, vectors in self._levels
        ]
        self._pyramid.merge(0, results, self._coarsest)
        return results[0]
