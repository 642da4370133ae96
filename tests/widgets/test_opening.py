"""From a file to a saved result, and what the docks say of a file."""

import dask.array as da
import instruments
import mrcfile
import numpy as np
import pytest
import tifffile
from composites import VOXEL, results, stack, write_hyperstack
from npe2 import PluginManager, PluginManifest
from qtpy.QtWidgets import QFileDialog, QTableView
from scenes import gaussian, noisy, scene

from napari_nlmsb import denoise, load_recipe
from napari_nlmsb.cli import main
from napari_nlmsb.files.formats._table import FORMATS
from napari_nlmsb.layers import _opening

PLUGIN = "napari-nlmsb"


def write_ome(path, data, axes, **sizes):
    metadata = {"axes": axes, **{f"PhysicalSize{letter}": size for letter, size in sizes.items()}}
    tifffile.imwrite(path, data, ome=True, photometric="minisblack", metadata=metadata)
    return path


def movie(frames=12):
    return np.float32(scene((64, 64)) + gaussian((frames, 64, 64), 10))


def test_the_reader_claims_the_makers_formats_and_no_plain_picture():
    (reader,) = PluginManifest.from_distribution(PLUGIN).contributions.readers
    for name in ("czi", "nd2", "lif", "mrc", "deltavision", "companion", "ome-zarr"):
        assert {f"*{suffix}" for suffix in FORMATS[name].suffixes} <= set(reader.filename_patterns)
    manager = PluginManager()
    manager.register(PluginManifest.from_distribution(PLUGIN))
    claimed = [
        name
        for name in ("a.tif", "a.tiff", "a.png", "a.jpg", "a.ome.tif", "A.CZI", "a.mrc.gz")
        if list(manager.iter_compatible_readers([name]))
    ]
    assert claimed == ["a.ome.tif", "A.CZI", "a.mrc.gz"]


@pytest.mark.parametrize("ending", [".ome.tif", ".ome.zarr"])
def test_a_result_reopens_calibrated_and_coloured_and_is_known_as_one(
    viewer, open_dock, tmp_path, ending
):
    path = tmp_path / f"out{ending}"
    assert main(["denoise", str(write_hyperstack(tmp_path / "a.tif")), "-o", str(path)]) == 0
    layers = viewer.open(path, plugin=PLUGIN)
    assert [layer.colormap.name for layer in layers] == ["red", "cyan"]
    assert (list(layers[1].scale), str(layers[1].units[0])) == (VOXEL, "micrometer")
    assert layers[1].axis_labels == tuple("zyx")
    assert "itself a result" in open_dock().noise_text()


def write_czi(path, plane):
    distances = "".join(f'<Distance Id="{a}"><Value>2e-7</Value></Distance>' for a in "XY")
    instruments.write_czi(
        path, [(plane, {"C": 0}, 1)], f"<Scaling><Items>{distances}</Items></Scaling>"
    )


