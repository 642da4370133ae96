"""What each part of the method earns."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from benchmarks.images import TIMED, Case, mean_score, mosaic, needed, real_pairs, set12, volume
from benchmarks.report import Report, race
from napari_nlmsb import NoiseModel, denoise, estimate_noise
from napari_nlmsb.block import _denoise
from napari_nlmsb.block._preprocessing import Block
from napari_nlmsb.filters import _pyramid
from napari_nlmsb.noise._stabilisation import StabilisingTransform


def _skip(*_: Any, **__: Any) -> None:
    """Stand in for a step that is left out."""


def _run(method: str, model: str, settings: dict[str, Any], case: Case) -> np.ndarray:
    noise = NoiseModel(base=case.sigma**2) if case.sigma else estimate_noise(case.noisy)
    if model == "even":
        noise = replace(noise, gain=0, base=float(noise.variance(case.noisy).mean()))
    elif model == "line":
        noise = replace(noise, measured=None)
    elif model == "white":
        noise = replace(noise, correlation=((), ()))
    if method in ("nlm-sb", "sb-wiener"):
        settings = {**settings, "full_size": True}
    reweight = _denoise.reweight_bands if model == "reweighted" else _skip
    with mock.patch.object(_denoise, "reweight_bands", reweight):
        return denoise(case.noisy, method, noise=noise, **settings)


#: For each stage of a default run, what is replaced to leave it out, and by what.
_STAGES = {
    "Reweighting the bands": (_denoise, "reweight_bands", _skip),
    "Limiting outliers": (
        StabilisingTransform,
        "linearise",
        lambda *arguments, run=StabilisingTransform.linearise: run(*arguments[:-1], None),
    ),
    "Setting patterns aside": (Block, "patterns", _skip),
    "The search for lost patterns": (_denoise, "restore_patterns", _skip),
    "The search for objects and their refit": (_denoise, "refit_objects", _skip),
    "Restoring means": (_denoise, "restore_means", _skip),
    "The finest level": (_pyramid, "boxes_with_detail", lambda *_: []),
}


def _without(stage: str, image: np.ndarray) -> np.ndarray:
    with mock.patch.object(*_STAGES[stage]):
        return denoise(image)


def _stages(data: Path, report: Report) -> None:
    """Give what each stage beside the filter adds to the PSNR of `nlm-sb`, and to its time."""
    sets, rows = real_pairs(data), []
    whole = [mean_score(cases, lambda case: denoise(case.noisy)) for cases in sets.values()]
    for stage in _STAGES:
        run = partial(_without, stage)
        scores = [mean_score(cases, lambda c, run=run: run(c.noisy)) for cases in sets.values()]
        shares = []
        for image in (mosaic(data, 1024, kind) for kind in TIMED):
            times = race({"with": partial(denoise, image), "without": partial(run, image)}, 21)
            shares.append(f"{max(0, 1 - times['without'] / times['with']):.0%}")
        rows.append((stage, *(f"{gain:+.2f}" for gain in np.subtract(whole, scores)), *shares))
    heads = [*(f"{name} (dB)" for name in sets), *(f"Time, {kind} frame" for kind in TIMED)]
    report.table("stages", ["What a stage adds", *heads], rows)


def run(data: Path, report: Report) -> None:
    """Take one part away at a time."""
    _stages(data, report)
    sets = real_pairs(data) | {"Set12, sigma 25": set12(data, 25)}
    plain = [
        partial(_run, "nlm", "full", {"kernel_width": w}) for w in (1.1, 1.2, 1.3, 1.45, 1.6, 1.8)
    ]
    variants = {
        "`nlm-sb`": [partial(_run, "nlm-sb", "full", {})],
        "with reweighted bands": [partial(_run, "nlm-sb", "reweighted", {})],
        "with a line and a correlation for the whole noise model": [
            partial(_run, "nlm-sb", "line", {})
        ],
        "without the spectral filter (`nlm` at its best width for the set)": plain,
        "without the noise's dependence on intensity": [partial(_run, "nlm-sb", "even", {})],
        "without the noise's correlation": [partial(_run, "nlm-sb", "white", {})],
        "without the pyramid": [partial(_run, "nlm-sb", "full", {"scales": 1})],
        "with the paper's second stage (`nlm-sb2`)": [partial(_run, "nlm-sb2", "full", {})],
        "with one Wiener pass": [partial(_run, "sb-wiener", "full", {"passes": 1})],
        "with three": [partial(_run, "sb-wiener", "full", {})],
        "with three, and reweighted bands (`sb-wiener`)": [
            partial(_run, "sb-wiener", "reweighted", {})
        ],
    }
    scores = np.array(
        [
            [max(mean_score(cases, each) for each in runs) for cases in sets.values()]
            for runs in variants.values()
        ]
    )
    changes = [[f"{value:+.2f}" for value in row] for row in scores[1:] - scores[0]]
    rows = [(name, *row) for name, row in zip(list(variants)[1:], changes, strict=True)]
    report.table("parts", ["Change in PSNR from `nlm-sb` without reweighting (dB)", *sets], rows)

    rows = []
    for name, axes in (("golgi_3d", "ZYX"), ("mitocheck_timelapse", "TYX")):
        if not needed(data / "stacks" / f"{name}.tif", "the table of stacks in 3-D"):
            return
        case = volume(data, name)
        ways = ({}, {"axes": axes, "along_time": "T" in axes})
        for method in ("nlm-sb", "sb-wiener"):
            rows.append(
                (
                    name,
                    f"`{method}`",
                    *(case.score(denoise(case.noisy, method, **way)) for way in ways),
                )
            )
    report.table("depth", ["Stack", "Method", "PSNR plane by plane (dB)", "PSNR in 3-D (dB)"], rows)
