"""Every setting: its type, its range, and what it does. Defaults are in `_table.py`.

To add a setting:

1. Declare it in `Settings`, below. A number needs both ends of its range, for its control. A second
   stage's copy of a setting is marked with `_Second`, and comes after the original.
2. Give it a default in `_table.py`, under each operator of each method that takes it. A method
   takes only the settings that it has defaults for. One that all take goes in `COMMON_DEFAULTS`.
   Older recipes lack it and get the default, which should therefore keep their results.
3. Read it from `settings` in the stage, or from `spec.settings` in `block/`.
4. Test it in `tests/filters/test_settings.py`, which fails until every setting is listed there.
5. Run `make settings`, which rewrites the manual's page.

The checks, `denoise`'s docstring, the command's `--set`, recipes and the docks' controls then
follow by themselves, for a number, a flag or a choice. A setting like `keep_flux`, which only some
methods take but which should survive a change of method, must also be named in `SHARED` of
`widgets/denoise/_settings_panel.py`, and in `batch/_provenance.py`: in `asked`, and in `lacking`
with the value that older results imply.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, TypedDict, get_args, get_origin

import numpy as np

from napari_nlmsb.spectral._chebyshev import MAX_TERMS, RESPONSE_NAMES
from napari_nlmsb.support._checks import check_number, check_odd

#: Limit: `_wiener.py` has a schedule for so many passes, and each gains less than the last.
MAX_PASSES = 3


@dataclass(frozen=True)
class Setting:
    """One setting, as the library checks it and as docks, command and docs show it."""

    label: str  # Of its control in a dock.
    help: str  # Its tooltip, and its description in the manual and in `denoise`'s docstring.
    low: float = 0  # The range of a number, with both ends included.
    high: float = math.inf
    choices: tuple[str, ...] = ()
    odd: bool = False  # Whether it must be an odd number.
    # The fields below are filled in from its declaration in `Settings`.
    name: str = ""
    kind: type = float  # bool, int, float, str, or list for a voxel size.
    first: str | None = None  # For a second stage's setting, the name of the first stage's.

    def check(self, value: Any) -> Any:
        """Return `value` as plain data, or say what is wrong with it."""
        if self.choices:
            if not isinstance(value, str) or value not in self.choices:
                raise ValueError(
                    f"{self.name} must be one of {_listed(self.choices)}; got {value!r}."
                )
            return value
        if self.kind is bool:
            if not isinstance(value, bool | np.bool_):
                raise TypeError(f"{self.name} must be True or False, got {value!r}.")
            return bool(value)
        if self.kind is list:
            if np.ndim(value) != 1 or len(value) not in (2, 3):
                raise ValueError(f"{self.name} must be (Z, Y, X) or (Y, X) sizes, got {value!r}.")
            return [check_number(self.name, size, 0, above=True) for size in value]
        number = check_number(self.name, value, self.low, self.high, whole=self.kind is int)
        return check_odd(self.name, number) if self.odd else number


def _listed(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names))


@dataclass(frozen=True)
class _Second:
    """Marks a setting as the second stage's copy of another."""

    first: str


