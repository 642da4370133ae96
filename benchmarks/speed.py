"""The table of times, and how time depends on threads and size."""

import itertools
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import cv2
import numpy as np
from scipy import ndimage
from skimage.restoration import denoise_nl_means

from benchmarks import limits
from benchmarks.images import TIMED, camera_stack, mosaic, volume
from benchmarks.movie_peers import HEADS, METHODS
from benchmarks.peers import bm3d, bm4d
from benchmarks.report import Report, race
from napari_nlmsb import denoise, estimate_noise, spectrum
from napari_nlmsb.filters import _table
from napari_nlmsb.run._denoise import validate
from napari_nlmsb.run._executor import Executor
from napari_nlmsb.run._request import Request
from napari_nlmsb.support._parallel import Runner, usable_cores

Calls = dict[str, Callable[[], object]]
Row = tuple[str, dict[str, float]]  # What is done, and the seconds of each contestant.

_FAST = HEADS[0]
_COLUMNS = (*HEADS, "OpenCV", "Blur", "scikit-image", "bm3d, bm4d")
_FIRST_RESULT = """
import sys, time, numpy, napari_nlmsb
napari_nlmsb.denoise(numpy.load(sys.argv[1]))
print(time.time())
"""


def _ours(image: np.ndarray, **options: object) -> Calls:
    calls = (partial(denoise, image, method, **options) for method in METHODS)
    return dict(zip(HEADS, calls, strict=True))


def _opencv(image: np.ndarray) -> Calls:
    """Denoise plane by plane, in 8 bits."""
    planes = (image - image.min()).clip(0, 255).astype(np.uint8).reshape(-1, *image.shape[-2:])
    return {"OpenCV": lambda: [cv2.fastNlMeansDenoising(plane, h=10) for plane in planes]}


def _other_peers(image: np.ndarray, sigma: float) -> Calls:
    values = image.astype(np.float32)
    patches, matcher = {}, bm3d.bm3d
    if image.ndim == 3:  # The defaults of scikit-image would take minutes.
        patches, matcher = {"patch_size": 5, "patch_distance": 5}, bm4d.bm4d
    return {
        "Blur": partial(ndimage.gaussian_filter, values, 1.5),
        "scikit-image": partial(denoise_nl_means, values, h=sigma, sigma=sigma, **patches),
        "bm3d, bm4d": partial(matcher, values, sigma),
    }


def _size(image: np.ndarray) -> str:
    return " x ".join(map(str, image.shape))


def _frames(data: Path) -> Iterator[Row]:
    for kind, (side, rounds) in itertools.product(TIMED, ((512, 5), (1024, 11), (2048, 3))):
        image = mosaic(data, side, kind)
        race(_ours(image), 1)  # Load the kernels.
        others = _other_peers(image, 10) if side == 512 else {}
        calls = _ours(image) | _opencv(image) | others
        yield f"{kind.capitalize()} frame, {_size(image)}", race(calls, rounds)


def _stacks(data: Path) -> Iterator[Row]:
    frames, golgi = camera_stack(data, 64), volume(data, "golgi_3d")
    small = np.concatenate([frames[:, k : k + 64, k : k + 64] for k in range(0, 448, 28)])
    for title, image, options in (
        ("Small frames, one by one", small, {"axes": "TYX"}),
        ("Movie", frames, {"axes": "TYX", "along_time": True}),
        ("Volume", frames[:16], {"axes": "ZYX"}),
    ):
        race(_ours(image[:12], **options), 1)
        yield f"{title}, {_size(image)}", race(_ours(image, **options) | _opencv(image), 3)
    calls = _ours(golgi.noisy, axes="ZYX") | _other_peers(golgi.noisy, golgi.sigma)
    yield f"`golgi_3d`, {_size(golgi.noisy)}", race(calls, 3)


