"""The noise's standard deviation at each pixel, as a run sees it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_nlmsb.block._model_selection import select_models
from napari_nlmsb.block._preprocessing import preprocess
from napari_nlmsb.block._spec import FilterSpec, components_of
from napari_nlmsb.noise._model import NoiseModel, findings_of, is_noiseless
from napari_nlmsb.run._executor import Executor
from napari_nlmsb.run._plan import Plan
from napari_nlmsb.support._arrays import result_dtype
from napari_nlmsb.support._parallel import AddProgress, Runner
from napari_nlmsb.support._tiling import Piece
from napari_nlmsb.support._types import Array, Region


def _sigma_map(spec: FilterSpec, raw: Array, model: NoiseModel, runner: Runner) -> Array:
    """Give sigma for one colour of a block, in the image's units. It is 0 at bad pixels."""
    sigma_map = np.zeros(raw.shape, result_dtype(raw.dtype))
    if is_noiseless(model):
        return sigma_map
    for component in components_of(spec, raw, model):
        block = preprocess(spec, [component.take(raw)], [model], runner)
        variance = block.at_full_size(block.filter_input.variance()[0]).clip(0)
        sigma = np.sqrt(variance / findings_of(model).kept_variance, dtype=sigma_map.dtype)
        if (bad_pixels := (block.full_size or block).bad_pixels[0]) is not None:
            sigma[bad_pixels] = 0
        component.put(block.normalisations[0].divisor * sigma, sigma_map)
    return sigma_map


@dataclass(frozen=True)
class _NoiseLevelStrategy:
    """Takes the place of denoising in an `Executor`: it stops after a block's preprocessing."""

    plan: Plan
    image: Any

    def write(
        self,
        unit: Region,
        piece: Piece,
        outs: Sequence[Array],
        runner: Runner,
        add_progress: AddProgress,
    ) -> None:
        layout, spec = self.plan.layout, self.plan.spec
        raw = layout.view(np.asarray(self.image[layout.within(unit, piece.padded)]))
        out = layout.view(outs[0])
        out[...] = 0  # Alpha has no noise.
        batch_shape = raw.shape[1 : -len(piece.core)]  # Empty, unless this is a batch of planes.
        for plane in np.ndindex(batch_shape):
            models = select_models(spec, self.plan.models_of(unit), raw[:, *plane], runner)
            for colour, model in enumerate(models):
                sigma_map = _sigma_map(spec, raw[colour, *plane], model, runner)
                out[colour, *plane] = sigma_map[piece.inner]
        add_progress(1)


def noise_level_executor(plan: Plan, image: Any) -> Executor:
    """Give an executor whose result is each pixel's sigma, and not its denoised value."""
    return Executor(plan.per_frame, image, _NoiseLevelStrategy(plan.per_frame, image))
