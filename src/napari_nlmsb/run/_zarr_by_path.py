"""Zarr arrays that mean the same in every process.

Zarr reads a missing chunk as zeros. Sent as it is to a worker that started in another folder,
or that lacks the disk, an array would therefore be blank, and nothing would fail.
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np

from napari_nlmsb.support._types import Array, Shape


class _ZarrByPath:
    """Opens an array by its absolute path, where it is read."""

    def __init__(self, path: Path, shape: Shape, dtype: np.dtype[Any]) -> None:
        self._path, self.shape, self.dtype, self.ndim = path, shape, dtype, len(shape)

    def __getitem__(self, index: Any) -> Array:
        import zarr

        try:
            array = zarr.open_array(self._path, mode="r")
        except (FileNotFoundError, ValueError):
            raise FileNotFoundError(
                f"A worker cannot see {self._path}. Put it on a disk that all workers share."
            ) from None
        return np.asarray(array[index])


def zarr_by_path(image: Any) -> Any:
    """Refer to a Zarr array on disk by its absolute path. Any other array is given as it is."""
    zarr = sys.modules.get("zarr")
    if zarr and isinstance(image, zarr.Array) and isinstance(image.store, zarr.storage.LocalStore):
        return _ZarrByPath((image.store.root / image.path).resolve(), image.shape, image.dtype)
    return image
