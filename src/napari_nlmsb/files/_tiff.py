"""TIFF in and out, a part at a time."""

import logging
import math
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from napari_nlmsb._types import Array, Region, Shape
from napari_nlmsb.files._calibration import unit_symbol
from napari_nlmsb.files._stored import (
    Arrangement,
    Blueprint,
    Stored,
    Write,
    plain_axes,
    rename_axes,
)
from napari_nlmsb.files._tiff_metadata import series_calibration

_DAMAGE = (
    "corrupt",
    "invalid page offset",
    "invalid offset",
    "missing",
    "failed to read",
    "truncated",
)
_CLASSIC_LIMIT = 2**32 - 2**26
_IMAGEJ_TYPES = ("uint8", "uint16", "int16", "float32")


class TiffArray:
    """A series whose strips and tiles are read when they are indexed."""

    def __init__(self, path: Path, index: int, shape: Shape, dtype: np.dtype[Any]) -> None:
        self._place = (path.resolve(), index)
        self.shape, self.dtype, self.ndim = shape, dtype, len(shape)
        self._lock = threading.Lock()
        self._store: Any = None
        self._array: Any = None

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (*self._place, self.shape, self.dtype)

    def __getitem__(self, index: Any) -> Array:
        import zarr

        with self._lock:
            if self._store is None:
                path, series = self._place
                self._store = tifffile.imread(path, series=series, level=0, aszarr=True)
                self._array = zarr.open_array(self._store, mode="r")
        try:
            return np.asarray(self._array[index])
        except Exception as error:  # Each codec has its own errors.
            raise OSError(f"Its pixels cannot be read, so it may be damaged: {error}") from error

    def __del__(self) -> None:
        if self._store is not None:
            self._store.close()


class _Complaints(logging.Filter):
    """Collects what tifffile logs. It reads as much of a damaged file as it can, and goes on."""

    def __init__(self) -> None:
        super().__init__()
        self.messages: list[str] = []

    def filter(self, record: logging.LogRecord) -> bool:
        self.messages.append(record.getMessage())
        return False


def _is_cut_short(series: Any) -> bool:
    if series.dataoffset is not None:
        return bool(series.dataoffset + series.nbytes > series.parent.filehandle.size)
    return any(
        page is None
        or max(np.add(page.dataoffsets, page.databytecounts)) > page.parent.filehandle.size
        for page in series
    )


def read_tiff(path: Path) -> list[Stored]:
    """Open each series that is not a thumbnail, refusing a file that is not whole."""
    complaints, logger = _Complaints(), logging.getLogger("tifffile")
    logger.addFilter(complaints)
    try:
        with tifffile.TiffFile(path) as tiff:
            kept = [
                (k, s) for k, s in enumerate(tiff.series) if k == 0 or not s.keyframe.is_reduced
            ]
            damaged = not kept or any(_is_cut_short(series) for _, series in kept)
            stored = [
                Stored(TiffArray(path, k, series.shape, series.dtype), series_calibration(tiff, k))
                for k, series in kept
            ]
    except OSError:
        raise
    except Exception as error:  # A broken header can fail in any way.
        raise ValueError(f"It is damaged, truncated or not a TIFF file ({error}).") from error
    finally:
        logger.removeFilter(complaints)
    if damaged or any(
        word in message.lower() for message in complaints.messages for word in _DAMAGE
    ):
        raise ValueError(
            "It is truncated or damaged: some of its pixels are missing. Copy it again."
        )
    return stored


def tiff_recipe(path: Path) -> str | None:
    """Give the recipe that `write_tiff` embedded."""
    with tifffile.TiffFile(path) as tiff:
        if tiff.ome_metadata:
            return ElementTree.fromstring(tiff.ome_metadata).findtext("{*}Image/{*}Description")
        info = (tiff.imagej_metadata or {}).get("Info")
    return info if isinstance(info, str) else None


def _printable(name: str) -> str:
    """Keep a name as text: XML has no control characters, and tifffile trusts an "&amp;"."""
    return "".join(c if c.isprintable() else " " for c in name)


