"""Layers with no window: the console, and the writer."""

import dask.array as da
import numpy as np
import ome_types
import pytest
import tifffile
from composites import VOXEL, stack, write_hyperstack
from napari.components import ViewerModel
from napari.layers import Image, Labels
from napari.utils._proxies import PublicOnlyProxy
from npe2 import PluginManager
from scenes import noisy

from napari_nlmsb import denoise, estimate_noise, load_recipe, save_recipe, spectrum
from napari_nlmsb.files._stream import regions_of
from napari_nlmsb.files.image._metadata import Metadata
from napari_nlmsb.files.image._units import Quantity
from napari_nlmsb.layers._axes import read_axes
from napari_nlmsb.layers._channels import channels_of, stacked
from napari_nlmsb.layers._saving import write_layers

VOLUME = stack()[:, 0]


@pytest.fixture(autouse=True)
def _plugins():
    PluginManager.instance().discover()


def test_a_layer_gives_its_axes_and_voxel_size(tmp_path):
    path, viewer = write_hyperstack(tmp_path / "a.tif"), ViewerModel()
    expected = denoise(stack(), axes="ZCYX", voxel_size=VOXEL)
    np.testing.assert_array_equal(denoise(viewer.open(path, plugin="napari")[0]), expected)
    channel = PublicOnlyProxy(viewer.open(path, plugin="napari", channel_axis=1)[1])
    own = denoise(stack()[:, 1], axes="ZYX", voxel_size=VOXEL)
    np.testing.assert_array_equal(denoise(channel), own)
    assert estimate_noise(channel) == estimate_noise(stack()[:, 1], axes="ZYX")


def test_what_is_given_beats_the_layer():
    layer = Image(VOLUME, axis_labels=tuple("tyx"), scale=VOXEL)
    for given, full in (
        ({}, {"axes": "TYX"}),
        ({"axes": "zyx"}, {"axes": "ZYX", "voxel_size": VOXEL}),
        ({"axes": "ZYX", "voxel_size": (1, 1, 1)}, {}),
    ):
        np.testing.assert_array_equal(denoise(layer, **given), denoise(VOLUME, **given | full))
    assert isinstance(denoise(Image(da.from_array(noisy()))), da.Array)
    colour = np.stack([noisy()] * 3, -1) + np.random.default_rng(0).normal(0, 9, (96, 96, 3))
    np.testing.assert_array_equal(denoise(Image(colour, rgb=True)), denoise(colour, axes="YXS"))
    with pytest.raises(TypeError, match="Labels layer"):
        denoise(Labels(VOLUME))


def test_a_spectrums_settings_carry_its_noise_and_strength(tmp_path):
    image, said = noisy((48, 48)), {"noise": 7, "strength": 1.5, "remove_hot_pixels": True}
    found = spectrum(image, count=2, **said)
    settings = found.settings(0.6)
    save_recipe(tmp_path / "r.json", **settings)
    for arguments in (settings, load_recipe(tmp_path / "r.json"), {"noise": 7, **settings}):
        np.testing.assert_allclose(denoise(image, **arguments), found.denoised(0.6), atol=0.01)
    plain = {name: value for name, value in settings.items() if name != "studied_with"}
    own = {"noise": 12, "strength": 1.0}
    np.testing.assert_array_equal(denoise(image, **own, **settings), denoise(image, **own, **plain))


def test_only_a_composite_of_one_image_is_taken_for_channels():
    viewer, array = ViewerModel(), noisy((3, 40, 40))
    apart = [viewer.add_image(plane) for plane in array]
    assert channels_of(viewer, apart[0]) == apart[:1]
    first, second = (viewer.add_image(array.copy(), channel_axis=0) for _ in range(2))
    viewer.layers.reverse()
    assert (channels_of(viewer, first[1]), channels_of(viewer, second[2])) == (first, second)


@pytest.mark.parametrize("axis", range(4))
def test_stacked_channels_read_as_numpys_stack(axis):
    rng = np.random.default_rng(axis)
    parts = list(rng.random((3, 4, 5, 6)))
    ours, theirs = stacked(parts, axis), np.stack(parts, axis)
    for _ in range(30):
        index = tuple(rng.choice([1, slice(None), slice(1, 3)]) for _ in range(rng.integers(1, 5)))
        np.testing.assert_array_equal(ours[index], theirs[index])


@pytest.mark.parametrize(
    ("axes", "shape"), [("TYX", (900, 70, 90)), ("YXS", (2500, 1500, 3)), ("YCX", (3000, 2, 2100))]
)
def test_a_copy_covers_each_pixel_once_in_several_parts(axes, shape):
    counts, regions = np.zeros(shape, "u1"), regions_of(shape, axes)
    for region in regions:
        counts[region] += 1
    assert len(regions) > 1
    assert (counts == 1).all()


def test_a_crop_moves_its_position_or_forgets_it():
    start = dict.fromkeys("ZYX", Quantity(1, "mm"))
    whole = Metadata("ZYX", {"Y": Quantity(2, "µm"), "X": Quantity(3, "µm")}, start)
    part = whole.cropped((slice(1, 2), slice(10, 20), slice(0, 5)))
    assert part.position == {"Y": Quantity(1.02, "mm"), "X": Quantity(1, "mm")}


def test_any_image_layers_can_be_written(tmp_path):
    place = {"axis_labels": tuple("zyx"), "scale": VOXEL, "translate": (0, 3, 4), "units": "nm"}
    layers = [Image(stack()[:, k], colormap=c, **place) for k, c in enumerate(("green", "yellow"))]
    tuples = [layer.as_layer_data_tuple() for layer in layers]
    write_layers(str(path := tmp_path / "a.ome.tif"), tuples)
    pixels = ome_types.from_tiff(path).images[0].pixels
    assert (pixels.physical_size_z, pixels.physical_size_z_unit.value) == (VOXEL[0], "nm")
    assert (pixels.planes[0].position_y, pixels.planes[0].position_x) == (3, 4)
    assert [c.color.as_rgb_tuple() for c in pixels.channels] == [(0, 255, 0), (255, 255, 0)]
    with pytest.raises(RuntimeError, match="differ in shape"):
        write_layers(str(path), [tuples[0], Image(noisy()).as_layer_data_tuple()])
    for ending in (".tif", ".zarr"):  # ImageJ has no float64.
        Image(noisy()).save(str(tmp_path / f"b{ending}"), plugin="napari-nlmsb")
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "b.tif"), noisy())


def test_a_scale_of_ones_is_no_voxel_size():
    assert read_axes(None, Image(VOLUME, axis_labels=tuple("zyx"))).voxel_size is None
    assert read_axes(None, Image(VOLUME, axis_labels=tuple("zyx"), scale=(3, 1, 1))).voxel_size == [
        3,
        1,
        1,
    ]
