"""What denoising removed, as layers that are there for as long as a box is ticked."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from napari.layers import Image
from scipy import ndimage

from napari_nlmsb.analysis._object_table import noise_level_executor
from napari_nlmsb.analysis._residual import lost_places
from napari_nlmsb.layers._records import record_of, role_of
from napari_nlmsb.noise._model import Models
from napari_nlmsb.run._denoise import measure_noise, validate_for_noise
from napari_nlmsb.run._lazy import CachedResult
from napari_nlmsb.run._request import Request
from napari_nlmsb.support._arrays import is_lazy, without_dask_callbacks
from napari_nlmsb.support._parallel import Runner
from napari_nlmsb.support._types import Array, Region
from napari_nlmsb.widgets.tasks._denoise_task import layer_name
from napari_nlmsb.widgets.viewer._layers import discard, insert, source_of
from napari_nlmsb.widgets.viewer._source import Source

_MOST_VALUES = 2**22  # Limit: for a larger image, only what is looked at is worked out.
_CHUNK = 2048  # Limit: the side in pixels of such a part.
_ON_TOP = "translucent_no_depth"
_RED_ON_CLEAR = {"colors": [(1, 0, 0, 0), (1, 0, 0, 1)], "name": "red outline"}


def _in_sigmas(raw: Array, result: Array, sigma: Array, models: Models, rgb: bool) -> Array:
    """Give the raw data less its result in sigmas, and the borders of where structure was lost."""
    by_colour = (np.moveaxis(x, -1, 0) if rgb else [x] for x in (raw, result, sigma))
    is_lost = np.any(list(map(lost_places, *by_colour, models)), axis=0)
    borders = ndimage.maximum_filter(is_lost, 3, axes=(-2, -1)) & ~is_lost
    with np.errstate(invalid="ignore"):  # At bad pixels sigma is 0. A removed one stands far out.
        removed = (raw - result) / np.where(sigma > 0, sigma, models[0].sigma or 1)
    return np.array(np.broadcast_arrays(removed, borders[..., None] if rgb else borders), "f4")


def _level(raw: Any, result: Any, request: Request, region: Region, rgb: bool) -> list[Any]:
    """Give both of `_in_sigmas` for a region of the raw data, lazily if that is large."""
    import dask.array as da

    raw, plan = validate_for_noise(raw, request)
    plan = measure_noise(raw, plan, Runner(1))
    chunks = (1,) * (result.ndim - 2 - rgb) + (_CHUNK,) * (2 + rgb)
    y, x = (
        a if isinstance(a, da.Array) else da.from_array(a, chunks, name=False)
        for a in (raw, result)
    )
    parts = y[region], x, CachedResult(noise_level_executor(plan, raw)).array()[region]
    parts = tuple((a[..., :3] if rgb else a).rechunk(chunks) for a in parts)  # Alpha would hide it.
    task = partial(_in_sigmas, models=plan.models, rgb=rgb)
    both = da.map_blocks(task, *parts, new_axis=0, chunks=(2, *parts[1].chunks), dtype="f4")
    is_large = is_lazy(raw) or is_lazy(result) or result.size > _MOST_VALUES
    both = without_dask_callbacks(both) if is_large else both.compute(callbacks=())
    return [both[0], both[1, ..., 0] if rgb else both[1]]


def _removed_layers(raw: Image, result: Image, is_first: bool, is_alone: bool) -> list[Image]:
    """Make the two layers for one channel of a result. Several add up, each in its own colour."""
    whole, denoised, record = Source.of(raw), Source.of(result), record_of(result)
    is_pyramid = [x.shape for x in whole.levels] == [x.shape for x in denoised.levels]
    pairs = list(zip(whole.levels, denoised.levels, strict=False))[: None if is_pyramid else 1]
    request, region = (
        Request.from_record(record),
        tuple(slice(*s) for s in record.get("region", ())),
    )
    # A pyramid's coarser levels have less noise, which is measured.
    requests = [request, *[replace(request, noise=None)] * (len(pairs) - 1)]
    levels = [_level(y, x, r, region, whole.rgb) for (y, x), r in zip(pairs, requests, strict=True)]
    removed, borders = (list(x) if len(x) > 1 else x[0] for x in zip(*levels, strict=True))
    entries = {"result_id": denoised.identity, "source": whole.name, "source_id": whole.identity}
    colour = "gray" if is_alone else denoised.display["colormap"]
    blending = "translucent" if is_first else "additive"
    plain = {"gamma": 1, "opacity": 1, "visible": False}
    # Three sigmas hold nearly all of the noise.
    grain = {"colormap": colour, "blending": blending, "contrast_limits": (-3, 3), **plain}
    lines = {"colormap": _RED_ON_CLEAR, "blending": _ON_TOP, "contrast_limits": (0, 1), **plain}
    names = [layer_name(record, word, raw.name) for word in ("removed", "lost detail")]
    return [
        denoised.derive(removed, names[0], "residual", entries, **grain),
        replace(denoised, rgb=False).derive(borders, names[1], "residual", entries, **lines),
    ]


def show_removed(viewer: Any, results: Sequence[Image]) -> None:
    """Show what was removed for the layers of one run, and for no other. They may be none."""
    pairs = [(raw, layer) for layer in results if (raw := source_of(viewer, layer)) is not None]
    shown = [layer for layer in viewer.layers if role_of(layer) == "residual"]
    wanted = [str(result.unique_id) for _, result in pairs]
    if [record_of(layer).get("result_id") for layer in shown[::2]] == wanted:
        return
    selected = [layer for layer in viewer.layers.selection if layer not in shown]
    for layer in shown:
        discard(viewer, layer)
    for k, (raw, result) in enumerate(pairs):
        for layer in _removed_layers(raw, result, k == 0, len(pairs) == 1):
            insert(viewer, layer)
            layer.visible = True
    viewer.layers.selection = selected
