"""Fixtures and markers for all tests."""

from pathlib import Path

import pytest

from napari_nlmsb.run import _plan

WIDGETS = Path(__file__).with_name("widgets")


def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.is_relative_to(WIDGETS):
            item.add_marker(pytest.mark.gui)


@pytest.fixture
def shrink(monkeypatch):
    """Give a function that makes "blocks" or "batches" as small as they get, from then on."""
    limits = {"blocks": "_BLOCK_VALUES", "batches": "_BATCH_VALUES"}
    return lambda what: monkeypatch.setattr(_plan, limits[what], 1)
