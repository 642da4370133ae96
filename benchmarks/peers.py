"""Quality beside other denoisers, as a user would run them and at their best."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import bm3d
import bm4d
import cv2
import numpy as np
from scipy import ndimage
from skimage.restoration import denoise_nl_means, estimate_sigma

from benchmarks.images import Case, mean_score, real_pairs, set12, unseen, volume
from benchmarks.kinds import WIDTHS, blurs
from benchmarks.report import Report
from napari_nlmsb import NoiseModel, denoise
from napari_nlmsb.block._preprocessing import preprocess
from napari_nlmsb.block._spec import Part
from napari_nlmsb.noise.artifacts._polyphase import WHOLE_PLANE
from napari_nlmsb.run._denoise import measure_noise, validate
from napari_nlmsb.run._request import Request
from napari_nlmsb.support._parallel import Runner

Run = Callable[[Case], np.ndarray]
_PATCHES = (3, 5, 7)

vars(np).setdefault("trapz", np.trapezoid)  # bm4d still uses the old name.


def _sigma(case: Case) -> float:
    """Give the known sigma, or what scikit-image's estimate_sigma gives."""
    return case.sigma or float(estimate_sigma(case.noisy))


def _stabilised(run: Callable[[np.ndarray, NoiseModel], np.ndarray], case: Case) -> np.ndarray:
    """Run a peer on noise of variance 1, through this project's model and transform."""
    with Runner(1) as runner:
        plan = measure_noise(*validate(case.noisy, Request("nlm", noise=case.sigma)), runner)
        part = Part((0,), plan.models, WHOLE_PLANE)
        block = preprocess(plan.spec, part, case.noisy[None], runner)
        line = block.stabilised()
        result = line.inverse(run(line.z[0], plan.models[0])[None].astype(np.float32))
        if not case.sigma:  # As the pyramid does, restore the local mean that stabilising shifts.
            result += ndimage.gaussian_filter(block.values - result, (0, 16, 16))
        out = np.empty(case.noisy.shape)
        block.restore(result, line, out[None])
    return out


def _blur(widths: dict[int, float], case: Case) -> np.ndarray:
    return ndimage.gaussian_filter(case.noisy.astype(np.float32), widths[id(case)])


def _best_blur(cases: Sequence[Case]) -> Run:
    """Choose the width for each image, with its truth in hand."""
    best = {id(c): WIDTHS[np.argmax([c.score(b) for b in blurs(c.noisy)])] for c in cases}
    return partial(_blur, best)


def _skimage(case: Case) -> np.ndarray:
    sigma = _sigma(case)
    return denoise_nl_means(case.noisy.astype(float), h=0.8 * sigma, sigma=sigma)


def _skimage_tuned(patch: int, h: float, z: np.ndarray, model: NoiseModel) -> np.ndarray:
    return denoise_nl_means(z, patch_size=patch, patch_distance=6, h=h, sigma=1.0)


def _opencv(case: Case) -> np.ndarray:
    if case.noisy.dtype == np.uint16:  # OpenCV takes 16 bits only with this norm.
        return cv2.fastNlMeansDenoising(case.noisy, h=[_sigma(case)], normType=cv2.NORM_L1)
    return cv2.fastNlMeansDenoising(
        case.noisy.clip(0, 255).round().astype(np.uint8), h=_sigma(case)
    )


def _opencv_tuned(patch: int, h: float, z: np.ndarray, model: NoiseModel) -> np.ndarray:
    low, scale = z.min(), 255 / np.ptp(z)
    levels = ((z - low) * scale).round().astype(np.uint8)
    return cv2.fastNlMeansDenoising(levels, None, float(h * scale), patch, 13) / scale + low


