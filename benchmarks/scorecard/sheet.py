"""A sheet of pictures of the worst cases."""

import textwrap
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.images import read
from benchmarks.scorecard.harm import smoothed_to_8_bits
from benchmarks.scorecard.mixtures import mixture
from benchmarks.scorecard.trial import Denoise, Scored

#: How many cases are shown for each of these lines, and the sign of a bad figure.
_SHOWN = {"mixture": (5, -1), "place": (2, -1), "smoothed": (1, 1)}
_SIDE = 96  # The pixels that are shown around the largest error.


def _worst(scored: Sequence[Scored]) -> Iterator[tuple[str, str, float]]:
    """Give the line, the name and the figure of each case to show. None comes twice."""
    seen = set()
    for key, (count, sign) in _SHOWN.items():
        left = [(now[key], name) for name, (_, now) in scored if key in now and name not in seen]
        for figure, name in sorted(left, key=lambda case: -sign * case[0])[:count]:
            seen.add(name)
            yield key, name, figure


def _around_largest(error: np.ndarray, axes: str) -> tuple[int | slice, ...]:
    """Index a square in the plane and the colour that hold the largest error."""
    peak = np.unravel_index(np.abs(error).argmax(), error.shape)
    index: list[int | slice] = list(peak)
    for k in map(axes.index, "YX"):
        start = max(0, min(peak[k] - _SIDE // 2, error.shape[k] - _SIDE))
        index[k] = slice(start, start + _SIDE)
    return tuple(index)


def save(path: Path, scored: Sequence[Scored], data: Path, versions: Sequence[Denoise]) -> None:
    """Show each case's truth, raw image and two results, and this version's error."""
    cases = list(_worst(scored))
    figure = Figure((2.3 * len(cases), 12.5), layout="constrained")
    grid = figure.subplots(5, len(cases), squeeze=False, subplot_kw={"xticks": (), "yticks": ()})
    for column, (key, name, value) in zip(grid.T, cases, strict=True):
        if key == "smoothed":  # It has no truth, and should stay as it is.
            truth = noisy = smoothed_to_8_bits(read(data / "everyday" / f"{name}.tif"))
            arguments = {"axes": "YX"}
        else:
            case = mixture(int(name.partition(":")[0]), data)
            truth, noisy, arguments = case.truths[0], case.noisy, case.arguments
        images = [truth, noisy, *(denoise(noisy, **arguments) for denoise in versions)]
        error = images[-1] - truth
        view = _around_largest(error, arguments["axes"])
        for panel, image in zip(column, images, strict=False):
            panel.imshow(image[view], "gray", vmin=noisy[view].min(), vmax=noisy[view].max())
        largest = np.abs(error).max()
        column[-1].imshow(error[view], "RdBu_r", vmin=-largest, vmax=largest)
        column[-1].set_xlabel(f"up to {largest:.3g}")
        column[0].set_title(f"{textwrap.fill(name, 32)}\n{key}: {value:.1f}", fontsize=8)
    for panel, title in zip(grid[:, 0], ("Truth", "Raw", "Release", "Now", "Error"), strict=True):
        panel.set_ylabel(title)
    figure.savefig(path, dpi=100)
