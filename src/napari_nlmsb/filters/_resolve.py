"""From the settings that a user gave to all that a method runs with."""

import math
from collections.abc import Mapping
from typing import Any

from napari_nlmsb.filters._level import Geometry
from napari_nlmsb.filters._settings import SETTINGS
from napari_nlmsb.filters._table import COMMON_DEFAULTS, Method
from napari_nlmsb.support._checks import check_odd


def setting_names(method: Method) -> list[str]:
    """List the settings that a method takes, in the order in which they are shown."""
    names = {*COMMON_DEFAULTS, *(name for values in method.defaults.values() for name in values)}
    if None not in method.defaults:
        names.add("operator")
    return [name for name in SETTINGS if name in names]


def _expand_preset(method: Method, preset: Any) -> Mapping[str, Any]:
    """Give the settings that a preset's name stands for, or none for None."""
    if preset is None:
        return {}
    if not isinstance(preset, str) or preset not in method.presets:
        available = ", ".join(method.presets) or "none"
        raise ValueError(f"{method.name} has no preset {preset!r}. Its presets are: {available}.")
    return method.presets[preset]


def _choose_operator(method: Method, given: Mapping[str, Any]) -> str | None:
    """Give the operator that the settings ask for, or else the method's default.

    Without an `operator`, a `search_radius` implies it: None means "global", and a number means
    "windowed". The result is None for a method that has no choice of operator.
    """
    operator, radius = given.get("operator"), given.get("search_radius")
    if operator is None and "search_radius" in given:
        operator = "global" if radius is None else "windowed"
    if operator == "global" and (radius is not None or given.get("search_radius2") is not None):
        raise ValueError('The global operator has no search_radius. Drop it, or use "windowed".')
    if operator is not None and operator not in method.defaults:
        raise ValueError(
            f"{method.name} has no {operator} operator. Give a search_radius, or none."
        )
    return next(iter(method.defaults)) if operator is None else str(operator)


def check_settings(method: Method, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Check the settings that a user gave, and give them as plain data.

    A preset is expanded, and yields to the other settings. Values of None are dropped. The result
    names its operator, if the method has one. Defaults are left to `resolve_settings`.
    """
    names = setting_names(method)
    unknown = [name for name in settings if name not in (*names, "preset")]
    if unknown:
        raise TypeError(
            f"{method.name} has no setting {', '.join(map(repr, unknown))}. "
            f"Its settings are: {', '.join(names)}, preset, threads."
        )
    given = {
        name: None if value is None else SETTINGS[name].check(value)
        for name, value in settings.items()
        if name != "preset"
    }
    preset = _expand_preset(method, settings.get("preset"))
    chosen = {**preset, **{name: value for name, value in given.items() if value is not None}}
    operator = _choose_operator(method, {**given, **chosen})
    for name in filter(method.needs_odd, chosen):
        check_odd(name, chosen[name])
    return chosen if operator is None else {**chosen, "operator": operator}


def resolve_settings(
    method: Method, chosen: Mapping[str, Any], geometry: Geometry
) -> dict[str, Any]:
    """Fill the result of `check_settings` with the defaults for an image.

    Defaults are evaluated in the order of the method's table, so a rule can read earlier ones.
    `scales` is lowered to what the image has room for. A filter that is not the default one runs at
    full size unless told otherwise. Its settings in pixels have their full effect there, and so
    does `keep_flux`.
    """
    resolved, defaults = dict(chosen), method.defaults[chosen.get("operator")]
    is_changed = False
    for name, rule in {**COMMON_DEFAULTS, **defaults}.items():
        default = rule(geometry, resolved) if callable(rule) else rule
        is_of_filter = name in defaults and name != "full_size"
        is_changed |= resolved.setdefault(name, default) != default and is_of_filter
    resolved["full_size"] = chosen.get("full_size", is_changed or "full_size" not in defaults)
    resolved["scales"] = min(resolved["scales"], geometry.max_scales())
    return {name: resolved[name] for name in setting_names(method)}


def check_size(method: Method, geometry: Geometry) -> None:
    """Refuse an image that is too large for the method to make sense."""
    if method.limit is not None and geometry.pixels > method.limit[0]:
        max_pixels, reason = method.limit
        side = math.isqrt(max_pixels)
        raise ValueError(
            f"{method.name} takes at most {max_pixels:,} pixels ({side} x {side}), "
            f"and this image has {geometry.pixels:,}. {reason}"
        )
