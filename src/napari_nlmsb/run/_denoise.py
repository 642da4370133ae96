"""A whole run, from an array to its result. Start here, and go on to `block/_denoise.py`."""

import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from napari_nlmsb.block._spec import FilterSpec
from napari_nlmsb.filters._resolve import check_settings, check_size
from napari_nlmsb.filters._table import COMMON_DEFAULTS, find_method
from napari_nlmsb.noise._describe import UNNAMED_COLOUR, NoiseWarning
from napari_nlmsb.noise.estimation._channel import measure_channel
from napari_nlmsb.noise.estimation._crops import Sampler
from napari_nlmsb.run._executor import Executor
from napari_nlmsb.run._lazy import lazy_result
from napari_nlmsb.run._plan import Plan, unit_geometry
from napari_nlmsb.run._request import MAX_STRENGTH, Request, given_models, read_layout
from napari_nlmsb.support._arrays import result_dtype
from napari_nlmsb.support._checks import check_number
from napari_nlmsb.support._parallel import Progress, Runner
from napari_nlmsb.support._types import Array, Region

_WARM_UP_SIDE = 64  # Limit: a square that has room for all steps, so that all their kernels run.
_warm_methods: set[str] = set()


def denoise_array(
    image: Any, request: Request, threads: int, progress: Progress | None = None, stages: int = 1
) -> tuple[Plan, list[Array]]:
    """Denoise an array into memory. Give the plan, and the results of the last `stages` stages.

    A preview, a file and a lazy result take the same three steps.
    """
    image, plan = validate(image, request)
    plan.check_memory(stages * math.prod(image.shape) * result_dtype(image.dtype).itemsize, threads)
    with Runner(threads, progress) as runner:
        plan = measure_noise(image, plan, runner)
        results = Executor(plan, image).run(runner, stages=stages)
    return plan.with_run_notes(runner.notes), results


def denoise_lazily(
    image: Any, request: Request, threads: int, progress: Progress | None = None
) -> tuple[Plan, Any]:
    """Measure the noise now, and give the plan and a dask array whose tasks do the blocks."""
    image, plan = validate(image, request)
    plan.check_memory(0, threads)
    with Runner(1, progress) as runner:
        plan = measure_noise(image, plan, runner)
    return plan, lazy_result(plan, image, threads)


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
    unit = unit_geometry(layout, chosen.get("voxel_size"))
    check_size(method, unit)
    models = () if request.noise is None else given_models(request.noise, layout)
    may_be_rgb = layout.axes.endswith("QYX") and layout.shape[-1] in (3, 4)
    notes = (UNNAMED_COLOUR.format(layout.shape[-1]),) if may_be_rgb else ()
    spec = FilterSpec.with_defaults(method, chosen, strength, unit, models)
    return image, Plan(layout, spec, models, chosen, notes)


def measure_noise(image: Any, plan: Plan, runner: Runner) -> Plan:
    """Give a plan a noise model for each channel and colour, unless the user has given them.

    A movie is sampled, and measured, as separate frames.
    """
    if plan.models:
        return plan
    layout = plan.per_frame.layout
    by_channel = runner.map(
        lambda k: measure_channel(Sampler(image, layout, k), runner), range(layout.size("C"))
    )
    return plan.with_models([model for models in by_channel for model in models])


def validate_for_noise(image: Any, request: Request) -> tuple[Any, Plan]:
    """Give a plan that finds the same noise models as a request's, for an image of any size.

    Some methods refuse large images, so plain NLM stands in for those that are only for comparison.
    Only the settings that all methods share are kept.
    """
    settings = {k: v for k, v in (request.settings or {}).items() if k in COMMON_DEFAULTS}
    method = request.method if find_method(request.method).is_refined else "nlm"
    return validate(image, replace(request, method=method, settings=settings))


def request_for_region(image: Any, request: Request, region: Region) -> Request:
    """Measure a whole image, and give a request that uses its models for a crop."""
    image, plan = validate_for_noise(image, request)
    with Runner(1) as runner:
        models, layout = measure_noise(image, plan, runner).models, plan.layout
    channels = region[layout.axes.index("C")] if "C" in layout.axes else slice(0, 1)
    in_region = models[channels.start * layout.colours : channels.stop * layout.colours]
    return replace(request, axes=layout.axes, noise=in_region)


def warn_of_doubts(plan: Plan, is_estimated: bool) -> None:
    """Pass a plan's doubts on to the caller of a public function, as `NoiseWarning`s.

    Doubts about the noise models are included only if the noise `is_estimated`, and not given.
    """
    for note in plan.notes(with_models=is_estimated):
        warnings.warn(note, NoiseWarning, stacklevel=3)


def warm_up(method: str, progress: Progress | None = None) -> None:
    """Compile or load the kernels that a method uses on a plane, by running it on a small one."""
    if method not in _warm_methods:
        image = np.random.default_rng(0).poisson(np.arange(_WARM_UP_SIDE), (_WARM_UP_SIDE,) * 2)
        image[20:23, 20:23] += 100  # An object, for the refit.
        denoise_array(image, Request(method), 1, progress)
        _warm_methods.add(method)