class Settings(TypedDict, total=False):
    """The keyword settings of `denoise`, in the order in which they are shown.

    None asks for the default. `SETTINGS` is read from here.
    """

    operator: Annotated[
        str | None,
        Setting(
            "Operator",
            "Windowed compares each pixel with those nearby, at any image size. Global compares "
            "it with all, as the paper does, and fits only small images.",
            choices=("windowed", "global"),
        ),
    ]
    patch_size: Annotated[
        int | None,
        Setting(
            "Patch size",
            "The odd side, in pixels, of the patches that are compared. Raising it matches larger "
            "patterns, and leaves more noise along edges.",
            low=1,
            high=31,
            odd=True,
        ),
    ]
    kernel_width: Annotated[
        float | None,
        Setting(
            "Kernel width",
            "How unlike two patches may be and still be averaged, in noise levels per pixel. "
            "Raising it smooths more, and blurs faint detail.",
            low=0.01,
            high=100,
        ),
    ]
    search_radius: Annotated[
        int | None,
        Setting(
            "Search radius",
            "How far, in pixels, to look for similar patches. Raising it smooths flat areas more; "
            "the time grows with its square.",
            low=1,
            high=100,
        ),
    ]
    response: Annotated[
        str | None,
        Setting(
            "Response",
            "The function that is applied to the operator's eigenvalues.",
            choices=RESPONSE_NAMES,
        ),
    ]
    cutoff: Annotated[
        float | None,
        Setting(
            "Cutoff",
            "Eigenvalues below it are suppressed. Raising it removes more noise, and more texture.",
            low=0,
            high=1,
        ),
    ]
    order: Annotated[
        int | None,
        Setting(
            "Order",
            "The steepness of the cut. Raising it makes the cut sharper, and needs more terms.",
            low=1,
            high=1000,
        ),
    ]
    terms: Annotated[
        int | None,
        Setting(
            "Terms",
            "The length of the Chebyshev series. Raising it follows the response more exactly, "
            "and takes longer in proportion.",
            low=2,
            high=MAX_TERMS,
        ),
    ]
    rank: Annotated[
        int | None,
        Setting(
            "Rank",
            "The number of eigenvectors kept. Raising it keeps more detail and more noise, and is "
            "slower.",
            low=1,
            high=100_000,
        ),
    ]
    neighbours: Annotated[
        int | None,
        Setting(
            "Neighbours",
            "The number of similar patches that each patch is joined with. Raising it averages "
            "over more, and less similar, patches.",
            low=2,
            high=1000,
        ),
    ]
    position_weight: Annotated[
        float | None,
        Setting(
            "Position weight",
            "How many noise levels of difference one pixel of distance counts for. Raising it "
            "favours patches that lie nearby.",
            low=0,
            high=100,
        ),
    ]
    patch_size2: Annotated[int | None, _Second("patch_size")]
    kernel_width2: Annotated[float | None, _Second("kernel_width")]
    search_radius2: Annotated[int | None, _Second("search_radius")]
    cutoff2: Annotated[float | None, _Second("cutoff")]
    order2: Annotated[int | None, _Second("order")]
    terms2: Annotated[int | None, _Second("terms")]
    rank2: Annotated[int | None, _Second("rank")]
    neighbours2: Annotated[int | None, _Second("neighbours")]
    position_weight2: Annotated[float | None, _Second("position_weight")]
    mix: Annotated[
        float | None,
        Setting(
            "Mixing weight",
            "The share of the noisy image that is mixed into the first result. Raising it gives "
            "the second stage more detail, and more noise.",
            low=0,
            high=1,
        ),
    ]
    passes: Annotated[
        int | None,
        Setting(
            "Passes",
            "Rounds of the Wiener stage. Raising it is a little cleaner, and slower.",
            low=1,
            high=MAX_PASSES,
        ),
    ]
    scales: Annotated[
        int | None,
        Setting(
            "Scales",
            "Levels of the pyramid, each half the size of the last. Raising it removes coarser "
            "blotches of noise, and can dim faint spots. A plane with smeared noise gets one "
            "more.",
            low=1,
            high=6,
        ),
    ]
    keep_flux: Annotated[
        bool | None,
        Setting(
            "Keep faint objects' brightness",
            "Give every spot or cell that stands out of the noise the light that it has in the "
            "raw image. Tick it before you measure intensities. The result is a little less "
            "smooth.",
        ),
    ]
    full_size: Annotated[
        bool | None,
        Setting(
            "Always filter at full size",
            "Otherwise places whose finest detail is all noise are filtered at half size, which is "
            "faster. It turns on by itself when you keep faint objects' brightness, or change a "
            "setting of the filter.",
        ),
    ]
    voxel_size: Annotated[
        Sequence[float] | None,
        Setting(
            "Voxel size",
            "The spacing along Z, Y and X, in any one unit. Raising Z's makes planes count less "
            "for one another.",
        ),
    ]
    along_time: Annotated[
        bool | None,
        Setting(
            "Use neighbouring frames",
            "Draw on the other frames of a movie, which removes far more noise. nlm-sb and sb-"
            "wiener follow motion and keep brief events; the other methods can blur them.",
        ),
    ]
    remove_hot_pixels: Annotated[
        bool | None,
        Setting(
            "Remove hot pixels",
            "Replace single pixels that are far brighter or darker than all their neighbours. "
            "Otherwise they stay as they are.",
        ),
    ]
    keep_stripes: Annotated[
        bool | None,
        Setting(
            "Keep stripes",
            "Keep the offsets that whole rows or columns share. Otherwise they are taken out "
            "where the noise estimate finds them.",
        ),
    ]
    # These belong to no method, and are taken out before the others are checked.
    preset: str | None
    threads: int | None
    studied_with: Mapping[str, Any] | None


def _read_declarations() -> dict[str, Setting]:
    """Collect the `Setting` of each key of `Settings` that is `Annotated[kind | None, ...]`."""
    settings: dict[str, Setting] = {}
    for name, hint in Settings.__annotations__.items():
        if not hasattr(hint, "__metadata__"):
            continue
        optional_kind, setting = get_args(hint)
        if isinstance(setting, _Second):
            first = settings[setting.first]
            # Whether the copy must be odd depends on the method: see `Method.needs_odd`.
            setting = replace(first, label=f"{first.label} 2", odd=False, first=first.name)
        kind = get_args(optional_kind)[0]
        if get_origin(kind) is not None:  # Sequence[float] is stored as a list.
            kind = list
        settings[name] = replace(setting, name=name, kind=kind)
    return settings


SETTINGS = _read_declarations()


def second_stage_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Give the settings as a second stage reads them: `cutoff2` replaces `cutoff`, and so on."""
    renamed = dict(settings)
    for name, setting in SETTINGS.items():
        if setting.first is not None and name in settings:
            renamed[setting.first] = settings[name]
    return renamed
