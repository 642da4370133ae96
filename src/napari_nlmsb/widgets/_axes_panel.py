"""What each axis of a layer is taken to be, and the controls that correct it."""

from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

from magicgui.widgets import Container
from napari.layers import Image
from psygnal import Signal

from napari_nlmsb.files._calibration import Calibration
from napari_nlmsb.files._tiff_metadata import calibration_of
from napari_nlmsb.pipeline._axes import PLANES, axes_from_names, default_axes
from napari_nlmsb.widgets._controls import choice, group, say, text
from napari_nlmsb.widgets._layers import KEY, Source

_MEANINGS = [
    ("Separate planes", PLANES),
    ("Z (depth)", "Z"),
    ("Time", "T"),
    ("Channel", "C"),
    ("Y", "Y"),
    ("X", "X"),
    ("Colour (RGB)", "S"),
]
_TOOLTIP = (
    "Planes along Z are denoised together. Each channel gets its own noise model. Time and "
    "separate planes share one, and are denoised one by one."
)

_corrections: WeakKeyDictionary[Image, str] = WeakKeyDictionary()  # Shared by all docks.
_from_files: WeakKeyDictionary[Image, tuple[tuple[int, ...], Calibration | None]] = (
    WeakKeyDictionary()
)


@dataclass(frozen=True)
class Reading:
    """A layer's axes and voxel size, and where the axes come from."""

    axes: str
    voxel_size: list[float] | None
    origin: str
    calibration: Calibration


def _with_colour(axes: str | None, layer: Image) -> str | None:
    """Let the layer's flag decide whether its last axis is colour."""
    if axes is None or not layer.rgb:
        return axes
    return axes[: layer.ndim] + "S" if "S" not in axes[: layer.ndim] else None


def _file_calibration(layer: Image, path: str | None, shape: tuple[int, ...]) -> Calibration | None:
    """Read a layer's file once: controls ask at every change."""
    if layer not in _from_files or _from_files[layer][0] != shape:
        _from_files[layer] = shape, calibration_of(path, shape) if path else None
    return _from_files[layer][1]


def read_axes(viewer: Any, layer: Image) -> Reading:
    """Name a layer's axes by the most direct evidence there is."""
    data, path = Source.of(layer).data, layer.source.path
    from_file = _file_calibration(layer, path, tuple(data.shape))
    record = layer.metadata.get(KEY)
    evidence = {
        "as you set them": _corrections.get(layer),
        "from the layer's axis labels": axes_from_names(layer.axis_labels),
        "from the array's names": axes_from_names(getattr(data, "dims", ())[: layer.ndim]),
        "from the file": from_file.axes if from_file else None,
        "from the source layer": record.get("axes") if isinstance(record, dict) else None,
        "from the viewer's axis labels": axes_from_names(viewer.dims.axis_labels[-layer.ndim :]),
        "guessed, as the layer does not say": default_axes(layer.ndim),
    }
    origin, found = next(
        (origin, axes)
        for origin, named in evidence.items()
        if (axes := _with_colour(named, layer)) and len(axes) == len(data.shape)
    )
    axes = "".join(letter if letter in "TZCYXS" else PLANES for letter in found)
    steps = {k: abs(float(step)) for k, step in zip(axes, layer.scale, strict=False) if k in "TZYX"}
    if from_file and set(steps.values()) <= {1.0}:
        calibration = Calibration(axes, from_file.steps, from_file.units, from_file.channel_names)
    else:
        units = {k: str(unit) for k, unit in zip(axes, layer.units, strict=False) if k in steps}
        calibration = Calibration(axes, steps, units)
    return Reading(axes, calibration.voxel_size(), origin, calibration)


class AxesPanel(Container[Any]):
    """One drop-down list for each axis."""

    edited = Signal()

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

    def correction(self) -> str | None:
        """Give the axes if the user set them."""
        return None if self._layer is None else _corrections.get(self._layer)

    def correct(self, axes: str) -> None:
        """Set the axes of the shown layer."""
        if self._layer is None or len(axes) != len(Source.of(self._layer).data.shape):
            raise ValueError(
                f"The recipe is for images with the axes {axes}. Pick such a layer first."
            )
        _corrections[self._layer] = axes
        self.show_layer(self._layer)
        self.edited.emit()

    def _corrected(self) -> None:
        if self._layer is not None:
            count = len(Source.of(self._layer).data.shape)
            _corrections[self._layer] = "".join(box.value for box in list(self._boxes)[:count])
            self._describe(read_axes(self._viewer, self._layer))
            self.edited.emit()
