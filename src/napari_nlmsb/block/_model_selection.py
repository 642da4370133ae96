"""Which noise models a block is filtered with.

Only a sample of a stack is measured before the run. If the channel's models have a noise signature,
each block is compared with it as it is read. A block that differs gets the models of another
group of planes, or, if none fits, models that are measured and calibrated on the block itself.
"""

import numpy as np

from napari_nlmsb.block._spec import FilterSpec
from napari_nlmsb.block._sure import calibrate_group
from napari_nlmsb.noise._model import findings_of, is_noiseless
from napari_nlmsb.noise.estimation._signature import noise_signatures, signature_distance
from napari_nlmsb.sampling._crops import Sampler
from napari_nlmsb.sampling._models import (
    Models,
    PlaneGroup,
    distance_from,
    measure_sample,
)
from napari_nlmsb.support._axes import Layout
from napari_nlmsb.support._parallel import Runner
from napari_nlmsb.support._types import Array


def match_channel_models(channel_models: Models, batch: Array) -> Array:
    """Mark the planes of (S, planes, Y, X) that are sure to get the channel's own models.

    It is a quick form of `select_models` for many small planes at once.
    """
    is_match = np.ones(batch.shape[1], bool)
    for model, planes in zip(channel_models, batch, strict=False):  # Alpha has no model.
        groups = findings_of(model)
        if groups.planes_differ:
            return np.zeros_like(is_match)
        if groups.signature:
            signatures = noise_signatures(planes[:, None], model)
            is_match &= signature_distance(signatures, groups.signature) <= 1
    return is_match


def _stored_groups(channel_models: Models) -> list[Models]:
    """List the models of each group of like planes, with the channel's own first."""
    others = [findings_of(model).others for model in channel_models]
    groups = [channel_models]
    for k in range(max(map(len, others))):
        pairs = zip(channel_models, others, strict=True)  # A noiseless colour stores no others.
        groups.append(tuple(stored[k] if k < len(stored) else model for model, stored in pairs))
    return groups


def select_models(spec: FilterSpec, channel_models: Models, raw: Array, runner: Runner) -> Models:
    """Give the calibrated models for a block of shape (S, *joint axes)."""
    if not any(findings_of(model).signature for model in channel_models):
        return channel_models
    colours = raw[: spec.geometry.colours]
    # The block is one unit. `along_time` keeps it so if T is among its joint axes.
    sampler = Sampler(colours, Layout("S" + spec.geometry.axes, colours.shape, along_time=True), 0)
    sample, is_whole_unit = sampler.read(), colours[0].size == spec.geometry.pixels
    groups = _stored_groups(channel_models)
    distances = [distance_from(models, sample.crops, is_whole_unit) for models in groups]
    models = groups[int(np.argmin(distances))]
    if min(distances) > 1:
        measured = measure_sample(sampler, sample, runner)
        pairs = zip(measured, models, strict=True)  # A blank block shows no noise of its own.
        models = tuple(nearest if is_noiseless(new) else new for new, nearest in pairs)
    elif not any(findings_of(model).planes_differ for model in channel_models):
        return models
    # New models need weights, and stored ones may lack this method's. Any that have them are kept.
    return calibrate_group(spec, sampler, PlaneGroup(models, sample), runner)
