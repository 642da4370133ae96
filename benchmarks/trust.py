"""What denoising does to measurements."""

from pathlib import Path

import numpy as np

from benchmarks.images import Case, mean_score, set12
from benchmarks.report import Report
from napari_nlmsb import denoise, spectrum

_METHODS = ("nlm", "nlm-sb", "nlm-sb2", "sb-wiener")
_SPOTS = ((5, 0.2), (10, 2), (30, 20), (100, 50), (300, 100))  # Photons: peak, background.
_APART, _COUNT, _WIDTH = 48, 20, 1.5


def _spots(report: Report) -> None:
    rng = np.random.default_rng(0)
    y, x = np.indices((_APART * _COUNT,) * 2)
    centres = _APART / 2 + rng.uniform(-8, 8, (2, _COUNT, _COUNT))[:, y // _APART, x // _APART]
    radius = np.hypot(y % _APART - centres[0], x % _APART - centres[1])
    aperture, ground, top = radius < 3 * _WIDTH, radius > 6 * _WIDTH, radius < 0.8
    rows = []
    for peak, background in _SPOTS:
        counts = rng.poisson(background + peak * np.exp(-(radius**2) / (2 * _WIDTH**2)))
        for method in _METHODS:
            before, after = (
                np.array(
                    [i.mean(), *(i[part].mean() - i[ground].mean() for part in (aperture, top))]
                )
                for i in (counts, denoise(counts, method))
            )
            changes = [f"{change:+.1%}" for change in after / before - 1]
            rows.append((f"{peak} on {background}", f"`{method}`", *changes))
    report.table("spots", ["Photons", "Method", "Image mean", "Spot flux", "Peak height"], rows)


def _texture(data: Path, report: Report) -> None:
    noisy, rows = set12(data, 10), []
    for method in _METHODS:
        clean = [Case(c.truth, c.truth).score(denoise(c.truth, method)) for c in noisy]
        known, automatic = (
            mean_score(noisy, lambda case, s=sigma, m=method: denoise(case.noisy, m, noise=s))
            for sigma in (10, None)
        )
        rows.append((f"`{method}`", float(np.mean(clean)), clean[0], min(clean), known, automatic))
    header = [
        "Method",
        "No noise: mean",
        "Cameraman",
        "Worst",
        "Sigma 10, given",
        "Sigma 10, automatic",
    ]
    report.table("texture", header, rows)


def _sure(data: Path, report: Report) -> None:
    rows, middle = [], (slice(64, 192),) * 2
    for sigma in (10, 25, 50):
        losses = []
        for case in set12(data, sigma):
            blind, sighted = (
                spectrum(case.noisy[middle], noise=sigma, reference=reference, count=2)
                for reference in (None, case.truth[middle])
            )
            picked, best = sighted.psnr([blind.best_cutoff(), sighted.best_cutoff()])
            losses.append(float(best - picked))
        rows.append((sigma, float(np.mean(losses)), max(losses)))
    report.table("sure", ["Sigma", "Mean loss (dB)", "Worst loss (dB)"], rows)


def run(data: Path, report: Report) -> None:
    """Measure spots, texture, and the cutoff that SURE picks."""
    _spots(report)
    _texture(data, report)
    _sure(data, report)
