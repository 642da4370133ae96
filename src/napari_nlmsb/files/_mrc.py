"""MRC, of electron microscopes and tomograms."""

import math
import warnings
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np
from mrcfile import utils

from napari_nlmsb.files import _units
from napari_nlmsb.files._metadata import Metadata
from napari_nlmsb.files._pixels import Raw
from napari_nlmsb.files._stored import Stored

_IMOD_STAMP, _IMOD_PLACE = 1146047817, 38  # In 32-bit words. Its flags follow.


def _dtype(header: Any) -> np.dtype[Any]:
    dtype = np.dtype(utils.data_dtype_from_header(header))
    stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype)[_IMOD_PLACE:][:2]
    is_unsigned = dtype == np.int8 and stamp == _IMOD_STAMP and not flags & 1
    return np.dtype(np.uint8) if is_unsigned else dtype


def read_mrc(path: Path) -> list[Stored]:
    """Open an image, a stack of images or a volume, with its axes as they are stored."""
    with (
        warnings.catch_warnings(action="ignore"),  # Many cameras leave out the format's stamps.
        mrcfile.open(path, header_only=True, permissive=True) as mrc,
    ):
        header = mrc.header.copy()
    shape, dtype = utils.data_shape_from_header(header), _dtype(header)
    offset = header.nbytes + int(header.nsymbt)
    if min(*shape, offset) < 1 or offset + math.prod(shape) * dtype.itemsize > path.stat().st_size:
        raise EOFError(
            "It is truncated, compressed or not an MRC file. Unpack it, or copy it again."
        )
    # The space group tells a volume from a stack, whose images may be frames, tilts or particles.
    axes = ("QZYX" if header.ispg else "QYX")[-len(shape) :]
    along = [int(header[key]) for key in ("mapc", "mapr", "maps")]
    names = ["xyz"[k - 1] for k in along] if sorted(along) == [1, 2, 3] else list("xyz")
    sizes, places = {}, {}
    has_origin = any(header.origin.item())
    for letter, name in zip("XYZ", names, strict=True):
        if letter in axes:
            length, origin = (float(str(header[key][name])) for key in ("cella", "origin"))
            size = length / count if (count := int(header[f"m{name}"])) else 0
            start = int(header[f"n{letter.lower()}start"]) * size
            sizes[letter], places[letter] = (size, "Å"), (origin if has_origin else start, "Å")
    position = _units.places(**places) if any(value for value, _ in places.values()) else {}
    metadata = Metadata(axes, _units.steps(**sizes), position)
    return [Stored(Raw(path, offset, shape, dtype), metadata, (path,))]
