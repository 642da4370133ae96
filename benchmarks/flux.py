"""The light that faint objects keep, with `keep_flux` and without."""

import itertools
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage

from benchmarks import objects
from benchmarks.images import mean_score, mosaic, real_pairs
from benchmarks.report import Report, race
from napari_nlmsb import denoise

_WAYS = list(itertools.product(("nlm-sb", "sb-wiener"), (False, True)))
_NAMES = [f"`{method}`" + ", `keep_flux`" * keep for method, keep in _WAYS]
_SIZES = {objects.spots: (0.8, 1.2, 1.9, 3), objects.discs: (6, 11, 20)}
_GROUNDS, _RATIOS = (0.2, 5, 200), (3, 4.5, 6, 8, 12, 24)
_FLUX, _CORE, _GAIN = range(3)


def _grid(kind: objects.Maker) -> np.ndarray:
    """Give (ratio, cell, way, figure). The core is a spot's peak, or a disc's own outline."""
    found = []
    for seed, (snr, size, ground) in enumerate(itertools.product(_RATIOS, _SIZES[kind], _GROUNDS)):
        field = kind(np.random.default_rng(seed), size, ground, snr, 16 if snr == 6 else 10)
        core = size / 2 if kind is objects.discs else 0.8
        results = (denoise(field.noisy, method, keep_flux=keep) for method, keep in _WAYS)
        found.append([(field.error(x), field.error(x, core), field.gain(x)) for x in results])
    return np.reshape(found, (len(_RATIOS), -1, len(_WAYS), 3))


def _plot(spots: np.ndarray, discs: np.ndarray) -> Figure:
    panels = {
        "Spots: flux": spots[..., _FLUX],
        "Spots: peak": spots[..., _CORE],
        "Discs: flux": discs[..., _FLUX],
        "Discs: within the outline": discs[..., _CORE],
    }
    figure = Figure((11, 3.4), layout="constrained")
    for axes, (title, errors) in zip(
        figure.subplots(1, 4, sharey=True), panels.items(), strict=True
    ):
        for keep, label in enumerate(("Default", "keep_flux")):
            own = 100 * errors[:, :, keep::2].reshape(len(_RATIOS), -1)
            axes.plot(_RATIOS, own.mean(axis=1), marker="o", label=label)
            axes.fill_between(_RATIOS, own.min(axis=1), own.max(axis=1), alpha=0.25)
        axes.set(title=title, xscale="log", xlabel="Signal-to-noise ratio")
        axes.set_xticks(_RATIOS, map(str, _RATIOS))
        axes.minorticks_off()
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("Change from the raw data (%)")
    figure.axes[0].legend()
    return figure


def _false_spots(method: str, keep: bool) -> float:
    """Count the peaks per megapixel that are half as high as a spot with a ratio of 6."""
    count, side = 0, 1000
    for ground in _GROUNDS:
        noisy = np.random.default_rng(1).poisson(ground, (side, side))
        raw, seen = (
            ndimage.gaussian_filter(image - ground * 1.0, 1.5, mode="constant")
            for image in (noisy, denoise(noisy, method, keep_flux=keep))
        )
        count += ndimage.label(seen > 3 * raw.std())[1]
    return count / len(_GROUNDS)


def run(data: Path, report: Report) -> None:
    """Measure spots and discs over a grid, and what the setting costs."""
    spots, discs = map(_grid, _SIZES)
    report.plot("flux", _plot(spots, discs))
    both, rows = np.concatenate([spots, discs], axis=1), []
    for least in (6, 12):
        for name, errors in {
            "Flux of spots": spots[..., _FLUX],
            "Flux of discs": discs[..., _FLUX],
            "Peak of spots": spots[..., _CORE],
            "Discs within their outline": discs[..., _CORE],
        }.items():
            own = errors[_RATIOS.index(least) :].reshape(-1, len(_WAYS)).T
            rows.append(
                (
                    f"{name}, at SNR {least} or more",
                    *(f"{x.min():+.1%} to {x.max():+.1%}" for x in own),
                )
            )
    report.table("flux", ["Change by denoising", *_NAMES], rows)

    cases, image = real_pairs(data), mosaic(data, 1024)
    methods, rows = [method for method, _ in _WAYS[::2]], []
    costs = both[..., ::2, _GAIN] - both[..., 1::2, _GAIN]
    rows.append(
        (
            "PSNR lost on the generated spots and discs, at most (dB)",
            *costs.max(axis=(0, 1)).tolist(),
        )
    )
    for name, each in cases.items():
        scores = [
            mean_score(each, lambda c, m=m, k=k: denoise(c.noisy, m, keep_flux=k)) for m, k in _WAYS
        ]
        rows.append(
            (
                f"PSNR lost on the real frames of {name} (dB)",
                scores[0] - scores[1],
                scores[2] - scores[3],
            )
        )
    times = list(
        race({(m, k): partial(denoise, image, m, keep_flux=k) for m, k in _WAYS}, 7).values()
    )
    rows.append(
        ("Time, as a multiple of that without it", times[1] / times[0], times[3] / times[2])
    )
    counts = [f"{_false_spots(m, False):.1f}; {_false_spots(m, True):.1f}" for m in methods]
    rows.append(("False spots per empty megapixel: without; with", *counts))
    report.table(
        "flux-cost", ["What `keep_flux` costs", *(f"`{method}`" for method in methods)], rows
    )
