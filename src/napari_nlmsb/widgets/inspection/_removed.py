"""What denoising removed, as layers that are there for as long as a box is ticked."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from napari.layers import Image

from napari_nlmsb.layers._records import KEY, record_of, role_of
from napari_nlmsb.noise._model import model_from_fields
from napari_nlmsb.support._arrays import is_lazy, without_dask_callbacks
from napari_nlmsb.widgets.tasks._denoise_task import layer_name
from napari_nlmsb.widgets.viewer._layers import discard, insert, source_of
from napari_nlmsb.widgets.viewer._source import Source

_MOST_VALUES = 2**24  # Limit: a larger difference is taken only where it is looked at.
_CHUNK = 2048  # Limit: the side in pixels of a part of it.


def _difference(raw: Any, result: Any, region: Sequence[Sequence[int]], rgb: bool) -> Any:
    """Give a region of the raw data less its result."""
    index = tuple(slice(*part) for part in region)
    if is_lazy(raw) or is_lazy(result) or result.size > _MOST_VALUES:
        import dask.array as da

        chunks = (1,) * (result.ndim - 2 - rgb) + (_CHUNK,) * (2 + rgb)
        raw, result = (
            x if isinstance(x, da.Array) else da.from_array(x, chunks, name=False)
            for x in (raw, result)
        )
        difference = without_dask_callbacks(raw[index] - result)
    else:
        with np.errstate(invalid="ignore"):
            difference = np.asarray(raw)[index] - result
    return difference[..., :3] if rgb else difference  # An alpha of 0 would hide it.


def _removed_layer(raw: Image, result: Image, is_first: bool, is_alone: bool) -> Image:
    """Make the layer for one channel of a result. Several add up, each in its own colour."""
    whole, denoised, record = Source.of(raw), Source.of(result), record_of(result)
    is_pyramid = [x.shape for x in whole.levels] == [x.shape for x in denoised.levels]
    pairs = list(zip(whole.levels, denoised.levels, strict=False))[: None if is_pyramid else 1]
    levels = [_difference(*pair, record.get("region", ()), whole.rgb) for pair in pairs]
    # Three sigmas hold nearly all of the noise. Limits of (0, 0) are not allowed.
    span = 3 * max((model_from_fields(m).sigma for m in record["noise"] or ()), default=0) or 1.0
    layer = denoised.derive(
        levels if len(levels) > 1 else levels[0],
        layer_name(record, "removed", raw.name),
        "residual",
        {"result_id": denoised.identity},
        colormap="gray" if is_alone else denoised.display["colormap"],
        blending="translucent" if is_first else "additive",
        contrast_limits=(-span, span),
        gamma=1,
        opacity=1,
        visible=False,
    )
    layer.metadata[KEY] |= {"source": whole.name, "source_id": whole.identity}
    return layer


def show_removed(viewer: Any, results: Sequence[Image]) -> None:
    """Show what was removed for the layers of one run, and for no other. They may be none."""
    pairs = [(raw, layer) for layer in results if (raw := source_of(viewer, layer)) is not None]
    shown = [layer for layer in viewer.layers if role_of(layer) == "residual"]
    wanted = [str(result.unique_id) for _, result in pairs]
    if [record_of(layer).get("result_id") for layer in shown] == wanted:
        return
    selected = [layer for layer in viewer.layers.selection if layer not in shown]
    for layer in shown:
        discard(viewer, layer)
    for k, (raw, result) in enumerate(pairs):
        insert(viewer, layer := _removed_layer(raw, result, k == 0, len(pairs) == 1))
        layer.visible = True
    viewer.layers.selection = selected