def _ome_options(plan: Blueprint) -> tuple[Arrangement, dict[str, Any]]:
    known = plan.calibration
    axes = plain_axes(known.axes)
    if axes.count("Q") > 1:  # OME has one axis of no meaning.
        first = axes.index("Q") + 1
        axes = axes[:first] + rename_axes(axes.replace("Q", "q", 1), "Q", "TZ", "OME-TIFF")[first:]
    arrangement = Arrangement.sorted_by(axes, "YXS")
    metadata: dict[str, Any] = {"axes": arrangement.axes, "Description": plan.recipe}
    for letter, step in known.steps.items():
        key = "TimeIncrement" if letter == "T" else f"PhysicalSize{letter}"
        unit = unit_symbol(known.units.get(letter)) or ("s" if letter == "T" else "pixel")
        metadata |= {key: step, f"{key}Unit": unit}
    if len(known.channel_names) == (plan.shape[axes.index("C")] if "C" in axes else 1):
        metadata["Channel"] = {"Name": [_printable(name) for name in known.channel_names]}
    samples = plan.shape[axes.index("S")] if "S" in axes else 1
    options: dict[str, Any] = {"ome": True, "metadata": metadata}
    options["bigtiff"] = math.prod(plan.shape) * plan.dtype.itemsize > _CLASSIC_LIMIT
    options["photometric"] = "rgb" if samples > 2 else "minisblack"
    if samples > 1:
        options["planarconfig"] = "contig"
    return arrangement, options


def _imagej_options(plan: Blueprint) -> tuple[Arrangement, dict[str, Any]]:
    if plan.dtype.name not in _IMAGEJ_TYPES:
        raise ValueError(f"ImageJ has no {plan.dtype.name} images. Write float32, or OME-TIFF.")
    known = plan.calibration
    axes = plain_axes(known.axes)
    is_rgb = plan.dtype == np.uint8 and "S" in axes and plan.shape[axes.index("S")] == 3
    axes = rename_axes(axes, "Q" if is_rgb else "QS", "TZC", "ImageJ TIFF")
    arrangement = Arrangement.sorted_by(axes, "TZCYXS")
    metadata: dict[str, Any] = {"axes": arrangement.axes, "Info": plan.recipe}
    options: dict[str, Any] = {"imagej": True, "metadata": metadata}
    if "X" in known.steps and "Y" in known.steps:
        options["resolution"] = (1 / known.steps["X"], 1 / known.in_unit_of_x("Y"))
    if "Z" in known.steps:
        metadata["spacing"] = known.in_unit_of_x("Z")
    if "T" in known.steps:
        metadata["finterval"] = known.steps["T"]
    for key, letter in (("unit", "X"), ("tunit", "T")):
        if unit := unit_symbol(known.units.get(letter)):
            metadata[key] = {"in": "inch", "s": "sec", "Å": "angstrom"}.get(
                unit, unit.replace("µ", "u")
            )
    planes = math.prod(n for n, a in zip(plan.shape, axes, strict=True) if a in "TZC")
    if "C" in axes and len(known.channel_names) == plan.shape[axes.index("C")]:
        metadata["Labels"] = list(known.channel_names) * (planes // len(known.channel_names))
    options["truncate"] = math.prod(plan.shape) * plan.dtype.itemsize > _CLASSIC_LIMIT
    return arrangement, options


@contextmanager
def write_tiff(path: Path, plan: Blueprint, imagej: bool) -> Iterator[Write]:
    """Lay out an uncompressed file, and fill in regions in any order.

    It seeks and writes: with a memory map, a full disk would end the process on a signal.
    """
    arrangement, options = (_imagej_options if imagej else _ome_options)(plan)
    shape = arrangement.of(plan.shape)
    place = tifffile.imwrite(path, shape=shape, dtype=plan.dtype, returnoffset=True, **options)
    if place is None:
        raise ValueError(f"The shape {shape} cannot be written as a TIFF file.")
    strides = np.array([math.prod(shape[k + 1 :]) for k in range(len(shape))]) * plan.dtype.itemsize

    def write(region: Region, values: Array) -> None:
        values = np.ascontiguousarray(values.transpose(arrangement.order))
        corner = place[0] + int(strides @ [part.start for part in arrangement.of(region)])
        cut = max((k for k, n in enumerate(values.shape) if n < shape[k]), default=0)
        for index in np.ndindex(values.shape[:cut]):  # Each is one unbroken run in the file.
            file.seek(corner + int(strides[:cut] @ np.array(index, int)), os.SEEK_SET)
            file.write(values[index].data)

    with path.open("rb+") as file:
        yield write
