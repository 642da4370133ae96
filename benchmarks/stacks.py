"""What stacks cost for each pixel, and how that grows with their length."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import tifffile

from benchmarks import movie_kinds
from benchmarks.kinds import cells
from benchmarks.memory import capped
from benchmarks.report import Report, race
from napari_nlmsb import denoise

_ALONG_TIME = {"axes": "TYX", "along_time": True}


def _filmed(photons: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    padding = [(0, max(0, n - own)) for n, own in zip(shape, photons.shape, strict=True)]
    photons = np.pad(photons, padding, mode="wrap")[tuple(map(slice, shape))]
    return movie_kinds.film(photons, np.random.default_rng(0))[1].round().astype(np.uint16)


def _costs(report: Report) -> None:
    rng, light = np.random.default_rng(0), 2 + 30 * cells(512)[None]
    cases = {
        "Planes": (_filmed(light, (2, 2048, 2048)), {"axes": "TYX"}),
        "Small frames": (_filmed(light[:, 200:, 200:], (2000, 64, 64)), {"axes": "TYX"}),
        "A volume": (_filmed(light, (48, 1024, 1024)), {"axes": "ZYX"}),
    }
    for kind in (movie_kinds.calcium, movie_kinds.drifting, movie_kinds.vesicles):
        movie = _filmed(kind(cells(), rng, frames=100), (100, 512, 512))
        cases[f"A movie: {kind.__name__}"] = (movie, _ALONG_TIME)
    for image, settings in cases.values():
        denoise(image[:12, :200, :200], **settings)  # Load the kernels.
    times = race({name: partial(denoise, x, **how) for name, (x, how) in cases.items()}, 3)
    plane = times["Planes"] / cases["Planes"][0].size
    rows = [
        (name, " x ".join(map(str, x.shape)), f"{t / x.size / plane:.1f}", f"{len(x) / t:.0f}")
        for (name, (x, _)), t in zip(cases.items(), times.values(), strict=True)
    ]
    header = [
        "`nlm-sb` on",
        "Size",
        "Time per pixel, as a multiple of that in planes",
        "Planes a second",
    ]
    report.table("stack-speed", header, rows)


def _lengths(report: Report) -> None:
    rows, photons = [], movie_kinds.calcium(cells(), np.random.default_rng(0), frames=1000)
    with tempfile.TemporaryDirectory() as folder:
        source, result = Path(folder, "movie.tif"), Path(folder, "result.tif")
        for side, count in ((256, 912), (256, 9120), (32, 10_000), (32, 100_000)):
            movie = _filmed(photons, (1000, side, side))
            frames, shape = (movie[t % 1000] for t in range(count)), (count, side, side)
            tifffile.imwrite(source, frames, shape=shape, dtype="u2", metadata={"axes": "TYX"})
            seconds, peak = capped(str(source), "-o", str(result), "--set", "along_time=true")
            rows.append((f"{count} x {side} x {side}", f"{seconds:.1f}", f"{peak / 1e6:.0f}"))
    report.table("movie-length", ["Frames x height x width", "Seconds", "Peak memory (MB)"], rows)


def run(data: Path, report: Report) -> None:
    """Time stacks in memory, and movies from file to file."""
    _costs(report)
    _lengths(report)
