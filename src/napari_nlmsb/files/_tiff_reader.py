"""Reading TIFF of any flavour, and the datasets that several such files make."""

import json
import logging
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
import tifffile

from napari_nlmsb._types import Shape
from napari_nlmsb.files import _micromanager, _ome, _ome_set
from napari_nlmsb.files._arrange import existing, position_indices, split
from napari_nlmsb.files._imagej import imagej_channels, read_imagej
from napari_nlmsb.files._limits import check_size
from napari_nlmsb.files._metadata import Metadata, from_plain
from napari_nlmsb.files._stored import METADATA_KEY, SOURCE_KEY, Stored
from napari_nlmsb.files._tiff_colour import as_shown, sample_axes
from napari_nlmsb.files._tiff_pixels import TRUNCATED, file_of, series_pixels
from napari_nlmsb.files._tiff_tags import read_lsm, read_stk, read_tags

_DAMAGE = (
    "corrupt",
    "invalid page offset",
    "invalid offset",
    "invalid value offset",
    "missing",
    "failed to read",
    "truncated",
)
_JUDGED_HERE = ("OME series", "read_micromanager_metadata")


@contextmanager
def _complaints() -> Iterator[list[str]]:
    """Collect what tifffile logs. It reads as much of a damaged file as it can, and goes on."""
    messages: list[str] = []
    logger, thread = logging.getLogger("tifffile"), threading.get_ident()

    def collect(record: logging.LogRecord) -> bool:
        if record.thread == thread:
            messages.append(record.getMessage())
        return record.thread != thread

    logger.addFilter(collect)
    try:
        yield messages
    finally:
        logger.removeFilter(collect)


def _check_whole(complaints: list[str]) -> None:
    for message in complaints:
        is_damage = any(word in message.lower() for word in _DAMAGE)
        if is_damage and not any(words in message for words in _JUDGED_HERE):
            raise EOFError(TRUNCATED)


def _own(records: Mapping[Any, Any], key: str) -> Any:
    with suppress(KeyError, TypeError, ValueError):
        return json.loads(records[key])


def _from_ome(image: Element, axes: str, shape: tuple[int, ...]) -> Metadata:
    """Describe a series, whose axes may leave out or subdivide OME's but keep the planes' order."""
    known = _ome.read_image(image, _ome.stack_sizes(image))
    stack = [1 if a in "YXS" else n for a, n in zip(axes, shape, strict=True)]
    planes = {k: v.reshape(stack) for k, v in known.planes.items() if v.size == np.prod(stack)}
    return replace(known, axes=axes, planes=planes)


def _whole(tiff: Any, index: int, root: Element | None, image: Element | None) -> Stored:
    """Describe a series as it is stored."""
    series, info = tiff.series[index], tiff.imagej_metadata or {}
    axes, shape, page = series.axes, series.shape, series.keyframe
    if series.kind == "lsm":
        axes = axes.replace("P", "R")  # Positions, where other formats mean phases.
    check_size(axes, shape)
    records, recipe = info.get("Properties"), info.get("Info")
    if root is not None and image is not None:
        records, recipe = _ome.own_records(root), image.findtext("{*}Description")
    kept = from_plain(_own(records or {}, METADATA_KEY), axes, shape)
    count = shape[axes.index("C")] if "C" in axes else 1
    if image is not None:
        shown = Metadata(axes, channels=imagej_channels(info, count) if info else ())
        metadata = _from_ome(image, axes, shape).filled_from(shown)
    elif series.kind == "lsm":
        metadata = read_lsm(tiff.lsm_metadata, axes, shape)
    elif series.kind == "stk":
        metadata = read_stk(tiff.stk_metadata, axes)
    else:
        metadata = read_imagej(info, page, axes, count, kept) if info else read_tags(page, axes)
    data = series_pixels(series, index)
    stored = Stored(
        data,
        metadata.filled_from(kept) if kept else metadata,
        (file_of(page),),
        recipe=recipe if isinstance(recipe, str) and "nlmsb-recipe" in recipe else None,
        source=_own(records or {}, SOURCE_KEY),
    )
    return stored.named(sample_axes(series, data, axes))


def _images(stored: Stored, series: Any) -> Iterator[Stored]:
    """Give each position of a series, with the files and the planes that it has."""
    if not series.is_multifile and series.dataoffset is not None:
        yield stored
        return
    homes = [None if page is None else file_of(page) for page in series]
    if None in homes and series.kind not in ("ome", "ndtiff"):
        raise EOFError(TRUNCATED)
    shape = stored.data.shape
    lead = next((k for k in range(len(shape)) if np.prod(shape[:k]) == len(homes)), None)
    if lead is None or len(set(homes)) == 1:
        yield replace(stored, problem=TRUNCATED if None in homes else None)
        return
    table = np.array(homes, object).reshape(shape[:lead])
    for index in position_indices(stored):
        own = np.asarray(table[index[:lead]], object)
        if files := tuple(dict.fromkeys(home for home in own.flat if home)):
            yield existing(replace(split(stored, index), files=files), own.astype(bool))


