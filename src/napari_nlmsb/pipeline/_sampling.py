"""The noise model of each channel: estimated from a sample of the array, or given."""

import itertools
import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from napari_nlmsb._checks import check_image, check_number
from napari_nlmsb._types import Array, Map, in_turn
from napari_nlmsb.noise._estimate import estimate_from_planes
from napari_nlmsb.noise._model import NoiseModel, is_silent
from napari_nlmsb.pipeline._axes import Layout, axes_from_names, check_axes

Noise = (
    float | NoiseModel | Mapping[str, Any] | Sequence[float | NoiseModel | Mapping[str, Any]] | None
)

_CROP = 144
_SAMPLE_PIXELS = 16 * _CROP**2
_MOST_PLANES = 16
_CHUNK = 256  # Crops of large planes start on multiples of this, as chunks on disk do.
_DENSER_SAMPLES = (1, 4, 16)  # For images that are mostly blank.


def is_multiscale(image: Any) -> bool:
    """Tell napari's pyramids, and lists of ever smaller arrays, from other input."""
    if hasattr(image, "shapes"):
        return True
    if not isinstance(image, list | tuple) or not all(
        getattr(level, "ndim", 0) > 1 for level in image
    ):
        return False
    sizes = [math.prod(level.shape) for level in image]
    return len(sizes) > 1 and all(a > b for a, b in itertools.pairwise(sizes))


def finest_level(image: Any) -> Any:
    """Give a pyramid's full resolution, and anything else as it is."""
    return image[0] if is_multiscale(image) else image


def read_layout(image: Any, axes: Any, along_time: bool = False) -> tuple[Any, Layout]:
    """Check an image, and name its axes as told, or else as it names them itself."""
    image = finest_level(image)
    if axes is None:
        axes = axes_from_names(getattr(image, "dims", ()))
    image = check_image(image)
    shape = tuple(int(n) for n in image.shape)
    return image, Layout(check_axes(axes, shape), shape, along_time)


def _spaced(count: int, length: int) -> list[int]:
    return [(2 * k + 1) * length // (2 * count) for k in range(count)]


def _spans(length: int, side: int, count: int) -> list[slice]:
    """Place up to `count` crops evenly along an axis."""
    if length <= side * count:
        parts = max(1, length // side)
        return [slice(k * (length // parts), (k + 1) * (length // parts)) for k in range(parts)]
    starts = [max(0, centre - side // 2) for centre in _spaced(count, length)]
    if length >= 4 * _CHUNK * count:
        starts = [start // _CHUNK * _CHUNK for start in starts]
    return [slice(start, start + side) for start in starts]


def _sample_places(layout: Layout, channel: int, density: int) -> list[tuple[Any, ...]]:
    """Give the indices of crops that are spread over a channel's planes and area."""
    height, width, pixels = layout.size("Y"), layout.size("X"), _SAMPLE_PIXELS * density
    others = [k for k, letter in enumerate(layout.axes) if letter not in "CYXS"]
    lengths = [layout.shape[k] for k in others]
    total = math.prod(lengths)
    planes = _spaced(min(total, _MOST_PLANES * density), total)
    if len(planes) * height * width <= pixels:
        crops = [(plane, slice(0, height), slice(0, width)) for plane in planes]
    else:
        side, count = max(_CROP, _CROP**2 // min(height, width)), 4 * math.isqrt(density)
        areas = list(itertools.product(_spans(height, side, count), _spans(width, side, count)))
        wanted = max(
            len(areas),
            min(len(planes) * len(areas), pixels // math.prod(s.stop - s.start for s in areas[0])),
        )
        crops = [(planes[k * len(planes) // wanted], *areas[k % len(areas)]) for k in range(wanted)]
    places = []
    for plane, rows, columns in crops:
        known = {
            "C": channel // layout.colours,
            "S": channel % layout.colours,
            "Y": rows,
            "X": columns,
        }
        position = dict(zip(others, map(int, np.unravel_index(plane, lengths)), strict=True))
        places.append(
            tuple(known.get(letter, position.get(k)) for k, letter in enumerate(layout.axes))
        )
    return places


def _read(image: Any, places: list[tuple[Any, ...]]) -> list[Array]:
    parts = [image[place] for place in places]
    if hasattr(image, "dask"):  # Together, so that a chunk is read once.
        import dask

        parts = list(dask.compute(*parts))  # type: ignore[attr-defined]
    return [np.atleast_2d(np.asarray(part)) for part in parts]


def _estimate_channel(image: Any, layout: Layout, channel: int, spread: Map) -> NoiseModel:
    transposed = layout.axes.find("Y") > layout.axes.index("X")
    for density in _DENSER_SAMPLES:
        planes = _read(image, _sample_places(layout, channel, density))
        model = estimate_from_planes(
            [plane.T for plane in planes] if transposed else planes, spread
        )
        covered = sum(plane.size for plane in planes) * layout.size("C") * layout.size("S")
        if not is_silent(model) or covered > 0.9 * math.prod(layout.shape):
            break
    return model


def estimate_channels(image: Any, layout: Layout, spread: Map = in_turn) -> tuple[NoiseModel, ...]:
    """Estimate one model for each channel, which all of its planes share."""
    return tuple(_estimate_channel(image, layout, k, spread) for k in range(layout.channels))


def as_model(noise: Any) -> NoiseModel:
    """Turn a sigma, or the fields of a model, into a model."""
    if isinstance(noise, NoiseModel):
        return noise
    if isinstance(noise, Mapping):
        names = [field.name for field in fields(NoiseModel)]
        if unknown := [key for key in noise if key not in names]:
            raise ValueError(f"A noise model has no {unknown[0]!r}. It has: {', '.join(names)}.")
        return NoiseModel(**noise)
    if isinstance(noise, numbers.Real):
        return NoiseModel(base=check_number("noise", noise, 0) ** 2)
    raise TypeError(
        f"noise must be None, a sigma, a NoiseModel, or one for each channel; got {noise!r}."
    )


def given_models(noise: Noise, layout: Layout) -> tuple[NoiseModel, ...]:
    """Turn what a user gave into one model for each channel."""
    entries: Any = noise.tolist() if isinstance(noise, np.ndarray) else noise
    if not isinstance(entries, list | tuple):
        entries = [entries]
    if len(entries) not in (1, layout.channels):
        raise ValueError(
            f"noise has {len(entries)} entries, but axes {layout.axes!r} give the image "
            f"{layout.channels} channel(s). Give one for each, or name the channel axis C."
        )
    return tuple(map(as_model, entries)) * (layout.channels // len(entries))


def estimate_noise(image: Any, *, axes: str | None = None) -> NoiseModel:
    """Estimate how one channel's noise depends on intensity, and how it is correlated.

    It reads an even sample of about 0.3 megapixels, whatever the image's size.

    Parameters
    ----------
    image : array
        A plane or a stack of one channel, lazy or not.
    axes : str, optional
        As for `denoise`.

    Returns
    -------
    NoiseModel
        Its `notes` say when the estimate is doubtful.

    Examples
    --------
    >>> noise = np.random.default_rng(0).normal(100, 5, (256, 256))
    >>> round(estimate_noise(noise).sigma)
    5
    """
    image, layout = read_layout(image, axes)
    if layout.channels > 1:
        raise ValueError(
            f"estimate_noise takes one channel, but axes {layout.axes!r} give the image "
            f"{layout.channels}. Call it on each channel in turn."
        )
    return estimate_channels(image, layout)[0]
