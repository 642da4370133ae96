"""Noticing when a result holds less light than its raw image, whatever took it out."""

import warnings
from collections.abc import Iterable

import numpy as np

from napari_nlmsb.block._spec import FilterSpec
from napari_nlmsb.noise._notes import NoiseWarning
from napari_nlmsb.noise.artifacts._bad_pixels import find_missing
from napari_nlmsb.support._types import Array

_MOST_LOST = 0.02  # Limit: the manual promises a warning from this fraction on.

_LOST = f"More than {_MOST_LOST:.0%} of the light in some planes was taken out"
_AS_HOT_PIXELS = (
    f"{_LOST}, with their hot pixels. If such spikes are signal, turn remove_hot_pixels off."
)
_ON_ONE_SCALE = (
    f"{_LOST}: on a single scale, nothing restores the mean. To keep it, set scales to 3."
)
_AS_NOISE = (
    f"{_LOST} as noise. To keep it, lower the strength, or give a lower noise level yourself."
)


def _has_lost_light(raw: Array, result: Array, axes: tuple[int, ...]) -> bool:
    """Tell whether sum(raw - result) > 2% of sum(raw - min(raw)), over `axes`, in any image.

    Light is counted from the darkest pixel, so that a camera's offset does not hide a loss, and
    data around zero does not feign one.
    """
    if (missing := find_missing(raw)) is not None:  # Such pixels are the same in both.
        stand_in = 0 if missing.all() else raw[~missing].min()
        raw, result = np.where(missing, stand_in, raw), np.where(missing, stand_in, result)
    if raw.strides[-1] != raw.itemsize:  # Interleaved colours are summed faster from a copy.
        raw, result = np.ascontiguousarray(raw), np.ascontiguousarray(result)
    before, after = raw.sum(axes, np.float64), result.sum(axes, np.float64)
    darkest, count = raw.min(axes).astype(float), raw.size // before.size
    # The last term is what rounding to the result's type can take from a plane with no light.
    allowed = _MOST_LOST * (before - count * darkest) + np.finfo(result.dtype).eps * np.abs(before)
    return bool(np.any(before - after > allowed))


def lost_light_notes(spec: FilterSpec, raw: Array, result: Array) -> list[str]:
    """Compare a piece of an image with its result, and say what a user must know.

    Both have the axes that `Layout.view` gives. Each plane of each colour is judged by itself.
    In a volume or a movie, the planes of the piece are judged together, since they are meant to
    even out each other's noise.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        if not _has_lost_light(raw, result, tuple(range(-len(spec.geometry.axes), 0))):
            return []
    if spec.settings["remove_hot_pixels"]:
        return [_AS_HOT_PIXELS]
    has_room = spec.geometry.max_scales() > 1
    return [_ON_ONE_SCALE if spec.settings["scales"] == 1 and has_room else _AS_NOISE]


def warn_while_computing(notes: Iterable[str]) -> None:
    """Warn from a task of a lazy result, whose maker has returned and can no longer be told."""
    for note in notes:
        warnings.warn(note, NoiseWarning, stacklevel=2)