def _read_series(tiff: Any, root: Element | None, holder: Path) -> list[Stored]:
    """Open each series that is not a thumbnail. `holder` is the file with the OME-XML."""
    images: list[Element | None] = [None] * len(tiff.series)
    if root is not None and tiff.series and tiff.series[0].kind == "ome":
        images = list(_ome_set.images_of(tiff.series, root, holder))
    found = []
    for index, (series, image) in enumerate(zip(tiff.series, images, strict=True)):
        if index and series.keyframe.is_reduced:
            continue
        named = [] if root is None or image is None else _ome_set.files_of(image, root, holder)
        lost = [file.name for file in named if not file.exists()]
        for stored in _images(_whole(tiff, index, root, image), series):
            if lost:
                problem = (
                    f"Some of its planes are in {lost[0]}, which is missing. Copy all its files."
                )
                stored = replace(stored, problem=problem)
            found.append(as_shown(stored, series.keyframe))
    if not found:
        raise EOFError(TRUNCATED)
    if (
        root is not None
        and images[0] is not None
        and len(images) < len(listed := root.findall("{*}Image"))
    ):
        found[0] = found[0].noting(
            f"Only {len(images)} of its set's {len(listed)} images are here."
        )
    return found


def read_companion(path: Path) -> list[Stored]:
    """Open the images that an OME-XML file describes."""
    if (root := _ome_set.parse(path.read_bytes())) is None:
        raise ValueError("It is not OME-XML.")
    files = (file for i in root.iterfind("{*}Image") for file in _ome_set.files_of(i, root, path))
    if (member := next((file for file in files if file != path and file.exists()), None)) is None:
        raise FileNotFoundError("None of the TIFF files that it describes is beside it.")
    root.attrib.pop("UUID", None)  # tifffile would take it for that of the file that it opens.
    xml = ElementTree.tostring(root, "unicode")
    with _complaints() as complaints, tifffile.TiffFile(member, omexml=xml) as tiff:
        found = _read_series(tiff, root, path)
    _check_whole(complaints)
    return [replace(stored, files=(path, *stored.files)) for stored in found]


def _read_file(path: Path, may_follow: bool) -> list[Stored]:
    with _complaints() as complaints, tifffile.TiffFile(path, is_mmstack=False) as tiff:
        if _micromanager.is_stack(tiff):
            return _micromanager.read_stack(tiff, path)
        root = _ome_set.parse(tiff.ome_metadata)
        master = _ome_set.master_of(root, path)
        if master and may_follow and master.is_file():
            master = master.resolve()
            is_tiff = master.suffix.lower() not in (".ome", ".xml")
            found = _read_file(master, False) if is_tiff else read_companion(master)
            if any(path in stored.files for stored in found):
                return found
        if root is not None and _ome_set.repair(root, path):
            xml = ElementTree.tostring(root, "unicode")
            with tifffile.TiffFile(path, omexml=xml, is_mmstack=False) as repaired:
                found = _read_series(repaired, root, path)
        else:
            found = _read_series(tiff, root, path)
    _check_whole(complaints)
    if master:
        note = f"It is read alone and without its metadata: {master.name} is missing or omits it."
        return [stored.noting(note) for stored in found]
    return found


def read_tiff(path: Path) -> list[Stored]:
    """Open the dataset that a file belongs to, refusing one that is not whole."""
    return _read_file(path, may_follow=True)


def series_in(path: Path, fits: Callable[[Shape], bool]) -> tuple[Metadata, Shape] | None:
    """Describe the first series of a TIFF file whose shape fits, as tifffile would read it."""
    with _complaints(), tifffile.TiffFile(path) as tiff:
        index = next((k for k, series in enumerate(tiff.series) if fits(series.shape)), None)
        if index is None:
            return None
        series, root, image = tiff.series[index], _ome_set.parse(tiff.ome_metadata), None
        if series.kind == "mmstack":  # Its positions are one array here.
            first = _micromanager.read_stack(tiff, path.resolve())[0].metadata
            return Metadata(series.axes, first.steps, channels=first.channels), series.shape
        if root is not None and series.kind == "ome":
            image = list(_ome_set.images_of(tiff.series, root, path))[index]
        return _whole(tiff, index, root, image).metadata, series.shape
