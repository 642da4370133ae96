"""The steps before any block is filtered: validate, sample, measure the noise, and calibrate."""

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from napari_nlmsb.block._sure import calibrate_group
from napari_nlmsb.filters._resolve import check_settings, check_size, find_method
from napari_nlmsb.filters._table import COMMON_DEFAULTS
from napari_nlmsb.noise._model import NoiseModel, findings_of
from napari_nlmsb.noise._notes import UNNAMED_COLOUR, NoiseWarning
from napari_nlmsb.run._plan import Plan, unit_geometry
from napari_nlmsb.run._request import MAX_STRENGTH, Request, given_models, read_layout
from napari_nlmsb.sampling._crops import Sampler
from napari_nlmsb.sampling._models import PlaneGroup, measure_channel
from napari_nlmsb.support._checks import check_number
from napari_nlmsb.support._parallel import Runner
from napari_nlmsb.support._types import Region


@dataclass(frozen=True)
class ChannelMeasurement:
    """The noise of one channel, before any method is calibrated to it."""

    sampler: Sampler
    group: PlaneGroup


def validate(image: Any, request: Request) -> tuple[Any, Plan]:
    """Check a request against an image, without reading a pixel, and fill in the defaults.

    Give the image as an array that can be sliced, and a plan that has only the models that the
    user gave.
    """
    method = find_method(request.method)
    chosen = check_settings(method, request.settings or {})
    strength = check_number("strength", request.strength, 0, MAX_STRENGTH)
    along_time = chosen.get("along_time", COMMON_DEFAULTS["along_time"])
    image, layout = read_layout(image, request.axes, bool(along_time))
    if layout.along_time and "T" not in layout.axes:
        raise ValueError(
            f"along_time needs a T axis, but the axes are {layout.axes!r}. Name it in axes."
        )
    if chosen.get("keep_flux") and "Y" not in layout.axes:
        raise ValueError(
            f"keep_flux needs Y and X axes, but the axes are {layout.axes!r}. Drop it."
        )
    check_size(method, unit_geometry(layout, chosen.get("voxel_size")))
    models = () if request.noise is None else given_models(request.noise, layout)
    may_be_rgb = layout.axes.endswith("QYX") and layout.shape[-1] in (3, 4)
    notes = (UNNAMED_COLOUR.format(layout.shape[-1]),) if may_be_rgb else ()
    plan = Plan(layout, method, {}, strength, chosen=chosen, axes_notes=notes)
    return image, plan.with_models(models)


def sample_channels(image: Any, plan: Plan) -> list[Sampler]:
    """Give a sampler for each channel. A movie is sampled, and measured, as separate frames."""
    layout = plan.per_frame.layout
    return [Sampler(image, layout, channel) for channel in range(layout.size("C"))]


def measure_noise(
    plan: Plan, samplers: Iterable[Sampler], runner: Runner
) -> Iterator[ChannelMeasurement]:
    """Measure each channel's noise, unless the user has given it.

    It is a generator, so that only one channel's crops are in memory at a time.
    """
    colours = plan.layout.colours
    for channel, sampler in enumerate(samplers):
        if given := plan.models[channel * colours : (channel + 1) * colours]:
            yield ChannelMeasurement(sampler, PlaneGroup(given, sample=None))
        else:
            yield ChannelMeasurement(sampler, measure_channel(sampler, runner))


def calibrate(plan: Plan, channels: Iterable[ChannelMeasurement], runner: Runner) -> Plan:
    """Fit the method's band correction to each channel by SURE, and give the finished plan."""
    specs = [plan.spec.per_frame]
    if plan.spec.is_movie:  # What its frames share is filtered at full size, even if they are soft.
        specs.append(specs[0].at_full_size)
    models: list[NoiseModel] = []
    for channel in channels:
        group = channel.group
        # Where planes differ, `select_models` finds each block's models, and calibrates them there.
        if not any(findings_of(model).planes_differ for model in group.models):
            for spec in specs:
                group = replace(group, models=calibrate_group(spec, channel.sampler, group, runner))
        models += group.models
    return plan.with_models(models)


def prepare(image: Any, plan: Plan, runner: Runner) -> Plan:
    """Sample, measure the noise and calibrate: make a validated plan ready for an `Executor`."""
    return calibrate(plan, measure_noise(plan, sample_channels(image, plan), runner), runner)


def may_halve(image: Any, request: Request) -> bool:
    """Tell whether a request lets an image be filtered at half size, if it proves to be soft."""
    return find_method(request.method).is_calibrated and validate(image, request)[1].spec.may_halve


def validate_for_noise(image: Any, request: Request) -> tuple[Any, Plan]:
    """Give a plan that finds the same noise models as a request's, for an image of any size.

    Some methods refuse large images. Only the calibration depends on the method, so plain NLM
    stands in for those that are not calibrated. Only the settings that all methods share are kept,
    and the size that is filtered at.
    """
    settings = {k: v for k, v in (request.settings or {}).items() if k in COMMON_DEFAULTS}
    method = request.method if find_method(request.method).is_calibrated else "nlm"
    if method != "nlm":
        settings["full_size"] = not may_halve(image, request)
    return validate(image, replace(request, method=method, settings=settings))


def request_for_region(image: Any, request: Request, region: Region) -> Request:
    """Measure and calibrate a whole image, and give a request that uses its models for a crop."""
    image, plan = validate_for_noise(image, request)
    with Runner(1) as runner:
        models, layout = prepare(image, plan, runner).models, plan.layout
    channels = region[layout.axes.index("C")] if "C" in layout.axes else slice(0, 1)
    in_region = models[channels.start * layout.colours : channels.stop * layout.colours]
    return replace(request, axes=layout.axes, noise=in_region)


def warn_of_doubts(plan: Plan, is_estimated: bool) -> None:
    """Pass a plan's doubts on to the caller of a public function, as `NoiseWarning`s.

    Doubts about the noise models are included only if the noise `is_estimated`, and not given.
    """
    for note in plan.notes(with_models=is_estimated):
        warnings.warn(note, NoiseWarning, stacklevel=3)
