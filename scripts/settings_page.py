"""Write the manual's settings page from the table of methods."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from napari_nlmsb.filters._level import Geometry
from napari_nlmsb.filters._resolve import resolve_settings
from napari_nlmsb.filters._settings import SETTINGS, Setting
from napari_nlmsb.filters._table import COMMON_DEFAULTS, METHODS, Method

PAGE = Path(__file__).parents[1] / "docs" / "settings.md"
_PLANE, _VOLUME = Geometry("YX", (120, 120)), Geometry("ZYX", (120, 120, 120))

_TEMPLATE = """\
<!-- Written by `make settings`. -->

# Settings

Each is a keyword of `denoise`, a `--set NAME=VALUE` of the command, and a control in the docks,
which take `voxel_size` from the layer's scale instead. `None` asks for the default, with one
exception: `search_radius=None` means no limit, and so the global operator. `denoise` also
takes [`strength` and `noise`](python.md), [`axes`](stacks.md#axes), `threads`, and the paper's
[presets](paper.md#presets). `nlm-sb` is **Fast**, and `sb-wiener` is **Best**.

## Methods

{methods}

## What the settings do

A name that ends in 2 is the same setting for the second stage. The Wiener stage takes an even
`patch_size2` too.

{meanings}

## Defaults

These are for a plane of 120 x 120 pixels, with a volume's in brackets where they differ. A method
has a column for each operator, of which the first is its default. `rank` grows with the pixel
count, and `terms` follows the response.
`along_time`, `remove_hot_pixels` and `keep_stripes` are off, and voxels are taken to be cubes.

{one_stage}

{two_stages}
"""


def _table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = (header, ["---"] * len(header), *rows)
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def _values(setting: Setting) -> str:
    if setting.choices:
        return ", ".join(f"`{choice}`" for choice in setting.choices)
    words = {bool: "true or false", list: "three sizes"}
    return words.get(setting.kind, f"{setting.low:g} to {setting.high:g}")


def _column(method: Method, operator: str | None) -> dict[str, str]:
    chosen = {"operator": operator}
    plane = resolve_settings(method, chosen, _PLANE)
    takes_volumes = operator == "windowed" and not method.limit
    volume = resolve_settings(method, chosen, _VOLUME) if takes_volumes else plane
    return {
        name: str(value) if value == volume[name] else f"{value} ({volume[name]})"
        for name, value in plane.items()
        if value is not None and name not in (*COMMON_DEFAULTS, "response")
    }


def _defaults(stages: int) -> str:
    rows = [(m, key) for m in METHODS.values() if len(m.stages) == stages for key in m.defaults]
    columns = [_column(*row) for row in rows]
    names = [name for name in SETTINGS if any(name in column for column in columns)]
    return _table(
        ["Setting", *(f"`{method.name}`" for method, _ in rows)],
        [(f"`{name}`", *(column.get(name, "") for column in columns)) for name in names],
    )


def page() -> str:
    """Give the page's text."""
    methods = [
        (f"`{m.name}`", m.summary, "{0} x {0}".format(math.isqrt(m.limit[0])) if m.limit else "")
        for m in METHODS.values()
    ]
    meanings = [
        (f"`{n}` ({s.label})", _values(s), s.help) for n, s in SETTINGS.items() if not s.first
    ]
    return _TEMPLATE.format(
        methods=_table(["Method", "When to pick it", "Most pixels"], methods),
        meanings=_table(["Setting (in a dock)", "Values", "Meaning"], meanings),
        one_stage=_defaults(1),
        two_stages=_defaults(2),
    )


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
