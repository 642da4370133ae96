"""Timing, and where tables and plots go."""

import re
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

_DOCS = Path(__file__).parents[1] / "docs"
_MARKS = r"(<!-- table: {} -->\n)(.*?)(<!-- end -->)"


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    """Give a call's result and its seconds."""
    started = time.perf_counter()
    return call(), time.perf_counter() - started


def race(calls: Mapping[str, Callable[[], Any]], rounds: int) -> dict[str, float]:
    """Give median seconds. Calls take turns, so that a busy machine slows all alike."""
    times = [[timed(call)[1] for call in calls.values()] for _ in range(rounds)]
    return dict(zip(calls, np.median(times, axis=0).tolist(), strict=True))


def _pages() -> list[Path]:
    return [_DOCS.parent / "README.md", *_DOCS.glob("*.md")]


def published(name: str) -> list[list[str]]:
    """Give the cells of one of the manual's tables, with its header as the first row."""
    texts = (page.read_text(encoding="utf-8") for page in _pages())
    (match,) = (m for text in texts for m in re.finditer(_MARKS.format(name), text, re.DOTALL))
    header, _, *rows = match[2].strip().splitlines()
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in (header, *rows)]


class Report:
    """Prints tables, and on request puts them between their marks in the manual."""

    def __init__(self, write_docs: bool) -> None:
        self._write_docs = write_docs

    def table(self, name: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        """Show a table. Floats get two decimals."""
        cells = [[f"{c:.2f}" if isinstance(c, float) else str(c) for c in row] for row in rows]
        lines = [f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *cells)]
        print(f"\n{name}\n{''.join(lines)}", end="", flush=True)
        filled = "".join(lines)
        for page in _pages() if self._write_docs else ():
            text = page.read_text(encoding="utf-8")
            new = re.sub(
                _MARKS.format(name), lambda m: f"{m[1]}\n{filled}\n{m[3]}", text, flags=re.DOTALL
            )
            if new != text:
                page.write_text(new, encoding="utf-8")

    def plot(self, name: str, figure: Any) -> None:
        """Save a matplotlib figure."""
        folder = _DOCS / "images" if self._write_docs else Path("build")
        folder.mkdir(exist_ok=True)
        figure.savefig(folder / f"{name}.png", dpi=100, bbox_inches="tight")
        print(f"\nThe plot is in {folder / name}.png")
