"""Zeiss's CZI.

czifile was rewritten in 2026, for Python 3.12 and later. Both forms are served: all that differs
between them is in `_entry` and `_segment`.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import czifile
import numpy as np

from napari_nlmsb._types import Array, Region, Shape
from napari_nlmsb.files import _units
from napari_nlmsb.files._cache import decoded, opened
from napari_nlmsb.files._limits import check_size
from napari_nlmsb.files._metadata import Channel, Metadata, hex_colour, interval, limits, wavelength
from napari_nlmsb.files._pixels import Frames, overlap
from napari_nlmsb.files._stored import Stored
from napari_nlmsb.files._units import Quantity, microns, number
from napari_nlmsb.pipeline._grid import extent

_AXES, _LEAD = "HTCZYXS", 4  # H is the phase, or an Airyscan's element.
_APART = "BVIR"  # Blocks, views, illuminations and rotations are images of their own.
_ZSTD, _ZSTD_WITH_HEADER = 5, 6


class _Block(NamedTuple):
    """One of the boxes of pixels that a file is made of."""

    number: int  # In the file's directory.
    image: tuple[int, ...]  # The scene, the tile, and the rest of what sets images apart.
    corner: Shape
    shape: Shape
    dtype: np.dtype[Any]


def _open(path: Path) -> Any:
    return czifile.CziFile(str(path))


def _segment(file: Any, entry: Any) -> Any:
    return entry.data_segment() if hasattr(entry, "data_segment") else entry.read_segment_data(file)


def _entry(k: int, entry: Any) -> _Block | None:
    """Describe a block. None for one of a pyramid's coarser levels."""
    is_old = hasattr(entry, "dimension_entries")
    names = (entry.axes if is_old else entry.dims)[:-1]  # The last are the samples.
    start, size, stored = (
        dict(zip(names, values, strict=False))
        for values in (entry.start, entry.shape, entry.stored_shape)
    )
    if any(stored[letter] < size[letter] for letter in "YX"):
        return None
    if entry.file_part or stored != size:
        raise NotImplementedError(
            "A CZI in several parts, or with finer pixels than its grid, is not read. "
            "Save it from ZEN as one file, or as OME-TIFF."
        )
    scene = start.get("S", 0) if is_old else max(entry.scene_index, 0)
    return _Block(
        k,
        (scene, max(entry.mosaic_index or 0, 0), *(start.get(letter, 0) for letter in _APART)),
        (*(int(start.get(letter, 0)) for letter in _AXES[:-1]), 0),
        (*(int(size.get(letter, 1)) for letter in _AXES[:-1]), int(entry.shape[-1])),
        np.dtype(entry.dtype).base,
    )


def _unpack(data: bytes, has_header: bool, block: _Block) -> Array:
    """Decode Zstandard, which ZEN now writes by default and the older czifile lacks."""
    import imagecodecs

    header = data[: data[0] * has_header]
    plain = np.frombuffer(imagecodecs.zstd_decode(data[len(header) :]), np.uint8)
    if header[1:2] == b"\x01" and header[2] & 1:  # All low bytes come before the high ones.
        plain = plain.reshape(2, -1).T.ravel()
    values = plain.view(block.dtype).reshape(block.shape)
    return values[..., [2, 1, 0, 3][: block.shape[-1]]] if block.shape[-1] > 1 else values


def _decode(path: Path, block: _Block) -> Array:
    with opened(_open, path) as file:
        entry = file.subblock_directory[block.number]
        segment = _segment(file, entry)
        if entry.compression in (_ZSTD, _ZSTD_WITH_HEADER):
            return _unpack(segment.data(raw=True), entry.compression != _ZSTD, block)
        values = np.asarray(segment.data())
        names = list((entry.axes if hasattr(entry, "axes") else entry.dims)[:-1])
    order = sorted(range(len(names)), key=lambda k: _AXES.find(names[k]))
    return values.reshape(entry.stored_shape).transpose(*order, -1).reshape(block.shape)


class _Blocks(Frames):
    lead = _LEAD

    def __init__(self, path: Path, blocks: Sequence[_Block]) -> None:
        self.corner = np.min([block.corner for block in blocks], axis=0)
        shape = np.max([np.add(b.corner, b.shape) for b in blocks], axis=0) - self.corner
        dtype = np.result_type(*{block.dtype for block in blocks})
        super().__init__(shape, dtype, 2 * max(math.prod(b.shape) for b in blocks) * dtype.itemsize)
        check_size(_AXES, self.shape)
        self._path = path
        self.planes: dict[tuple[int, ...], list[_Block]] = defaultdict(list)
        for block in blocks:
            block = block._replace(corner=tuple((block.corner - self.corner).tolist()))
            for place in np.ndindex(block.shape[:_LEAD]):
                self.planes[tuple(np.add(place, block.corner[:_LEAD]).tolist())].append(block)

    def frame(self, index: tuple[int, ...], region: Region) -> Array:
        region = (*(slice(k, k + 1) for k in index), *region)
        out = np.zeros(extent(region), self.dtype)
        for block in self.planes.get(index, ()):
            if met := overlap(region, block.corner, (*block.shape[:-1], self.shape[-1])):
                values = decoded(self._path, block.number, partial(_decode, self._path, block))
                out[met[0]] = np.broadcast_to(values, (*block.shape[:-1], self.shape[-1]))[met[1]]
        return out.reshape(out.shape[_LEAD:])


