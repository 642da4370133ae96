import errno
import json

import numpy as np
import pytest
import tifffile
import xarray
from npe2 import PluginManifest
from qtpy.QtCore import Qt
from scenes import noisy, scene
from skimage.metrics import structural_similarity

import napari_nlmsb
from napari_nlmsb import NoiseModel, denoise, estimate_noise, psnr
from napari_nlmsb.files.formats._table import open_dataset
from napari_nlmsb.widgets.common import _dock
from napari_nlmsb.widgets.tasks import _denoise_task

MANIFEST = PluginManifest.from_distribution("napari-nlmsb").contributions
PLACE = {
    "scale": (0.5, 2),
    "translate": (30, -4),
    "rotate": 25,
    "shear": [0.2],
    "affine": [[1, 0.3, 5], [0, 1.5, 7], [0, 0, 1]],
    "units": ("µm", "µm"),
    "axis_labels": ("y", "x"),
}
LONG = np.broadcast_to(noisy((512, 512)).astype("f4"), (600, 512, 512))


def record(layer):
    return layer.metadata["nlmsb"]


def annotation(viewer, name):
    return str(viewer.layers[name].text.values)


@pytest.mark.parametrize("name", [widget.display_name for widget in MANIFEST.widgets])
def test_every_dock_opens_and_asks_for_an_image(viewer, open_dock, name):
    wanted = "Add some files" if name == "Denoise Files" else "Open an image first"
    assert wanted in open_dock(name).press()
    assert f"{name} (NLM-SB)" in [action.text() for action in filter_menu(viewer).actions()]


def filter_menu(viewer):
    return next(a.menu() for a in viewer.window.layers_menu.actions() if "Filter" in a.text())


@pytest.mark.parametrize("key", [sample.key for sample in MANIFEST.sample_data])
def test_every_sample_opens(viewer, key):
    assert viewer.open_sample("napari-nlmsb", key)[-1].data.std() > 0


def test_at_first_sight_there_is_little_to_see(viewer, open_dock):
    viewer.add_image(noisy((200, 200)))
    dock = open_dock()
    assert dock.noise_text().startswith("Noise: about ±")
    shown = {w.name for w in dock.controls() if w.name and w.native.isVisibleTo(dock.dock.native)}
    decisions = {"image", "quality", "strength", "keep_flux", "remove_hot_pixels", "live"}
    assert shown == decisions | {"noise", "run", "manual"}
    for name in (
        "patch_size",
        "kernel_width",
        "cutoff",
        "order",
        "terms",
        "search_radius",
        "scales",
        "noise_model",
    ):
        assert "Raising" in dock[name].tooltip


def test_the_result_sits_on_its_source_and_looks_like_it(viewer, open_dock):
    looks = {
        "colormap": "magma",
        "gamma": 0.7,
        "contrast_limits": (20, 180),
        "blending": "additive",
    }
    source = viewer.add_image(noisy(), name="a", **PLACE, **looks)
    open_dock().set(residual=True).press()
    result = viewer.layers["Fast denoised: a"]
    np.testing.assert_array_equal(result.data, denoise(noisy()))
    removed = viewer.layers["Fast removed: a"].data * estimate_noise(noisy()).sigma
    np.testing.assert_allclose(removed + result.data, noisy(), atol=1e-3)
    for layer in viewer.layers:
        for point in [(0, 0), (10, 3), (5, 80)]:
            np.testing.assert_allclose(layer.data_to_world(point), source.data_to_world(point))
        assert (layer.units, layer.axis_labels) == (source.units, source.axis_labels)
    assert all(getattr(result, name) == getattr(source, name) for name in looks)
    assert source.visible


@pytest.mark.parametrize("name", ["NLM-SB Denoise", "Two-Stage Denoise"])
def test_the_recorded_settings_repeat_the_run(viewer, open_dock, name):
    image = napari_nlmsb.add_noise(scene((4, 64, 64)), gain=2, seed=0)
    viewer.add_image(image, name="a", axis_labels=("z", "y", "x"), scale=(5, 1, 1))
    open_dock(name).set(strength=1.2, cutoff=0.6).press()
    result = viewer.layers.selection.active
    saved = json.loads(json.dumps(record(result)))
    assert (saved["version"], saved["axes"]) == (napari_nlmsb.__version__, "ZYX")
    assert (saved["settings"]["cutoff"], saved["settings"]["voxel_size"]) == (0.6, [5, 1, 1])
    again = denoise(
        image, **{k: saved[k] for k in ("method", "axes", "noise", "strength")}, **saved["settings"]
    )
    np.testing.assert_array_equal(again, result.data)


