"""The steps of a block. Planes, volumes and the frames of movies all come here.

To add a correction, write `correct(result, noisy)` in `corrections/`, and list it in `corrections`.
Give it a line in docs/method.md, and a row in `benchmarks/parts.py` that shows what it earns.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from napari_nlmsb.block._preprocessing import Block, preprocess
from napari_nlmsb.block._spec import FilterSpec, Part, parts_of
from napari_nlmsb.corrections._bands import WEIGHTS, restore_means, reweight_bands
from napari_nlmsb.corrections._objects import refit_objects
from napari_nlmsb.corrections._patterns import restore_patterns
from napari_nlmsb.filters._level import Noisy
from napari_nlmsb.filters._pyramid import Pyramid
from napari_nlmsb.noise._model import Models
from napari_nlmsb.noise.artifacts._polyphase import WHOLE_PLANE
from napari_nlmsb.noise.estimation._channel import models_by_plane
from napari_nlmsb.support._parallel import AddProgress, Runner, scaled_progress
from napari_nlmsb.support._tiling import crop
from napari_nlmsb.support._types import Array, Region

#: It changes a result of a noisy image, in place.
Correction = Callable[[Array, Noisy], None]


def corrections(spec: FilterSpec) -> list[Correction]:
    """List what puts back the signal that the filter has lost, in order."""
    if spec.is_corrected:
        return [
            partial(reweight_bands, weights=WEIGHTS[spec.method.name]),
            restore_patterns,
            partial(refit_objects, keep_flux=spec.settings["keep_flux"]),
            restore_means,
        ]
    if spec.settings.get("keep_flux"):
        return [partial(refit_objects, keep_flux=True)]
    return []


def split_block(
    spec: FilterSpec, models: Models, raw: Array, runner: Runner
) -> Iterator[tuple[Any, Part, float]]:
    """Give each part of a block or a batch, with the index of its planes and its share of all."""
    axes, colours = spec.geometry.axes, raw[: len(models)]  # Alpha has no model.
    is_whole_unit = raw.shape[-len(axes) :] == spec.geometry.shape
    for planes, own_models in models_by_plane(models, colours, axes, is_whole_unit, runner):
        parts = parts_of(spec, own_models, raw[:, planes])
        for part in parts:
            yield planes, part, raw[:, planes].size / raw.size / len(parts)


def denoise_block(
    spec: FilterSpec,
    models: Models,
    raw: Array,
    outs: Sequence[Array],
    runner: Runner,
    add_progress: AddProgress,
    needed: Region = (),
    blend: Callable[[Array, Block, Any], None] | None = None,
) -> None:
    """Denoise a block of a plane or a volume, a batch of small planes, or some frames of a movie.

    Parameters
    ----------
    spec, models
        How to filter, and the noise of the block's channel.
    raw : array
        The user's pixels, as (S, *joint axes) or (S, planes, *joint axes). S has colours and alpha.
    outs : sequence of arrays
        Of that shape. They get the results of the method's last stages, the final result last.
    needed : region
        Along the joint axes, all that has to be filtered. The rest of `outs` has no meaning.
    blend : callable
        For frames of a movie, it blends what the other frames predict into a result.
    """
    is_left = np.ones(raw.shape[:2], bool)  # Alpha, and colours with no noise, are in no part.
    for planes, part, share in split_block(spec, models, raw, runner):
        block = preprocess(spec, part, raw[:, planes], runner)
        is_reduced = part.component is not WHOLE_PLANE or block.fine_detail is not None
        region = () if is_reduced else needed
        patterns = block.patterns()
        noisy = block.stabilised(patterns, region)

        pyramid = Pyramid(spec.method, spec.settings, noisy.level)
        results = pyramid.run(noisy, scaled_progress(add_progress, share))[-len(outs) :]
        for correct in corrections(spec):
            correct(results[-1], noisy)

        for result, out in zip(results, outs, strict=True):
            if patterns is not None:
                result += crop(patterns, region)
            if blend is not None and result is results[-1]:
                blend(result, block, planes)
            block.restore(result, noisy, out[:, planes], region)
        is_left[list(part.colours), planes] = False
    for out in outs:
        out[is_left] = raw[is_left]