def _channels(root: Element, dtype: np.dtype[Any]) -> list[Channel]:
    taken = root.findall("Metadata/Information/Image/Dimensions/Channels/Channel")
    shown = root.findall("Metadata/DisplaySetting/Channels/Channel")
    top, channels = np.iinfo(dtype).max if dtype.kind == "u" else 0, []
    for k in range(max(len(taken), len(shown))):
        own, look = (each[k] if k < len(each) else Element("Channel") for each in (taken, shown))
        low, high = (number(look.findtext(key)) for key in ("Low", "High"))
        channels.append(
            Channel(
                own.get("Name") or look.get("Name") or None,
                hex_colour(look.findtext("Color") or own.findtext("Color")),
                limits((low or 0) * top, (high or 0) * top),
                wavelength(own.findtext("ExcitationWavelength")),
                wavelength(own.findtext("EmissionWavelength")),
            )
        )
    return channels


def _times(file: Any) -> Array:
    for entry in file.attachment_directory if file.header.attachment_directory_position else ():
        if entry.name == "TimeStamps":
            times = np.asarray(_segment(file, entry).data(), float)
            return np.asarray(times - times[:1])
    return np.empty(0)


def _stage(file: Any, root: Element, block: _Block) -> dict[str, Quantity]:
    """Give a scene's position, or else that of its first block."""
    scene = root.find(
        f"Metadata/Information/Image/Dimensions/S/Scenes/*[@Index='{block.image[0]}']"
    )
    if scene is not None and (place := scene.find("Positions/Position")) is not None:
        return _units.places(**{letter: (place.get(letter), "µm") for letter in "ZYX"})
    if scene is not None and (centre := scene.findtext("CenterPosition")):
        return _units.places(
            **{a: (v, "µm") for a, v in zip("XY", centre.split(","), strict=False)}
        )
    segment = _segment(file, file.subblock_directory[block.number])
    tags = segment.metadata() or ""  # The older czifile parses it, if it can.
    keys = {"X": "StageXPosition", "Y": "StageYPosition", "Z": "FocusPosition"}
    if isinstance(tags, str):
        tags = {
            "Tags": {key: tags.partition(f"<{key}>")[2].partition("<")[0] for key in keys.values()}
        }
    return _units.places(**{a: ((tags.get("Tags") or {}).get(k), "µm") for a, k in keys.items()})


def read_czi(path: Path) -> list[Stored]:
    """Open each scene, and each tile of a mosaic."""
    found = []
    with opened(_open, path) as file:
        if (
            max(file.header.directory_position, file.header.metadata_position)
            >= path.stat().st_size
        ):
            raise EOFError("It is truncated: some of its pixels may be missing. Copy it again.")
        root, times = ElementTree.fromstring(file.metadata() or "<Empty/>"), _times(file)
        images: dict[tuple[int, ...], list[_Block]] = defaultdict(list)
        for k, entry in enumerate(file.subblock_directory):
            if block := _entry(k, entry):
                images[block.image].append(block)
        tiled = {scene for scene, tile, *_ in images if tile}
        distances = root.iterfind("Metadata/Scaling/Items/Distance")
        sizes = {d.get("Id", ""): microns(d.findtext("Value")) for d in distances}
        sizes = {letter: size for letter, size in sizes.items() if letter in set("ZYX")}
        set_interval = root.findtext("Metadata/Information/Image/Dimensions/T//Increment")
        date = root.findtext("Metadata/Information/Image/AcquisitionDateAndTime")
        for key, blocks in sorted(images.items()):
            data = _Blocks(path, blocks)
            _, t, c, _, y, x, _ = data.corner.tolist()
            own = times[t : t + data.shape[1]]
            wait = (number(set_interval) or interval(own)) if data.shape[1] > 1 else None
            steps = _units.steps(**sizes, T=(wait, "s"))
            position = _stage(file, root, blocks[0])
            if key[0] in tiled:  # A tile's place among the others is in pixels.
                for letter, start in (("Y", y), ("X", x)):
                    step = steps.get(letter, Quantity(1))
                    position[letter] = Quantity(start * step.value, step.unit)
            channels = tuple(_channels(root, data.dtype)[c : c + data.shape[2]])
            metadata = Metadata(_AXES, steps, position, channels, date=date)
            if len(own) == data.shape[1] > 1:
                metadata = metadata.with_planes({"T": own.reshape(1, -1, 1, 1, 1, 1, 1)})
            stored = Stored(data, metadata, (path,)).named(_AXES.replace("H", "Q"))
            if blank := math.prod(data.shape[:_LEAD]) - len(data.planes):
                stored = stored.noting(f"{blank:,} of its planes were never taken, and are 0.")
            found.append(stored.squeezed())
    return found
