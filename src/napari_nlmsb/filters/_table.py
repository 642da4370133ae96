"""The methods and their defaults. Docks, command and docs all read this table.

To add a method:

1. Write its stages. Each is a function from a `Level` and the settings to a `TileFilter`.
2. Add a `Method` to `_ROWS`, with one stage or two: that number decides which dock offers it.
   Its defaults name all the settings that it takes beyond `COMMON_DEFAULTS`, and must include
   `scales`. A method that `is_refined` needs a "windowed" operator, and `keep_flux`.
3. Declare any new setting, as `_settings.py` describes.
4. Name it in the docstring of `denoise`, whose list of methods is written by hand.
5. Run `make settings`, which rewrites the manual's page.
6. Test it. The tests of defaults and presets run on every row by themselves, but
   `tests/widgets/denoise/test_dock.py` lists the two-stage methods by name.

The defaults of the windowed methods are tuned (benchmark `peers`), and so are those of the global
and the graph methods (benchmark `paper`).
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from napari_nlmsb.filters import _meyer, _nlm, _presets, _stacks, _wiener
from napari_nlmsb.filters._level import Geometry
from napari_nlmsb.filters._settings import MAX_PASSES, SETTINGS, second_stage_settings
from napari_nlmsb.filters._tiles import Stage
from napari_nlmsb.spectral._chebyshev import terms_for

DEFAULT_METHOD = "nlm-sb"
DEFAULT_STRENGTH = 1.0  # Derived: it filters for the noise level as it is.

#: A value, or a rule that takes the geometry and the settings listed before it.
Default = Any | Callable[[Geometry, Mapping[str, Any]], Any]


@dataclass(frozen=True)
class Method:
    """A denoising method: its stages, its defaults, and what a run may do with it."""

    name: str
    summary: str  # When to pick it.
    stages: tuple[Stage, ...]
    #: The defaults for each operator that it can use, of which the first is the default operator.
    #: A method with no `operator` setting has the one key None.
    defaults: Mapping[str | None, Mapping[str, Default]]
    presets: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    #: The most pixels that it takes, and the reason and remedy to give for a larger image.
    limit: tuple[int, str] | None = None
    #: Whether it is one of the two that are made for use, Fast and Best, and not for comparison.
    #: Its windowed form then gets the corrections, and the special filters for volumes
    #: (`_stacks.py`) and movies (`movie/`). Otherwise its patches and windows simply span all axes.
    is_refined: bool = False
    #: Whether its second stage works on whole patches, which then need no centre pixel.
    takes_even_patches: bool = False

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle by name, as it holds functions."""
        return find_method, (self.name,)

    def needs_odd(self, name: str) -> bool:
        """Tell whether a setting must be odd for this method."""
        setting = SETTINGS[name]
        if setting.first is None:
            return setting.odd
        return SETTINGS[setting.first].odd and not self.takes_even_patches


def _terms_rule(tolerance: float, second: bool = False) -> Default:
    """Make the rule for the fewest terms that follow a stage's response within `tolerance`."""

    def rule(geometry: Geometry, settings: Mapping[str, Any]) -> int:
        stage = second_stage_settings(settings) if second else settings
        return terms_for(_nlm.response_of(stage), tolerance)

    return rule


def _width_rule(width_for_3x3: float, patch: str = "patch_size") -> Default:
    """Make the rule kernel_width = width_for_3x3 * min(1, 9 / values in a patch) ** 0.1.

    Larger patches get a narrower kernel, since their distances vary less. `patch` names the setting
    that holds their size.
    """
    return lambda geometry, settings: round(
        width_for_3x3 * min(1, 9 / geometry.patch_values(settings[patch])) ** 0.1, 3
    )


def _by_axes(signal: Any, plane: Any, volume: Any) -> Default:
    """Make the rule that picks a value by the number of axes: one, two, or more."""
    return lambda geometry, settings: (signal, plane, volume, volume)[len(geometry.axes) - 1]


def _in_plane(rule: Default) -> Default:
    """Make a rule that gives a stack what `rule` gives one of its planes."""

    def plane_rule(geometry: Geometry, settings: Mapping[str, Any]) -> Any:
        return rule(geometry.without("TZ") if "Y" in geometry.axes else geometry, settings)

    return plane_rule


