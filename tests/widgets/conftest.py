import gc
import threading

# PyOpenGL keeps the traceback of its first import, and with it any window that is then open.
import OpenGL.GL  # noqa: F401
import pytest
from qtpy.QtWidgets import QFileDialog, QWidget


class Driver:
    """Works a dock as a user would, through its controls."""

    def __init__(self, viewer, name, qtbot):
        self.frame, self.dock = viewer.window.add_plugin_dock_widget("napari-nlmsb", name)
        self.qtbot = qtbot

    def controls(self):
        widgets = (vars(w).get("_magic_widget") for w in self.dock.native.findChildren(QWidget))
        return [widget for widget in widgets if widget is not None]

    def __getitem__(self, name):
        return next(widget for widget in self.controls() if widget.name == name)

    def set(self, **values):
        for name, value in values.items():
            self[name].value = value
        return self

    def pick(self, name, entry):
        """Pick an entry of a drop-down list as the mouse does, even the one that it shows."""
        box = self[name].native
        box.setCurrentIndex(index := box.findText(entry))
        box.activated.emit(index)
        return self

    def shown(self):
        """Name the controls that can be seen."""
        return {
            w.name for w in self.controls() if w.name and w.native.isVisibleTo(self.dock.native)
        }

    def wait(self, condition):
        self.qtbot.waitUntil(lambda: bool(condition()), timeout=90_000)

    def click(self, name):
        self[name].native.click()

    def press(self, name="run"):
        """Press a button, wait for its work, and give the dock's message."""
        self.click(name)
        run = self["run"]
        self.wait(lambda: run.enabled)
        return self["status"].value

    def noise_text(self):
        """Wait for the measurement, and give its line, the warnings and the folded details."""
        noise = self["noise"]
        self.wait(lambda: "Measuring" not in noise.value)
        return "\n".join(self[name].value for name in ("noise", "warnings", "noise_details"))

    def wait_for_idle_threads(self):
        self.wait(lambda: not any(t.name.startswith("nlmsb") for t in threading.enumerate()))


@pytest.fixture(autouse=True)
def _quick_collections():
    """Spare napari's search for leaks, which collects garbage often, all that was there before."""
    gc.freeze()
    yield
    gc.unfreeze()


@pytest.fixture
def viewer(make_napari_viewer):
    return make_napari_viewer(strict_qt=True)


@pytest.fixture
def open_dock(viewer, qtbot):
    drivers = []

    def open_(name="NLM-SB Denoise"):
        drivers.append(Driver(viewer, name, qtbot))
        return drivers[-1]

    yield open_
    viewer.window.remove_dock_widget("all")
    for driver in drivers:
        driver.wait_for_idle_threads()


@pytest.fixture
def save_as(tmp_path, monkeypatch):
    """Answer the next file dialogs with a name in a new folder."""

    def answer(name, chosen=""):
        monkeypatch.setattr(
            QFileDialog, "getSaveFileName", lambda *args: (str(tmp_path / name), chosen)
        )
        return tmp_path / name

    return answer