def test_a_layer_and_its_file_record_a_run_alike(viewer, open_dock, tmp_path):
    viewer.add_image(noisy(), name="a")
    open_dock().set(strength=1.2).press()
    result = viewer.layers.selection.active
    result.save(str(tmp_path / "a.ome.tif"), plugin="napari-nlmsb")
    in_file = json.loads(open_dataset(tmp_path / "a.ome.tif")[0].recipe)
    in_layer = json.loads(json.dumps(record(result)))
    keys = in_file.keys() - {"format", "version", "written_by"}
    assert keys == {"method", "axes", "noise", "strength", "settings"}
    assert {key: in_layer[key] for key in keys} == {key: in_file[key] for key in keys}


def test_a_second_press_starts_from_the_source(viewer, open_dock):
    source = viewer.add_image(noisy(), name="a")
    dock = open_dock()
    dock.press()
    dock.set(cutoff=0.6).press()
    assert dock["image"].value is source
    second = viewer.layers["Fast denoised: a [1]"]
    np.testing.assert_array_equal(second.data, denoise(noisy(), cutoff=0.6))
    assert "itself a result" in dock.set(image=viewer.layers["Fast denoised: a"]).noise_text()


def test_without_a_reference_there_is_no_psnr(viewer, open_dock):
    viewer.add_image(noisy())
    message = open_dock().press()
    assert "PSNR" not in message
    assert [type(layer).__name__ for layer in viewer.layers] == ["Image", "Image"]


def test_added_noise_remembers_its_source(viewer, open_dock):
    clean = viewer.add_image(scene(), name="a", **PLACE)
    adder = open_dock("Add Noise").set(sigma="12", seed=5)
    adder.press()
    assert adder["image"].value is clean
    made = viewer.layers["a noisy"].data
    np.testing.assert_array_equal(made, napari_nlmsb.add_noise(scene(), sigma=12, seed=5))
    viewer.layers.remove(clean)
    open_dock().press()
    result = viewer.layers["Fast denoised: a noisy"].data
    similarity = structural_similarity(scene(), result, data_range=np.ptp(scene()))
    assert f"PSNR {psnr(scene(), made):.2f} → {psnr(scene(), result):.2f} dB" in annotation(
        viewer, "PSNR"
    )
    assert annotation(viewer, "PSNR").endswith(f"{similarity:.3f}")


@pytest.mark.parametrize(
    ("kind", "amounts"),
    [("Gaussian, by SNR", {"snr": 0.5}), ("Poisson-Gaussian", {"gain": 2, "sigma": 3})],
)
def test_other_kinds_of_noise(viewer, open_dock, kind, amounts):
    viewer.add_image(scene(), name="a")
    open_dock("Add Noise").set(kind=kind, **{k: str(v) for k, v in amounts.items()}).press()
    np.testing.assert_array_equal(
        viewer.layers["a noisy"].data, napari_nlmsb.add_noise(scene(), seed=0, **amounts)
    )


def test_two_stages_are_scored_and_can_both_be_shown(viewer, open_dock, monkeypatch):
    reference = viewer.add_image(scene())
    viewer.add_image(noisy(), name="a")
    dock = open_dock("Two-Stage Denoise").set(reference=reference, first_stage=True)
    assert list(dock["method"].choices) == ["sb-wiener", "nlm-sb2", "sb-meyer", "meyer"]
    message = dock.press()
    with monkeypatch.context() as patch:  # Only the last stage is corrected.
        patch.setattr("napari_nlmsb.block._denoise.corrections", lambda _: [])
        uncorrected = denoise(noisy())
    for name, expected in (
        ("Best first stage: a", uncorrected),
        ("Best denoised: a", denoise(noisy(), "sb-wiener")),
    ):
        np.testing.assert_array_equal(viewer.layers[name].data, expected)
        assert f"{psnr(scene(), viewer.layers[name].data):.2f}" in message


