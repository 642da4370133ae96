"""A split stack is one image: denoised with one press, shown as it was, saved in one file."""

import dask.array as da
import ngff_zarr
import numpy as np
import ome_types
import pytest
import tifffile
from composites import (
    COLOURS,
    RANGES,
    VOXEL,
    picture,
    results,
    show,
    split_stack,
    stack,
    write_hyperstack,
)
from napari.utils.history import update_open_history
from qtpy.QtWidgets import QFileDialog
from scenes import Endless, noisy

from napari_nlmsb import denoise, load_recipe
from napari_nlmsb.cli import main
from napari_nlmsb.widgets.viewer._internals import camera_of


@pytest.fixture(scope="module")
def whole():
    return denoise(stack(), axes="ZCYX", voxel_size=VOXEL)


def check_ome(path, expected):
    pixels = ome_types.from_tiff(path).images[0].pixels
    assert [pixels.physical_size_z, pixels.physical_size_y, pixels.physical_size_x] == VOXEL
    assert pixels.physical_size_x_unit.value == "µm"
    assert tuple(channel.color.as_rgb_tuple() for channel in pixels.channels) == COLOURS
    with tifffile.TiffFile(path) as tiff:
        assert tiff.series[0].axes == "ZCYX"
        np.testing.assert_array_equal(tiff.asarray(), expected)


@pytest.mark.parametrize("way", ["channel_axis", "split with a dock", "split before", "button"])
def test_one_press_denoises_all_channels_as_the_file_says(viewer, open_dock, save_as, whole, way):
    path = write_hyperstack(save_as("a.tif"))
    dock = open_dock() if way in ("split with a dock", "button") else None
    layers = viewer.open(path, plugin="napari", channel_axis=1 if way == "channel_axis" else None)
    if way == "button":
        assert "2 channels" in dock.press("split")
        assert [layer.colormap.name for layer in viewer.layers] == ["red", "cyan"]
    elif way != "channel_axis":
        update_open_history(str(path))  # As File > Open does.
        split_stack(viewer, layers[0], 1)
    dock = dock or open_dock()
    assert "2 channels" in dock.press()
    assert dock.noise_text().count("±") == 4
    for k, layer in enumerate(results(viewer)):
        record = layer.metadata["nlmsb"]
        assert (record["axes"], record["settings"]["voxel_size"]) == ("ZYX", VOXEL)
        np.testing.assert_array_equal(layer.data, whole[:, k])
    saved = save_as("out.ome.tif")
    assert "Saved" in dock.press("save")
    check_ome(saved, whole)
    np.testing.assert_array_equal(denoise(stack(), **load_recipe(saved)), whole)
    assert main(["denoise", str(path), "-o", str(saved), "--skip-existing"]) == 0


def test_a_split_whose_file_is_unknown_says_so(viewer, open_dock):
    split_stack(viewer, viewer.add_image(stack(), name="a"), 1)
    dock = open_dock()
    dock.press()
    assert "Split Stack has dropped" in dock["planes_note"].value
    first, second = (layer.metadata["nlmsb"] for layer in results(viewer))
    assert (first["axes"], first["settings"]["voxel_size"]) == (second["axes"], None)


def test_planes_that_were_split_off_keep_their_own_channels(viewer, open_dock):
    split_stack(viewer, viewer.add_image(stack(), name="a"), 0)
    dock = open_dock().set(axis_0="C", strength=0)
    dock.press()
    assert "all_channels" not in dock.shown()
    assert [layer.metadata["nlmsb"]["axes"] for layer in results(viewer)] == ["CYX"]


