"""Images on disk as layers: for napari's File menu and its drops, and for the docks."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_nlmsb.batch._axes import ReadOptions, axes_for_denoising
from napari_nlmsb.batch._find import find
from napari_nlmsb.batch._jobs import check_readable
from napari_nlmsb.batch._reading import BatchImage, read_images
from napari_nlmsb.files._stream import regions_of
from napari_nlmsb.files.formats._table import format_of
from napari_nlmsb.files.image._arrange import scan_axis
from napari_nlmsb.files.image._cache import release
from napari_nlmsb.files.image._metadata import Metadata
from napari_nlmsb.layers._looks import LayerData, as_layers
from napari_nlmsb.support._arrays import without_dask_callbacks
from napari_nlmsb.support._parallel import Progress

_MOST_BYTES = 1 << 29  # Limit: a larger file is opened lazily, and read as it is looked at.
_MOST_BYTES_AT_ONCE = 1 << 26  # Limit: the same for napari's reader, which holds the window up.
_CHUNK = 4096  # Limit: the side of a lazy chunk in pixels. Most cameras' frames are then one chunk.
_MOST_IMAGES = 96  # Limit: of one file. napari takes about a tenth of a second for each layer.


def _size(image: BatchImage) -> int:
    return int(math.prod(image.stored.data.shape) * image.stored.data.dtype.itemsize)


def _pixels(image: BatchImage, is_lazy: bool, progress: Progress) -> Any:
    """Read an image into memory, or wrap it in a dask array."""
    data = image.stored.data
    if is_lazy:
        import dask.array as da

        in_plane = "YXS" + (scan_axis(image.stored) or "")
        chunks = [_CHUNK if letter in in_plane else 1 for letter in image.stored.metadata.axes]
        meta = np.empty((0,) * data.ndim, data.dtype)
        return without_dask_callbacks(
            da.from_array(data, chunks, name=False, meta=meta, fancy=False)
        )
    values = np.empty(data.shape, data.dtype)
    regions = regions_of(data.shape, image.stored.metadata.axes)
    for k, region in enumerate(regions):
        progress(k / len(regions))
        values[region] = data[region]
    return values


def _as_planes(image: BatchImage) -> Metadata:
    """Describe an XZ or an XT scan as a plane whose rows are its lines, and all else as it is.

    Rows cannot be a time apart, so an XT scan loses that step.
    """
    metadata, letter = image.stored.metadata, scan_axis(image.stored)
    if letter is None:
        return metadata
    steps = {key: step for key, step in metadata.steps.items() if key not in ("Y", letter)}
    if letter == "Z" and "Z" in metadata.steps:
        steps["Y"] = metadata.steps["Z"]
    return replace(metadata, axes=axes_for_denoising(image.stored), steps=steps, planes={})


def open_image(
    image: BatchImage, progress: Progress, is_lazy: bool | None = None
) -> list[LayerData]:
    """Read an image of a batch as the batch will. By default it is lazy if it is large."""
    if image.stored.problem:
        raise ValueError(image.stored.problem)
    check_readable(image)
    name, record = f"{image.stem} {image.suffix}".strip(), {"path": str(image.stored.files[0])}
    is_lazy = _size(image) > _MOST_BYTES if is_lazy is None else is_lazy
    try:
        return as_layers(_pixels(image, is_lazy, progress), _as_planes(image), name, record)
    finally:
        release()


def images_of(path: str | Path) -> list[BatchImage]:
    """List the scenes or positions of one file or Zarr folder, or say why it has none."""
    search = find([Path(path)])
    if not search.datasets:
        reasons = " ".join(entry.reason for entry in search.left_out)
        raise ValueError(f"{Path(path).name} cannot be opened. {reasons}")
    return read_images(search.datasets, ReadOptions())


def open_file(
    path: str | Path, progress: Progress, most_bytes: int = _MOST_BYTES
) -> tuple[list[LayerData], str]:
    """Give the layers of a file's images, with the first one shown, and a word on any left out."""
    images, layers = images_of(path), []
    is_lazy = sum(map(_size, images)) > most_bytes
    # napari selects the layer that comes last, and lists it first.
    for k, image in reversed(list(enumerate(images[:_MOST_IMAGES]))):
        for data, keywords, kind in open_image(image, progress, is_lazy):
            layers.append((data, {**keywords, "visible": k == 0}, kind))
    if len(images) <= _MOST_IMAGES:
        return layers, ""
    return layers, f"These are {_MOST_IMAGES} of {len(images)} images. Denoise Files opens any."


def _read(paths: Sequence[str]) -> list[LayerData]:
    layers = []
    for path in paths:
        of_file, remark = open_file(path, lambda _: None, _MOST_BYTES_AT_ONCE)
        layers += of_file
        if remark:
            warnings.warn(remark, stacklevel=1)  # napari shows it as a notification.
    return layers


def get_reader(path: str | Sequence[str]) -> Callable[[Any], list[LayerData]] | None:
    """Give napari the function that reads a file, or None if it is not ours.

    Files that are to be opened as a stack are opened one by one: each has axes of its own.
    """
    paths = [str(path)] if isinstance(path, str | Path) else list(path)
    if not all(format_of(Path(each)) for each in paths):
        return None
    return lambda _: _read(paths)
