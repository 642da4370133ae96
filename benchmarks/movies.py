"""Generated movies: gains beside peers, the worst case, and what becomes of traces."""

import inspect
import itertools
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks import movie_traces as traces
from benchmarks.kinds import cells
from benchmarks.movie_kinds import ACCIDENTS, MOVIES, film
from benchmarks.movie_peers import (
    HEADS,
    METHODS,
    apart,
    best_blur,
    gain,
    local_pca,
    stabilised,
    together,
)
from benchmarks.peers import bm4d
from benchmarks.report import Report

_SWEEP = 12  # Movies of each kind.


def _contestants(truth: np.ndarray, noisy: np.ndarray) -> dict[str, np.ndarray]:
    return {
        "Frame by frame": apart(noisy),
        "Best blur": best_blur(truth, noisy),
        "Local PCA": stabilised(local_pca, noisy),
        "bm4d": stabilised(lambda z: bm4d.bm4d(z, 1.0), noisy),
        **{f"`{method}`": together(noisy, method) for method in METHODS},
    }


def _gains(report: Report) -> None:
    rows = []
    for kind in MOVIES:
        rng = np.random.default_rng(0)
        truth, noisy = film(kind(cells(), rng), rng)
        results = _contestants(truth, noisy)
        rows.append((kind.__name__, *(f"{gain(truth, noisy, x):.1f}" for x in results.values())))
    report.table("movies", ["Gain in PSNR over the raw movie (dB)", *results], rows)


def _sweep(report: Report) -> None:
    rows = []
    for number, kind in enumerate(MOVIES + ACCIDENTS):
        leads = []
        for seed in range(_SWEEP):
            rng = np.random.default_rng([number, seed])
            how = {"frames": int(rng.choice([2, 3, 5, 8, 16, 40]))}
            if "speed" in inspect.signature(kind).parameters:
                how["speed"] = rng.choice([0.2, 0.6, 1.5, 4, 10])
            light = (0.1, 0.3, 1, 4, 20, 200)[seed % 6]
            truth, noisy = film(light * kind(cells(seed=seed + 1), rng, **how), rng)
            leads.append([gain(truth, apart(noisy, m), together(noisy, m)) for m in METHODS])
        cases = np.transpose(leads)
        rows.append((kind.__name__, *(f"{x.mean():+.1f} ({x.min():+.2f})" for x in cases)))
    report.table(
        "movie-sweep",
        ["Lead over frame by frame (dB): mean (worst)", *HEADS],
        rows,
    )


def _span(values: np.ndarray) -> str:
    return f"{values.min():.2f} to {values.max():.2f}"


def _traces(report: Report) -> None:
    def measure(make: Callable[..., traces.Cells], how: Callable[..., tuple[float, float]]) -> list:
        movies = [make(np.random.default_rng(k), frames=n) for k, n in enumerate((40, 100, 200))]
        found = [how(each, together(each.noisy, m)) for each in movies for m in METHODS]
        return [_span(values) for values in np.transpose(found)]

    rows = []
    for photons, ground, rise in (
        (0.5, 0.1, 1),
        (0.5, 0.25, 1),
        (0.5, 0.5, 1),
        (0.9, 0.3, 1),
        (2, 2, 1),
        (0.5, 0.5, 0.5),
        (2, 1, 0.5),
        (20, 2, 0.3),
    ):
        make = partial(traces.transients, photons=photons, ground=ground, rise=rise)
        rows.append(
            (f"{photons} on {ground}", f"{rise:.0%}", *measure(make, traces.level_and_rise))
        )
    report.table(
        "transients",
        [
            "Photons per pixel: cell at rest, on background",
            "True ΔF/F",
            "Share of the resting brightness kept",
            "Share of ΔF/F kept",
        ],
        rows,
    )

    rows = []
    for snr, photons in itertools.product((6, 10, 20), (0.5, 5, 50)):
        make = partial(traces.events, photons=photons, snr=snr)
        rows.append((snr, str(photons), *measure(make, traces.height_and_leak)))
    report.table(
        "events",
        [
            "Height of the event (sigmas)",
            "Photons per pixel at rest",
            "Share of its height kept",
            "Share leaked into the frames beside it",
        ],
        rows,
    )


def _plot(report: Report) -> None:
    rng = np.random.default_rng(0)
    movies = {
        "Calcium transients": traces.transients(rng, 1, 0.5, 1, 64),
        "Events of one frame": traces.events(rng, 1, 10, 64, count=2),
    }
    figure = Figure((11, 9), layout="constrained")
    grid = figure.subplots(7, 4, sharey="col", sharex="col", width_ratios=(1, 4, 1, 4))
    for columns, (title, each) in zip(grid.T.reshape(2, 2, -1), movies.items(), strict=True):
        results = {"Raw": each.noisy, **_contestants(each.truth, each.noisy)}
        true, (y, x) = each.traces(each.truth)[:, 5], np.mean(each.masks[5].nonzero(), axis=1)
        view = np.s_[true.argmax(), int(y) - 16 : int(y) + 16, int(x) - 16 : int(x) + 16]
        for picture, plot, (name, result) in zip(*columns, results.items(), strict=True):
            picture.imshow(result[view], "gray", vmin=100, vmax=1.01 * each.truth[view].max())
            picture.set(xticks=(), yticks=(), ylabel=name.strip("`"))
            plot.plot(true, color="0.7", linewidth=3)
            plot.plot(each.traces(result)[:, 5], linewidth=1)
        columns[1][0].set_title(f"{title}: photons per pixel in one cell")
        columns[1][-1].set_xlabel("Frame")
    report.plot("movie-traces", figure)


def run(data: Path, report: Report) -> None:
    """Score generated movies."""
    _traces(report)
    _sweep(report)
    _plot(report)
    _gains(report)
