"""Reading OME-Zarr from a local or mounted disk: an image, a series of them, a well or a plate."""

import itertools
import json
import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from napari_nlmsb._types import Array, Region
from napari_nlmsb.files import _ome, _ome_set, _units
from napari_nlmsb.files._metadata import Channel, Metadata, from_plain, hex_colour, limits
from napari_nlmsb.files._pixels import Pixels
from napari_nlmsb.files._stored import METADATA_KEY, SOURCE_KEY, Stored
from napari_nlmsb.files._units import Quantity
from napari_nlmsb.files._zarr import RECIPE_KEY
from napari_nlmsb.pipeline._anchor import anchored
from napari_nlmsb.pipeline._axes import axes_from_names, default_axes


class _Chunks(Pixels):
    def __init__(self, array: Any) -> None:
        super().__init__(array.shape, array.dtype, math.prod(array.chunks) * array.dtype.itemsize)
        self._array = anchored(array)

    def read(self, region: Region) -> Array:
        return np.asarray(self._array[region])


def _attributes(path: Path) -> dict[str, Any]:
    found: dict[str, Any] = dict(zarr.open_group(path, mode="r").attrs)
    return {**found, **found.get("ome", {})}  # Where version 0.5 has them.


def _geometry(image: dict[str, Any], letters: str, units: list[Any]) -> Metadata:
    scale, shift = np.ones(len(letters)), np.zeros(len(letters))
    for level in (image["datasets"][0], image):
        for change in level.get("coordinateTransformations") or ():
            if "scale" in change:
                scale, shift = scale * change["scale"], shift * change["scale"]
            shift = shift + change.get("translation", 0)
    sizes, starts = (
        {
            a: (value, unit)
            for a, value, unit in zip(letters, values, units, strict=True)
            if a in "TZYX"
        }
        for values in (scale, shift)
    )
    steps = _units.steps(**sizes)
    # Every axis must have a scale, so a bare 1 says nothing, unless it is beside other bare ones.
    is_relative = any(q.unit is None and q.value != 1 for a, q in steps.items() if a != "T")
    steps = {a: q for a, q in steps.items() if q != Quantity(1) or (is_relative and a != "T")}
    position = {a: q for a, q in _units.places(**starts).items() if q.value}
    if position.keys() & set("YX"):  # Then a 0 beside it is meant, too.
        position = _units.places(**{a: starts[a] for a in "YX" if a in starts}) | position
    return Metadata(letters, steps, position)


def _channel(entry: dict[str, Any]) -> Channel:
    window = entry.get("window") or {}
    name = entry.get("label")
    return Channel(
        None if name in (None, "") else str(name),
        hex_colour(entry.get("color")),
        limits(window.get("start"), window.get("end")),
    )


def _read_image(path: Path, attributes: dict[str, Any]) -> Stored:
    image = attributes["multiscales"][0]
    data = _Chunks(zarr.open_array(path / image["datasets"][0]["path"], mode="r"))
    axes = [{"name": a} if isinstance(a, str) else a for a in image.get("axes", "tczyx")]
    names = [a["type"] if a.get("type") in ("time", "channel") else a["name"] for a in axes]
    if len(names) != data.ndim:
        raise ValueError(f"Its metadata names {len(names)} axes, but its array has {data.ndim}.")
    letters = axes_from_names(names) or default_axes(len(axes))
    shown = attributes.get("omero") or {}
    channels = tuple(map(_channel, shown.get("channels", ())))
    mode = {"color": "composite", "greyscale": "grayscale"}.get(shown.get("rdefs", {}).get("model"))
    metadata = _geometry(image, letters, [axis.get("unit") for axis in axes])
    metadata = replace(metadata, channels=channels, mode=mode, name=shown.get("name"))
    if kept := from_plain(attributes.get(METADATA_KEY), letters, data.shape):
        if len(kept.channels) == len(channels):  # The format wants a colour and a range for each.
            channels = tuple(
                replace(
                    own, colour=theirs.colour and own.colour, limits=theirs.limits and own.limits
                )
                for own, theirs in zip(channels, kept.channels, strict=True)
            )
        position = {a: q for a, q in metadata.position.items() if q.value}
        metadata = replace(metadata, channels=channels, mode=kept.mode, position=position)
        metadata = metadata.filled_from(kept)
    recipe = json.dumps(attributes[RECIPE_KEY]) if RECIPE_KEY in attributes else None
    return Stored(data, metadata, (path,), recipe=recipe, source=attributes.get(SOURCE_KEY))


def _members(path: Path, attributes: dict[str, Any]) -> Iterator[tuple[Path, dict[str, Any]]]:
    """Give the groups that are images, at or under a group."""
    if "multiscales" in attributes:
        yield path, attributes
        return
    names: Any = ()
    if "plate" in attributes:
        names = [well["path"] for well in attributes["plate"]["wells"]]
    elif "well" in attributes:
        names = [field["path"] for field in attributes["well"]["images"]]
    elif "bioformats2raw.layout" in attributes:
        names = itertools.takewhile(lambda k: (path / k).is_dir(), map(str, itertools.count()))
    for name in names:
        if not (path / name).resolve().parent.is_relative_to(path.resolve()):
            raise ValueError(f"It lists {name!r}, which is not inside it.")
        if not (path / name).is_dir():
            raise FileNotFoundError(f"It lists {name}, which is missing. Copy it again.")
        yield from _members(path / name, _attributes(path / name))


def _with_xml(stored: Stored, image: Any) -> Stored:
    """Add what bioformats2raw keeps only in its OME-XML, such as positions and times."""
    axes = stored.metadata.axes
    if not (axes.endswith("YX") and set(axes[:-2]) <= set("TZC")):
        return stored
    sizes = dict(zip(axes[:-2], stored.data.shape, strict=False))
    return replace(stored, metadata=stored.metadata.filled_from(_ome.read_image(image, sizes)))


def read_zarr(path: Path) -> list[Stored]:
    """Open the finest level of each image."""
    is_marked = any((path / name).is_file() for name in (".zgroup", "zarr.json"))
    if not is_marked or isinstance(zarr.open(path, mode="r"), zarr.Array):
        raise EOFError("It holds no OME-Zarr image. Pass a bare array to `denoise` in Python.")
    attributes, found = _attributes(path), []
    is_plate = "plate" in attributes
    for folder, own in _members(path, attributes):
        label = "_".join(folder.relative_to(path).parts) if is_plate else None
        files = tuple(dict.fromkeys([path, folder]))
        found.append(replace(_read_image(folder, own), files=files, label=label))
    if not found:
        raise EOFError("It holds no OME-Zarr image, well or plate.")
    xml = path / "OME" / "METADATA.ome.xml"
    root = _ome_set.parse(xml.read_bytes()) if xml.is_file() and not is_plate else None
    images = [] if root is None else root.findall("{*}Image")
    return list(map(_with_xml, found, images)) if len(images) == len(found) else found