def _bm3d_tuned(strength: float, z: np.ndarray, model: NoiseModel) -> np.ndarray:
    if not any(model.correlation):
        return bm3d.bm3d(z, strength)
    spectra = [
        1 + 2 * np.cos(2 * np.pi * np.outer(np.fft.fftfreq(n), np.arange(len(lags)) + 1)) @ lags
        for n, lags in zip(z.shape, map(np.array, model.correlation), strict=True)
    ]
    return bm3d.bm3d(z, np.outer(*np.maximum(spectra, 0.02)) * z.size * strength**2)


def _best(tuned: Callable[..., np.ndarray], cases: Sequence[Case], *ranges: Sequence[float]) -> Run:
    """Choose a peer's parameters with the truth in hand, on the images' middles."""
    middle = (slice(128, 256),) * 2
    crops = [replace(c, truth=c.truth[middle]) for c in cases]

    def on_middle(run: Callable[..., np.ndarray], z: np.ndarray, model: NoiseModel) -> np.ndarray:
        result = z.copy()
        result[middle] = run(np.ascontiguousarray(z[middle]), model)
        return result

    def score(run: Callable[..., np.ndarray]) -> float:
        results = (_stabilised(partial(on_middle, run), case)[middle] for case in cases)
        return sum(crop.score(result) for crop, result in zip(crops, results, strict=True))

    best = max((partial(tuned, *values) for values in itertools.product(*ranges)), key=score)
    return partial(_stabilised, best)


def _contestants(cases: Sequence[Case]) -> dict[str, Run]:
    runs: dict[str, Run] = {
        "noisy": lambda case: case.noisy,
        "Gaussian blur, best width": _best_blur(cases),
        "OpenCV NLM": _opencv,
        "OpenCV NLM, tuned": _best(_opencv_tuned, cases, _PATCHES, (0.8, 1.0, 1.2, 1.5, 1.9)),
        "scikit-image NLM": _skimage,
        "scikit-image NLM, tuned": _best(
            _skimage_tuned, cases, _PATCHES, (0.5, 0.65, 0.8, 1.0, 1.3)
        ),
        "bm3d": lambda case: bm3d.bm3d(case.noisy.astype(float), _sigma(case)),
        "bm3d, tuned": _best(_bm3d_tuned, cases, (0.9, 1.0, 1.15, 1.3, 1.5)),
        **{
            f"`{name}`": lambda case, name=name: denoise(case.noisy, name, noise=case.sigma)
            for name in ("nlm-sb", "sb-wiener")
        },
    }
    return runs


def _volumes(data: Path, report: Report) -> None:
    case = volume(data, "golgi_3d")
    y, sigma = case.noisy, case.sigma
    runs = {
        "scikit-image NLM in 3-D, patch 3, distance 3": lambda: denoise_nl_means(
            y, 3, 3, 0.8 * sigma, sigma=sigma
        ),
        "scikit-image NLM in 3-D, patch 5, distance 5": lambda: denoise_nl_means(
            y, 5, 5, 0.5 * sigma, sigma=sigma
        ),
        "bm4d": lambda: bm4d.bm4d(y, sigma),
        "`nlm-sb`": lambda: denoise(y, axes="ZYX", noise=sigma),
        "`sb-wiener`": lambda: denoise(y, "sb-wiener", axes="ZYX", noise=sigma),
    }
    rows = [(name, case.score(call())) for name, call in runs.items()]
    report.table("volume", ["Method", "PSNR (dB)"], rows)


def run(data: Path, report: Report) -> None:
    """Score every contestant on every set."""
    sets = real_pairs(data) | {f"Set12, sigma {s}": set12(data, s) for s in (15, 25, 50)}
    sets["Unseen"] = unseen()
    _volumes(data, report)
    columns: list[dict[str, float]] = []
    for cases in sets.values():
        runs = _contestants(cases)
        columns.append({name: mean_score(cases, each) for name, each in runs.items()})
    rows = [(name, *(column[name] for column in columns)) for name in columns[0]]
    report.table("peers", ["Method", *sets], rows)
