"""Leica's LIF."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import liffile
import numpy as np

from napari_nlmsb._types import Array, Region
from napari_nlmsb.files import _units
from napari_nlmsb.files._arrange import SPECTRUM
from napari_nlmsb.files._cache import decoded, opened
from napari_nlmsb.files._limits import check_size
from napari_nlmsb.files._metadata import Channel, Metadata, limits
from napari_nlmsb.files._pixels import Frames
from napari_nlmsb.files._stored import Stored
from napari_nlmsb.files._units import Quantity, microns, number

_SPECTRA = {"λ": "emission", "Λ": "excitation"}
_COLOURS = {
    "red": (255, 0, 0),
    "green": (0, 255, 0),
    "blue": (0, 0, 255),
    "cyan": (0, 255, 255),
    "magenta": (255, 0, 255),
    "yellow": (255, 255, 0),
    "gray": (255, 255, 255),
}


def _open(path: Path) -> Any:
    return liffile.LifFile(path)


class _LifFrames(Frames):
    def __init__(self, path: Path, number: int, image: Any) -> None:
        frames = image.frames
        held = 2 * math.prod(frames.frame_shape) * frames.dtype.itemsize
        super().__init__(frames.shape, frames.dtype, held)
        self._path, self._number = path, number
        self.lead = len(frames.dims) - len(frames.frame_dims)
        self._names = frames.dims[: self.lead]

    def frame(self, index: tuple[int, ...], region: Region) -> Array:
        def read() -> Array:
            with opened(_open, self._path) as file:
                place = dict(zip(self._names, index, strict=True))
                return np.asarray(file.images[self._number].frame(**place))

        return decoded(self._path, (self._number, index), read)[region]


def _letter(name: str) -> str:
    return SPECTRUM if name in _SPECTRA else name if name in set("TZCYXSM") else "Q"


def _channels(image: Any) -> tuple[Channel, ...]:
    data = image.xml_element.find("Data/Image")
    entries = data.findall("ImageDescription/Channels/ChannelDescription")
    scalings = data.findall("Attachment[@Name='ViewerScaling']/ChannelScalingInfo")
    channels = {}
    for k, entry in enumerate(entries):
        ends = None
        if len(scalings) == len(entries) and entry.get("DataType") == "0":
            top = 2 ** int(entry.get("Resolution")) - 1
            shares = (number(scalings[k].get(key)) or 0 for key in ("BlackValue", "WhiteValue"))
            ends = limits(*(share * top for share in shares))
        colour = _COLOURS.get(entry.get("LUTName", "").lower())
        channels[int(entry.get("BytesInc")), k] = Channel(colour=colour, limits=ends)
    found = tuple(channels[key] for key in sorted(channels))
    sweep = next((name for name in image.frames.dims if name in _SPECTRA), None)
    if sweep is None or sweep not in image.coords or len(found) != 1:
        return found
    light: Any = [round(float(metres) * 1e9, 6) for metres in image.coords[sweep]]
    return tuple(replace(found[0], name=f"{nm:g} nm", **{_SPECTRA[sweep]: nm}) for nm in light)


def _metadata(image: Any, axes: str, shape: tuple[int, ...]) -> Metadata:
    sizes, planes = {}, {}
    for entry in image.xml_element.iterfind("Data/Image/ImageDescription/Dimensions/*"):
        letter = dict(zip("1234", "XYZT", strict=True)).get(entry.get("DimID"))
        if letter and (gaps := int(entry.get("NumberOfElements")) - 1):
            step, unit = (number(entry.get("Length")) or 0) / gaps, entry.get("Unit")
            sizes[letter] = microns(step) if unit == "m" else (step, unit)
    stack = [1 if a in "YXS" else n for a, n in zip(axes, shape, strict=True)]
    stamps, date = image.timestamps, None
    if stamps is not None and len(stamps):
        date = str(stamps[0])
        if len(stamps) == math.prod(stack) and image.frames.dims == image.dims:
            planes["T"] = ((stamps - stamps[0]) / np.timedelta64(1, "s")).reshape(stack)
    position: dict[str, Quantity] = {}
    if (stage := image.xml_element.find("Data/Image/Attachment//*[@StagePosX]")) is not None:
        position = _units.places(**{a: microns(stage.get(f"StagePos{a}")) for a in "YX"})
    tiles = image.xml_element.findall("Data/Image/Attachment[@Name='TileScanInfo']/Tile")
    if len(tiles) == image.sizes.get("M", 1):
        for letter in "ZYX":
            values = np.array([microns(tile.get(f"Pos{letter}"))[0] for tile in tiles], float)
            if np.isfinite(values).any():
                planes[letter] = values.reshape([-1 if a == "M" else 1 for a in axes])
    known = Metadata(
        axes, _units.steps(**sizes), position, _channels(image), name=image.path, date=date
    )
    return known.with_planes(planes)


def read_lif(path: Path) -> list[Stored]:
    """Open each image. Lifetime histograms, which Leica encodes in its own way, are left out."""
    found, size = [], path.stat().st_size
    with opened(_open, path) as file:
        for k, image in enumerate(file.images):
            if not image.is_flim:
                if image.memory_block.offset + image.memory_block.size > size:
                    raise EOFError(
                        "It is truncated: some of its pixels are missing. Copy it again."
                    )
                data, axes = _LifFrames(path, k, image), "".join(map(_letter, image.frames.dims))
                check_size(axes, data.shape)
                found.append(Stored(data, _metadata(image, axes, data.shape), (path,)))
        if found and (left := len(file.images) - len(found)):
            found[0] = found[0].noting(
                f"Its {left} raw FLIM images cannot be read, and are left out."
            )
    return found
