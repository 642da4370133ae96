"""Installing the plugin takes nothing away from napari's own saving and opening."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from napari.components import ViewerModel
from napari.layers import Image, Tracks
from npe2 import PluginManager
from scenes import noisy

from napari_nlmsb.layers._opening import get_reader
from napari_nlmsb.layers._saving import write_layers

PLUGIN = "napari-nlmsb"
PLANE = noisy((24, 30)).astype("u2")


@pytest.fixture(autouse=True, params=[("napari", PLUGIN), (PLUGIN, "napari")], ids="-then-".join)
def _plugins_in_either_order(request, tmp_path, monkeypatch):
    """npe2 finds plugins in the order in which the disk lists them."""
    manager = PluginManager()
    for name in request.param:
        manager.register(name)
    monkeypatch.setattr(PluginManager, "instance", lambda: manager)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("plugin", [None, "napari"])
@pytest.mark.parametrize(
    ("name", "shape"),
    [*((f"p.{e}", PLANE.shape) for e in ("tif", "tiff", "ome.tif")), ("p.tif", (2, 2, 2, 2, 5, 9))],
)
def test_napari_saves_over_an_earlier_file(name, plugin, shape):
    tifffile.imwrite(name, PLANE + 1)
    assert Image(PLANE.reshape(shape)).save(name, plugin=plugin) == [name]
    np.testing.assert_array_equal(tifffile.imread(name), PLANE.reshape(shape))


def test_a_name_with_no_ending_gets_naparis():
    assert Image(PLANE).save("name") == ["name.tif"]
    assert Image(PLANE).save("name", plugin=PLUGIN) == ["name.ome.tif"]


@pytest.mark.parametrize("name", ["p.tif", "p.ome.tif"])
def test_our_writer_keeps_a_foreign_file_when_it_is_asked_for(name):
    tifffile.imwrite(name, PLANE + 1)
    with pytest.raises(FileExistsError, match="never replaced"):
        Image(PLANE).save(name, plugin=PLUGIN)
    np.testing.assert_array_equal(tifffile.imread(name), PLANE + 1)


def test_our_reason_for_refusing_is_shown():
    viewer = ViewerModel()
    viewer.add_image(PLANE), viewer.add_image(PLANE[:9])
    with pytest.raises(RuntimeError, match="differ in shape"):
        viewer.layers.save("a.ome.tif", plugin=PLUGIN)
    layers = Image(PLANE), Tracks(np.zeros((1, 4)))
    with pytest.raises(RuntimeError, match="Select only images"):
        write_layers("a.ome.tif", [layer.as_layer_data_tuple() for layer in layers])
    assert list(Path().iterdir()) == []


def test_a_folder_of_tiffs_opens_as_a_stack_in_the_order_of_their_numbers():
    Path("frames").mkdir()
    for k in range(11):
        tifffile.imwrite(f"frames/img_{k}.tif", PLANE + k)
    (layer,) = ViewerModel().open("frames", plugin=PLUGIN)
    np.testing.assert_array_equal(layer.data, [PLANE + k for k in range(11)])


def test_a_folder_of_unlike_tiffs_opens_file_by_file():
    Path("frames").mkdir()
    for k in (1, 2):
        tifffile.imwrite(f"frames/img_{k}.tif", PLANE[: 10 * k])
    layers = ViewerModel().open("frames", plugin=PLUGIN)
    assert sorted(len(layer.data) for layer in layers) == [10, 20]


@pytest.mark.parametrize("version", [2, 3])
def test_a_bare_zarr_array_opens(version):
    zarr.create_array("a.zarr", data=PLANE, zarr_format=version)
    (layer,) = ViewerModel().open("a.zarr", plugin=PLUGIN)
    np.testing.assert_array_equal(layer.data, PLANE)


def test_files_that_are_asked_for_as_a_stack_are_one():
    names = ["c.ome.tif", "a.ome.tif", "b.ome.tif"]
    for k, name in enumerate(names):
        tifffile.imwrite(name, PLANE + k, metadata={"axes": "YX", "PhysicalSizeX": 0.2})
    (layer,) = ViewerModel().open(names, stack=True, plugin=PLUGIN)
    np.testing.assert_array_equal(layer.data, [PLANE, PLANE + 1, PLANE + 2])
    assert layer.scale[-1] == 0.2


def test_a_url_is_left_to_other_readers():
    assert get_reader("https://example.invalid/a.ome.zarr") is None
