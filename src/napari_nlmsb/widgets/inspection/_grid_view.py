"""Layers side by side in napari's grid, and the way back to the view as it was."""

import math
from collections.abc import Sequence
from typing import Any

from napari.layers import Image

from napari_nlmsb.widgets.viewer._internals import (
    camera_of,
    canvas_size,
    grid_of,
    name_overlay,
)

_GRID = ("enabled", "stride", "shape", "spacing")
_CAMERA = ("center", "zoom", "angles")
_LINKED = ("contrast_limits", "gamma")


class GridView:
    """Shows only `layers`, one in each cell, until `leave` is called."""

    def __init__(self, viewer: Any, layers: Sequence[Image]) -> None:
        self._viewer, self._layers = viewer, list(layers)
        grid, camera = grid_of(viewer), camera_of(viewer)
        self._before = [(grid, name, getattr(grid, name)) for name in _GRID]
        self._before += [(layer, "visible", layer.visible) for layer in viewer.layers]
        self._before += [(camera, name, getattr(camera, name)) for name in _CAMERA]
        self._selection = list(viewer.layers.selection)
        for layer in viewer.layers:
            layer.visible = False
        for layer in layers:
            viewer.add_layer(layer)
            if (overlay := name_overlay(layer)) is not None:
                overlay.visible, overlay.font_size, overlay.box = True, 9, True
            for name in _LINKED:
                getattr(layer.events, name).connect(self._link)
        grid.stride, grid.shape, grid.spacing, grid.enabled = 1, (-1, self._columns()), 4, True
        viewer.reset_view()

    def _columns(self) -> int:
        """Give the number of columns that shows the images largest."""
        height, width = canvas_size(self._viewer)
        rows, columns = self._layers[0].extent.data[1][-2:] + 1
        count = len(self._layers)
        return max(
            range(1, count + 1),
            key=lambda n: min(width / n / columns, height / math.ceil(count / n) / rows),
        )

    def _link(self, event: Any) -> None:
        value = getattr(event.source, event.type)
        for layer in self._layers:
            if getattr(layer, event.type) != value:
                setattr(layer, event.type, value)

    def leave(self) -> None:
        """Remove the layers, and put back visibility, grid, camera and selection."""
        layers = self._viewer.layers
        grid_of(self._viewer).enabled = False
        for layer in self._layers:
            if layer in layers:
                layers.remove(layer)
        for owner, name, value in self._before:
            setattr(owner, name, value)
        layers.selection = [layer for layer in self._selection if layer in layers]
