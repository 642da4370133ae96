import threading

import numpy as np
import pytest
import tifffile
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QTableView
from scipy import ndimage

from benchmarks import kinds
from napari_nlmsb import assess, denoise
from napari_nlmsb.widgets.canvas._scoreboard import Scoreboard
from napari_nlmsb.widgets.inspection import _verdict_panel

CELLS = kinds.cells(192, 0)
TRUTH = 30 * (CELLS / CELLS.mean() + 0.2)
NOISY = np.random.default_rng(0).poisson(TRUTH).astype("u2")
SMOOTHED = ndimage.gaussian_filter(NOISY, 3)


def verdict_of(dock):
    dock.press()
    dock.wait(lambda: dock["verdict"].value not in ("", "Judging the result…"))
    return dock["verdict"].value


def caption(viewer):
    overlay = Scoreboard.of(viewer)._overlay
    return overlay.text if overlay.visible else ""


def test_the_verdict_comes_after_the_result_and_adds_no_layer(viewer, open_dock, monkeypatch):
    go_on, judge = threading.Event(), _verdict_panel.assess_request
    monkeypatch.setattr(_verdict_panel, "assess_request", lambda *a: go_on.wait(60) and judge(*a))
    viewer.add_image(NOISY, name="a")
    dock = open_dock()
    assert "Added" in dock.press()
    assert dock["verdict"].value == "Judging the result…"
    go_on.set()
    dock.wait(lambda: "gain" in dock["verdict"].value)
    (first, second), expected = dock["verdict"].value.splitlines(), assess(NOISY)
    assert str(expected).startswith(first)
    assert second.removeprefix("Keeps ").rstrip(".") in str(expected)
    assert "lower_strength" not in dock.shown()
    assert [layer.name for layer in viewer.layers] == ["a", "Fast denoised: a"]
    assert caption(viewer) == f"Estimated gain: about {round(expected.gain):+d} dB"
    dock.set(caption=False)
    assert not caption(viewer)


def test_a_warning_offers_a_lower_strength_and_each_result_keeps_its_own(viewer, open_dock):
    viewer.add_image(NOISY, name="a")
    dock = open_dock().set(strength=3)
    assert verdict_of(dock).startswith("⚠ Detail lost")
    assert "lower_strength" in dock.shown()
    dock.press("lower_strength")
    dock.wait(lambda: dock["verdict"].value.startswith("No loss"))
    np.testing.assert_array_equal(viewer.layers[-1].data, denoise(NOISY))
    viewer.layers.selection = [viewer.layers["Fast 3 denoised: a"]]
    assert dock["verdict"].value.startswith("⚠")


@pytest.mark.parametrize("rgb", [False, True])
def test_what_was_removed_is_in_sigmas_and_losses_are_outlined(viewer, open_dock, rgb):
    truth = np.stack([TRUTH] * 3, axis=-1) if rgb else TRUTH
    viewer.add_image(np.random.default_rng(0).poisson(truth).astype("u2"), name="a", rgb=rgb)
    dock = open_dock()
    dock.press()
    dock.set(residual=True)
    removed = viewer.layers["Fast removed: a"].data
    for where in (truth < np.median(truth), truth > np.percentile(truth, 90)):
        assert 0.6 < removed[where].std() < 1.05
    assert viewer.layers["Fast lost detail: a"].data.mean() < 0.0003
    dock.set(strength=3).press()
    assert viewer.layers["Fast 3 lost detail: a"].data.mean() > 0.001
    dock.set(residual=False)
    assert len(viewer.layers) == 3


def test_the_worst_channel_is_named(viewer, open_dock):
    viewer.add_image(np.array([NOISY, SMOOTHED]), channel_axis=0, name=["a", "<b>"])
    dock = open_dock()
    assert verdict_of(dock).startswith("<b>: Cannot judge")
    assert "Channel 1: No loss" in dock["verdict"].tooltip


def test_a_batch_is_judged_and_sorted_by_doubt(viewer, open_dock, tmp_path):
    for name, image in (("a", NOISY), ("b", SMOOTHED), ("c", NOISY)):
        tifffile.imwrite(tmp_path / f"{name}.tif", image)
    dock = open_dock("Denoise Files").set(assess=True)
    dock.dock.add([tmp_path])
    dock.wait(lambda: "Looking" not in dock["found"].value)
    dock.press()
    table = dock.dock.native.findChild(QTableView)
    assert [table.model().index(k, 0).data() for k in (0, 2)] == ["a.tif", "c.tif"]
    table.sortByColumn(1, Qt.SortOrder.DescendingOrder)
    table.selectRow(0)
    assert table.chosen().path.name == "b.tif"
    assert "Cannot judge" in table.model().index(0, 4).data()
    table.selectRow(1)
    assert table.chosen().verdict == assess(NOISY)
