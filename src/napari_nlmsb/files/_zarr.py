"""OME-Zarr in and out, on a local or mounted disk."""

import itertools
import json
import logging
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from napari_nlmsb._types import Array, Region, Shape
from napari_nlmsb.files._calibration import Calibration, unit_name
from napari_nlmsb.files._stored import (
    Arrangement,
    Blueprint,
    Stored,
    Write,
    plain_axes,
    rename_axes,
)
from napari_nlmsb.pipeline._axes import axes_from_names

_RECIPE_KEY = "nlmsb"
_CHUNK = 1024
_LARGEST_LEVEL = 2048  # Coarser levels are added until a plane is this small.
_TYPES = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}


def _ome_attributes(path: Path) -> dict[str, Any]:
    from ome_zarr.io import ZarrLocation

    logging.getLogger("ome_zarr").setLevel(logging.ERROR)  # It warns of every older version.
    return dict(ZarrLocation(path).root_attrs)


def _scale(transforms: list[dict[str, Any]] | None) -> Any:
    return next(
        (np.array(t["scale"], float) for t in transforms or () if t["type"] == "scale"), 1.0
    )


def _read_image(path: Path, attributes: dict[str, Any]) -> Stored:
    image = attributes["multiscales"][0]
    finest = image["datasets"][0]
    data = zarr.open_array(path / finest["path"], mode="r")
    axes = [{"name": a} if isinstance(a, str) else a for a in image.get("axes", "tczyx")]
    names = [a["type"] if a.get("type") in ("time", "channel") else a["name"] for a in axes]
    letters = axes_from_names(names) or ("Q" * len(axes) + "YX")[-len(axes) :]
    scale = _scale(finest.get("coordinateTransformations")) * _scale(
        image.get("coordinateTransformations")
    )
    steps, units = {}, {}
    for letter, axis, step in zip(letters, axes, np.broadcast_to(scale, len(axes)), strict=True):
        if letter in "TZYX" and (step != 1 or axis.get("unit")):
            steps[letter] = float(step)
        if axis.get("unit"):
            units[letter] = axis["unit"]
    if steps.keys() & set("ZYX"):  # Then a step of 1 beside them is meant, too.
        steps = {**{letter: 1.0 for letter in letters if letter in "ZYX"}, **steps}
    labels = tuple(str(c.get("label", "")) for c in attributes.get("omero", {}).get("channels", ()))
    return Stored(data, Calibration(letters, steps, units, labels if any(labels) else ()))


def read_zarr(path: Path) -> list[Stored]:
    """Open the finest level of an image, or of each series that bioformats2raw wrote."""
    try:
        attributes = _ome_attributes(path)
        if "multiscales" in attributes:
            return [_read_image(path, attributes)]
        if "bioformats2raw.layout" in attributes and "plate" not in attributes:
            folders = itertools.takewhile(Path.is_dir, (path / str(k) for k in itertools.count()))
            return [_read_image(folder, _ome_attributes(folder)) for folder in folders]
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise ValueError(f"Its OME-Zarr metadata is damaged ({error!r}).") from error
    raise ValueError("It holds no OME-Zarr image. For a plate, name the folders of its fields.")


def zarr_recipe(path: Path) -> str | None:
    """Give the recipe that `write_zarr` embedded."""
    recipe = zarr.open_group(path, mode="r").attrs.get(_RECIPE_KEY)
    return None if recipe is None else json.dumps(recipe)


def _arrangement(axes: str) -> Arrangement:
    names = rename_axes(plain_axes(axes), "S", "", "OME-Zarr")
    if "C" in names or names.count("Q") > 1:  # An axis of no meaning can only stand for C.
        names = rename_axes(names, "Q", "TZ", "OME-Zarr")
    return Arrangement.sorted_by(names, "TQCZYX")


def levels_as_given(path: Path, axes: str) -> list[Any]:
    """Open the levels that `write_zarr` wrote, with the axes in the order that it was given."""
    import dask.array as da

    group = zarr.open_group(path, mode="r")
    back = np.argsort(_arrangement(axes).order).tolist()
    return [
        da.from_zarr(group[name]).transpose(back) for name in sorted(group.array_keys(), key=int)
    ]


