"""What a TIFF file's samples and values mean: colours, channels, alpha, palettes, negatives."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from tifffile import EXTRASAMPLE, PHOTOMETRIC

from napari_nlmsb._types import Array
from napari_nlmsb.files._imagej import shown_by
from napari_nlmsb.files._metadata import Channel, Metadata, limits
from napari_nlmsb.files._pixels import Converted, Pixels
from napari_nlmsb.files._stored import Stored

_CROP = 256
_FLAT = 0.9  # The share of a mask's pixels that equal their neighbours, at the least.
_SMOOTH = 32  # The largest step, of 255, in a table that only colours intensities.


def _looks_like_a_mask(data: Pixels, axes: str) -> bool:
    """Tell alpha, which is flat and mostly opaque, from a channel, even one of few photons."""
    middle = [max(0, (n - _CROP) // 2) for n in data.shape]
    last = data[
        tuple(
            slice(k, k + _CROP) if a in "YX" else -1 if a == "S" else 0
            for a, k in zip(axes, middle, strict=True)
        )
    ]
    is_flat = last.shape[-1] < 2 or np.mean(last[..., 1:] == last[..., :-1]) >= _FLAT
    return bool(is_flat and last.any() and np.mean(last[last != 0] == last.max()) > 0.5) and bool(
        last.max() >= (1 if last.dtype.kind in "fb" else 255)
    )


def sample_axes(series: Any, data: Pixels, axes: str) -> str:
    """Name a series' axes. Samples stay S only if they are colours, with or without alpha."""
    page = series.keyframe
    if "S" not in axes:
        return axes
    count = data.shape[axes.index("S")]
    colours = 3 if page.photometric in (PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR) else 1
    mark = page.extrasamples[0] if page.extrasamples and count == colours + 1 else None
    is_alpha = mark in (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)
    # tifffile marks the last of any four planes so, unasked. Only 8-bit RGBA is likely meant.
    is_usual = data.dtype == np.uint8 and axes.endswith("S")
    if mark == EXTRASAMPLE.UNASSALPHA and count == 4 and series.kind != "ome" and not is_usual:
        is_alpha = _looks_like_a_mask(data, axes)
    return axes if count == colours or is_alpha else axes.replace("S", "Q" if "C" in axes else "C")


def _look_up(table: Array, indices: Array) -> Array:
    return np.asarray(table[indices.astype(np.intp)])


def _negative(white: float, values: Array) -> Array:
    return np.logical_not(values) if values.dtype.kind == "b" else values.dtype.type(white) - values


def _with_palette(stored: Stored, page: Any) -> Stored:
    table = np.asarray(page.colormap)
    table = (table >> 8 if table.max() > 255 else table).astype(np.uint8)
    if table.shape[1] == 256:
        channel = shown_by(table)
        is_smooth = np.abs(np.diff(table.astype(int))).max() <= _SMOOTH
        # ImageJ saves any 8-bit image with a look-up table so: the values are intensities.
        if channel.table is None or (page.parent.is_imagej and is_smooth):
            shown = Metadata("", channels=(channel,))
            return replace(stored, metadata=stored.metadata.filled_from(shown))
    is_grey = bool((table == table[0]).all())
    data = Converted(stored.data, partial(_look_up, table[0] if is_grey else table.T))
    metadata = replace(stored.metadata, channels=())
    metadata = metadata if is_grey else metadata.with_axis(len(metadata.axes), "S")
    return replace(stored, data=data, metadata=metadata)


def _inverted(stored: Stored, page: Any) -> Stored:
    white = {"f": 1, "i": -1}.get(stored.data.dtype.kind, 2**page.bitspersample - 1)

    def flipped(channel: Channel) -> Channel:
        low, high = channel.limits or (0, 0)
        return replace(channel, limits=limits(white - high, white - low))

    metadata = replace(stored.metadata, channels=tuple(map(flipped, stored.metadata.channels)))
    data = Converted(stored.data, partial(_negative, white))
    note = (
        f"It is stored with 0 as white. To look the same, the result holds {white} less each value."
    )
    return replace(stored, data=data, metadata=metadata).noting(note)


def as_shown(stored: Stored, page: Any) -> Stored:
    """Give values that look as the file does in any format."""
    if page.photometric == PHOTOMETRIC.PALETTE and page.colormap is not None:
        return _with_palette(stored, page)
    if page.photometric == PHOTOMETRIC.MINISWHITE and 262 in page.tags:  # It is also the default.
        return _inverted(stored, page)
    return stored
