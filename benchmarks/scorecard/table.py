"""The scorecard's lines, and how each sums up its cases."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from benchmarks.scorecard.trial import Scored

HEADER = ("", "Release", "Now", "Worst case now", "Largest loss against the release")
_NAME_WIDTH = 36


def _mean(values: np.ndarray) -> str:
    return f"{values.mean():.2f}"


def _beyond(*limits: float) -> Callable[[np.ndarray], str]:
    """Count the values that lie further from 0 than each limit, on its side."""
    return lambda v: f"{', '.join(str(np.sum(v / limit > 1)) for limit in limits)} of {len(v)}"


@dataclass(frozen=True)
class _Line:
    key: str
    title: str
    summary: Callable[[np.ndarray], str] = _mean
    sign: int = 1  # It is -1 if less is better.


_LINES = (
    _Line("mixture", "Mixtures over 1 and 2 dB worse than raw", _beyond(-1, -2)),
    _Line("place", "Mixtures, over 3 and 10 dB worse in some place", _beyond(-3, -10)),
    _Line("smoothed", "Smoothed everyday images that change by over 5 and 20%", _beyond(5, 20), -1),
    _Line("everyday", "Everyday images as they are: mean change (%)", sign=-1),
    _Line("flips", "Those whose change varies by over 20% with a flip or crop", _beyond(20), -1),
    _Line("leap", "Properties whose gain leaps by over 1 dB in a step", _beyond(1), -1),
    _Line("FMD", "Real frames, FMD: gain (dB)"),
    _Line("W2S", "Real frames, W2S: gain (dB)"),
    _Line("Cameras", "Real frames, Cameras: gain (dB)"),
    _Line("best", "All real frames with Best: gain (dB)"),
    _Line("detector", "Generated kinds that a detector gives: gain (dB)"),
    _Line("software", "Generated kinds that software made: gain (dB)"),
    _Line("gain", "Mixtures: gain (dB), with losses as 0"),
    _Line("flux", "Generated spots and discs at SNR 8: error of flux (%)", sign=-1),
    _Line("live", "Real movies, dimmed: gain (dB)"),
    _Line("movie", "Generated movies: gain (dB)"),
    _Line("speed", "Speed, as a multiple of OpenCV's"),
)


def rows(scored: Sequence[Scored]) -> Iterator[tuple[str, ...]]:
    """Give a row for each line that has cases."""
    for line in _LINES:
        cases = [(name, figures) for name, figures in scored if line.key in figures[0]]
        if not cases:
            continue
        names = [
            name.partition(":")[0][:_NAME_WIDTH] for name, _ in cases
        ]  # A mixture's is its seed.
        then, now = np.transpose([[each[line.key] for each in figures] for _, figures in cases])
        worst, loser = np.argmin(line.sign * now), np.argmin(line.sign * (now - then))
        loss = line.sign * (then - now)[loser]
        yield (
            line.title,
            line.summary(then),
            line.summary(now),
            f"{now[worst]:.1f} ({names[worst]})",
            f"{loss:.2f} ({names[loser]})" if loss >= 0.005 else "none",
        )
