"""Time, as ratios to peers in the same run."""

import itertools
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import cv2
import numpy as np

from benchmarks import limits
from benchmarks.images import TIMED, mosaic
from benchmarks.report import Report, race, timed
from napari_nlmsb import denoise, estimate_noise, spectrum
from napari_nlmsb.methods._table import METHODS
from napari_nlmsb.pipeline._preparation import validate
from napari_nlmsb.pipeline.execution._executor import Executor
from napari_nlmsb.pipeline.planning._request import Request
from napari_nlmsb.support._parallel import Runner, usable_cores

_FIRST_RESULT = """
import sys, time, numpy, {package}
{package}.denoise(numpy.load(sys.argv[1]))
print(time.time())
"""


def _against_peers(data: Path, report: Report) -> None:
    rows = []
    for kind, (side, rounds) in itertools.product(TIMED, ((512, 15), (1024, 11), (2048, 3))):
        image = mosaic(data, side, kind)
        calls = {name: partial(denoise, image, name) for name in ("nlm-sb", "sb-wiener")}
        race(calls, 1)
        times = race(calls | {"OpenCV": partial(cv2.fastNlMeansDenoising, image, h=10)}, rounds)
        cells = [f"{times['OpenCV'] / times[name]:.2f} ({times[name]:.3f} s)" for name in calls]
        rows.append((f"{kind.capitalize()} ({TIMED[kind][0]})", f"{side} x {side}", *cells))
    report.table("speed", ["Times as fast as OpenCV", "Size", "`nlm-sb`", "`sb-wiener`"], rows)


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
        Executor(validate(image, request)[1], image).region(view, runner)


def until_first_result(cache: str, package: str = "napari_nlmsb", folder: str = "") -> float:
    """Time a new process up to its result for the image.npy in `cache`, where its kernels go."""
    # pip writes bytecode as it installs, whatever the second variable says.
    variables = {"NUMBA_CACHE_DIR": cache, "PYTHONDONTWRITEBYTECODE": "", "PYTHONPATH": folder}
    command = [
        sys.executable,
        "-c",
        _FIRST_RESULT.format(package=package),
        Path(cache, "image.npy"),
    ]
    started = time.time()
    return float(subprocess.check_output(command, env=os.environ | variables)) - started


def _waits(data: Path, report: Report) -> None:
    image, view = mosaic(data, 2048), (slice(700, 1212),) * 2
    calls = {
        "preview": partial(_preview, image, Request(noise=estimate_noise(image)), view),
        "OpenCV": partial(cv2.fastNlMeansDenoising, image[view].copy(), h=10),
        "whole": partial(denoise, image),
    }
    times = race(calls, 9)
    rows = [
        ("`nlm-sb` at 2048 x 2048", f"{times['whole']:.2f} s"),
        (
            "Live preview of a 512 x 512 view",
            f"{times['preview']:.3f} s (OpenCV: {times['OpenCV']:.3f} s)",
        ),
    ]
    for side in (128, 256):
        seconds = timed(partial(spectrum, image[:side, :side]))[1]
        rows.append((f"Spectrum of {side} x {side}", f"{seconds:.1f} s"))
    with tempfile.TemporaryDirectory() as cache:
        np.save(Path(cache, "image.npy"), image[:1024, :1024])
        first, *later = (until_first_result(cache) for _ in range(6))
    rows.append(("A new process to its first 1024 x 1024 result, compiling", f"{first:.1f} s"))
    rows.append(("The same in later processes", f"{np.median(later):.1f} s"))
    report.table("waits", ["What", "Time"], rows)


def _cancelling(data: Path, report: Report) -> None:
    """Time the longest stretch without a chance to cancel. One thread shows every one."""
    rows, stack = [], np.stack([mosaic(data, 256)] * 24)
    cases = [(m.name, mosaic(data, 120 if m.limit else 1024), {}) for m in METHODS.values()]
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
    _against_peers(data, report)
    _scaling(data, report)
    _waits(data, report)
    limits.run(report)
    _cancelling(data, report)
