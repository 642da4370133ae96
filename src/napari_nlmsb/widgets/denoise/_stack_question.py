"""The main question about a stack: whether its planes are time, depth or separate images."""

from functools import partial
from typing import Any

from napari.layers import Image

from napari_nlmsb.layers._axes import correct_axes, read_axes
from napari_nlmsb.layers._records import shape_of
from napari_nlmsb.support._axes import SEPARATE_PLANES
from napari_nlmsb.widgets.common._controls import choice, say, text
from napari_nlmsb.widgets.denoise._axes_panel import axis_label

_ANSWERS = {"T": "Time", "Z": "Depth", SEPARATE_PLANES: "Separate images"}
_NAMES = ("planes", "planes2", "planes3")
_TOOLTIP = (
    "Time and depth let planes help one another, which removes more noise. Separate images "
    "are denoised one by one. Mark channels under Axes and area."
)
_LOOKING = "Looking at how alike the planes are…"
_SUGGESTED = "A suggestion, from how alike the planes are."
_LOST = (
    "⚠ Split Stack has dropped the file's axes and pixel size. To keep them, open the file again, "
    "and press Split channels under Axes and area."
)


class StackQuestion:
    """A drop-down list for each axis that stacks planes, and a note. A dock lays them out."""

    def __init__(self, viewer: Any) -> None:
        self._viewer = viewer
        self._layer: Image | None = None
        self._asked_axes: list[int] = []
        answers = [(label, letter) for letter, label in _ANSWERS.items()]
        self.boxes = [choice(name, "", answers, _TOOLTIP) for name in _NAMES]
        self.note = text(name="planes_note")
        for row, box in enumerate(self.boxes):
            box.changed.connect(partial(self._answered, row))
            # Picking what is already shown changes nothing, but is a choice all the same.
            box.native.activated.connect(partial(self._answered, row))

    def show_layer(self, layer: Image | None) -> None:
        """Ask about a layer's longest axes, other than its plane, channels and colours."""
        self._layer, self._asked_axes, note = layer, [], ""
        if layer is not None:
            layer_axes, shape = read_axes(self._viewer, layer), shape_of(layer)
            stacking = [k for k, a in enumerate(layer_axes.axes) if a in _ANSWERS and shape[k] > 1]
            self._asked_axes = sorted(sorted(stacking, key=lambda k: -shape[k])[: len(self.boxes)])
            for box, axis in zip(self.boxes, self._asked_axes, strict=False):
                box.label = "Planes are" if len(stacking) == 1 else axis_label(layer, axis)
                with box.changed.blocked():
                    box.value = layer_axes.axes[axis]
            if layer_axes.is_pending:
                note = _LOOKING
            elif layer_axes.suggested:
                note = _SUGGESTED
            if layer_axes.origin.is_lost:
                note = f"{note} {_LOST}".strip()
        for row, box in enumerate(self.boxes):
            box.visible = row < len(self._asked_axes)
            if row >= len(self._asked_axes):
                box.label = " "  # Hidden labels count towards the width of the others.
        say(self.note, note)

    def _answered(self, row: int, _: object = None) -> None:
        if self._layer is None or row >= len(self._asked_axes):
            return
        letters, axis = list(read_axes(self._viewer, self._layer).axes), self._asked_axes[row]
        answer = self.boxes[row].value
        if (
            answer != SEPARATE_PLANES and answer in letters
        ):  # Only one axis can be time, or depth: swap.
            letters[letters.index(answer)] = letters[axis]
        letters[axis] = answer
        correct_axes(self._viewer, self._layer, "".join(letters))