def _level_shapes(shape: Shape) -> list[Shape]:
    shapes = [shape]
    while max(shapes[-1][-2:]) > _LARGEST_LEVEL and min(shapes[-1][-2:]) > 1:
        shapes.append((*shape[:-2], shapes[-1][-2] // 2, shapes[-1][-1] // 2))
    return shapes


def _describe(group: Any, plan: Blueprint, axes: str, shapes: list[Shape]) -> None:
    from ome_zarr.format import FormatV04
    from ome_zarr.writer import write_multiscales_metadata

    known, entries, datasets = plan.calibration, [], []
    for letter in axes:
        unit = unit_name(known.units.get(letter))
        entries.append(
            {
                "name": letter.lower(),
                "type": _TYPES.get(letter, "other"),
                **({"unit": unit} if unit else {}),
            }
        )
    steps = np.array([known.steps.get(letter, 1.0) for letter in axes])
    for level in range(len(shapes)):
        factors = np.array([2**level if letter in "YX" else 1 for letter in axes])
        transforms = [
            {"type": "scale", "scale": (steps * factors).tolist()},
            {"type": "translation", "translation": (steps * (factors - 1) / 2).tolist()},
        ]
        datasets.append({"path": str(level), "coordinateTransformations": transforms})
    write_multiscales_metadata(group, datasets, FormatV04(), entries, name="denoised")
    group.attrs[_RECIPE_KEY] = json.loads(plan.recipe)


def _name_channels(group: Any, names: tuple[str, ...], low: float, high: float) -> None:
    window = {"min": low, "max": high, "start": low, "end": high}
    channels = [{"label": name, "color": "FFFFFF", "window": window} for name in names]
    group.attrs["omero"] = {"channels": channels}


def _store(array: Any, region: Region, values: Array) -> None:
    """Write a region, and leave no write under way if that fails or is interrupted.

    zarr would go on in a thread of its own, and bring a folder back after its removal.
    """
    spans = [
        itertools.pairwise([part.start, *range((part.start // n + 1) * n, part.stop, n), part.stop])
        for part, n in zip(region, array.chunks, strict=True)
    ]
    with ThreadPoolExecutor(1) as writer:
        for chunk in itertools.product(*spans):
            within = [
                slice(a - p.start, b - p.start) for (a, b), p in zip(chunk, region, strict=True)
            ]
            place = tuple(slice(*span) for span in chunk)
            writer.submit(array.__setitem__, place, values[tuple(within)]).result()


def _fill_coarser(fine: Any, coarse: Any, check: Callable[[], object]) -> None:
    ys, xs = (range(0, n, _CHUNK) for n in coarse.shape[-2:])
    for plane, y, x in itertools.product(np.ndindex(coarse.shape[:-2]), ys, xs):
        check()
        part = fine[(*plane, slice(2 * y, 2 * (y + _CHUNK)), slice(2 * x, 2 * (x + _CHUNK)))]
        rows, columns = (n // 2 for n in part.shape)
        with np.errstate(invalid="ignore"):
            mean = (
                part[: 2 * rows, : 2 * columns]
                .reshape(rows, 2, columns, 2)
                .mean(axis=(1, 3), dtype=float)
            )
        region = (*(slice(k, k + 1) for k in plane), slice(y, y + rows), slice(x, x + columns))
        values = mean if fine.dtype.kind == "f" else mean.round()
        _store(coarse, region, values.reshape((1,) * len(plane) + mean.shape))


@contextmanager
def write_zarr(path: Path, plan: Blueprint, check: Callable[[], object]) -> Iterator[Write]:
    """Write OME-Zarr 0.4, which most viewers read. `check` may raise to stop its last step."""
    arrangement = _arrangement(plan.calibration.axes)
    shapes = _level_shapes(arrangement.of(plan.shape))
    group = zarr.open_group(path, mode="w-", zarr_format=2)
    _describe(group, plan, arrangement.axes, shapes)
    levels = [
        group.create_array(
            str(level),
            shape=shape,
            dtype=plan.dtype,
            chunks=(1,) * (len(shape) - 2) + tuple(min(n, _CHUNK) for n in shape[-2:]),
            chunk_key_encoding={"name": "v2", "separator": "/"},
        )
        for level, shape in enumerate(shapes)
    ]
    extremes: list[float] = []

    def write(region: Region, values: Array) -> None:
        _store(levels[0], arrangement.of(region), values.transpose(arrangement.order))
        if plan.calibration.channel_names and (finite := values[np.isfinite(values)]).size:
            extremes[:] = (
                min([float(finite.min()), *extremes]),
                max([float(finite.max()), *extremes]),
            )

    yield write
    if plan.calibration.channel_names:
        _name_channels(group, plan.calibration.channel_names, *(extremes or (0.0, 1.0)))
    for fine, coarse in itertools.pairwise(levels):
        _fill_coarser(fine, coarse, check)
