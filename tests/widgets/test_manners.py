"""The docks keep what the user said, stay within reach, and leave the window alive."""

import doctest
import threading
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
from composites import VOXEL, results, write_hyperstack
from dask.callbacks import Callback
from qtpy.QtCore import QPoint, QPointF, Qt
from qtpy.QtGui import QWheelEvent
from qtpy.QtWidgets import QApplication, QRadioButton, QScrollArea
from scenes import noisy, scene
from superqt import QCollapsible

from napari_nlmsb import denoise
from napari_nlmsb.run._lazy import CachedResult
from napari_nlmsb.widgets.canvas import _lazy_planes


def test_best_is_one_click_away_and_keeps_what_was_said_of_the_image(viewer, open_dock):
    viewer.add_image(noisy())
    dock = open_dock().set(keep_flux=True, cutoff=0.7)
    fast, best = dock["quality"].native.findChildren(QRadioButton)
    best.click()
    dock.press()
    np.testing.assert_array_equal(
        results(viewer)[0].data, denoise(noisy(), "sb-wiener", keep_flux=True)
    )
    dock.set(method="nlm")
    assert (fast.isChecked(), best.isChecked()) == (False, False)
    fast.click()
    assert (dock["method"].value, dock["cutoff"].value) == ("nlm-sb", 0.7)


def test_values_are_read_and_set_as_in_magicgui(viewer, open_dock):
    viewer.add_image(noisy())
    driver, changes = open_dock(), []
    dock, before = driver.dock, driver.dock.asdict()
    dock.changed.connect(lambda: changes.append(1))
    dock.strength.value = 2
    assert changes
    assert dock["strength"] is dock.strength
    assert "cutoff" in dir(dock)
    assert dock.asdict() == before | {"strength": 2}
    dock.update(before)
    assert dock.recipe().settings == {}
    dock.update(passes=1, quality="Best", strength=0.5)
    driver.press()
    expected = denoise(noisy(), "sb-wiener", strength=0.5, passes=1)
    np.testing.assert_array_equal(results(viewer)[0].data, expected)
    with pytest.raises(AttributeError, match=r"strength\.value"):
        dock.strength = 1
    with pytest.raises(KeyError, match="strenght"):
        dock.update(strenght=1)


def test_a_reference_stays_with_its_image(viewer, open_dock):
    reference, other, first = (viewer.add_image(x) for x in (scene(), noisy()[::-1], noisy()))
    dock = open_dock().set(reference=reference)
    viewer.layers.selection.active = other
    assert "PSNR" not in dock.press()
    viewer.layers.selection.active = first
    assert "PSNR" in dock.press()


def test_each_layer_keeps_its_own_axes(viewer, open_dock, tmp_path):
    viewer.open(write_hyperstack(tmp_path / "a.tif"), plugin="napari")
    open_dock("Add Noise").press()
    dock = open_dock()
    dock.press()
    record = results(viewer)[0].metadata["nlmsb"]
    assert (record["source"], record["axes"]) == ("a noisy", "ZCYX")
    assert record["settings"]["voxel_size"] == VOXEL
    viewer.add_image(noisy((3, 40, 40)), axis_labels=tuple("zyx"))
    viewer.add_image(np.random.default_rng(0).normal(size=(5, 40, 40)))
    dock.noise_text()
    viewer.dims.set_axis_label(-3, "z")  # As newer versions of napari do by themselves.
    assert dock["planes"].current_choice == "Separate images"
    assert "along_time" not in dock.shown()


def test_the_spectrum_is_a_tab_and_sends_only_the_filter(viewer, open_dock, qtbot):
    viewer.add_image(noisy())
    viewer.show()
    viewer.window.resize(1366, 768)
    said = {"strength": 1.5, "remove_hot_pixels": True}
    dock = open_dock().set(noise_model="Known sigma", sigma="7", quality="Best", **said)
    spectrum = open_dock("Spectrum Viewer").set(count=2)
    spectrum.press()
    assert spectrum["run"].native.visibleRegion().boundingRect().height() > 15
    spectrum.set(cutoff=0.6).click("send")
    dock.press()
    assert dock["run"].native.visibleRegion().boundingRect() == dock["run"].native.rect()
    assert dock.frame.height() > 600
    expected = denoise(noisy(), noise=7, cutoff=0.6, **said)
    np.testing.assert_allclose(results(viewer)[0].data, expected, atol=0.01)
    np.testing.assert_allclose(viewer.layers["cutoff preview"].data, expected, atol=0.01)


