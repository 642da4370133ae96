"""The `nlmsb` command. It needs neither napari nor Qt."""

from napari_nlmsb.cli._command import main

__all__ = ["main"]
