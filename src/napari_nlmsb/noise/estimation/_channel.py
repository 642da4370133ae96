"""Measuring the noise of one channel, and finding out whether its planes share it.

Usually one model, estimated from crops of several planes, serves the whole channel. But planes can
differ, as after bleach correction or in a folder of unrelated frames. So each sampled plane's noise
signature is compared with the model's, and if any differs, the planes are sorted into groups that
each get a model.

Only a sample of a stack is measured before the run. If the channel's models have a signature, each
block is compared with it as it is read. A block that differs gets the models of another group, or,
if none fits, models that are measured on the block itself.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np

from napari_nlmsb.noise._model import Models, NoiseModel, findings_of, is_noiseless, with_findings
from napari_nlmsb.noise.artifacts._polyphase import is_grey
from napari_nlmsb.noise.estimation._crops import Sample, Sampler, evenly_spaced
from napari_nlmsb.noise.estimation._estimate import estimate_from_planes
from napari_nlmsb.noise.estimation._signature import (
    RUN_PLANES,
    may_share_noise,
    noise_signature,
    noise_signatures,
    shared_noise_lags,
    signature_distance,
    spaced_strips,
)
from napari_nlmsb.support._axes import Layout
from napari_nlmsb.support._parallel import Runner
from napari_nlmsb.support._types import Array

#: Limit: a sample in which no noise is found is taken again with so many times the pixels, since
#: the image may be mostly blank.
_DENSITIES = (1, 4, 16)
_SCREENED_PAIRS = 3  # Limit: the pairs of crops that are screened for shared noise.
_NEARLY_ALL = 0.9  # Limit: a sample that covers this fraction of a channel is not enlarged.


def measure_crops(crops: Sequence[Array], are_paired: bool, runner: Runner) -> Models:
    """Estimate each colour's model from crops of shape (colours, Y, X).

    If the colours are copies of one grey image, the models record that.
    """
    runner.check_for_cancel()
    is_colour = len(crops[0]) > 1

    def measure(colour: int, may_be_enlarged: bool = True) -> NoiseModel:
        planes = [crop[colour] for crop in crops]
        return estimate_from_planes(planes, are_paired, runner.map, is_colour, may_be_enlarged)

    models = tuple(runner.map(measure, range(len(crops[0]))))
    if any(findings_of(model).is_doubtful for model in models):
        # The colours show one specimen. If it fills one, it may pass for noise in a halved other.
        halved = [any(findings_of(model).halvings) for model in models]
        models = tuple(measure(k, False) if halved[k] else m for k, m in enumerate(models))
    if is_colour and is_grey(crops):
        return tuple(with_findings(model, is_grey=True) for model in models)
    return models


def _depth_lags(sampler: Sampler, sample: Sample) -> list[tuple[float, ...]]:
    """Give each colour's correlation of the noise between planes. Empty if no colour has any."""
    if not sample.are_paired or sample.crops[0].shape[1] == 1:
        return []
    if all(map(np.array_equal, sample.crops[::2], sample.crops[1::2])):  # The planes are copies.
        return []
    firsts = evenly_spaced(min(_SCREENED_PAIRS, len(sample.crops) // 2), len(sample.crops) // 2)
    pairs = [np.stack(sample.crops[2 * k : 2 * k + 2], axis=1) for k in firsts]
    if not any(map(may_share_noise, zip(*pairs, strict=True))):
        return []
    lags = list(map(shared_noise_lags, zip(*sampler.runs(sample, RUN_PLANES), strict=True)))
    return lags if any(lags) else []


def measure_sample(sampler: Sampler, sample: Sample, runner: Runner) -> Models:
    """Estimate each colour's model from a sample.

    Noise that neighbouring planes share would cancel in their differences, so it is measured in the
    planes themselves. If it does not look like noise there, it was the texture of a specimen that
    changes from plane to plane.
    """
    if lags := _depth_lags(sampler, sample):
        models = measure_crops(sample.crops, False, runner)
        if not any(findings_of(model).is_doubtful for model in models):
            return tuple(
                with_findings(m, depth_lags=own) for m, own in zip(models, lags, strict=True)
            )
    return measure_crops(sample.crops, sample.are_paired, runner)


def _with_signatures(models: Models, crops: Sequence[Array]) -> Models:
    """Store in each model the noise signature of its crops, for other planes to be held against."""
    signed = []
    for colour, model in enumerate(models):
        signature, _ = noise_signature([crop[colour] for crop in crops], model)
        signed.append(with_findings(model, signature=tuple(signature.tolist())))
    return tuple(signed)


def distance_from(models: Models, crops: Sequence[Array], span_planes: bool = True) -> float:
    """Give how far the noise of crops is from the models' signatures, in the worst colour.

    Below 1 they are alike, and a model with no signature gives 0. `span_planes` is False for crops
    from only a part of a unit. Their noise level then says nothing against a model with a variance
    map, so for such a model only the spatial correlation is compared.
    """
    distances = [0.0]
    for colour, model in enumerate(models):
        if reference := findings_of(model).signature:
            seen = noise_signature([crop[colour] for crop in crops], model)
            compares_level = span_planes or not findings_of(model).field
            distances.append(signature_distance(seen, reference, compares_level))
    return max(distances)


def _units_differ(sample: Sample, signed_models: Models, runner: Runner) -> bool:
    """Tell whether the noise of any sampled unit differs from the models of the whole sample."""
    units, references = sorted(set(sample.units)), [signed_models]
    if any(found.curve or found.field for found in map(findings_of, signed_models)):
        # Such a model can bend to fit unlike units, so all must also match the middle unit's model.
        crops = sample.crops_of(units[len(units) // 2])
        references.append(_with_signatures(measure_crops(crops, False, runner), crops))
    return any(
        distance_from(models, sample.crops_of(unit)) > 1 for unit in units for models in references
    )


def _group_units(sampler: Sampler, units: Sequence[int], runner: Runner) -> Models | None:
    """Sort units into groups of like noise. Give the largest one's models, which hold the others.

    The clustering is greedy: the middle one of the units that are left is measured, and takes all
    that match it. Blank units are in no group. None if all are blank.
    """

    def measure(sample: Sample) -> Models:
        return _with_signatures(measure_sample(sampler, sample, runner), sample.crops)

    waiting = {unit: sampler.read([unit]) for unit in units}
    sized_groups: list[tuple[int, Models]] = []
    while waiting:
        seed = list(waiting)[len(waiting) // 2]
        group = measure(waiting.pop(seed))
        if all(model.measured is None for model in group):
            continue
        alike = [unit for unit in waiting if distance_from(group, waiting[unit].crops) < 1]
        if alike:
            waiting = {unit: sample for unit, sample in waiting.items() if unit not in alike}
            group = measure(sampler.read(sorted([seed, *alike])))
        sized_groups.append((1 + len(alike), group))
    if not sized_groups:
        return None
    sized_groups.sort(key=lambda entry: -entry[0])

    # The largest group's models stand for the channel, so they carry the notes of all groups.
    # A unit that is like no other is not stored, but measured again when it is denoised.
    main_models, differ = [], len(sized_groups) > 1
    for colour, model in enumerate(sized_groups[0][1]):
        notes = (note for _, group in sized_groups for note in group[colour].notes)
        others = tuple(group[colour] for size, group in sized_groups[1:] if size > 1)
        noted = replace(model, notes=tuple(dict.fromkeys(notes)))
        main_models.append(with_findings(noted, planes_differ=differ, others=others))
    return tuple(main_models)


def measure_channel(sampler: Sampler, runner: Runner) -> Models:
    """Measure a channel's noise, in a sample that is dense enough to show some.

    The models get a signature if the units differ, or if some were not sampled. `models_by_plane`
    then compares each block with it.
    """
    for density in _DENSITIES:
        sample = sampler.read(density=density)
        models = measure_sample(sampler, sample, runner)
        if not any(map(is_noiseless, models)) or sampler.coverage(sample) > _NEARLY_ALL:
            break
    if sampler.unit_count > 1:
        signed, units = _with_signatures(models, sample.crops), sorted(set(sample.units))
        if _units_differ(sample, signed, runner):
            models = _group_units(sampler, units, runner) or models
        elif len(units) < sampler.unit_count:  # Those that were not sampled may yet differ.
            models = signed
    return models


def _block_models(
    channel_models: Models, raw: Array, axes: str, is_whole_unit: bool, runner: Runner
) -> Models:
    """Give the models of the group that a block (colours, *axes) is like, or else its own."""
    # The block is one unit. `along_time` keeps it so if T is among its axes.
    sampler = Sampler(raw, Layout("S" + axes, raw.shape, along_time=True), 0)
    sample, others = sampler.read(), [findings_of(model).others for model in channel_models]
    groups = [channel_models]
    for k in range(max(map(len, others))):
        pairs = zip(channel_models, others, strict=True)  # A noiseless colour stores no others.
        groups.append(tuple(stored[k] if k < len(stored) else model for model, stored in pairs))
    distances = [distance_from(models, sample.crops, is_whole_unit) for models in groups]
    nearest = groups[int(np.argmin(distances))]
    if min(distances) <= 1:
        return nearest
    measured = zip(measure_sample(sampler, sample, runner), nearest, strict=True)
    return tuple(old if is_noiseless(new) else new for new, old in measured)  # It may be blank.


def models_by_plane(
    channel_models: Models, raw: Array, axes: str, is_whole_unit: bool, runner: Runner
) -> Iterator[tuple[Any, Models]]:
    """Give the models for a block (colours, *axes), or for a batch (colours, planes, *axes).

    Each comes with the index, along the second axis, of the planes that they are for. Consecutive
    planes that have the channel's own models stay together, as that spreads Python's overhead.
    """
    findings = list(map(findings_of, channel_models))
    has_signature = any(found.signature for found in findings)

    def models_at(index: Any) -> tuple[Any, Models]:
        if not has_signature:
            return index, channel_models
        return index, _block_models(channel_models, raw[:, index], axes, is_whole_unit, runner)

    if raw.ndim == 1 + len(axes):
        yield models_at(slice(None))
        return
    # Repeated pixels may have another phase in each plane.
    may_batch = axes == "YX" and all(f.repeats == (1, 1) and not f.planes_differ for f in findings)
    is_match = np.full(raw.shape[1], may_batch)
    for model, found, planes in zip(channel_models, findings, raw, strict=True):
        if may_batch and found.signature:
            signatures = noise_signatures(spaced_strips(planes), model)
            is_match &= signature_distance(signatures, found.signature) <= 1
    for matches, run in groupby(range(len(is_match)), is_match.__getitem__):
        indices = list(run)
        if matches:
            yield slice(indices[0], indices[-1] + 1), channel_models
        else:
            yield from map(models_at, indices)
