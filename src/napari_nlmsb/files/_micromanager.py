"""Micro-Manager's stacks: one image for each position, from however many files.

Planes are found by each file's own index, which is written during a run. The OME-XML is written
only at its end, and the summary says only what was planned.
"""

import glob
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from napari_nlmsb.files import _units
from napari_nlmsb.files._arrange import existing
from napari_nlmsb.files._imagej import imagej_channels
from napari_nlmsb.files._limits import MOST_PLANES, check_count
from napari_nlmsb.files._metadata import Channel, Metadata, hex_colour
from napari_nlmsb.files._ome import read_image
from napari_nlmsb.files._pixels import Reshaped
from napari_nlmsb.files._stored import Stored
from napari_nlmsb.files._tiff_pixels import TRUNCATED, Page, Pages, locate
from napari_nlmsb.files._units import number

_MARK, _PLANE_TAG = "_MMStack", 51123
_PLANNED = {"T": "Frames", "Z": "Slices", "C": "Channels"}
_PLANE_KEYS = {
    "T": ("ElapsedTime-ms", 1e-3),
    "exposure": ("Exposure-ms", 1e-3),
    **{letter: (f"{letter}PositionUm", 1) for letter in "ZYX"},
}
_RUN_KEYS = ("UUID", "StartTime", "Prefix", "Width", "Height")


@dataclass(frozen=True)
class _Plane:
    page: Page | None  # None if the file has lost it.
    path: Path
    values: dict[str, float | None]


@dataclass(frozen=True)
class _File:
    positions: dict[int, dict[tuple[int, ...], _Plane]]  # Each by T, Z and C.
    images: list[ElementTree.Element]


def is_stack(tiff: Any) -> bool:
    """Tell whether a file has Micro-Manager's summary and index."""
    header = tiff.micromanager_metadata or {}
    return "Summary" in header and "IndexMap" in header and header["IndexMap"][:, 4].any()


def _tags(page: Any) -> dict[str, Any]:
    found = page.tags.valueof(_PLANE_TAG)
    return found if isinstance(found, dict) else {}


def _read_file(tiff: Any, path: Path) -> _File:
    images = []
    with suppress(ElementTree.ParseError):
        images = ElementTree.fromstring(tiff.ome_metadata or "").findall("{*}Image")
    has_planes = any(image.find("{*}Pixels/{*}Plane") is not None for image in images)
    found, first = _File({}, images), tiff.pages.first
    for c, z, t, position, offset in tiff.micromanager_metadata["IndexMap"].tolist():
        if not offset:  # Room for planes that never came.
            continue
        try:
            tiff.filehandle.seek(offset)
            page: Any = tifffile.TiffPage(tiff, 0)
            tags = {} if has_planes else _tags(page)
            located = locate(page, path) if page.shaped == first.shaped else None
        except Exception:  # A broken page can fail in any way.
            located, tags = None, {}
        values = {name: number(tags.get(key)) for name, (key, _) in _PLANE_KEYS.items()}
        found.positions.setdefault(position, {})[t, z, c] = _Plane(located, path, values)
    return found


def _other_files(path: Path, summary: dict[str, Any]) -> Iterator[_File]:
    prefix, mark, _ = path.name.rpartition(_MARK)
    for other in sorted(path.parent.glob(f"{glob.escape(prefix)}{mark}*.tif")) if mark else ():
        # One that cannot be opened is missed here, and is reported when a batch comes to it.
        with suppress(OSError, ValueError), tifffile.TiffFile(other) as tiff:
            if other.resolve() != path and is_stack(tiff):
                theirs = (tiff.micromanager_metadata or {})["Summary"]
                if all(theirs.get(key) == summary.get(key) for key in _RUN_KEYS):
                    yield _read_file(tiff, other.resolve())


