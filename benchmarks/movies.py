"""Movies: gains beside peers, the worst case, a real one, and what becomes of traces."""

import inspect
import itertools
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage

from benchmarks import movie_traces as traces
from benchmarks.images import read
from benchmarks.kinds import cells
from benchmarks.movie_kinds import ACCIDENTS, MOVIES, film
from benchmarks.peers import bm4d
from benchmarks.report import Report
from napari_nlmsb import denoise, estimate_noise

_METHODS = ("nlm-sb", "sb-wiener")
_SWEEP = 12  # Movies of each kind.
_TIRF_GAIN, _TIRF_OFFSET = 0.0101, 97.7
_PATCH = 32

apart = partial(denoise, axes="TYX")
together = partial(denoise, axes="TYX", along_time=True)


def _gain(truth: np.ndarray, noisy: np.ndarray, result: np.ndarray) -> float:
    return float(10 * np.log10(np.mean((noisy - truth) ** 2) / np.mean((result - truth) ** 2)))


def _best_blur(truth: np.ndarray, noisy: np.ndarray) -> np.ndarray:
    """Blur in T, Y and X, with the widths that the truth shows to be best."""
    in_time = (ndimage.gaussian_filter1d(noisy, t, 0) for t in (0.1, 0.5, 0.8, 1.3, 2, 4, 30))
    widths = (0.6, 0.8, 1, 1.2, 1.5, 1.9, 2.4)
    blurs = (ndimage.gaussian_filter(x, (0, s, s)) for x in in_time for s in widths)
    return min(blurs, key=lambda blur: np.mean((blur - truth) ** 2))


def _local_pca(z: np.ndarray) -> np.ndarray:
    """Keep each patch's mean frame, and the components above the edge of noise's spectrum."""
    total, weight = np.zeros(z.shape), np.zeros(z.shape[1:])
    taper = np.outer(*[np.hanning(_PATCH + 2)[1:-1]] * 2)
    starts = ({*range(0, n - _PATCH, _PATCH // 2), n - _PATCH} for n in z.shape[1:])
    for y, x in itertools.product(*starts):
        area = np.s_[..., y : y + _PATCH, x : x + _PATCH]
        rows = z[area].reshape(len(z), -1)
        left, values, right = np.linalg.svd(rows - rows.mean(axis=0), full_matrices=False)
        values *= values > _PATCH + np.sqrt(len(z))
        total[area] += taper * (left * values @ right + rows.mean(axis=0)).reshape(z[area].shape)
        weight[area] += taper
    return total / weight


def _stabilised(peer: Callable[[np.ndarray], np.ndarray], noisy: np.ndarray) -> np.ndarray:
    """Run a peer between Anscombe's transform for our noise model and its unbiased inverse."""
    model = estimate_noise(noisy, axes="TYX")
    photons = (model.gain * noisy + model.base) / model.gain**2
    z = peer(2 * np.sqrt(np.maximum(photons + 3 / 8, 0))).clip(1.2)
    root = np.sqrt(1.5)  # The closed form of Mäkitalo and Foi (2011).
    photons = z**2 / 4 + root / 4 / z - 11 / 8 / z**2 + 5 / 8 * root / z**3 - 1 / 8
    return photons * model.gain - model.base / model.gain


def _contestants(truth: np.ndarray, noisy: np.ndarray) -> dict[str, np.ndarray]:
    return {
        "Frame by frame": apart(noisy),
        "Best blur": _best_blur(truth, noisy),
        "Local PCA": _stabilised(_local_pca, noisy),
        "bm4d": _stabilised(lambda z: bm4d.bm4d(z, 1.0), noisy),
        **{f"`{method}`": together(noisy, method) for method in _METHODS},
    }


def _gains(data: Path, report: Report) -> None:
    rows = []
    for kind in MOVIES:
        rng = np.random.default_rng(0)
        truth, noisy = film(kind(cells(), rng), rng)
        results = _contestants(truth, noisy)
        rows.append((kind.__name__, *(f"{_gain(truth, noisy, x):.1f}" for x in results.values())))
    report.table("movies", ["Gain in PSNR over the raw movie (dB)", *results], rows)

    noisy = read(data / "cameras" / "tirf_200hz_20_frames.tif").astype(float)
    truth = read(data / "cameras" / "tirf_gt.tif") * _TIRF_GAIN
    lit = [ndimage.gaussian_filter(x, 12) for x in (noisy.mean(axis=0) - _TIRF_OFFSET, truth)]
    truths = {"As recorded": truth, "Lit as the movie is": truth * lit[0] / lit[1]}
    results, rows = _contestants(truth + _TIRF_OFFSET, noisy), []
    for name, own in truths.items():
        results["Best blur"] = _best_blur(own + _TIRF_OFFSET, noisy)
        errors = (np.mean((x - _TIRF_OFFSET - own) ** 2) for x in results.values())
        rows.append((name, *(10 * np.log10(np.ptp(truth) ** 2 / error) for error in errors)))
    report.table("tirf", ["PSNR (dB) against the truth", *results], rows)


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
            leads.append([_gain(truth, apart(noisy, m), together(noisy, m)) for m in _METHODS])
        cases = np.transpose(leads)
        rows.append((kind.__name__, *(f"{x.mean():+.1f} ({x.min():+.2f})" for x in cases)))
    report.table(
        "movie-sweep",
        ["Lead over frame by frame (dB): mean (worst)", *(f"`{m}`" for m in _METHODS)],
        rows,
    )


def _span(values: np.ndarray) -> str:
    return f"{values.min():.2f} to {values.max():.2f}"


def _traces(report: Report) -> None:
    def measure(make: Callable[..., traces.Cells], how: Callable[..., tuple[float, float]]) -> list:
        movies = [make(np.random.default_rng(k), frames=n) for k, n in enumerate((40, 100, 200))]
        found = [how(each, together(each.noisy, m)) for each in movies for m in _METHODS]
        return [_span(values) for values in np.transpose(found)]

    rows = []
    for photons, ground, rise in (
        (0.5, 0.1, 1),
        (0.5, 0.5, 1),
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
    """Score movies."""
    _traces(report)
    _sweep(report)
    _plot(report)
    _gains(data, report)
