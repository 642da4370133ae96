"""Time beside the last release, which is taken from git and imported under another name."""

import importlib
import io
import subprocess
import sys
import tarfile
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import kinds
from benchmarks.images import mosaic
from benchmarks.report import Report, race
from napari_nlmsb import denoise

_COMMIT, _NAME = "614a848", "released_nlmsb"


def _unpack(folder: Path) -> None:
    command = ["git", "archive", f"{_COMMIT}:src/napari_nlmsb"]
    packed = subprocess.check_output(command, cwd=Path(__file__).parents[1])
    with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
        archive.extractall(folder, filter="data")
    for path in folder.rglob("*.py"):
        path.write_text(path.read_text("utf-8").replace("napari_nlmsb", _NAME), "utf-8")


def run(data: Path, report: Report) -> None:
    """Race both versions at 1024 x 1024, on plain noise and on the kinds that cost the most."""
    scene, rng = np.tile(kinds.cells(), (4, 4)), np.random.default_rng(0)
    images = {"a real frame": mosaic(data, 1024)} | {
        kind.__name__: kind(scene, rng)[1]
        for kind in (kinds.plain_camera, kinds.scmos, kinds.column_offsets, kinds.flat_fielded)
    }
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        _unpack(Path(folder, _NAME))
        sys.path.insert(0, folder)
        released = importlib.import_module(_NAME).denoise
        for name, image in images.items():
            ratios = []
            for method, rounds in (("nlm-sb", 31), ("sb-wiener", 7)):
                calls = {f: partial(f, image, method) for f in (denoise, released)}
                race(calls, 1)
                times = race(calls, rounds)
                ratios.append(times[denoise] / times[released])
            rows.append((name, *ratios))
    report.table("release", [f"Time over that of {_COMMIT}", "`nlm-sb`", "`sb-wiener`"], rows)
