"""What all docks share: the layer to work on, a worker, progress, Cancel and messages."""

from collections.abc import Callable, Sequence
from typing import Any

from magicgui.widgets import Container, ProgressBar, Widget
from napari.layers import Image
from qtpy.QtCore import QEvent, QObject, QSize, Qt
from qtpy.QtWidgets import QFrame, QScrollArea, QSizePolicy

from napari_nlmsb._jit import is_compiling
from napari_nlmsb.widgets._controls import button, group, row, say, text
from napari_nlmsb.widgets._layers import image_layers, origin_of
from napari_nlmsb.widgets._pickers import layer_picker, refresh
from napari_nlmsb.widgets._worker import Task, Worker, explain

Guard = Callable[[Callable[[], str | None]], Callable[[], None]]

_WIDTH = 330
_COMPILING = "Compiling for this computer. This happens once, and takes some seconds…"


class _Scroll(QScrollArea):
    def sizeHint(self) -> QSize:  # noqa: N802
        return QSize(_WIDTH, self.widget().sizeHint().height() + 8)


class _CloseWatch(QObject):
    """Notices `viewer.close()`, after which Qt deletes the window only some time later."""

    def __init__(self, parent: QObject, on_close: Callable[[], None]) -> None:
        super().__init__(parent)
        self._on_close = on_close

    def eventFilter(self, watched: Any, event: Any) -> bool:  # noqa: N802
        if event.type() == QEvent.Type.Close and not event.spontaneous():
            self._on_close()
        return False


class Dock(Container[Any]):
    """A scrolling column of controls about one main button."""

    def __init__(self, viewer: Any, action: str) -> None:
        super().__init__(labels=False)
        self.margins = (0, 0, 0, 0)
        # napari hands over a proxy, whose layers would not be identical to the events' own.
        self._viewer = viewer = getattr(viewer, "__wrapped__", viewer)
        self._image = layer_picker(viewer)
        self._pickers = [self._image]
        self._run = button("run", action, self._guarded(self._begin))
        self._bar = ProgressBar(name="progress", min=0, max=1000)
        self._busy_row = row(self._bar, button("cancel", "Cancel", self._cancel))
        self._status = text(name="status")
        self._run_group = group(self._run, self._busy_row, self._status)
        self._activity = ""
        self._closed = False
        self._layer: Image | None = None
        self._workers: list[Worker] = []
        self._worker = self._add_worker(self._failed, self._show_progress)
        self._connections: list[tuple[Any, Callable[..., None]]] = []
        self._close_watch = _CloseWatch(self.native, self._close)

    def _lay_out(self, widgets: Sequence[Widget]) -> None:
        """Finish construction: show the widgets, and begin to follow the viewer."""
        self._content = group(*widgets)
        self._content.margins = (6, 6, 6, 6)
        self._content.native.layout().addStretch(1)
        self._content.native.setMinimumWidth(1)  # It narrows when the scroll bar appears.
        scroll = _Scroll(self.native)
        scroll.setWidgetResizable(True)
        scroll.setFrameShape(QFrame.Shape.NoFrame)
        scroll.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        scroll.setMinimumWidth(_WIDTH)
        scroll.setWidget(self._content.native)
        self.native.layout().addWidget(scroll)
        self.native.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)

        layers = self._viewer.layers
        for name in ("inserted", "removed", "moved", "renamed"):
            self._listen(getattr(layers.events, name), self._list_layers)
        self._listen(layers.selection.events.active, self._follow)
        self._listen(layers.events, self._layer_event)  # It passes on those of its layers.
        self._image.changed.connect(self._note_layer)
        self.native_parent_changed.connect(self._reparented)
        self.native.destroyed.connect(lambda: self._close())
        self._finish("")
        self._follow()
        self._layer = self._image.value
        self._layer_changed()

    def _add_worker(
        self, on_error: Callable[[str], None], on_progress: Callable[[float], None] | None = None
    ) -> Worker:
        self._workers.append(Worker(self.native, on_error, on_progress))
        return self._workers[-1]

    def _listen(self, emitter: Any, callback: Callable[..., None]) -> None:
        """Connect to an event of the viewer until the dock closes."""
        emitter.connect(callback)
        self._connections.append((emitter, callback))

    def _layer_event(self, event: Any) -> None:
        if event.type in ("data", "scale", "axis_labels") and self._layer in event.sources:
            self._layer_changed()

    def _list_layers(self, event: Any = None) -> None:
        for picker in self._pickers:
            refresh(picker)
        self._note_layer()

    def _follow(self, event: Any = None) -> None:
        """Take the active image. A result stands for its source: it is never taken unasked."""
        active = self._viewer.layers.selection.active
        layer = None if active is None else origin_of(self._viewer, active)
        if layer is not None and layer in image_layers(self._viewer):
            refresh(self._image)
            self._image.value = layer
            self._note_layer()

    def _note_layer(self) -> None:
        if self._image.value is not self._layer and not self._closed:
            self._layer = self._image.value
            self._layer_changed()

    def _layer_changed(self) -> None:
        """React to another layer, or to new data in the same one."""

    def _require_layer(self) -> Image:
        if self._layer is None:
            raise ValueError("Open an image first. File > Open Sample > NLM-SB has some.")
        return self._layer

    def _guarded(self, action: Callable[[], str | None]) -> Callable[[], None]:
        """Make a button's action show its message, or its failure, in the dock."""

        def run() -> None:
            try:
                message = action()
            except Exception as error:
                self._show_error(explain(error))
            else:
                if message:
                    self._finish(message)

        return run

    def _begin(self) -> None:
        """Read the controls, and call `_start`."""
        raise NotImplementedError

    def _start(self, activity: str, task: Task, on_result: Callable[[Any], str]) -> None:
        """Run a task; `on_result` shows its result and returns the message to end on."""
        window = self.native
        while window.parentWidget() is not None:
            window = window.parentWidget()
        window.installEventFilter(self._close_watch)
        self._activity = activity
        self._set_busy(True)
        self._show_progress(0)
        self._worker.start(task, lambda result: self._finish(on_result(result)))

    def _set_busy(self, busy: bool) -> None:
        self._run.enabled, self._busy_row.visible = not busy, busy
        self._status.native.setStyleSheet("")

    def _show_progress(self, fraction: float) -> None:
        self._bar.value = round(fraction * self._bar.max)
        say(self._status, _COMPILING if is_compiling() else self._activity)

    def _finish(self, message: str) -> None:
        self._set_busy(self._worker.busy)
        say(self._status, message)

    def _show_error(self, message: str) -> None:
        self._status.native.setStyleSheet("border-left: 3px solid #d9534f; padding-left: 4px;")
        say(self._status, message)

    def _failed(self, message: str) -> None:
        self._set_busy(False)
        self._show_error(message)

    def _cancel(self) -> None:
        self._worker.cancel()
        self._finish("Cancelled. Nothing was added.")

    def _reparented(self, parent: Any) -> None:
        if parent is None and not self._closed:  # The dock's close button sends nothing else.
            self._leave_viewer()
            self._close()
            self.native.deleteLater()

    def _leave_viewer(self) -> None:
        """Take away what the dock put on the canvas only for the time being."""

    def _close(self) -> None:
        self._closed = True
        for worker in self._workers:
            worker.cancel()
        while self._connections:
            emitter, callback = self._connections.pop()
            emitter.disconnect(callback)