@pytest.mark.filterwarnings("ignore:The image is too small, thin")
def test_methods_operators_and_presets(viewer, open_dock):
    image = noisy((30, 30))
    viewer.add_image(image, name="a")
    dock = open_dock().set(search_radius=2, operator="global")
    assert dock["patch_size"].value == 5
    dock.press()
    dock.set(method="nlm-eig", rank=9).press()
    dock.set(method="nlm", preset="paper-snr-1").press()
    expected = [
        denoise(image, operator="global"),
        denoise(image, "nlm-eig", rank=9),
        denoise(image, "nlm", preset="paper-snr-1"),
    ]
    np.testing.assert_array_equal(
        [layer.data for layer in viewer.layers if "denoised" in layer.name], expected
    )
    dock.click("reset")
    assert dock["operator"].value == "windowed"


def test_a_known_camera(viewer, open_dock):
    viewer.add_image(noisy(), name="a")
    dock = open_dock().set(noise_model="Known camera", gain="1,5", offset="20", read_noise="3")
    assert "Gain must be a number" in dock.press()
    dock.set(gain="1.5").press()
    expected = denoise(noisy(), noise=NoiseModel.from_camera(1.5, 20, 3))
    np.testing.assert_array_equal(viewer.layers["Fast denoised: a"].data, expected)


@pytest.mark.parametrize(("rgb", "axes"), [(True, "YXS"), (False, "QYX")])
@pytest.mark.filterwarnings("ignore:The image is too small, thin")
@pytest.mark.filterwarnings("ignore:The last axis has 3")
def test_the_layers_flag_decides_on_colour(viewer, open_dock, rgb, axes):
    viewer.add_image(noisy((40, 40, 3)), name="a", rgb=rgb)
    open_dock().set(residual=True).press()
    assert viewer.layers["Fast denoised: a"].rgb is rgb
    np.testing.assert_array_equal(
        viewer.layers["Fast denoised: a"].data, denoise(noisy((40, 40, 3)), axes=axes)
    )


def test_a_pyramid_is_denoised_at_full_resolution(viewer, open_dock):
    viewer.add_image([noisy()[::k, ::k] for k in (1, 2, 4)], name="a", multiscale=True)
    open_dock().press()
    assert not viewer.layers["Fast denoised: a"].multiscale
    np.testing.assert_array_equal(viewer.layers["Fast denoised: a"].data, denoise(noisy()))


def test_axes_come_from_the_file_and_can_be_corrected(viewer, open_dock, tmp_path):
    stack = noisy((4, 2, 40, 40)).astype(np.float32)
    metadata = {"axes": "ZCYX", "spacing": 2, "unit": "um"}
    tifffile.imwrite(tmp_path / "a.tif", stack, imagej=True, resolution=(4, 4), metadata=metadata)
    viewer.open(tmp_path / "a.tif", plugin="napari")
    dock = open_dock()
    assert [dock[f"axis_{k}"].value for k in range(4)] == list("ZCYX")
    assert dock["axes_origin"].value == "Axes are from the file. Planes are 8 pixel widths apart."
    assert "in channel 1" in dock.noise_text()
    assert "twice" in dock.set(axis_0="C").press()
    dock.set(axis_0="T").press()
    expected = denoise(stack, axes="TCYX", along_time=True)
    np.testing.assert_array_equal(viewer.layers["Fast denoised: a"].data, expected)


def test_axes_come_from_an_xarray(viewer, open_dock):
    viewer.add_image(xarray.DataArray(noisy((2, 40, 40)), dims=("channel", "y", "x")), name="a")
    open_dock().press()
    assert record(viewer.layers["Fast denoised: a"])["axes"] == "CYX"


def test_the_current_plane(viewer, open_dock):
    stack = noisy((3, 2, 48, 48)) * [[[1]], [[5]]]
    source = viewer.add_image(
        stack, name="a", axis_labels=tuple("tcyx"), scale=(2, 1, 3, 3), translate=(4, 0, 1, 1)
    )
    viewer.dims.set_current_step((0, 1), (2, 1))
    open_dock().set(scope="Current plane", along_time=False).press()
    result = viewer.layers["Fast denoised: a"]
    np.testing.assert_array_equal(result.data[0, 0], denoise(stack, axes="TCYX")[2, 1])
    np.testing.assert_allclose(
        result.data_to_world((0, 0, 5, 5)), source.data_to_world((2, 1, 5, 5))
    )


