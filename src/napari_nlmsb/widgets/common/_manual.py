"""The manual, which is installed with the package, in a window of its own."""

from pathlib import Path
from typing import Any

from qtpy.QtCore import Qt, QUrl
from qtpy.QtWidgets import QTextBrowser

_SIZE = (1060, 700)  # In pixels. The manual's pictures are about so wide.


def page_path(page: str) -> Path:
    """Give a page's file: in the installed package, or else in the checkout that it runs from."""
    package = Path(__file__).parents[2]
    installed = package / "manual" / f"{page}.md"
    return installed if installed.exists() else package.parents[1] / "docs" / f"{page}.md"


def show_page(parent: Any, page: str) -> None:
    """Show a page. Its links to other pages work."""
    browser = parent.findChild(QTextBrowser, "manual") or QTextBrowser(parent, objectName="manual")
    browser.setWindowFlag(Qt.WindowType.Window)
    browser.setWindowTitle("The manual of NLM-SB")
    browser.setOpenExternalLinks(True)
    browser.resize(*_SIZE)
    browser.setSource(QUrl.fromLocalFile(str(page_path(page))))
    browser.show()
    browser.raise_()
