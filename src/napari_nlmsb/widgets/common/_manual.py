"""The manual, which is installed with the package, in a window of its own."""

from pathlib import Path
from typing import Any

from qtpy.QtCore import Qt, QUrl
from qtpy.QtGui import QImage
from qtpy.QtWidgets import QTextBrowser

_SIZE = (900, 680)  # In pixels.
_PICTURE_WIDTH = 840


class _Browser(QTextBrowser):
    def loadResource(self, kind: int, name: QUrl) -> Any:  # noqa: N802
        """Shrink a picture to the window."""
        resource = super().loadResource(kind, name)
        if not name.path().endswith(".png") or resource is None:
            return resource
        picture = QImage.fromData(resource)
        width = min(picture.width(), _PICTURE_WIDTH)
        return picture.scaledToWidth(width, Qt.TransformationMode.SmoothTransformation)


def page_path(page: str) -> Path:
    """Give a page's file: in the installed package, or else in the checkout that it runs from."""
    package = Path(__file__).parents[2]
    installed = package / "manual" / f"{page}.md"
    return installed if installed.exists() else package.parents[1] / "docs" / f"{page}.md"


def show_page(parent: Any, page: str) -> None:
    """Show a page. Its links to other pages work."""
    browser = parent.findChild(_Browser) or _Browser(parent)
    browser.setWindowFlag(Qt.WindowType.Window)
    browser.setWindowTitle("The manual of NLM-SB")
    browser.setOpenExternalLinks(True)
    browser.setStyleSheet("QTextBrowser { background: white; color: black; }")  # Links are blue.
    browser.resize(*_SIZE)
    browser.setSource(QUrl.fromLocalFile(str(page_path(page))))
    browser.show()
    browser.raise_()