WRITERS = {
    "a.czi": write_czi,
    "a.lif": lambda path, x: instruments.write_lif(path, x, [(2, 0, 1e-5, "m"), (1, 0, 1e-5, "m")]),
    "a.mrc": lambda path, x: mrcfile.write(path, x, voxel_size=4),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_makers_file_goes_from_a_drop_to_a_saved_result(viewer, open_dock, save_as, name):
    WRITERS[name](path := save_as(name), noisy().clip(0).astype("u2"))
    viewer.window._qt_viewer._qt_open([str(path)], stack=False)  # As a drop does.
    dock, saved = open_dock(), save_as("out.ome.tif")
    dock.press()
    assert "Saved" in dock.press("save")
    (reopened,) = viewer.open(saved, plugin=PLUGIN)
    np.testing.assert_array_equal(reopened.data, results(viewer)[0].data)
    raw = viewer.layers[0]
    assert (raw.scale[0] != 1, reopened.colormap.name) == (True, raw.colormap.name)
    assert (reopened.scale[0] * reopened.units[0]).m_as(raw.units[0]) == pytest.approx(raw.scale[0])


def test_each_scene_is_there_and_a_large_file_is_not_read(viewer, tmp_path, monkeypatch):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif", ome=True) as tiff:
        for k in range(3):
            tiff.write(movie(5) + k, metadata={"axes": "TYX"})
    monkeypatch.setattr(_opening, "_MOST_BYTES_AT_ONCE", 1000)
    layers = viewer.open(tmp_path / "a.ome.tif", plugin=PLUGIN)
    assert [layer.visible for layer in layers] == [False, False, True]
    assert viewer.layers.selection.active.name == "a 1"
    assert all(isinstance(layer.data, da.Array) for layer in layers)
    np.testing.assert_array_equal(layers[0].data, movie(5) + 2)


def test_a_damaged_file_says_so(tmp_path):
    (path := tmp_path / "a.czi").write_bytes(bytes(200))
    with pytest.raises(ValueError, match=r"a\.czi cannot be opened.*damaged"):
        _opening.get_reader(str(path))(str(path))
    assert _opening.get_reader(str(tmp_path / "notes.txt")) is None


def test_an_xz_scan_is_shown_as_its_plane(viewer, open_dock, tmp_path):
    plane = noisy((60, 70)).astype("f4")
    path = write_ome(tmp_path / "a.ome.tif", plane[:, None], "ZYX", Z=0.5, Y=0.1, X=0.2)
    (layer,) = viewer.open(path, plugin=PLUGIN)
    np.testing.assert_array_equal(layer.data, plane[None])
    assert list(layer.scale[-2:]) == [0.5, 0.2]
    open_dock().press()
    np.testing.assert_allclose(results(viewer)[0].data[0], denoise(plane), atol=3)


@pytest.mark.parametrize("name", ["NLM-SB Denoise", "Spectrum Viewer", "Add Noise"])
def test_an_empty_dock_offers_a_file_and_a_sample(viewer, open_dock, tmp_path, monkeypatch, name):
    dock, path = open_dock(name), write_hyperstack(tmp_path / "a.tif")
    assert dock.press() == "Open an image first."
    monkeypatch.setattr(QFileDialog, "getOpenFileName", lambda *_: (str(path), ""))
    assert dock.press("open_file") == ""
    np.testing.assert_array_equal(viewer.layers[1].data, stack()[:, 1])
    assert "open_file" not in dock.shown()
    viewer.layers.clear()
    assert dock.press() == "Open an image first."
    dock.click("open_sample")
    assert (len(viewer.layers), dock["status"].value) == (2, "")


def test_slices_that_look_like_frames_get_a_hint(viewer, open_dock, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", movie(), imagej=True, metadata={"axes": "ZYX"})
    viewer.open(tmp_path / "a.tif", plugin="napari")
    dock = open_dock()
    assert "look like the frames of a movie" in dock.noise_text()
    assert dock["planes"].value == "Z"
    assert "look like" not in dock.pick("planes", "Depth").noise_text()


@pytest.mark.parametrize("axes", ["TYX", "QYX"])
def test_denoise_files_treats_a_movie_as_the_main_dock_does(viewer, open_dock, tmp_path, axes):
    tifffile.imwrite(tmp_path / "a.tif", movie(), metadata={"axes": axes})
    files = open_dock("Denoise Files")
    files.dock.add([tmp_path / "a.tif"])
    assert files.press() == "1 done, 0 skipped, 0 failed."
    assert files.press() == "0 done, 1 skipped, 0 failed."
    viewer.open(tmp_path / "a.tif", plugin="napari")
    open_dock().press()
    saved = tmp_path / "denoised" / "a_denoised.ome.tif"
    assert load_recipe(saved)["along_time"]
    np.testing.assert_array_equal(tifffile.imread(saved), results(viewer)[0].data)


def test_after_a_batch_the_result_opens_on_its_raw_image(viewer, open_dock, save_as, tmp_path):
    files = open_dock("Denoise Files")
    files.dock.add([write_hyperstack(tmp_path / "a.tif")])
    files.press()
    files.dock.native.findChild(QTableView).selectRow(0)
    assert files.press("open") == "Opened a.tif and its result."
    stored = tifffile.imread(tmp_path / "denoised" / "a_denoised.ome.tif")
    for k in range(2):
        np.testing.assert_array_equal(viewer.layers[2 * k].data, stack()[:, k])
        np.testing.assert_array_equal(viewer.layers[2 * k + 1].data, stored[:, k])
    dock, again = open_dock(), save_as("again.ome.tif")
    assert "curtain" in dock.shown()
    dock.press("save")
    np.testing.assert_array_equal(denoise(stack(), **load_recipe(again)), stored)
