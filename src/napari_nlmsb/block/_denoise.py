"""Denoising one block of a plane or a volume, or one batch of small planes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_nlmsb.block._filtering import filter_block
from napari_nlmsb.block._model_selection import match_channel_models, select_models
from napari_nlmsb.block._preprocessing import preprocess
from napari_nlmsb.block._spec import FilterSpec, colour_groups, components_of
from napari_nlmsb.noise._model import NoiseModel, findings_of
from napari_nlmsb.noise.artifacts._polyphase import WHOLE_PLANE
from napari_nlmsb.sampling._models import Models
from napari_nlmsb.support._parallel import AddProgress, Runner, scaled_progress
from napari_nlmsb.support._tiling import Piece, whole_region
from napari_nlmsb.support._types import Array


@dataclass(frozen=True)
class BlockArrays:
    """The pixels of a block, and where its result goes.

    `raw` is (S, *joint axes), or (S, planes, *joint axes) for a batch. S holds the
    colours and any alpha. `outs` have the same axes, and the shape of the piece's core.
    """

    raw: Array
    #: Along all axes but the first: `core` is wanted, and `padded` is all that it depends on.
    piece: Piece
    outs: Sequence[Array]  # One for each of the method's last stages, the final result last.

    @classmethod
    def whole(cls, raw: Array, out: Array) -> "BlockArrays":
        """Ask for the final result of all of `raw`."""
        region = whole_region(raw.shape[1:])
        return cls(raw, Piece(region, region), [out])


def denoise_block(
    spec: FilterSpec, models: Models, arrays: BlockArrays, runner: Runner, add_progress: AddProgress
) -> None:
    """Preprocess, filter, correct, refit and restore a block whose noise models are known."""
    raw, piece, outs = arrays.raw, arrays.piece, arrays.outs
    groups = colour_groups(spec, models)
    for unfiltered in set(range(len(raw))).difference(*groups):  # Alpha, and colours with no noise.
        for out in outs:
            out[unfiltered] = raw[unfiltered][piece.core]
    if not groups:
        add_progress(1)

    for colours in groups:
        group_raw, group_models = [raw[k] for k in colours], [models[k] for k in colours]
        components = components_of(spec, group_raw[0], group_models[0])
        progress = scaled_progress(add_progress, 1 / (len(groups) * len(components)))
        if components[0] is WHOLE_PLANE and not any(findings_of(group_models[0]).halvings):
            block = preprocess(spec, group_raw, group_models, runner, crop=piece.padded)
            stages = filter_block(block.filter_input, runner.map, progress)  # Correct, refit too.
            for result, out in zip(stages[-len(outs) :], outs, strict=True):
                block.restore(result, piece.inner, [out[k] for k in colours], runner.map)
            continue

        # A mosaic, or an enlarged image: the same steps for each polyphase component, at its own
        # size. These are interleaved at full size, and only then is the core cut out.
        interleaved = np.empty((len(outs), len(colours), *raw.shape[1:]), outs[0].dtype)
        for component in components:
            block = preprocess(spec, list(map(component.take, group_raw)), group_models, runner)
            stages = filter_block(block.filter_input, runner.map, progress)
            for result, planes in zip(stages[-len(outs) :], interleaved, strict=True):
                block.restore_component(result, component, planes)
        for out, planes in zip(outs, interleaved, strict=True):
            out[colours] = planes[:, *piece.core]


def denoise_planes(
    spec: FilterSpec,
    channel_models: Models,
    arrays: BlockArrays,
    runner: Runner,
    add_progress: AddProgress,
) -> None:
    """Select the noise models of a block, or of each plane of a batch, and denoise it with them."""
    raw, piece, outs = arrays.raw, arrays.piece, arrays.outs
    if raw.ndim == 1 + len(spec.geometry.axes):
        models = select_models(spec, channel_models, raw, runner)
        denoise_block(spec, models, arrays, runner, add_progress)
        return

    # In a batch, the planes that share the channel's models are filtered in one call.
    in_plane, count = Piece(piece.core[1:], piece.padded[1:]), raw.shape[1]
    is_batched = np.zeros(count, bool)
    if spec.geometry.axes == "YX" and not any(map(_is_polyphase, channel_models)):
        is_batched = match_channel_models(channel_models, raw)
    if is_batched.any():
        batch = raw[:, is_batched]
        results = np.empty((len(outs), *batch.shape[:2], *outs[0].shape[2:]), outs[0].dtype)
        batch_arrays = BlockArrays(batch, in_plane.stacked(batch.shape[1]), list(results))
        progress = scaled_progress(add_progress, is_batched.mean())
        denoise_block(spec, channel_models, batch_arrays, runner, progress)
        for out, result in zip(outs, results, strict=True):
            out[:, is_batched] = result
    for k in np.flatnonzero(~is_batched):
        models = select_models(spec, channel_models, raw[:, k], runner)
        plane_arrays = BlockArrays(raw[:, k], in_plane, [out[:, k] for out in outs])
        denoise_block(spec, models, plane_arrays, runner, scaled_progress(add_progress, 1 / count))


def _is_polyphase(model: NoiseModel) -> bool:
    artifacts = findings_of(model)
    return artifacts.repeats != (1, 1) or artifacts.is_mosaic
