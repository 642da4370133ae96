"""Time and quality beside the last release, which is imported from git under another name."""

import compileall
import importlib
import io
import subprocess
import sys
import tarfile
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import kinds, movie_kinds, spectrum_kinds
from benchmarks.images import TIMED, camera_stack, mosaic, read, real_pairs
from benchmarks.report import Report, race
from benchmarks.speed import until_first_result
from napari_nlmsb import denoise

_COMMIT, _NAME = "aa301e4", "released_nlmsb"
_METHODS = ("nlm-sb", "sb-wiener")
_HEADS = [f"`{method}`" for method in _METHODS]


def _unpack(folder: Path) -> None:
    command = ["git", "archive", f"{_COMMIT}:src/napari_nlmsb"]
    packed = subprocess.check_output(command, cwd=Path(__file__).parents[1])
    with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
        archive.extractall(folder, filter="data")
    for path in folder.rglob("*.py"):
        path.write_text(path.read_text("utf-8").replace("napari_nlmsb", _NAME), "utf-8")
    compileall.compile_dir(folder, quiet=1)


def _inputs(data: Path) -> Iterator[tuple[str, np.ndarray, dict]]:
    """Give real frames and stacks, and generated images of the kinds that cost the most."""
    volume, movie = {"axes": "ZYX"}, {"axes": "TYX", "along_time": True}
    for kind in TIMED:
        yield f"{kind.capitalize()} frame, 1024 x 1024", mosaic(data, 1024, kind), {}
    yield "Confocal frame, 128 x 128", mosaic(data, 128), {}
    yield "Camera frames as a volume", camera_stack(data, 16), volume
    yield "Camera frames as a movie", camera_stack(data, 24), movie
    yield "`golgi_3d`", read(data / "stacks" / "golgi_3d.tif"), volume
    yield "The TIRF movie", read(data / "cameras" / "tirf_200hz_20_frames.tif"), movie
    scene, rng = np.tile(kinds.cells(), (2, 2)), np.random.default_rng(0)
    for kind in (
        *(kinds.scmos, kinds.emccd, kinds.column_offsets, kinds.flat_fielded, kinds.bayer),
        *(spectrum_kinds.lattice, spectrum_kinds.enlarged, spectrum_kinds.colour_camera),
    ):
        _, noisy, axes = kind(scene, rng)
        yield f"Generated: {kind.__name__.replace('_', ' ')}", noisy, {"axes": axes}
    yield "Generated: vesicles", rng.poisson(movie_kinds.vesicles(kinds.cells(), rng)), movie
    yield "Generated: a signal", rng.poisson(20 + 30 * scene.ravel()), {}


def _times(data: Path, released: Callable, folder: str, report: Report) -> None:
    rows = []
    for name, image, options in _inputs(data):
        ratios = []
        for method in _METHODS:
            calls = {f: partial(f, image, method, **options) for f in (denoise, released)}
            seconds = sum(race(calls, 1).values())
            times = race(calls, int(np.clip(4 / seconds, 1, 21)))
            ratios.append(times[denoise] / times[released])
        rows.append((name, *ratios))
    waits = []
    for package in ("napari_nlmsb", _NAME) * 3:
        with tempfile.TemporaryDirectory() as cache:
            np.save(Path(cache, "image.npy"), mosaic(data, 1024))
            waits.append(until_first_result(cache, package, folder))
    ratio = float(np.median(np.divide(waits[::2], waits[1::2])))
    rows.append(("A new process to its first result, compiling", ratio, ""))
    report.table("release", ["Time over that of the last release", *_HEADS], rows)


def _quality(data: Path, released: Callable, report: Report) -> None:
    rows = []
    for name, cases in real_pairs(data).items():
        changes = (
            [c.score(denoise(c.noisy, m)) - c.score(released(c.noisy, m)) for c in cases]
            for m in _METHODS
        )
        rows.append((name, *(f"{np.mean(own):+.2f} ({min(own):+.2f})" for own in changes)))
    report.table("release-quality", ["Change in PSNR (dB): mean (worst)", *_HEADS], rows)


def run(data: Path, report: Report) -> None:
    """Race both versions, and score them on the real frames."""
    with tempfile.TemporaryDirectory() as folder:
        _unpack(Path(folder, _NAME))
        sys.path.insert(0, folder)
        package = importlib.import_module(_NAME)
        warnings.simplefilter("ignore", package.NoiseWarning)
        _quality(data, package.denoise, report)
        _times(data, package.denoise, folder, report)
