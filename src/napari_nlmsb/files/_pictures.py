"""PNG and JPEG, which can only be decoded whole."""

from pathlib import Path
from typing import Any

import numpy as np

from napari_nlmsb._types import Array, Region
from napari_nlmsb.files._cache import decoded
from napari_nlmsb.files._metadata import Metadata
from napari_nlmsb.files._pixels import Pixels
from napari_nlmsb.files._stored import Stored

_DEEP_SAMPLES = {0: 1, 2: 3, 4: 2, 6: 4}  # By PNG's colour type.
_COPIES = 4  # Pillow holds the pixels, often with a spare byte, and hands them over in two steps.
_LOSSY = (
    "It is a JPEG file, whose compression has changed the noise, so that it cannot be measured "
    "well. Use the raw data if you have it."
)


def _open(path: Path) -> Any:
    """Read the header. Not by `Image.open`, which takes any large picture for an attack."""
    from PIL.JpegImagePlugin import JpegImageFile
    from PIL.PngImagePlugin import PngImageFile

    with path.open("rb") as file:
        is_jpeg = file.read(2) == b"\xff\xd8"
    return (JpegImageFile if is_jpeg else PngImageFile)(path)


class _Picture(Pixels):
    def __init__(self, path: Path, picture: Any) -> None:
        with path.open("rb") as file:
            depth, kind = file.read(26)[24:]
        self._path, self._is_deep = path, picture.format == "PNG" and depth == 16
        palette = "RGBA" if "transparency" in picture.info else "RGB"
        self._mode = {"P": palette, "CMYK": "RGB"}.get(picture.mode, picture.mode)
        samples = _DEEP_SAMPLES[kind] if self._is_deep else len(self._mode)
        dtype = "u2" if self._is_deep else bool if self._mode == "1" else "u1"
        shape = (picture.height, picture.width, samples)
        held = _COPIES * picture.height * picture.width * samples * np.dtype(dtype).itemsize
        super().__init__(shape[: 2 + (samples > 1)], dtype, held)

    def _decode(self) -> Array:
        if self._is_deep:  # Pillow would cut 16-bit colour to 8 bits.
            import imagecodecs

            values = np.atleast_3d(imagecodecs.png_decode(self._path.read_bytes()))
            return values[..., slice(self.shape[2]) if self.ndim > 2 else 0]
        with _open(self._path) as picture:
            return np.asarray(
                picture if picture.mode == self._mode else picture.convert(self._mode)
            )

    def read(self, region: Region) -> Array:
        return decoded(self._path, None, self._decode)[region].copy()


def read_picture(path: Path) -> list[Stored]:
    """Open a picture. Its dots per inch are for paper, and are not read."""
    with _open(path) as picture:
        data, notes = _Picture(path, picture), (_LOSSY,) * (picture.format == "JPEG")
    return [Stored(data, Metadata("YXS"[: data.ndim]), (path,), notes)]