def _from_summary(
    tiff: Any, planes: dict[tuple[int, ...], _Plane], shape: tuple[int, ...]
) -> Metadata:
    summary, tags = tiff.micromanager_metadata["Summary"], _tags(tiff.pages.first)
    size = tags.get("PixelSizeUm") or summary.get("PixelSize_um"), "µm"
    wait = summary.get("Interval_ms", summary.get("WaitInterval")), "ms"
    steps = _units.steps(X=size, Y=size, Z=(summary.get("z-step_um"), "µm"), T=wait)
    names, colours = (list(summary.get(key) or ()) for key in ("ChNames", "ChColors"))
    channels = tuple(
        Channel(
            str(names[k]) if k < len(names) else None,
            hex_colour(f"{int(colours[k]) % 2**24:06x}") if k < len(colours) else None,
        )
        for k in range(shape[2])
    )
    values = {name: np.full((*shape, 1, 1), np.nan) for name in _PLANE_KEYS}
    for index, plane in planes.items():
        for name, value in plane.values.items():
            values[name][index] = np.nan if value is None else value * _PLANE_KEYS[name][1]
    shown = Metadata("TZCYX", channels=imagej_channels(tiff.imagej_metadata or {}, shape[2]))
    return Metadata("TZCYX", steps, channels=channels).with_planes(values).filled_from(shown)


def _position(tiff: Any, planes: dict[tuple[int, ...], _Plane], image: Any) -> Stored:
    key, summary = tiff.pages.first, tiff.micromanager_metadata["Summary"]
    shape = tuple(max(each) + 1 for each in zip(*planes, strict=True))
    check_count(math.prod(shape), MOST_PLANES, "planes")
    pages: list[Page | None] = [None] * math.prod(shape)
    present = np.zeros(shape, bool)
    for index, plane in planes.items():
        pages[int(np.ravel_multi_index(index, shape))], present[index] = plane.page, True
    metadata = _from_summary(tiff, planes, shape)
    if image is not None:
        metadata = read_image(image, dict(zip("TZC", shape, strict=True))).filled_from(metadata)
    if key.samplesperpixel > 1:
        metadata = metadata.with_axis(5, "S")
    stored = Stored(
        Reshaped(Pages(pages, shape, key), (*shape, *key.shape)),
        metadata,
        tuple(dict.fromkeys(planes[index].path for index in sorted(planes))),
        problem=None if all(plane.page for plane in planes.values()) else TRUNCATED,
        is_split=True,
    )
    planned = math.prod(int(number(summary.get(name)) or 1) for name in _PLANNED.values())
    if math.prod(shape) < planned:
        stored = stored.noting(
            f"The run was stopped early, or files are missing: {len(planes):,} of {planned:,} "
            "planes exist. Those are denoised."
        )
    return existing(stored, present).squeezed()


def read_stack(tiff: Any, path: Path) -> list[Stored]:
    """Open each position of the run that a file belongs to."""
    summary, files = tiff.micromanager_metadata["Summary"], [_read_file(tiff, path)]
    positions = {k: dict(planes) for k, planes in files[0].positions.items()}
    planned = [int(number(summary.get(key)) or 1) for key in ("Positions", *_PLANNED.values())]
    if sum(map(len, positions.values())) < math.prod(planned):
        for file in _other_files(path, summary):
            if not any(own.keys() & positions.get(k, {}) for k, own in file.positions.items()):
                files.append(file)  # It is no mere copy of one that was read.
                for k, planes in file.positions.items():
                    positions.setdefault(k, {}).update(planes)
    images = max((file.images for file in files), key=len)
    found = []
    for k, planes in sorted(positions.items()):
        own = next(file for file in files if k in file.positions)
        is_alone = len(own.images) == len(own.positions) == 1
        image = own.images[0] if is_alone else images[k] if k < len(images) else None
        found.append(_position(tiff, planes, image))
    if len(found) < planned[0]:
        note = f"Only {len(found)} of the run's {planned[0]} positions are here."
        found[0] = replace(found[0], notes=(*found[0].notes, note))
    return found
