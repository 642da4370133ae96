"""How right the verdict is, on scenes whose truth is known."""

import itertools
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from scipy import ndimage

from benchmarks.images import TIMED, mosaic, needed, read, real_pairs
from benchmarks.report import Report, race
from napari_nlmsb import assess, denoise, estimate_noise

_MOVIE, _VOLUME = {"axes": "TYX", "along_time": True}, {"axes": "ZYX"}
Scene = tuple[str, np.ndarray, dict[str, object]]  # Its kind, mean photons, and the arguments.


def _expose(photons: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return (rng.poisson(photons) + rng.normal(0, 0.7, photons.shape)).astype(np.float32)


def _scenes(data: Path) -> Iterator[Scene]:
    """Give real scenes at means of 1 to 1,000 photons. A slight blur takes their own noise."""
    truths = [("Planes", c.truth, {}) for cases in real_pairs(data).values() for c in cases]
    truths = list({truth.tobytes(): (kind, truth, {}) for kind, truth, _ in truths}.values())
    truths.append(("Volumes", read(data / "stacks" / "golgi_3d.tif"), _VOLUME))
    for path in sorted((data / "live").glob("*.tif")):
        truths += [("Volumes", read(path)[:24], _VOLUME), ("Movies", read(path), _MOVIE)]
    if needed(path := data / "stacks" / "mitocheck_timelapse.tif", "its verdicts"):
        truths.append(("Movies", read(path), _MOVIE))
    for (kind, truth, options), photons in itertools.product(truths, (1, 10, 100, 1000)):
        scene = ndimage.gaussian_filter(truth.astype(float), 0.7, axes=(-2, -1))
        scene = (scene - np.percentile(scene, 1)).clip(0)
        yield kind, photons * (scene / scene.mean() + 0.1), options


def _gain(noisy: np.ndarray, result: np.ndarray, truth: np.ndarray, own: float = 0) -> float:
    """Give the true gain, where the truth has noise of the variance `own`."""
    before, after = (np.mean((image - truth) ** 2) - own for image in (noisy, result))
    return float(10 * np.log10(before / after))


def _kept(scene: Scene, height: float, is_line: bool, rng: np.random.Generator) -> float:
    """Give the share that objects of one height keep, at other places and with other noise."""
    (kind, photons, options), points = scene, np.zeros(scene[1].shape)
    y, x = np.mgrid[-15:16, -15:16]
    objects = np.zeros_like(photons)
    planes = [(k,) for k in range(2, len(photons), 9)] if photons.ndim > 2 else [()]
    corners = itertools.product(planes, *(range(0, n - 45, 31) for n in photons.shape[-2:]))
    shifts = {plane: rng.integers(15, size=2) for plane in planes}
    for plane, *corner in corners:
        angle, (top, left) = rng.uniform(0, np.pi), corner + shifts[plane]
        along, across = y * np.sin(angle) + x * np.cos(angle), y * np.cos(angle) - x * np.sin(angle)
        squares = (np.abs(along) - 7).clip(0) ** 2 + across**2 if is_line else (y**2 + x**2) / 2.25
        objects[*plane, top : top + 31, left : left + 31] = height * np.exp(-squares / 2)
        points[*plane, top + 15, left + 15] = 1
    if kind == "Volumes":
        objects = ndimage.convolve1d(
            objects, np.exp(-0.5 * np.arange(-2, 3) ** 2), 0, mode="constant"
        )
    shares = []
    for _ in range(1 if kind == "Planes" else 3):
        noisy = _expose(photons, rng)
        added = denoise(noisy + rng.poisson(objects), **options) - denoise(noisy, **options)
        shares.append(added[points > 0].mean() / height)
    return float(np.mean(shares))


def _row(title: str, runs: list[tuple], kept: list[float]) -> tuple[object, ...]:
    """Sum up runs, each of which is (the default's verdict, its true gain, that at strength 3)."""
    judged = [run for run in runs if run[0].doubt is None]
    errors = np.array([verdict.gain - gain for verdict, gain, _ in judged])
    is_covered = np.abs(errors) <= [verdict.uncertainty for verdict, *_ in judged]
    lost = (np.mean([run[k].has_lost_structure for run in judged]) for k in (0, 2))
    return (
        f"{title}: {len(judged)} of {len(runs)}",
        f"{np.sqrt(np.mean(errors**2)):.1f} ({errors[np.abs(errors).argmax()]:+.1f})",
        f"{is_covered.mean():.0%}",
        "; ".join(f"{share:.0%}" for share in lost),
        "{:.2f} to {:.2f} ({:.2f})".format(*np.percentile(kept, (5, 95, 0))) if kept else "",
    )


def _real_runs(data: Path) -> Iterator[tuple]:
    for name, cases in real_pairs(data).items():
        for case in cases:
            truth, frames = case.truth * case.gain + case.offset, {"FMD": 50, "W2S": 400}.get(name)
            own = np.mean(estimate_noise(truth).variance(truth))
            own = max(own, np.mean((case.noisy - truth) ** 2) / frames) if frames else own
            gain = _gain(case.noisy, denoise(case.noisy), truth, own)
            yield assess(case.noisy), gain, assess(case.noisy, strength=3)


def run(data: Path, report: Report) -> None:
    """Hold verdicts against true gains and added objects, and time them."""
    warnings.simplefilter("ignore")
    rng, runs, kept = np.random.default_rng(0), {}, {}
    for scene in _scenes(data):
        (kind, photons, options), noisy = scene, _expose(scene[1], rng)
        verdict, gain = assess(noisy, **options), _gain(noisy, denoise(noisy, **options), photons)
        runs.setdefault(kind, []).append((verdict, gain, assess(noisy, strength=3, **options)))
        for is_line, height in enumerate((verdict.faintest_spot, verdict.faintest_line)):
            if height:
                kept.setdefault(kind, []).append(_kept(scene, height, bool(is_line), rng))
    rows = [_row("Real frames with their own noise", list(_real_runs(data)), [])]
    rows += [_row(f"{kind} with generated noise", runs[kind], kept[kind]) for kind in runs]
    header = [
        "Runs that were judged",
        "Error of the gain (dB): rms (worst)",
        "Within its uncertainty",
    ]
    header += [
        "Lost structure: default; strength 3",
        "Share of height kept: 5th to 95th percentile (least)",
    ]
    report.table("verdict", header, rows)

    rows = []
    for kind, method in itertools.product(TIMED, ("nlm-sb", "sb-wiener")):
        image, large = mosaic(data, 1024, kind), mosaic(data, 8192, kind)
        calls = [partial(denoise, image), partial(assess, image), partial(assess, large)]
        times = race({k: partial(call, method) for k, call in enumerate(calls)}, 9)
        rows.append((f"`{method}`, {kind} frame", times[1] / times[0], times[2] / times[0]))
    report.table("verdict-time", ["Time over that of denoising 1024 x 1024", "1024", "8192"], rows)
