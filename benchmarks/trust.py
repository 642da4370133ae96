"""What denoising does to texture, and how well a cutoff can be picked blind."""

from pathlib import Path

import numpy as np

from benchmarks.images import Case, mean_score, set12
from benchmarks.report import Report
from napari_nlmsb import denoise, spectrum

_METHODS = ("nlm", "nlm-sb", "nlm-sb2", "sb-wiener")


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
        "No noise added: mean PSNR (dB)",
        "No noise added: the cameraman image",
        "No noise added: the worst image",
        "Noise of sigma 10, given",
        "Noise of sigma 10, measured",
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
    report.table(
        "sure", ["Sigma of the noise", "PSNR lost on average (dB)", "PSNR lost at worst (dB)"], rows
    )


def run(data: Path, report: Report) -> None:
    """Measure texture, and the cutoff that SURE picks."""
    _texture(data, report)
    _sure(data, report)
