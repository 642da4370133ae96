"""Driving a real napari window from a script, with a virtual screen if there is no other."""

import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

_VIRTUAL = "NLMSB_VIRTUAL_SCREEN"


def ensure_screen() -> bool:
    """Start the script again under Xvfb if it has no display. Tell whether it is virtual."""
    if sys.platform == "linux" and not (
        os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    ):
        command = ["xvfb-run", "--auto-servernum", "--server-args=-screen 0 1600x1000x24"]
        os.execvpe(command[0], [*command, sys.executable, *sys.argv], {**os.environ, _VIRTUAL: "1"})
    return _VIRTUAL in os.environ


def wait(condition: Callable[[], Any], seconds: float = 300) -> None:
    """Keep the window alive until a condition holds."""
    from qtpy.QtWidgets import QApplication

    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError("The window did not get there in time.")
        QApplication.processEvents()
        time.sleep(0.005)


def open_dock(viewer: Any, name: str) -> Any:
    """Open one of the plugin's docks."""
    return viewer.window.add_plugin_dock_widget("napari-nlmsb", name)[1]


def control(dock: Any, name: str) -> Any:
    """Find a dock's control by its name."""
    from qtpy.QtWidgets import QWidget

    widgets = (getattr(child, "_magic_widget", None) for child in dock.native.findChildren(QWidget))
    return next(widget for widget in widgets if widget is not None and widget.name == name)


def press(dock: Any, name: str = "run") -> None:
    """Press a button, and wait for the work that it starts."""
    control(dock, name).native.click()
    wait(lambda: control(dock, "run").enabled)


def settle() -> None:
    """Let the window finish its layout and its drawing."""
    rounds = iter(range(100, -1, -1))  # Not a time: one round can take a second, in software.
    wait(lambda: next(rounds) == 0)


def photograph(viewer: Any, path: Path) -> None:
    """Save the window as a picture."""
    settle()
    path.parent.mkdir(parents=True, exist_ok=True)
    viewer.screenshot(str(path), canvas_only=False, flash=False)
