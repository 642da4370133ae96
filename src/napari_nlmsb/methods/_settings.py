"""Every setting: its type, its range, and what it does. Defaults are in `_table`."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypedDict

import numpy as np

from napari_nlmsb._checks import check_number, check_odd
from napari_nlmsb.spectral._chebyshev import MAX_TERMS
from napari_nlmsb.spectral._responses import RESPONSE_NAMES

MOST_PASSES = 3


class Settings(TypedDict, total=False):
    """The keyword settings of `denoise`. None asks for the default."""

    preset: str | None
    operator: str | None
    patch_size: int | None
    kernel_width: float | None
    search_radius: int | None
    response: str | None
    cutoff: float | None
    order: int | None
    terms: int | None
    rank: int | None
    neighbours: int | None
    position_weight: float | None
    mix: float | None
    patch_size2: int | None
    kernel_width2: float | None
    search_radius2: int | None
    cutoff2: float | None
    order2: int | None
    terms2: int | None
    rank2: int | None
    neighbours2: int | None
    position_weight2: float | None
    passes: int | None
    scales: int | None
    voxel_size: Sequence[float] | None
    along_time: bool | None
    remove_hot_pixels: bool | None
    keep_stripes: bool | None
    keep_flux: bool | None
    threads: int | None
    studied_with: Mapping[str, Any] | None


@dataclass(frozen=True)
class Setting:
    """One setting, as the library checks it and as docks, command and docs show it."""

    name: str
    label: str
    help: str
    kind: type = float
    low: float = 0
    high: float = math.inf
    choices: tuple[str, ...] = ()
    odd: bool = False
    first: str | None = None  # If it is the second stage's, the first stage's name for it.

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


_FIRST = (
    Setting(
        "operator",
        "Operator",
        "Windowed compares each pixel with those nearby, at any image size. Global compares "
        "it with all, as the paper does, and fits only small images.",
        str,
        choices=("windowed", "global"),
    ),
    Setting(
        "patch_size",
        "Patch size",
        "The odd side, in pixels, of the patches that are compared. Raising it matches "
        "larger patterns, and leaves more noise along edges.",
        int,
        1,
        31,
        odd=True,
    ),
    Setting(
        "kernel_width",
        "Kernel width",
        "How unlike two patches may be and still be averaged, in noise levels per pixel. "
        "Raising it smooths more, and blurs faint detail.",
        float,
        0.01,
        100,
    ),
    Setting(
        "search_radius",
        "Search radius",
        "How far, in pixels, to look for similar patches. Raising it smooths flat areas "
        "more; the time grows with its square.",
        int,
        1,
        100,
    ),
    Setting(
        "response",
        "Response",
        "The function that is applied to the operator's eigenvalues.",
        str,
        choices=RESPONSE_NAMES,
    ),
    Setting(
        "cutoff",
        "Cutoff",
        "Eigenvalues below it are suppressed. Raising it removes more noise, and more texture.",
        float,
        0,
        1,
    ),
    Setting(
        "order",
        "Order",
        "The steepness of the cut. Raising it makes the cut sharper, and needs more terms.",
        int,
        1,
        1000,
    ),
    Setting(
        "terms",
        "Terms",
        "The length of the Chebyshev series. Raising it follows the response more exactly, "
        "and takes longer in proportion.",
        int,
        2,
        MAX_TERMS,
    ),
    Setting(
        "rank",
        "Rank",
        "The number of eigenvectors kept. Raising it keeps more detail and more noise, "
        "and is slower.",
        int,
        1,
        100_000,
    ),
    Setting(
        "neighbours",
        "Neighbours",
        "The number of similar patches that each patch is joined with. Raising it averages "
        "over more, and less similar, patches.",
        int,
        2,
        1000,
    ),
    Setting(
        "position_weight",
        "Position weight",
        "How many noise levels of difference one pixel of distance counts for. Raising it "
        "favours patches that lie nearby.",
        float,
        0,
        100,
    ),
)
_PER_STAGE = [s for s in _FIRST if s.name not in ("operator", "response")]
_OTHERS = (
    Setting(
        "mix",
        "Mixing weight",
        "The share of the noisy image that is mixed into the first result. Raising it gives "
        "the second stage more detail, and more noise.",
        float,
        0,
        1,
    ),
    Setting(
        "passes",
        "Passes",
        "Rounds of the Wiener stage. Raising it is a little cleaner, and slower.",
        int,
        1,
        MOST_PASSES,
    ),
    Setting(
        "scales",
        "Scales",
        "Levels of the pyramid, each half the size of the last. Raising it removes coarser "
        "blotches of noise, and can dim faint spots. A plane with smeared noise gets one more.",
        int,
        1,
        6,
    ),
    Setting(
        "keep_flux",
        "Keep faint objects' brightness",
        "Give every spot or cell that stands out of the noise the light that it has in the raw "
        "image. Tick it before you measure intensities. The result is a little less smooth.",
        bool,
    ),
    Setting(
        "voxel_size",
        "Voxel size",
        "The spacing along Z, Y and X, in any one unit. Raising Z's makes planes count less "
        "for one another.",
        list,
    ),
    Setting(
        "along_time",
        "Use neighbouring frames",
        "Draw on the other frames of a movie, which removes far more noise. nlm-sb and sb-wiener "
        "follow motion and keep brief events; the other methods can blur them.",
        bool,
    ),
    Setting(
        "remove_hot_pixels",
        "Remove hot pixels",
        "Replace single pixels that are far brighter or darker than all their neighbours. "
        "Otherwise they stay as they are.",
        bool,
    ),
    Setting(
        "keep_stripes",
        "Keep stripes",
        "Keep the offsets that whole rows or columns share. Otherwise they are taken out "
        "where the noise estimate finds them.",
        bool,
    ),
)

SETTINGS = {
    setting.name: setting
    for setting in (
        *_FIRST,
        *(
            replace(s, name=f"{s.name}2", label=f"{s.label} 2", odd=False, first=s.name)
            for s in _PER_STAGE
        ),
        *_OTHERS,
    )
}


def second_stage(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Give the settings with those of the second stage in the place of the first's."""
    seconds = (s for s in SETTINGS.values() if s.first and s.name in settings)
    return {**settings, **{str(s.first): settings[s.name] for s in seconds}}