def _scaling(data: Path, report: Report) -> None:
    rows = []
    for kind, (name, rounds) in itertools.product(TIMED, (("nlm-sb", 7), ("sb-wiener", 1))):
        image = mosaic(data, 2896, kind)
        times = race({n: partial(denoise, image, name, threads=n) for n in (1, 2)}, rounds)
        rows.append((f"`{name}`, {kind}, 2896 x 2896: one thread over two", times[1] / times[2]))
    with ThreadPoolExecutor(2) as pool:
        times = race(
            {
                1: lambda: [limits.multiply(k) for k in range(2)],
                2: lambda: list(pool.map(limits.multiply, range(2))),
            },
            21,
        )
    rows.append(
        (
            "Pure arithmetic, which is the machine's own limit: one thread over two",
            times[1] / times[2],
        )
    )
    for kind, (side, rounds) in itertools.product(TIMED, ((1024, 7), (2590, 3))):
        large = round(side * 10**0.5)
        times = race({n: partial(denoise, mosaic(data, n, kind)) for n in (side, large)}, rounds)
        rows.append(
            (
                f"`nlm-sb`, {kind}: {large} x {large} over {side} x {side}",
                times[large] / times[side],
            )
        )
    report.table("scaling", ["Ratio of times", "Measured"], rows)


def _preview(image: np.ndarray, request: Request, view: tuple[slice, ...]) -> None:
    with Runner(usable_cores()) as runner:
        Executor(validate(image, request)[1], image).run(runner, view)


def _until_first_result(cache: str) -> float:
    """Time a new process up to its result for the image.npy in `cache`, where its kernels go."""
    # pip writes bytecode as it installs, whatever the second variable says.
    variables = {"NUMBA_CACHE_DIR": cache, "PYTHONDONTWRITEBYTECODE": ""}
    command = [sys.executable, "-c", _FIRST_RESULT, Path(cache, "image.npy")]
    started = time.time()
    return float(subprocess.check_output(command, env=os.environ | variables)) - started


def _waits(data: Path) -> Iterator[Row]:
    image, view = mosaic(data, 2048), (slice(700, 1212),) * 2
    preview = partial(_preview, image, Request(noise=estimate_noise(image)), view)
    yield "Live preview of 512 x 512", race({_FAST: preview} | _opencv(image[view]), 9)
    yield "Spectrum Viewer, 128 x 128", race({_FAST: partial(spectrum, image[:128, :128])}, 3)
    with tempfile.TemporaryDirectory() as cache:
        np.save(Path(cache, "image.npy"), image[:1024, :1024])
        first, *later = (_until_first_result(cache) for _ in range(6))
    yield "A new process and 1024 x 1024, the first time", {_FAST: first}
    yield "The same, later", {_FAST: float(np.median(later))}


def _times(data: Path, report: Report) -> None:
    def rounded(value: float) -> str:
        return np.format_float_positional(value, 2, fractional=False, trim="-")

    rows = []
    for title, seconds in itertools.chain(_frames(data), _stacks(data), _waits(data)):
        cells = (rounded(seconds[name]) if name in seconds else "" for name in _COLUMNS)
        ratio = f"{seconds['OpenCV'] / seconds[_FAST]:.1f}" if "OpenCV" in seconds else ""
        rows.append((title, *cells, ratio))
    report.table("times", ["Seconds", *_COLUMNS, f"OpenCV over {_FAST}"], rows)


def _cancelling(data: Path, report: Report) -> None:
    """Time the longest stretch without a chance to cancel. One thread shows every one."""
    rows, stack = [], np.stack([mosaic(data, 256)] * 24)
    cases = [(m.name, mosaic(data, 120 if m.limit else 1024), {}) for m in _table.METHODS.values()]
    cases += [
        ("nlm-sb", mosaic(data, 120), {"operator": "global"}),
        ("sb-wiener", stack, {"axes": "ZYX"}),
    ]
    for name, image, settings in cases:
        moments: list[float] = []
        denoise(
            image,
            name,
            threads=1,
            progress=lambda _, m=moments: m.append(time.perf_counter()),
            **settings,
        )
        longest = max(b - a for a, b in itertools.pairwise(moments))
        size = " x ".join(map(str, image.shape))
        rows.append(
            (
                f"`{name}`",
                f"{size}{', global' * ('operator' in settings)}",
                moments[-1] - moments[0],
                longest,
            )
        )
    report.table("cancel", ["Method", "Size", "Seconds in all", "Longest wait for Cancel"], rows)


def run(data: Path, report: Report) -> None:
    """Time everything that a user waits for."""
    _times(data, report)
    _scaling(data, report)
    limits.run(report)
    _cancelling(data, report)
