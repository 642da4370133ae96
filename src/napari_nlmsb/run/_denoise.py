"""A whole run, from an array to its result. Start reading here."""

import math
from typing import Any

import numpy as np

from napari_nlmsb.run._executor import Executor
from napari_nlmsb.run._memory_check import check_run_memory
from napari_nlmsb.run._plan import Plan
from napari_nlmsb.run._preparation import (
    calibrate,
    measure_noise,
    prepare,
    sample_channels,
    validate,
)
from napari_nlmsb.run._request import Request
from napari_nlmsb.support._arrays import result_dtype
from napari_nlmsb.support._parallel import Progress, Runner
from napari_nlmsb.support._types import Array

_WARM_UP_SIDE = 64  # Derived: the smallest square that is calibrated, so those kernels run too.
_warm_methods: set[str] = set()


def denoise_array(
    image: Any, request: Request, threads: int, progress: Progress | None = None, stages: int = 1
) -> tuple[Plan, list[Array]]:
    """Denoise an array into memory. Give the plan, and the results of the last `stages` stages.

    A preview, a file and a lazy result take the same steps. They do steps 2 to 4 through
    `prepare`, and then call another method of the same `Executor`.
    """
    # 1. Validate: name the axes, fill in the defaults, and refuse what will not fit in memory.
    image, plan = validate(image, request)
    result_bytes = stages * math.prod(image.shape) * result_dtype(image.dtype).itemsize
    check_run_memory(plan, result_bytes, threads)

    with Runner(threads, progress) as runner:
        # 2. Sample: crops from all over each channel, about a third of a megapixel of them.
        samplers = sample_channels(image, plan)
        # 3. Measure the noise: its variance against intensity, its spectrum, its artifacts.
        measurements = measure_noise(plan, samplers, runner)
        # 4. Calibrate: survey the specimen in the crops, and fit the band correction by SURE.
        plan = calibrate(plan, measurements, runner)

        # For each block, `denoise_block` in planes/_planes.py then does these steps:
        # 5. Preprocess: normalise, inpaint bad pixels, reduce an enlarged image to its recorded
        #    size, set stripes and regular patterns aside, map the variance.
        # 6. Filter: run the method on each level of a pyramid, in variance-stabilised tiles.
        # 7. Correct: reweight the result's frequency bands as step 4 has found, and give back the
        #    patterns that it has lost. A soft image is filtered and reweighted at half size, and
        #    then filtered at full size in its sharp places.
        # 8. Refit: give faint spots and cells back the light that filtering has spread.
        # 9. Restore: return to the user's size and units, with bad pixels as they were.
        # Only nlm-sb and sb-wiener have steps 4, 7 and 8: see `FilterSpec` for when they do.
        # With `along_time`, frames are then blended with a low-rank model: see movie/_window.py.
        results = Executor(plan, image).run(runner, stages)
    return plan.with_run_notes(runner.notes), results


def denoise_lazily(
    image: Any, request: Request, threads: int, progress: Progress | None = None
) -> tuple[Plan, Any]:
    """Do steps 1 to 4 now, and give the plan and a dask array whose tasks do the others."""
    image, plan = validate(image, request)
    check_run_memory(plan, 0, threads)
    with Runner(1, progress) as runner:
        plan = prepare(image, plan, runner)
    return plan, Executor(plan, image).lazy(threads)


def warm_up(method: str, progress: Progress | None = None) -> None:
    """Compile or load the kernels that a method uses on a plane, by running it on a small one."""
    if method not in _warm_methods:
        image = np.random.default_rng(0).poisson(np.arange(_WARM_UP_SIDE), (_WARM_UP_SIDE,) * 2)
        image[20:23, 20:23] += 100  # An object, for the refit.
        denoise_array(image, Request(method), 1, progress)
        _warm_methods.add(method)
