"""Peak memory and throughput on large data. It needs Linux, and 9 GB of temporary disk."""

import itertools
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import tifffile

from benchmarks.images import TIMED, mosaic
from benchmarks.report import Report

_CAP = 1_500_000_000
_IN_MEMORY = """
import resource, sys, numpy, psutil, napari_nlmsb
image = numpy.load(sys.argv[1])
napari_nlmsb.denoise(image[:64, :64], sys.argv[2], noise=1)
before = psutil.Process().memory_info().rss
result = napari_nlmsb.denoise(image, sys.argv[2])
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(int(peak.split()[1]) * 1024 - before - result.nbytes)
"""


def capped(*arguments: str) -> tuple[float, float]:
    """Run the command with its memory capped, and give its seconds and its peak bytes."""
    started = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, "-m", "napari_nlmsb.cli", "denoise", *arguments, "--quiet", "--overwrite"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (_CAP, _CAP)),
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError("The command failed under the memory cap.")
    return time.perf_counter() - started, usage.ru_maxrss * 1024


def run(data: Path, report: Report) -> None:
    """Denoise a large plane in memory, and stacks from file to file."""
    rows, plane = [], mosaic(data, 1024).astype(np.float32)
    with tempfile.TemporaryDirectory() as folder:
        source, result = Path(folder, "stack.tif"), Path(folder, "result.tif")
        for method, axes, count in (
            ("nlm-sb", "TYX", 1000),
            ("sb-wiener", "TYX", 24),
            ("nlm-sb", "ZYX", 48),
            ("sb-wiener", "ZYX", 12),
        ):
            shape = (count, *plane.shape)
            tifffile.imwrite(
                source,
                (plane for _ in range(count)),
                shape=shape,
                dtype="f4",
                metadata={"axes": axes},
                bigtiff=True,
            )
            seconds, peak = capped(str(source), "-o", str(result), "--method", method)
            result.unlink()
            what = f"{axes}, {count} x 1024 x 1024 ({count * plane.nbytes / 1e9:.2f} GB)"
            rows.append(
                (
                    f"`{method}`",
                    what,
                    f"{peak / 1e6:.0f}",
                    f"{seconds / 60 / (count * plane.size / 1e9):.1f}",
                )
            )
        report.table(
            "files", ["Method", "Stack", "Peak memory (MB)", "Minutes per billion pixels"], rows
        )

        rows = []
        for method, kind in itertools.product(("nlm-sb", "sb-wiener"), TIMED):
            np.save(Path(folder, "plane.npy"), mosaic(data, 8192, kind))
            extra = subprocess.check_output(
                [sys.executable, "-c", _IN_MEMORY, Path(folder, "plane.npy"), method]
            )
            rows.append((f"`{method}`, {kind} frame", f"{int(extra) / 1e6:.0f}"))
        report.table(
            "memory", ["8192 x 8192 in memory", "MB beyond the input and the result"], rows
        )