def _same_as(name: str) -> Default:
    """Make the rule that copies an earlier setting."""
    return lambda geometry, settings: settings[name]


def _rank_rule(pixels_per_vector: int) -> Default:
    """Make the rule that keeps an eigenvector for every so many pixels, and at least 8."""

    def rule(geometry: Geometry, settings: Mapping[str, Any]) -> int:
        # A signal changes more within as many samples, so it gets more eigenvectors.
        exponent = 0.7 if len(geometry.axes) == 1 else 1
        return max(8, round(geometry.pixels / math.pow(pixels_per_vector, exponent)))

    return rule


def _wiener_patch_size(geometry: Geometry, settings: Mapping[str, Any]) -> int:
    """Give the side of the Wiener stage's patches: shorter where they span planes or colours."""
    if len(geometry.axes) == 1:
        return 16
    is_grey_plane = geometry.patch_values(3) <= 9
    return 6 if is_grey_plane else 4


#: Tuned (benchmark `peers`): the error of the series on the windowed operator. A closer series
#: changes no result visibly. A looser one has the same PSNR, but with 6 terms and not 7
#: objects lose up to 2% more of their flux, and with 5 thin lines lose 3% more of their peaks.
_LOOSE_TOLERANCE = 2e-2
_TIGHT_TOLERANCE = 1e-3  # Tuned (benchmark `paper`): the same on the global and graph operators.

#: The settings that every method takes. They are about the image, and not about the filter.
COMMON_DEFAULTS = {
    "voxel_size": None,
    "along_time": False,
    "remove_hot_pixels": False,
    "keep_stripes": False,
}

_WINDOW: dict[str, Default] = {
    "patch_size": _by_axes(7, 3, 3),
    "search_radius": _by_axes(24, 4, 3),
    "scales": 3,
}
_GLOBAL: dict[str, Default] = {"patch_size": 5, "search_radius": None, "scales": 1}


def _response_defaults(
    width: float, cutoff: float, order: int, tolerance: float
) -> dict[str, Default]:
    """Give the defaults of an NLM-SB stage's kernel, response and series."""
    return {
        "kernel_width": _width_rule(width),
        "response": "slanted-butterworth",
        "cutoff": cutoff,
        "order": order,
        "terms": _terms_rule(tolerance),
    }


def _second_stage_defaults(width: float, tolerance: float) -> dict[str, Default]:
    """Give the defaults of a second NLM-SB stage: the first's, but for a narrower kernel."""
    return {
        "mix": 0.15,
        "patch_size2": _same_as("patch_size"),
        "kernel_width2": _width_rule(width, "patch_size2"),
        "search_radius2": _same_as("search_radius"),
        "cutoff2": _same_as("cutoff"),
        "order2": _same_as("order"),
        "terms2": _terms_rule(tolerance, second=True),
    }


_FLUX = {"keep_flux": False}
_WINDOW_SB = _WINDOW | _response_defaults(1.0, 0.45, 4, _LOOSE_TOLERANCE)
_STACK_SB = (
    _WINDOW_SB
    | {name: _in_plane(_WINDOW_SB[name]) for name in ("search_radius", "kernel_width")}
    | _FLUX
    | {"full_size": False}  # Unless the filter is changed: see `resolve_settings`.
)
_GLOBAL_SB = _GLOBAL | _response_defaults(0.5, 0.3, 8, _TIGHT_TOLERANCE)

# Limit: the most pixels for the methods that use eigenvectors, and for those that use a graph.
_RANK_LIMIT = (
    200 * 200,
    "A fixed number of eigenvectors can describe only a small image. "
    'Use method="nlm-sb", which needs none, or a smaller crop.',
)
_GRAPH_LIMIT = (
    256 * 256,
    "Its search for neighbours takes time as the square of the pixel count. "
    'Use method="sb-wiener", or a smaller crop.',
)

