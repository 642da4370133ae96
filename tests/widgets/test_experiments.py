"""Lazy layers, results on disk, and recipes."""

import dask.array as da
import numpy as np
import pytest
from qtpy.QtWidgets import QApplication, QFileDialog
from scenes import Endless, noisy

from napari_nlmsb import NoiseModel, denoise, estimate_noise, load_recipe, save_recipe
from napari_nlmsb.widgets.tasks import _denoise_task


def test_the_estimate_and_the_preview_of_100_gb_read_a_few_chunks(viewer, open_dock):
    endless = Endless((25000, 1024, 1024))
    viewer.add_image(endless.in_chunks((1, 512, 512)), name="a", contrast_limits=(0, 255))
    dock = open_dock().set(live=True)
    dock.wait(lambda: "preview" in viewer.layers)
    assert len(endless.reads) < 50
    assert "when it is first shown" in dock.press()
    assert isinstance(viewer.layers["Fast denoised: a"].data, da.Array)
    assert len(endless.reads) < 100


def test_a_lazy_layer_gives_the_same_pixels(viewer, open_dock):
    stack = noisy((3, 60, 60))
    viewer.add_image(da.from_array(stack, 20), name="a")
    open_dock().set(residual=True).pick("planes", "Separate images").press()
    np.testing.assert_array_equal(viewer.layers["Fast denoised: a"].data, denoise(stack))
    removed = viewer.layers["Fast removed: a"].data * estimate_noise(stack).sigma
    np.testing.assert_allclose(removed, stack - denoise(stack), atol=1e-3)


def test_a_huge_lazy_pyramid_stays_a_pyramid(viewer, open_dock, monkeypatch):
    monkeypatch.setattr(_denoise_task, "_LARGEST_PLANE", 1000)
    viewer.add_image([da.from_array(noisy()[::k, ::k]) for k in (1, 2)], name="a", multiscale=True)
    open_dock().set(residual=True).press()
    assert viewer.layers["Fast denoised: a"].multiscale
    np.testing.assert_array_equal(viewer.layers["Fast denoised: a"].data[0], denoise(noisy()))


def test_writing_to_ome_zarr(viewer, open_dock, save_as):
    stack = noisy((3, 2, 40, 40))
    viewer.add_image(da.from_array(stack), name="a", axis_labels=tuple("zcyx"), scale=(4, 1, 2, 2))
    dock, path = open_dock().set(destination="OME-Zarr on disk"), save_as("out.ome.zarr")
    assert "stored" in dock.press()
    np.testing.assert_array_equal(
        viewer.layers["Fast denoised: a"].data, denoise(stack, **load_recipe(path))
    )
    assert load_recipe(path)["voxel_size"] == [4, 2, 2]
    assert "already exists" in dock.press()


def test_cancelling_a_write_leaves_nothing(viewer, open_dock, save_as):
    viewer.add_image(Endless((2000, 512, 512)).in_chunks((1, 512, 512)), contrast_limits=(0, 255))
    dock, path = open_dock().set(destination="OME-Zarr on disk"), save_as("out.ome.zarr")
    dock.click("run")
    dock.wait(lambda: dock["progress"].value > 0)
    dock.press("cancel")
    dock.wait_for_idle_threads()
    assert (list(path.parent.iterdir()), len(viewer.layers)) == ([], 1)


@pytest.mark.parametrize("noise", [None, 7.5, NoiseModel(gain=1, base=2, correlation=((0.3,), ()))])
def test_a_recipe_goes_in_and_out_and_becomes_a_call(
    viewer, open_dock, save_as, monkeypatch, noise
):
    first, second = save_as("in.json"), save_as("out.json")
    save_recipe(first, "nlm-sb2", noise=noise, strength=1.25, mix=0.3, cutoff2=0.123456)
    monkeypatch.setattr(QFileDialog, "getOpenFileName", lambda *args: (str(first), ""))
    viewer.add_image(noisy(), name="it's")
    dock = open_dock("Two-Stage Denoise" if noise is None else "NLM-SB Denoise")
    for name in ("load_recipe", "save_recipe", "copy_call", "run"):
        dock.press(name)
    assert load_recipe(second) == load_recipe(first)
    scope = {"viewer": viewer}
    exec(QApplication.clipboard().text(), scope)
    for result in (scope["result"], viewer.layers["nlm-sb2 1.25 denoised: it's"].data):
        np.testing.assert_array_equal(result, denoise(noisy(), **load_recipe(first)))
