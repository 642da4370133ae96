"""What belongs to a viewer's canvas, and outlives the docks.

Only this file reaches into what napari keeps private.
"""

from collections.abc import Callable
from typing import Any, Self
from weakref import WeakMethod

from qtpy.QtCore import QObject, QTimer
from qtpy.QtWidgets import QWidget


def _canvas(viewer: Any) -> Any:
    try:
        return viewer.window._qt_viewer.canvas
    except AttributeError:
        raise ValueError(
            "This napari has a canvas that the plugin does not know. Upgrade it."
        ) from None


def canvas_widget(viewer: Any) -> QWidget:
    """Give the widget that the layers are drawn in."""
    return _canvas(viewer).native


def visual_of(viewer: Any, layer: Any) -> Any:
    """Give the vispy visual that now draws a layer. None while the layer is being added."""
    found = _canvas(viewer).layer_to_visual.get(layer)
    return found and found.node


def connect_before_napari(emitter: Any, method: Callable[[], None]) -> None:
    """Hear of an event before napari acts on it. Its emitters put their own modules' first."""
    weak = WeakMethod(method)

    def early(event: Any) -> None:
        if (bound := weak()) is not None:
            bound()

    early.__module__ = f"napari.{__name__}"
    emitter.connect(early, position="first")


class Resident(QObject):
    """There is one of each kind for a viewer, and it ends with the viewer's window."""

    def __init__(self, viewer: Any) -> None:
        super().__init__(canvas_widget(viewer))
        self._viewer = viewer
        self._soon = QTimer(self, singleShot=True, interval=0)
        self._soon.timeout.connect(self._settle)

    @classmethod
    def of(cls, viewer: Any) -> Self:
        """Give a viewer's own, which is made when it is first asked for."""
        found: Self | None = canvas_widget(viewer).findChild(cls)
        return found or cls(viewer)

    def _settle(self) -> None:
        """Do what had to wait until napari has dealt with an event: start `_soon` to ask for it."""
