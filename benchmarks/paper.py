"""The paper's experiments, on a folder of images (or on its `classic` subfolder)."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from PIL import Image
from scipy import linalg

from benchmarks.images import needed
from benchmarks.report import Report
from napari_nlmsb import add_noise, apply_filter, denoise, nlm_operator, psnr, slanted_butterworth
from napari_nlmsb.spectral._operator import patch_matrix

_SNRS = (0.5, 0.75, 1)
_METHODS = ("nlm", "nlm-eig", "nlm-sb", "nlm-sb2", "sb-meyer", "meyer")
#: The paper's means over the twelve of its images that are public.
_PUBLISHED = {
    0.5: (16.91, 18.03, 18.02, 18.78),
    0.75: (19.52, 20.04, 20.02, 21.01),
    1: (21.23, 21.29, 21.46, 21.84, 22.89, 22.16),
}
_WIDTHS = (0.3, 0.36, 0.42, 0.5, 0.6, 0.75)
_SWEPT_WIDTH = 0.42
_RANKS = (1, 5, 10, 15, 20, 25, 50, 75, 100, 150, 200, 300, 400, 600, 1200, 2000, 3000, 3600)
_CUTOFFS = np.linspace(0, 0.8, 17)

Images = dict[str, np.ndarray]
_score = partial(psnr, data_range=255)


def _images(folder: Path, side: int) -> Images:
    paths = sorted(path for path in folder.iterdir() if path.suffix in (".png", ".tif"))
    opened = {path.stem: Image.open(path).convert("L") for path in paths}
    return {
        n: np.asarray(x.resize((side, side), Image.Resampling.BICUBIC), float)
        for n, x in opened.items()
    }


def _cases(images: Images, snr: float) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
    for seed, clean in enumerate(images.values()):
        yield clean, add_noise(clean, snr=snr, seed=seed), float(clean.std() / snr)


def _scores(images: Images, snr: float, method: str, **settings: Any) -> list[float]:
    def one(case: tuple[np.ndarray, np.ndarray, float]) -> float:
        return _score(case[0], denoise(case[1], method, noise=case[2], **settings))

    # The graph methods leave a core idle; BLAS fills both for the others.
    with ThreadPoolExecutor(2 if "meyer" in method else 1) as pool:
        return list(pool.map(one, _cases(images, snr)))


def _tables(images: Images, report: Report) -> None:
    """Give a table of the images for each SNR, and one of the means, which the manual shows."""
    means = []
    for snr, published in _PUBLISHED.items():
        methods = _METHODS[: len(published)]
        scores = np.array(
            [
                _scores(images, snr, m, **({} if "meyer" in m else {"operator": "global"}))
                for m in methods
            ]
        )
        rows = [(name, *row) for name, row in zip(images, scores.T.tolist(), strict=True)]
        report.table(f"paper-{snr}", ["Image", *(f"`{m}`" for m in methods)], rows)
        pairs = zip(scores.mean(axis=1), published, strict=True)
        cells = [f"{ours:.2f} ({theirs:.2f})" for ours, theirs in pairs]
        means.append([f"SNR {snr}", *cells, *[""] * (len(_METHODS) - len(cells))])
    report.table("paper", ["Mean PSNR (published)", *(f"`{m}`" for m in _METHODS)], means)


def _presets(images: Images, report: Report) -> None:
    rows = []
    for method in ("nlm", "nlm-sb", "nlm-sb2"):
        changes = [
            np.mean(_scores(images, snr, method, preset=f"paper-snr-{snr}"))
            - np.mean(_scores(images, snr, method, operator="global"))
            for snr in _SNRS
        ]
        rows.append((f"`{method}`", *(f"{change:+.2f}" for change in changes)))
    report.table(
        "presets",
        ["PSNR of the preset less that of the defaults (dB)", *(f"SNR {snr}" for snr in _SNRS)],
        rows,
    )


def _sweep(
    clean: np.ndarray, noisy: np.ndarray, h: float, order: int
) -> tuple[float, np.ndarray, np.ndarray]:
    """Give the PSNR of NLM, at each rank, and at each cutoff, from one eigendecomposition."""
    patches = patch_matrix((noisy - noisy.mean())[None], (5, 5)) / h
    norms = (patches**2).sum(axis=1) / 2
    w = np.exp(np.maximum(patches @ patches.T - norms - norms[:, None], -20))
    root = np.sqrt(w.sum(axis=1))
    values, vectors = linalg.eigh((w / root / root[:, None]).astype(np.float32), driver="evd")
    gains = [values * (np.arange(len(values), 0, -1) <= rank) for rank in (len(values), *_RANKS)]
    gains += [slanted_butterworth(cutoff, order)(values) for cutoff in _CUTOFFS]
    results = (np.array(gains) * ((noisy.ravel() * root) @ vectors)) @ vectors.T / root
    scores = np.array([_score(clean.ravel(), result) for result in results])
    return scores[0], scores[1 : 1 + len(_RANKS)], scores[1 + len(_RANKS) :]


def _kernel_width(images: Images, report: Report) -> None:
    figure, four = (
        Figure(figsize=(10, 3.2)),
        dict(list(images.items())[:: max(1, len(images) // 4)]),
    )
    for axes, snr in zip(figure.subplots(1, 3), _SNRS, strict=True):
        curves = np.array(
            [
                [(s[0], s[1].max()) for s in (_sweep(x, y, 5 * w * sigma, 4) for w in _WIDTHS)]
                for x, y, sigma in _cases(four, snr)
            ]
        ).mean(axis=0)
        axes.plot(_WIDTHS, curves, "o-", label=["NLM", "best rank"])
        axes.set(title=f"SNR {snr}", xlabel="Kernel width")
    figure.axes[0].set_ylabel("PSNR (dB)")
    figure.axes[0].legend()
    report.plot("paper-width", figure)


def _gain(images: Images, report: Report) -> None:
    figure = Figure(figsize=(10, 3.2))
    by_rank, by_cutoff = figure.subplots(1, 2, sharey=True)
    for snr, order in zip(_SNRS, (15, 4, 4), strict=True):
        sweeps = [
            _sweep(x, y, 5 * _SWEPT_WIDTH * sigma, order) for x, y, sigma in _cases(images, snr)
        ]
        by_rank.plot(_RANKS, np.mean([s[1] - s[0] for s in sweeps], axis=0), label=f"SNR {snr}")
        by_cutoff.plot(_CUTOFFS, np.mean([s[2] - s[0] for s in sweeps], axis=0))
    by_rank.set(xscale="log", xlabel="Rank", ylabel="Gain over NLM (dB)", ylim=(-2, None))
    by_cutoff.set(xlabel="Cutoff")
    by_rank.legend()
    for axes in figure.axes:
        axes.grid(alpha=0.3)
    report.plot("paper-gain", figure)


def _chebyshev(images: Images, report: Report) -> None:
    figure, degrees = Figure(figsize=(5.5, 3.4)), (5, 10, 20, 40, 70, 100, 150, 200)
    axes, errors = figure.subplots(), {order: [] for order in (4, 8, 16)}
    for _, noisy, sigma in _cases(images, 1):
        a = nlm_operator(noisy, 5, 2 * sigma) @ np.eye(noisy.size)
        root, probes = np.diag(a) ** -0.5, np.random.default_rng(0).normal(size=(len(a), 8))
        values, vectors = np.linalg.eigh(a * root[:, None] / root)
        for order, rows in errors.items():
            f = slanted_butterworth(0.7, order)
            exact = (vectors * f(values) / root[:, None]) @ (vectors.T * root) @ probes
            series = (apply_filter(a, f, probes, terms=degree + 1) for degree in degrees)
            rows.append([np.linalg.norm(each - exact) / np.linalg.norm(exact) for each in series])
    for order, rows in errors.items():
        axes.semilogy(degrees, np.mean(rows, axis=0), "o-", label=f"order {order}")
    axes.set(xlabel="Degree N", ylabel="Relative error")
    axes.legend()
    report.plot("paper-chebyshev", figure)


def run(data: Path, report: Report) -> None:
    """Redo the tables at 120 x 120 pixels, and the sweeps at 60 x 60."""
    folder = data / "classic" if (data / "classic").is_dir() else data
    if not any(path.suffix in (".png", ".tif") for path in folder.iterdir()):
        needed(data / "classic", "the paper's experiments")
        return
    _tables(_images(folder, 120), report)
    small = _images(folder, 60)
    _presets(small, report)
    _chebyshev(_images(folder, 32), report)
    _gain(small, report)
    _kernel_width(small, report)
