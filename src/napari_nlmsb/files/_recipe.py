"""Recipes: the arguments of `denoise` as a small versioned JSON file."""

import json
import os
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Unpack

from napari_nlmsb._version import __version__
from napari_nlmsb.files._atomic import atomic_output
from napari_nlmsb.files._overwrite import LARGEST_RECIPE, RECIPE, RECIPE_FORMAT
from napari_nlmsb.files.formats._table import format_of, open_dataset
from napari_nlmsb.filters._resolve import check_settings, setting_names
from napari_nlmsb.filters._settings import SETTINGS, Settings
from napari_nlmsb.filters._table import DEFAULT_METHOD, find_method
from napari_nlmsb.noise._model import NoiseModel, model_as_fields
from napari_nlmsb.run._request import (
    MAX_STRENGTH,
    STRENGTH_NOT_GIVEN,
    Noise,
    Request,
    as_model,
    as_studied,
)
from napari_nlmsb.support._axes import check_axes
from napari_nlmsb.support._checks import check_number

_VERSION = 4  # For the earlier ones, see `_at_full_size` and `noise/_released.py`.
_KEYS = ("format", "version", "written_by", *vars(Request()))


def _plain_noise(noise: Any) -> Any:
    if noise is None:
        return None
    if isinstance(noise, list | tuple) and noise:
        return [_plain_model(entry) for entry in noise]
    return _plain_model(noise)


def _plain_model(noise: Any) -> Any:
    model = as_model(noise)
    return model_as_fields(model) if isinstance(noise, NoiseModel | Mapping) else float(noise)


def checked(request: Request) -> Request:
    """Check all that can be checked without an image, and give it as plain data."""
    method, settings = find_method(request.method), request.settings or {}
    check_settings(method, settings)
    axes = request.axes and check_axes(request.axes, (1,) * len(str(request.axes)))
    plain = {
        k: v if v is None or k == "preset" else SETTINGS[k].check(v) for k, v in settings.items()
    }
    strength = check_number("strength", request.strength, 0, MAX_STRENGTH)
    return Request(method.name, axes, _plain_noise(request.noise), strength, plain)


def recipe_text(request: Request) -> str:
    """Write a request as JSON, in ASCII."""
    header = {
        "format": RECIPE_FORMAT,
        "version": _VERSION,
        "written_by": f"napari-nlmsb {__version__}",
    }
    return json.dumps({**header, **vars(checked(request))}, indent=2) + "\n"


def _no_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if repeated := [key for key, count in Counter(key for key, _ in pairs).items() if count > 1]:
        raise ValueError(f"It gives {repeated[0]!r} twice. Keep one.")
    return dict(pairs)


def parse_recipe(text: str | bytes) -> Request:
    """Read JSON in UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    try:
        recipe = json.loads(text, object_pairs_hook=_no_repeats)
    except json.JSONDecodeError as error:
        raise ValueError(
            f"It is not JSON: {error.msg} at line {error.lineno}, column {error.colno}."
        ) from None
    except (UnicodeDecodeError, RecursionError):
        raise ValueError("It is not JSON text. Save it as UTF-8.") from None
    if not isinstance(recipe, dict) or recipe.get("format") != RECIPE_FORMAT:
        raise ValueError(
            f'It lacks "format": "{RECIPE_FORMAT}". Save a recipe from a dock to see the form.'
        )
    if check_number("version", recipe.get("version"), 1, whole=True) > _VERSION:
        raise ValueError(
            f"It has version {recipe['version']}, which is newer than this release reads "
            f"({_VERSION}). Upgrade napari-nlmsb."
        )
    if unknown := [key for key in recipe if key not in _KEYS]:
        raise ValueError(
            f"It has the unknown key {unknown[0]!r}. The keys are: {', '.join(_KEYS)}."
        )
    if not isinstance(recipe.get("settings", {}), dict):
        raise ValueError('Its "settings" must be an object, such as {"cutoff": 0.5}.')
    if len(recipe.get("settings", {})) > len(SETTINGS) + 1:  # Too many to list as unknown.
        raise ValueError(
            f"It has {len(recipe['settings']):,} settings, which is more than exist. "
            "Save a recipe from a dock to see the form."
        )
    request = checked(Request.from_record(recipe))
    return _at_full_size(request) if recipe["version"] < 3 else request


def _at_full_size(request: Request) -> Request:
    """Migrate a recipe from before version 3, when every image was filtered at full size.

    A noise model from then does not call its image soft. So only a recipe without one must say it.
    """
    if request.noise is not None or "full_size" not in setting_names(find_method(request.method)):
        return request
    return replace(request, settings={"full_size": True, **(request.settings or {})})


def read_request(path: Path) -> Request:
    """Read a recipe file, or the recipe that is embedded in a result."""
    try:
        if format_of(path):
            if (embedded := open_dataset(path)[0].recipe) is None:
                raise ValueError("It is an image with no recipe in it.")
            return parse_recipe(embedded)
        with path.open("rb") as file:
            text = file.read(LARGEST_RECIPE + 1)
        if len(text) > LARGEST_RECIPE:
            raise ValueError(f"It is larger than {LARGEST_RECIPE >> 20} MiB, which no recipe is.")
        return parse_recipe(text)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path.name} is not a usable recipe. {error}") from None


def write_request(path: Path, request: Request, overwrite: bool) -> None:
    """Write a recipe file."""
    text = recipe_text(request)
    with atomic_output(path, RECIPE, overwrite) as partial:
        partial.write_text(text, encoding="ascii")


def python_call(request: Request, layer_name: str) -> str:
    """Write the code that does what a request does to a layer."""
    request = checked(request)
    arguments = [f"viewer.layers[{layer_name!r}].data", repr(request.method)]
    named = {"axes": request.axes, "noise": request.noise, "strength": request.strength}
    arguments += [
        f"{k}={v!r}" for k, v in {**named, **(request.settings or {})}.items() if v is not None
    ]
    lines = "".join(f"    {argument},\n" for argument in arguments)
    return f"from napari_nlmsb import denoise\n\nresult = denoise(\n{lines})\n"


def load_recipe(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Read a recipe as keyword arguments: ``denoise(image, **load_recipe(path))``.

    `path` is a JSON recipe, or a result file that the ``nlmsb`` command wrote.

    Raises
    ------
    ValueError
        For an unknown key, a bad value, or a version newer than this release reads.
    """
    request = read_request(Path(path))
    named = {
        key: value
        for key, value in vars(request).items()
        if key != "settings" and value is not None
    }
    return {**named, **(request.settings or {})}


def save_recipe(
    path: str | os.PathLike[str],
    method: str = DEFAULT_METHOD,
    *,
    axes: str | None = None,
    noise: Noise = None,
    strength: float = STRENGTH_NOT_GIVEN,
    overwrite: bool = False,
    **settings: Unpack[Settings],
) -> None:
    """Write the arguments of `denoise` as a recipe. What is left out stays automatic.

    An existing recipe is replaced only with ``overwrite=True``, and any other file never.
    ``threads`` belongs to a computer and not to a recipe, so it is not saved.
    """
    kept: dict[str, Any] = {name: value for name, value in settings.items() if name != "threads"}
    noise, strength = as_studied(kept, noise, strength)
    write_request(Path(path), Request(method, axes, noise, strength, kept), overwrite)
