"""Peak memory on large data. It needs Linux, and 9 GB of temporary disk."""

import itertools
import resource
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tifffile

from benchmarks import movie_kinds
from benchmarks.images import TIMED, mosaic
from benchmarks.kinds import cells
from benchmarks.report import Report

_CAP = 1_500_000_000
_IN_MEMORY = """
import resource, sys, numpy, psutil, napari_nlmsb
image = numpy.load(sys.argv[1])
napari_nlmsb.denoise(image[:64, :64], sys.argv[2], noise=1)
before = psutil.Process().memory_info().rss
result = napari_nlmsb.denoise(image, sys.argv[2], threads=int(sys.argv[3]))
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(int(peak.split()[1]) * 1024 - before - result.nbytes)
"""
# The peak that getrusage gives would include this process's own, from before the fork.
_COMMAND = """
import sys, napari_nlmsb.cli
assert napari_nlmsb.cli.main(sys.argv[1:]) == 0, "The command failed under the memory cap."
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(int(peak.split()[1]) * 1024)
"""


def _file_to_file(folder: Path, planes: np.ndarray, axes: str, count: int, *options: str) -> int:
    """Repeat some planes in a file, and give the command's peak bytes, with its memory capped."""
    source, result = folder / "stack.tif", folder / "result.tif"
    tifffile.imwrite(
        source,
        itertools.islice(itertools.cycle(planes), count),
        shape=(count, *planes.shape[1:]),
        dtype=planes.dtype,
        metadata={"axes": axes},
        bigtiff=True,
    )
    peak = subprocess.check_output(
        [sys.executable, "-c", _COMMAND, "denoise", source, "-o", result, "--quiet", *options],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (_CAP, _CAP)),
    )
    result.unlink()
    return int(peak)


def _peaks(data: Path, folder: Path) -> Iterator[tuple[str, str, int]]:
    for method, threads in (("nlm-sb", 2), ("nlm-sb", 4), ("nlm-sb", 8), ("sb-wiener", 2)):
        extras = []
        for kind in TIMED:
            np.save(path := folder / "plane.npy", mosaic(data, 8192, kind))
            command = [sys.executable, "-c", _IN_MEMORY, path, method, str(threads)]
            extras.append(int(subprocess.check_output(command)))
        yield f"In memory: 8192 x 8192, with {threads} threads", method, max(extras)
    plane = mosaic(data, 1024).astype(np.float32)[None]
    for method, title, axes, count in (
        ("nlm-sb", "planes", "TYX", 1000),
        ("sb-wiener", "planes", "TYX", 24),
        ("nlm-sb", "volume", "ZYX", 48),
        ("sb-wiener", "volume", "ZYX", 12),
    ):
        peak = _file_to_file(folder, plane, axes, count, "--method", method)
        yield f"File to file: {title}, {count} x 1024 x 1024", method, peak
    rng = np.random.default_rng(0)
    photons = np.tile(movie_kinds.calcium(cells(), rng, frames=456), (1, 2, 2))[:, :256, :256]
    movie = movie_kinds.film(photons, rng)[1].round().astype(np.uint16)
    for count in (912, 9120):
        peak = _file_to_file(folder, movie, "TYX", count, "--set", "along_time=true")
        yield f"File to file: movie, {count} x 256 x 256", "nlm-sb", peak


def run(data: Path, report: Report) -> None:
    """Denoise a large plane in memory, and stacks from file to file."""
    with tempfile.TemporaryDirectory() as folder:
        peaks = list(_peaks(data, Path(folder)))
    rows = [(title, f"`{method}`", f"{peak / 1e6:.0f}") for title, method, peak in peaks]
    report.table("memory", ["Image", "Method", "Peak memory (MB)"], rows)