def test_the_wheel_scrolls_and_an_error_comes_into_sight(viewer, open_dock, qtbot):
    viewer.add_image(noisy((3, 40, 40)), axis_labels=tuple("zyx"))
    viewer.show()
    viewer.window.resize(1366, 768)
    dock = open_dock()
    for section in dock.dock.native.findChildren(QCollapsible):
        section.expand()
    qtbot.wait(50)

    def turn(name):
        control = dock[name].native
        where, none = QPointF(5, 5), Qt.KeyboardModifier.NoModifier
        turned = (QPoint(), QPoint(0, -120), Qt.MouseButton.NoButton, none)
        event = QWheelEvent(where, where, *turned, Qt.ScrollPhase.NoScrollPhase, False)
        QApplication.sendEvent(control, event)
        return event.isAccepted()

    before = dock.dock.asdict()
    assert not any(turn(name) for name in ("axis_0", "planes", "cutoff", "order", "scope"))
    assert dock.dock.asdict() == before
    dock["cutoff"].native.window().activateWindow()
    dock["cutoff"].native.setFocus()
    dock.wait(dock["cutoff"].native.hasFocus)
    turn("cutoff")
    assert dock["cutoff"].value < before["cutoff"]

    bar = dock.dock.native.findChild(QScrollArea).verticalScrollBar()
    bar.setValue(bar.maximum())
    assert dock["run"].native.visibleRegion().isEmpty()
    assert "no objects" in dock.press("measure_objects")
    qtbot.waitUntil(lambda: not dock["status"].native.visibleRegion().isEmpty())


def test_a_slow_lazy_plane_is_denoised_off_the_windows_thread(viewer, open_dock, monkeypatch):
    monkeypatch.setattr(_lazy_planes, "_MAX_BLOCKING_SECONDS", 0)
    movie, go, threads = noisy((3, 4, 2, 40, 40)).astype("f4"), threading.Event(), []
    sources = viewer.add_image(da.from_array(movie), channel_axis=2, axis_labels=tuple("tzyx"))
    viewer.show()
    dock = open_dock().set(along_time=False)
    dock.press()
    block = CachedResult._chunk

    def held(self, *arguments):
        threads.append(threading.current_thread().name)
        assert go.wait(60)
        return block(self, *arguments)

    monkeypatch.setattr(CachedResult, "_chunk", held)
    viewer.dims.set_current_step(0, 2)
    bar = _lazy_planes.LazyPlanes.of(viewer).bar
    dock.wait(lambda: threads and all(layer.visible for layer in sources))
    assert bar.isVisible()
    assert not any(layer.visible for layer in results(viewer))
    go.set()
    dock.wait(lambda: not bar.isVisible())
    assert set(threads) == {"nlmsb-dock"}
    assert all(layer.visible for layer in results(viewer))
    expected = denoise(movie, axes="TZCYX")[2, viewer.dims.current_step[1], :, 7, 9]
    point = (*viewer.dims.point[:2], 7, 9)
    assert [layer.get_value(point) for layer in results(viewer)] == list(expected)


def test_no_worker_meets_the_windows_dask_callbacks(viewer, open_dock, save_as):
    """napari's cache is such a callback, and it breaks when two threads are in it."""
    callers = set()
    viewer.add_image(da.from_array(noisy((3, 60, 60)), 20))
    with Callback(start=lambda _: callers.add(threading.current_thread().name)):
        dock = open_dock().set(live=True)
        dock.wait(lambda: "preview" in viewer.layers)
        save_as("a.ome.tif")
        for name in ("run", "save", "noise_level", "compare"):
            assert "failed" not in dock.press(name)
    assert callers == {"MainThread"}


def test_the_manuals_example_for_the_console(viewer, open_dock):
    viewer.add_image(noisy(), name="cells")
    open_dock()
    page = (Path(__file__).parents[2] / "docs" / "python.md").read_text(encoding="utf-8")
    code = page.split("```pycon")[1].split("```")[0]
    example = doctest.DocTestParser().get_doctest(
        code, {"viewer": viewer, "denoise": denoise}, "", "", 0
    )
    assert tuple(doctest.DocTestRunner().run(example)) == (0, 5)
