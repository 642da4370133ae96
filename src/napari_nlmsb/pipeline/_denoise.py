"""`denoise`, the way in."""

import math
from typing import Any, Unpack

import numpy as np

from napari_nlmsb._checks import check_number, result_dtype
from napari_nlmsb._types import Array
from napari_nlmsb.methods._settings import Settings
from napari_nlmsb.methods._table import DEFAULT_METHOD, DEFAULT_STRENGTH
from napari_nlmsb.pipeline._execute import execute
from napari_nlmsb.pipeline._inputs import Noise, is_multiscale
from napari_nlmsb.pipeline._lazy import is_lazy, lazy_result
from napari_nlmsb.pipeline._measuring import complete_plan, warn_of_doubts
from napari_nlmsb.pipeline._plan import Plan, Request, outline_plan
from napari_nlmsb.pipeline._threads import Progress, Runner, usable_cores

_WARM_UP_SIDE = 64  # Large enough to be checked.
_warm: set[str] = set()


def denoise(
    image: Any,
    method: str = DEFAULT_METHOD,
    *,
    axes: str | None = None,
    noise: Noise = None,
    strength: float = DEFAULT_STRENGTH,
    progress: Progress | None = None,
    **settings: Unpack[Settings],
) -> Any:
    """Denoise a signal, an image or a stack.

    Parameters
    ----------
    image : array
        Numbers of any real type. It is never written to.
    method : str
        ``"nlm-sb"`` is fast and ``"sb-wiener"`` is the cleanest. The paper's others are
        ``"nlm"``, ``"nlm-eig"``, ``"nlm-sb2"``, ``"meyer"`` and ``"sb-meyer"``.
    axes : str, optional
        One letter for each axis, as tifffile writes them: T, Z, C, Y, X, and S for RGB(A).
        Any other letter means separate planes. Z is denoised in 3-D. T goes frame by frame,
        unless ``along_time=True`` lets each frame draw on the others. By default an xarray's
        names are read; otherwise the last two axes are Y and X, and the others are separate
        planes of one channel.
    noise : float, NoiseModel, or a sequence with one for each channel, optional
        A number is a Gaussian sigma in the image's units. What you give is obeyed. By
        default the noise is measured, stripes are taken out, and the result of ``nlm-sb``
        and ``sb-wiener`` is checked against the image and corrected.
    strength : float
        A factor on the noise level that is filtered for. Raising it smooths more, and 0
        changes nothing.
    progress : callable, optional
        Called in the calling thread with the share that is done, from 0 to 1. An exception
        that it raises stops the run.
    **settings
        The method's own, which the manual lists; a wrong one is an error that names the
        right ones. ``keep_flux=True`` gives faint objects their light, for measuring.
        ``threads`` limits the cores that are used, and never changes a result.

    Returns
    -------
    array
        The input's shape and units, neither rescaled nor clipped. It is float32, or float64
        for float64 and for integers of 32 bits or more. NaN, infinite, hot and padding
        pixels stay as they were. A dask, zarr or multiscale input gives a dask array: only
        the noise is estimated at once, and `progress` covers only that.

    Warns
    -----
    NoiseWarning
        Once for each doubt about the axes or the estimate: clipped pixels, for one, or a
        channel that is left unchanged because no noise could be measured in it.

    Examples
    --------
    >>> from napari_nlmsb import add_noise, psnr
    >>> clean = np.kron(np.eye(4), np.full((32, 32), 100.0))
    >>> noisy = add_noise(clean, sigma=10, seed=0)
    >>> psnr(clean, denoise(noisy)) > psnr(clean, noisy) + 10
    True
    """
    rest: dict[str, Any] = dict(settings)
    threads = check_threads(rest.pop("threads", None))
    if progress is not None and not callable(progress):
        raise TypeError(f"progress must be a function of the share that is done, got {progress!r}.")
    request = Request(method, axes, noise, strength, rest)
    data, plan = outline_plan(image, request)
    if is_lazy(data) or is_multiscale(image):
        threads = threads if settings.get("threads") else 1
        plan.check_memory(0, threads)
        with Runner(1, progress) as runner:
            plan = complete_plan(data, plan, runner)
        result = lazy_result(plan, data, threads)
    else:
        plan, (result,) = run_request(image, request, threads, progress)
    warn_of_doubts(plan, noise is None)
    return result


def check_threads(threads: Any) -> int:
    """Give the number of threads to use: by default, one for each core."""
    return (
        usable_cores() if threads is None else int(check_number("threads", threads, 1, whole=True))
    )


def warm_up(method: str, progress: Progress | None = None) -> None:
    """Compile or load the kernels that a method uses, by running it on a small image."""
    if method not in _warm:
        image = np.random.default_rng(0).poisson(np.arange(_WARM_UP_SIDE), (_WARM_UP_SIDE,) * 2)
        run_request(image, Request(method), 1, progress)
        _warm.add(method)


def run_request(
    image: Any, request: Request, threads: int, progress: Progress | None = None, stages: int = 1
) -> tuple[Plan, list[Array]]:
    """Check, estimate and denoise, giving the plan and the last stages' results."""
    image, plan = outline_plan(image, request)
    plan.check_memory(stages * math.prod(image.shape) * result_dtype(image.dtype).itemsize, threads)
    with Runner(threads, progress) as runner:
        plan = complete_plan(image, plan, runner)
        return plan, execute(plan, image, runner, stages)
