"""Tables as CSV."""

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from napari_nlmsb.files._atomic import appear_whole

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def _cell(value: Any) -> Any:
    """Keep a name as text, which a spreadsheet would otherwise run as a formula."""
    return (
        f"'{value}"
        if isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA_STARTS)
        else value
    )


def write_csv(path: Path, rows: Iterable[Sequence[Any]], overwrite: bool) -> None:
    """Write rows in UTF-8, with the mark by which Excel knows it."""
    with (
        appear_whole(path, overwrite) as partial,
        partial.open("w", encoding="utf-8-sig", errors="backslashreplace", newline="") as file,
    ):
        csv.writer(file).writerows([_cell(value) for value in row] for row in rows)
