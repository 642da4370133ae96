"""Nikon's ND2."""

import math
from pathlib import Path
from typing import Any

import nd2
import numpy as np

from napari_nlmsb._types import Array, Region, Shape
from napari_nlmsb.files import _units
from napari_nlmsb.files._arrange import existing, position_indices, split
from napari_nlmsb.files._cache import decoded, opened
from napari_nlmsb.files._limits import check_size
from napari_nlmsb.files._metadata import Channel, Metadata, interval, wavelength
from napari_nlmsb.files._pixels import Frames
from napari_nlmsb.files._stored import Stored

_LETTERS = {"P": "R", "U": "Q"}
_LATE = 0.05  # By more than this share, a microscope did not keep to the interval that was set.


def _open(path: Path) -> Any:
    return nd2.ND2File(path)


class _Nd2Frames(Frames):
    def __init__(self, path: Path, file: Any, shape: Shape, lead: int) -> None:
        self._is_packed = file.is_legacy or file.attributes.compressionType in ("lossless", "lossy")
        held = self._is_packed * 2 * math.prod(shape[lead:]) * file.dtype.itemsize
        super().__init__(shape, file.dtype, held)
        self._path, self.lead, self._count = path, lead, file.attributes.sequenceCount

    def frame(self, index: tuple[int, ...], region: Region) -> Array:
        k = int(np.ravel_multi_index(index, self.shape[: self.lead])) if index else 0
        if k >= self._count:
            return np.zeros((), self.dtype)
        with opened(_open, self._path) as file:
            if self._is_packed:
                whole = decoded(self._path, k, lambda: np.array(file.read_frame(k)))
            else:
                whole = file.read_frame(k)  # A view of the file, which must not outlive it.
            return np.array(whole.reshape(self.shape[self.lead :])[region])


def _channel(entry: Any) -> Channel:
    own = entry.channel
    colour = (int(own.color.r), int(own.color.g), int(own.color.b))
    excitation, emission = map(wavelength, (own.excitationLambdaNm, own.emissionLambdaNm))
    return Channel(own.name or None, colour, None, excitation, emission)


def _planes(file: Any, shape: Shape, lead: int) -> dict[str, Array]:
    table = np.full((4, math.prod(shape[:lead])), np.nan)
    for k in range(min(file.attributes.sequenceCount, table.shape[1])):
        own = file.frame_metadata(k).channels[0]
        stage = own.position.stagePositionUm
        table[:, k] = own.time.relativeTimeMs / 1e3, stage.z, stage.y, stage.x
    if not np.nan_to_num(table[1:]).any():  # No stage was connected.
        table[1:] = np.nan
    stack = (*shape[:lead], *(1,) * (len(shape) - lead))
    return {key: row.reshape(stack) for key, row in zip("TZYX", table, strict=True)}


def _metadata(file: Any, axes: str, shape: Shape, lead: int) -> Metadata:
    if file.is_legacy:  # The library gives no calibration for the JPEG 2000 kind.
        return Metadata(axes)
    entries, planes = file.metadata.channels or [], _planes(file, shape, lead)
    sizes: dict[str, tuple[Any, str]] = {}
    if entries:
        volume = entries[0].volume
        known = zip("XYZ", volume.axesCalibration, volume.axesCalibrated, strict=True)
        sizes = {a: (size, "µm") for a, size, is_known in known if is_known and a in axes}
    if "T" in axes:
        loop = next((loop for loop in file.experiment if loop.type == "TimeLoop"), None)
        asked = loop.parameters.periodMs / 1e3 if loop else 0
        found = interval(planes["T"][tuple(slice(None) if a == "T" else 0 for a in axes)])
        sizes["T"] = (found if found and abs(found - asked) > _LATE * found else asked), "s"
    channels = tuple(map(_channel, entries))
    return Metadata(axes, _units.steps(**sizes), channels=channels).with_planes(planes)


def read_nd2(path: Path) -> list[Stored]:
    """Open each position."""
    with opened(_open, path) as file:
        sizes = {_LETTERS.get(name, name): n for name, n in file.sizes.items() if name not in "YXS"}
        sizes |= {a: file.sizes.get(a, 1) for a in "YXS" if a != "S" or a in file.sizes}
        axes, shape = "".join(sizes), tuple(sizes.values())
        check_size(axes, shape)
        lead = sum(letter not in "CYXS" for letter in axes)
        stored = Stored(
            _Nd2Frames(path, file, shape, lead), _metadata(file, axes, shape, lead), (path,)
        )
        present = np.arange(math.prod(shape[:lead])) < file.attributes.sequenceCount
    return [
        existing(split(stored, index), own)
        for index in position_indices(stored)
        if (own := np.asarray(present.reshape(shape[:lead])[index[:lead]])).any()
    ]