def test_a_rectangle(viewer, open_dock):
    source = viewer.add_image(noisy(), name="a", scale=(2, 0.5), rotate=90, translate=(3, 4))
    dock = open_dock().set(scope="Shapes rectangle")
    assert "no rectangle" in dock.press()
    viewer.add_shapes(
        [[source.data_to_world(p) for p in [(9.5, 19.5), (49.5, 79.5)]]], shape_type="rectangle"
    )
    dock.press()
    result = viewer.layers["Fast denoised: a"]
    expected = denoise(noisy()[10:50, 20:80], noise=napari_nlmsb.estimate_noise(noisy()))
    np.testing.assert_array_equal(result.data, expected)
    np.testing.assert_allclose(result.data_to_world((1, 2)), source.data_to_world((11, 22)))


def test_all_selected_layers(viewer, open_dock):
    layers = viewer.add_image(
        np.array([noisy(sigma=3), noisy(sigma=30)]), channel_axis=0, name=["a", "b"]
    )
    viewer.layers.select_all()
    open_dock().set(scope="All selected layers").press()
    for layer in layers:
        np.testing.assert_array_equal(
            viewer.layers[f"Fast denoised: {layer.name}"].data, denoise(layer.data)
        )


def test_cancel_stops_the_work_and_the_next_run_works(viewer, open_dock):
    viewer.add_image(LONG)
    dock = open_dock()
    dock.click("run")
    dock.wait(lambda: dock["progress"].value > 0)
    assert "Cancelled" in dock.press("cancel")
    dock.wait_for_idle_threads()
    assert len(viewer.layers) == 1
    viewer.add_image(noisy(), name="a")
    assert "Fast denoised: a" in dock.press()


def test_closing_the_dock_stops_the_work(viewer, open_dock):
    viewer.add_image(LONG)
    dock = open_dock("Two-Stage Denoise")
    dock.click("run")
    dock.frame.destroyOnClose()
    dock.wait_for_idle_threads()
    viewer.add_image(noisy())
    assert len(viewer.layers) == 2


def test_renaming_and_deleting(viewer, open_dock):
    other, source = viewer.add_image(scene(), name="other"), viewer.add_image(noisy(), name="a")
    dock = open_dock()
    source.name = "<b>b</b>"
    assert (dock["image"].value, dock["image"].current_choice) == (source, "<b>b</b>")
    dock.click("run")
    viewer.layers.remove(source)
    assert dock["image"].choices == (other,)
    dock.wait(lambda: "Fast denoised: <b>b</b>" in dock["status"].value)
    assert dock["status"].native.textFormat() == Qt.TextFormat.PlainText


def test_errors_are_shown_in_the_dock(viewer, open_dock, monkeypatch):
    small = viewer.add_image(scene((9, 9)))
    viewer.add_image(np.tile(noisy().astype("f4"), (20, 20)))
    dock = open_dock()
    assert "same shape" in dock.set(reference=small).press()
    assert "would need" in dock.set(reference="none", operator="global").press()

    def fail(*args):
        raise RuntimeError("out of luck")

    monkeypatch.setattr(_denoise_task, "denoise_array", fail)
    assert "out of luck" in dock.press()
    assert len(viewer.layers) == 2


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (
            OSError(errno.ENOSPC, "No space left on device"),
            "The disk is full. No space left on device. Free some space, or write elsewhere.",
        ),
        (MemoryError(), "Memory ran out. Allow more memory."),
    ],
)
def test_a_lack_of_resources_gets_its_advice(
    viewer, open_dock, save_as, monkeypatch, caplog, error, message
):
    def fail(*args, **keywords):
        raise error

    monkeypatch.setattr(_denoise_task, "denoise_to_file", fail)
    viewer.add_image(noisy())
    save_as("out.ome.zarr")
    assert open_dock().set(destination="OME-Zarr on disk").press() == message
    assert "A run failed" not in caplog.text


def test_compiling_is_announced(viewer, open_dock, monkeypatch):
    monkeypatch.setattr(_dock, "is_compiling", lambda: True)
    viewer.add_image(noisy())
    dock = open_dock()
    dock.click("run")
    assert "Compiling" in dock["status"].value
