"""Quality and speed: a few cases from each of the long benchmarks."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import kinds, live, movie_kinds, objects, spectrum_kinds
from benchmarks.images import TIMED, Case, mosaic, real_pairs
from benchmarks.movie_peers import gain
from benchmarks.report import race
from benchmarks.scorecard.trial import Denoise, Recipe, Trial

_ALONG_TIME = {"axes": "TYX", "along_time": True}
_FRAMES = 24
#: The generated kinds whose noise or pixels were shaped by software, and not by a detector.
_SOFTWARE = {
    "sharpened", "rotated", "reconstructed", "enlarged", "colour_camera", "deconvolved",
    "zero_filled",
}  # fmt: skip


def _real_frame(name: str, case: Case) -> Trial:
    def score(denoise: Denoise) -> dict[str, float]:
        raw = case.score(case.noisy)
        return {
            name: case.score(denoise(case.noisy)) - raw,
            "best": case.score(denoise(case.noisy, "sb-wiener")) - raw,
        }

    return Trial(case.name, score)


def _kind(kind: Callable[..., kinds.Case]) -> Trial:
    made = [kind(kinds.cells(seed=seed), np.random.default_rng(100 + seed)) for seed in range(2)]
    key = "software" if kind.__name__ in _SOFTWARE else "detector"

    def score(denoise: Denoise) -> dict[str, float]:
        return {key: float(np.mean([kinds.gain(t, x, denoise(x, axes=a)) for t, x, a in made]))}

    return Trial(f"{kind.__module__.rpartition('.')[2]}.{kind.__name__}", score)


def _flux(kind: objects.Maker, size: float, ground: float) -> Trial:
    field = kind(np.random.default_rng(0), size, ground, 8, 8)
    name = f"{kind.__name__} of {size} on {ground} photons"
    return Trial(name, lambda denoise: {"flux": 100 * abs(field.error(denoise(field.noisy)))})


def _movie(key: str, name: str, truth: np.ndarray, noisy: np.ndarray) -> Trial:
    return Trial(name, lambda denoise: {key: gain(truth, noisy, denoise(noisy, **_ALONG_TIME))})


def _live_movie(data: Path, index: int, peak: float) -> Trial:
    truth = peak * list(live.cells(data))[index][:_FRAMES]
    noisy = live.dimmed(truth, np.random.default_rng(1))
    return _movie("live", f"live movie {index}, {peak} photons", truth, noisy)


def _generated_movie(kind: Callable[..., np.ndarray]) -> Trial:
    rng = np.random.default_rng(0)
    return _movie("movie", kind.__name__, *movie_kinds.film(kind(kinds.cells(), rng, _FRAMES), rng))


def recipes(data: Path) -> Iterator[Recipe]:
    """List the trials of quality."""
    for name, cases in real_pairs(data).items():
        yield from (partial(_real_frame, name, case) for case in cases)
    for kind in (*kinds.KINDS, *spectrum_kinds.RANGES, *spectrum_kinds.LATER_RANGES):
        yield partial(_kind, kind)
    for shape, ground in itertools.product(
        ((objects.spots, 1.2), (objects.discs, 11)), (0.2, 5, 200)
    ):
        yield partial(_flux, *shape, ground)
    yield from (partial(_live_movie, data, k, (3, 15)[k % 2]) for k in range(5))
    yield from (partial(_generated_movie, kind) for kind in movie_kinds.MOVIES)


def speeds(data: Path, versions: list[Denoise]) -> Iterator[tuple[str, list[dict[str, float]]]]:
    """Time each version on all cores, as a multiple of OpenCV's speed in the same turns."""
    import cv2

    for kind, side in itertools.product(TIMED, (512, 1024)):
        image = mosaic(data, side, kind)
        calls = {str(k): partial(denoise, image) for k, denoise in enumerate(versions)}
        race(calls, 1)  # Load the kernels.
        peer = {"peer": partial(cv2.fastNlMeansDenoising, image, h=10)}
        # A call's time depends on the one before it, so both orders are run.
        turns = [race(dict(order) | peer, 5) for order in (calls.items(), reversed(calls.items()))]
        ratios = (np.mean([times["peer"] / times[k] for times in turns]) for k in calls)
        yield f"{kind} frame, {side}", [{"speed": float(ratio)} for ratio in ratios]