def test_each_format_and_type_keeps_all(viewer, open_dock, save_as, whole):
    path = write_hyperstack(save_as("a.tif"))
    viewer.open(path, plugin="napari")
    dock = open_dock()
    dock.press()
    saved = save_as("menu.ome.tif")
    assert viewer.layers.selection.active.save(str(saved))
    check_ome(saved, whole)
    with pytest.raises(FileExistsError, match="would overwrite the input"):
        viewer.layers.selection.active.save(str(path), plugin="napari-nlmsb")
    assert "would overwrite the input" in (save_as("a.tif") and dock.press("save"))
    other = write_hyperstack(save_as("other raw.tif"))
    assert "is never replaced" in dock.press("save")
    with pytest.raises(FileExistsError, match="is never replaced"):
        viewer.layers.selection.active.save(str(other), plugin="napari-nlmsb")
    for raw in (path, other):
        np.testing.assert_array_equal(tifffile.imread(raw), stack())

    saved = save_as("fiji", "ImageJ TIFF (*.tif)").with_suffix(".tif")
    dock.set(dtype="input").press("save")
    with tifffile.TiffFile(saved) as tiff:
        info = tiff.imagej_metadata
        assert (info["mode"], info["spacing"], info["Ranges"]) == ("composite", VOXEL[0], RANGES)
        assert tuple(tuple(table[:, -1]) for table in info["LUTs"]) == COLOURS
        assert (tiff.pages[0].resolution, tiff.series[0].dtype) == ((8, 8), "u2")
        np.testing.assert_array_equal(tiff.asarray(), whole.round())
    assert "already exists" in dock.press("save")  # The dialog asked about another name.

    saved = save_as("b.ome.zarr")
    dock.set(dtype="float32").press("save")
    image = ngff_zarr.from_ngff_zarr(saved).images[0]
    assert [image.scale[letter] for letter in "zyx"] == VOXEL
    np.testing.assert_array_equal(image.data, whole.swapaxes(0, 1))
    assert load_recipe(saved)["axes"] == "ZCYX"


def test_cancelling_a_save_leaves_nothing(viewer, open_dock, save_as):
    viewer.add_image(Endless((2000, 512, 512)).in_chunks((1, 512, 512)), contrast_limits=(0, 255))
    dock, path = open_dock().pick("planes", "Separate images"), save_as("out.ome.zarr")
    dock.press()
    dock.click("save")
    dock.wait(lambda: dock["progress"].value > 0)
    assert "Cancelled" in dock.press("cancel")
    dock.wait_for_idle_threads()
    assert list(path.parent.iterdir()) == []


def test_channels_go_to_disk_as_one_image(viewer, open_dock, tmp_path, monkeypatch, whole):
    asked, path = [], tmp_path / "out.ome.zarr"
    monkeypatch.setattr(
        QFileDialog, "getSaveFileName", lambda *_: asked.append(1) or (str(path), "")
    )
    viewer.add_image(da.from_array(stack()), channel_axis=1, axis_labels=tuple("zyx"), scale=VOXEL)
    viewer.layers.select_all()
    dock = open_dock().set(scope="All selected layers", destination="OME-Zarr on disk")
    assert "stored" in dock.press()
    assert (asked, list(tmp_path.iterdir())) == ([1], [path])
    np.testing.assert_array_equal(
        ngff_zarr.from_ngff_zarr(path).images[0].data, whole.swapaxes(0, 1)
    )
    np.testing.assert_array_equal(results(viewer)[1].data, whole[:, 1])


@pytest.mark.parametrize(("theme", "channel"), [("dark", 0), ("light", 1)])
def test_one_channel_leaves_the_composite_as_it_was(viewer, open_dock, theme, channel):
    """Each picture is held against that of the same pixels in the user's own layers."""
    viewer.theme, image = theme, np.array([noisy(sigma=25), noisy(sigma=30)[::-1]])
    layers = viewer.add_image(image, channel_axis=0, contrast_limits=(0, 300))
    show(viewer)
    dock, layer = open_dock().set(image=layers[channel], all_channels=False), layers[channel]

    dock.noise_text()
    viewer.reset_view()
    camera_of(viewer).zoom = 4  # So that no edge of a pixel lies on the middle of the screen's.

    def check(region=np.s_[:, :]):
        shown = picture(viewer)
        cover = viewer.layers[viewer.layers.index(layer) + 1]
        mixed = image[channel].copy()
        mixed[region] = cover.data
        dock.set(live=False)
        viewer.layers.remove(cover) if cover in viewer.layers else None
        assert layer.visible
        layer.data = mixed
        wanted = picture(viewer)
        layer.data = image[channel]
        assert np.abs(shown - wanted)[60:].max() <= 2  # The scores are at the top.
        assert np.abs(shown - picture(viewer))[60:].max() > 20

    dock.set(live=True).wait(lambda: "preview" in viewer.layers)
    check()
    dock.press()
    check()
    viewer.add_shapes([[(9.5, 19.5), (69.5, 79.5)]], shape_type="rectangle", visible=False)
    dock.set(scope="Shapes rectangle").press()
    check(np.s_[10:70, 20:80])