_ROWS = (
    Method(
        "nlm-sb",
        "Fast, and good on most images: Non-Local Means with its noisy eigenvalues suppressed.",
        (_stacks.stack_stage,),
        {"windowed": _STACK_SB, "global": _GLOBAL_SB | _FLUX},
        _presets.NLM_SB,
        is_refined=True,
    ),
    Method(
        "nlm",
        "Plain Non-Local Means: the fastest, and a baseline to compare with.",
        (_nlm.nlm_stage,),
        {
            "windowed": _WINDOW | {"kernel_width": _width_rule(1.3)},
            "global": _GLOBAL | {"kernel_width": _width_rule(0.58)},
        },
        _presets.NLM,
    ),
    Method(
        "nlm-eig",
        "Keeps only the leading eigenvectors: slow, for studying small images.",
        (_nlm.low_rank_stage,),
        {
            "global": _GLOBAL | {"kernel_width": _width_rule(0.52), "rank": _rank_rule(144)},
            "windowed": _WINDOW
            | {"scales": 1, "kernel_width": _width_rule(1.2), "rank": _rank_rule(48)},
        },
        _presets.NLM,
        _RANK_LIMIT,
    ),
    Method(
        "sb-wiener",
        "The cleanest result, at any image size. Pick it unless you are studying the paper.",
        (_stacks.stack_stage, _wiener.wiener_stage),
        {
            "windowed": {
                **_STACK_SB,
                "patch_size2": _wiener_patch_size,
                "search_radius2": _by_axes(100, 15, 5),
                "neighbours2": _by_axes(32, 32, 48),  # Larger patches need larger groups.
                "passes": MAX_PASSES,
            }
        },
        is_refined=True,
        takes_even_patches=True,
    ),
    Method(
        "nlm-sb2",
        "The paper's two rounds of NLM-SB. Pick it to follow the paper, at any image size.",
        (_nlm.filtered_stage, _nlm.repeated_stage(_nlm.filtered_stage)),
        {
            "windowed": _WINDOW_SB | _second_stage_defaults(0.2, _LOOSE_TOLERANCE),
            "global": _GLOBAL_SB | _second_stage_defaults(0.14, _TIGHT_TOLERANCE),
        },
        _presets.NLM_SB2,
    ),
    Method(
        "sb-meyer",
        "The cleanest of the paper's schemes on its own test, and slow. For studying small images.",
        (_meyer.filtered_graph_stage, _nlm.repeated_stage(_meyer.filtered_graph_stage)),
        {
            None: {
                # Chosen on the paper's images. Few, near neighbours earn most of the gain.
                "patch_size": 7,
                "kernel_width": 1.0,
                "neighbours": 20,
                "position_weight": 0.1,
                "response": "slanted-butterworth",
                "cutoff": 0.55,
                "order": 8,
                "terms": _terms_rule(_TIGHT_TOLERANCE),
                "mix": 0.3,
                "patch_size2": 3,
                "kernel_width2": 1.0,
                "neighbours2": 8,
                "position_weight2": 0.2,
                "cutoff2": 0.88,
                "order2": 8,
                "terms2": _terms_rule(_TIGHT_TOLERANCE, second=True),
                "scales": 1,
            }
        },
        _presets.SB_MEYER,
        _GRAPH_LIMIT,
    ),
    Method(
        "meyer",
        "Meyer and Shen's scheme, by eigenvectors. Pick it to compare with, on small images.",
        (_meyer.projection_stage, _nlm.repeated_stage(_meyer.projection_stage)),
        {
            None: {
                "patch_size": 7,
                "kernel_width": 1.0,
                "neighbours": 32,
                "position_weight": 0.1,
                "rank": _rank_rule(96),
                "mix": 0.2,
                "patch_size2": 3,
                "kernel_width2": 1.0,
                "neighbours2": 8,
                "position_weight2": 0.02,
                "rank2": _rank_rule(48),
                "scales": 1,
            }
        },
        limit=_RANK_LIMIT,
    ),
)
METHODS = {method.name: method for method in _ROWS}


def find_method(name: Any) -> Method:
    """Look a method up by its name."""
    if not isinstance(name, str) or name not in METHODS:
        raise ValueError(f"Unknown method {name!r}. Choose from: {', '.join(METHODS)}.")
    return METHODS[name]
