"""The curtain, which shows raw and denoised layers side by side on the canvas."""

from typing import Any

import numpy as np
from napari.layers import Image
from psygnal import Signal

from napari_nlmsb.layers._records import shape_of
from napari_nlmsb.widgets.canvas._handles import CurtainHandle
from napari_nlmsb.widgets.canvas._masks import Area, Masks
from napari_nlmsb.widgets.viewer._internals import (
    ViewerSingleton,
    canvas_widget,
    grid_of,
    has_visuals,
    visual_of,
)
from napari_nlmsb.widgets.viewer._layers import denoised_by_source, shows_through
from napari_nlmsb.widgets.viewer._regions import is_on_plane, shown_axes

FLIP_KEY = "N"

_MIDDLE = 0.5  # Derived: half of the canvas's width.
_LINKED = ("contrast_limits", "gamma")


class Curtain(ViewerSingleton):
    """Raw on the left and denoised on the right, for every result and preview that is visible.

    Without the curtain it still keeps a source from showing through its result, as it would in a
    composite.
    """

    toggled = Signal(bool)

    def __init__(self, viewer: Any) -> None:
        super().__init__(viewer)
        self.is_drawn = False
        self.handle = CurtainHandle(canvas_widget(viewer))
        self.handle.dragged.connect(self.move_to)
        self._masks = Masks()
        self._revealed: set[Image] = set()  # Sources that are shown only for the curtain.
        self._seen: set[Image] = set()  # Denoised layers that `_reveal_sources` has dealt with.
        viewer.layers.events.connect(self._layer_event)
        viewer.layers.events.removed.connect(self._removed)
        for emitter in (viewer.dims.events, grid_of(viewer).events.enabled):
            emitter.connect(self._changed)
        if not any(str(key) == FLIP_KEY for key in viewer.keymap):
            viewer.bind_key(FLIP_KEY, lambda viewer: Curtain.of(viewer).flip())
        self._changed()

    def draw(self, is_drawn: bool) -> None:
        """Draw the curtain to the middle, or take it away."""
        if is_drawn == self.is_drawn or not has_visuals(self._viewer):
            return
        self.is_drawn, self.handle.fraction = is_drawn, _MIDDLE
        self._seen.clear()
        if is_drawn:
            grid_of(self._viewer).enabled = False
        else:
            revealed, self._revealed = self._revealed, set()
            for source in revealed:
                source.visible = False
        self._settle()
        self.toggled.emit(is_drawn)

    def move_to(self, fraction: float) -> None:
        """Put the edge at a fraction of the canvas's width."""
        self.handle.fraction = fraction
        self._mask()

    def flip(self) -> None:
        """Show all raw, or, if that is shown, all denoised."""
        if denoised_by_source(self._viewer):
            is_raw = self.is_drawn and self.handle.fraction == 1
            self.draw(True)
            self.move_to(0.0 if is_raw else 1.0)

    def _layer_event(self, event: Any) -> None:
        if event.type in _LINKED and self.is_drawn:
            self._link(event.sources[0], event.type)
        elif event.type not in ("thumbnail", "status", "help", "cursor", "highlight"):
            self._changed()

    def _link(self, layer: Any, name: str) -> None:
        """Give both sides one contrast, or the comparison would be unfair."""
        for source, denoised_layers in denoised_by_source(self._viewer).items():
            if layer is not source and layer not in denoised_layers:
                continue
            for other in (source, *denoised_layers):
                if not np.array_equal(getattr(other, name), getattr(layer, name)):
                    setattr(other, name, getattr(layer, name))

    def _removed(self, event: Any) -> None:
        self._seen.discard(event.value)
        self._revealed.discard(event.value)

    def _changed(self, event: Any = None) -> None:
        self._mask()
        self._settle_timer.start()  # napari may yet change the visual that draws a layer.

    def _settle(self) -> None:
        if self.is_drawn and grid_of(self._viewer).enabled:
            self.draw(False)
        if self.is_drawn:
            self._reveal_sources()
        self._mask()

    def _reveal_sources(self) -> None:
        """Show the source of each newly visible denoised layer, to fill the raw side."""
        for source, denoised_layers in denoised_by_source(self._viewer).items():
            for denoised in [c for c in denoised_layers if c.visible and c not in self._seen]:
                self._seen.add(denoised)
                if self.handle.fraction == 1:  # Or a new result would not be seen.
                    self.handle.fraction = _MIDDLE
                if not source.visible:
                    self._revealed.add(source)
                    source.visible = True

    def _size(self, denoised: Image, source: Image) -> tuple[int, int] | None:
        """Give the width and height of a denoised layer that is only a part of its source."""
        if shape_of(denoised) == shape_of(source):
            return None
        offset = self._viewer.dims.ndim - denoised.ndim
        height, width = (shape_of(denoised)[k - offset] for k in self._viewer.dims.order[-2:])
        return width, height

    def _cuts_out(self, denoised: Image, source: Image) -> bool:
        """Tell whether the layers under a denoised one must be masked where it is drawn."""
        if shape_of(denoised) == shape_of(source):  # If it is opaque, it hides them by itself.
            return self.is_drawn or (shows_through(denoised) and denoised.opacity >= source.opacity)
        viewer = self._viewer
        return (
            viewer.dims.ndisplay == 2 and shows_through(denoised) and is_on_plane(viewer, denoised)
        )

    def _mask(self) -> None:
        """Set all masks for the present state of the viewer.

        A denoised layer is masked to the left of the edge, and the layers under it to the right.
        Without the curtain the edge lies off the canvas, at -1, so that everything is to its right.
        """
        viewer, wanted = self._viewer, {}
        edge = self.handle.fraction if self.is_drawn else -1.0
        # In the grid each layer has a cell of its own, and nothing overlaps.
        overlapping = {} if grid_of(viewer).enabled else denoised_by_source(viewer)
        for source, denoised_layers in overlapping.items():
            under = [source] if source.visible else []
            for denoised in denoised_layers:
                frame = visual_of(viewer, denoised)
                if frame is None or not denoised.visible or len(shown_axes(viewer, denoised)) < 2:
                    continue
                if self.is_drawn:
                    wanted[frame, frame] = Area(edge, is_right=False)
                if self._cuts_out(denoised, source):
                    size = self._size(denoised, source)
                    for layer in under:
                        if (visual := visual_of(viewer, layer)) is not None:
                            blackens = layer.blending == "additive"
                            wanted[visual, frame] = Area(edge, True, size, blackens)
                under.append(denoised)
        self._masks.set(wanted)
        self.handle.setVisible(self.is_drawn and bool(wanted))
        if self.is_drawn:
            self.handle.refit()
