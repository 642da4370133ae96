"""The controls that correct what each axis of a layer is taken to be."""

from typing import Any

from magicgui.widgets import Container
from napari.layers import Image

from napari_nlmsb.pipeline._axes import PLANES
from napari_nlmsb.widgets._axes_reading import Reading, correct_axes, read_axes
from napari_nlmsb.widgets._controls import choice, group, say, text
from napari_nlmsb.widgets._layers import Source

_MEANINGS = [
    ("Separate images", PLANES),
    ("Z (depth)", "Z"),
    ("Time", "T"),
    ("Channel", "C"),
    ("Y", "Y"),
    ("X", "X"),
    ("Colour (RGB)", "S"),
]
_TOOLTIP = (
    "Planes along Z are denoised together. So are frames in time, if neighbouring frames are used. "
    "Separate images are denoised one by one. Each channel gets its own noise model."
)


class AxesPanel(Container[Any]):
    """One drop-down list for each axis."""

    def __init__(self, viewer: Any) -> None:
        self._viewer, self._layer = viewer, None
        self._boxes = group(labels=True)
        self._origin = text(name="axes_origin")
        super().__init__(widgets=[self._boxes, self._origin], labels=False)
        self.margins = (0, 0, 0, 0)

    def show_layer(self, layer: Image | None) -> None:
        """Show the reading of a layer."""
        self._layer = layer
        reading = None if layer is None else read_axes(self._viewer, layer)
        shape = () if layer is None else Source.of(layer).data.shape
        while len(self._boxes) < len(shape):
            box = choice(f"axis_{len(self._boxes)}", "", _MEANINGS, _TOOLTIP)
            box.changed.connect(self._corrected)
            self._boxes.append(box)
        for index, box in enumerate(self._boxes):
            box.visible = index < len(shape)
            if layer is not None and reading is not None and index < len(shape):
                with box.changed.blocked():
                    box.value = reading.axes[index]
                box.label, box.enabled = f"Axis {index} ({shape[index]})", index < layer.ndim
        self._describe(reading)

    def _describe(self, reading: Reading | None) -> None:
        message = "" if reading is None else f"Axes are {reading.origin}."
        if reading is not None and reading.voxel_size and "Z" in reading.axes:
            depth, *_, width = reading.voxel_size
            message += f" Planes are {depth / width:.3g} pixel widths apart."
        say(self._origin, message)

    def _corrected(self) -> None:
        if self._layer is not None:
            count = len(Source.of(self._layer).data.shape)
            correct_axes(self._layer, "".join(box.value for box in list(self._boxes)[:count]))
