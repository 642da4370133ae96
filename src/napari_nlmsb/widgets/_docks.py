"""The docks' classes as napari's manifest names them, imported without stopping the window.

Importing the numerical code takes about twice as long as building a dock. So it is done in a
thread, while the window goes on handling its events.
"""

import gc
import threading
from contextlib import suppress
from importlib import import_module
from typing import Any

from qtpy.QtCore import QCoreApplication

_FOLDERS = {
    "DenoiseDock": "denoise",
    "TwoStageDock": "denoise",
    "SpectrumDock": "spectrum",
    "FilesDock": "batch",
    "AddNoiseDock": "add_noise",
}
#: Between them they import all the slow modules that a dock needs, and nothing of Qt.
_WITHOUT_QT = (
    "dask.array",
    "napari_nlmsb._api",
    "napari_nlmsb.analysis._spectrum",
    "napari_nlmsb.layers._opening",
    "napari_nlmsb.layers._saving",
)
_POLL_SECONDS = 0.01  # Limit: the time between two turns of the window.
_is_imported = threading.Event()


def _import_all() -> None:
    with suppress(Exception):  # The dock's own import then raises it again, on the right thread.
        for name in _WITHOUT_QT:
            import_module(name)
    _is_imported.set()


def __getattr__(name: str) -> Any:
    """Give a dock's class."""
    if name not in _FOLDERS:
        raise AttributeError(name)
    application = QCoreApplication.instance()
    module = f"{__package__}.{_FOLDERS[name]}._dock"
    if application is not None and not _is_imported.is_set():
        threading.Thread(target=_import_all, name="nlmsb-import").start()
        while not _is_imported.wait(_POLL_SECONDS):
            application.processEvents()
        import_module(module)
        # So many new objects make a full collection due. Here it is a short pause of its own, and
        # does not lengthen that in which the dock is built.
        gc.collect()
        application.processEvents()
    return getattr(import_module(module), name)
