"""The finest level fades out where an image is soft, and keeps what is sharp wherever it lies."""

import json
from functools import cache

import dask.array as da
import numpy as np
import pytest
from scenes import rms, soft_frame
from scipy import ndimage

from benchmarks import sharp
from napari_nlmsb import denoise, estimate_noise, load_recipe, save_recipe
from napari_nlmsb.run._denoise import validate
from napari_nlmsb.run._executor import Executor
from napari_nlmsb.run._request import Request
from napari_nlmsb.support._parallel import Runner

METHODS = ("nlm-sb", "sb-wiener")


@cache
def soft_model():
    return estimate_noise(soft_frame((400, 400))[1])


def spots(shape, centres, sigma=0.7):
    places = np.indices(shape).T
    return sum(np.exp(-np.square(places - c).sum(axis=-1) / (2 * sigma**2)) for c in centres).T


@pytest.mark.parametrize(
    ("arguments", "fades"),
    [
        ({}, True),
        ({"keep_stripes": True, "strength": 1.5, "cutoff": 0.45}, True),
        ({"search_radius": 3, "full_size": False}, True),
        ({"search_radius": 3}, False),
        ({"keep_flux": True}, False),
        ({"strength": 0.5}, False),
    ],
)
def test_only_the_default_filter_fades(arguments, fades):
    image = soft_frame((128, 128))[1]
    full = denoise(image, **arguments | {"full_size": True})
    assert np.array_equal(denoise(image, **arguments), full) != fades


@pytest.mark.parametrize(("step", "fades"), [(1, True), (0.4, False)])
def test_a_volume_whose_depth_is_halved_does_not_fade(step, fades):
    volume, options = soft_frame((24, 50, 50))[1], {"axes": "ZYX", "voxel_size": (step, 1, 1)}
    full = denoise(volume, full_size=True, **options)
    assert np.array_equal(denoise(volume, **options), full) != fades


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("shape", "axes"),
    [((371, 385), "YX"), ((14, 131, 150), "ZYX"), ((16, 150, 171), "TYX"), ((180, 170, 3), "YXS")],
)
@pytest.mark.slow
def test_a_soft_image_is_as_clean_as_at_full_size(method, shape, axes):
    photons, image = soft_frame(shape)
    faded = denoise(image, method, axes=axes, along_time=axes == "TYX")
    full = denoise(image, method, axes=axes, along_time=axes == "TYX", full_size=True)
    assert rms(faded, photons) < 1.04 * rms(full, photons)
    assert faded.mean() == pytest.approx(image.mean(), rel=2e-3)


@pytest.mark.parametrize("make", [sharp.spots, sharp.lines])
@pytest.mark.parametrize(
    ("height", "ground", "loss"), [(3, 100, 0.2), (5, 4, 0.05), (10, 100, 0.03)]
)
def test_sharp_things_in_one_corner_are_kept_as_at_full_size(make, height, ground, loss):
    faded, full = sharp.kept(make, height, ground, seed=0).T
    assert (faded > full - loss).all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("axes", ["YX", "ZYX", "QYX"])
@pytest.mark.parametrize("angle", [0, 0.6])
def test_a_thin_line_keeps_its_peak(method, axes, angle):
    """No refit helps a line, so this needs the finest level."""
    shape = (11, 90, 101)[-len(axes) :]
    y, x = np.indices(shape)[-2:] - 40.3
    line = 50 * np.exp(-((y * np.cos(angle) + x * np.sin(angle)) ** 2) / (2 * 0.7**2))
    image = np.random.default_rng(0).poisson(20 + line)
    detail = line - ndimage.gaussian_filter(line, 1, axes=(-2, -1))
    result = denoise(image, method, axes=axes, noise=soft_model())
    assert np.sum(result * detail) > 0.88 * np.sum(image * detail)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("period", [2.3, 3.3, 5])
def test_fringes_in_one_corner_stay(method, period):
    photons, rng = soft_frame((200, 200))[0], np.random.default_rng(0)
    y, x = np.indices(photons.shape)
    waves = np.cos(2 * np.pi * (0.8 * x + 0.6 * y) / period) * (np.maximum(y, x) < 70)
    image = rng.poisson(photons * (1 + 0.7 * waves))
    result = denoise(image, method, noise=soft_model())
    assert np.sum(result * waves) > 0.9 * np.sum(image * waves)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("height", [100, 1000])
def test_a_bright_edge_does_not_ring(method, height):
    rng = np.random.default_rng(0)
    model = estimate_noise(rng.normal(0, 1, (400, 400)))
    truth = np.ones((200, 1)) * height * (np.arange(101) < 45)
    result = denoise(rng.normal(truth), method, noise=model)
    assert np.abs((result - truth).mean(axis=0)[48:72]).max() < 0.1


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((2, 5, 61, 71), {"axes": "TZYX", "along_time": True}),
        ((2, 5, 61, 71), {"axes": "QZYX"}),
        ((2, 101, 103), {"axes": "ZYX"}),
        ((20, 51, 49), {"axes": "QYX"}),
        ((301, 53), {}),
    ],
)
@pytest.mark.slow
def test_any_axes_and_odd_sizes(method, shape, options):
    photons = soft_frame(shape)[0]
    photons[..., 20:23, 5:45] += 60
    image = np.float32(np.random.default_rng(0).poisson(photons))
    image[..., 40, 40] = np.nan
    faded, full = (
        (denoise(image, method, noise=soft_model(), full_size=f, **options) - photons)[image >= 0]
        for f in (False, True)
    )
    assert 0 < abs(rms(faded) / rms(full) - 1) < 0.25


def with_sharp_places(shape):
    photons, rng = soft_frame(shape)[0], np.random.default_rng(2)
    return rng.poisson(photons + 150 * spots(shape, rng.uniform(0, shape, (25, 2))))


def test_threads_and_chunks_change_nothing_and_previews_and_blocks_next_to_nothing(shrink):
    image = with_sharp_places((420, 700))
    whole = denoise(image, noise=soft_model())
    np.testing.assert_array_equal(denoise(image, noise=soft_model(), threads=1), whole)
    np.testing.assert_array_equal(denoise(da.from_array(image, 77), noise=soft_model()), whole)
    plan, region = validate(image, Request(noise=soft_model()))[1], np.s_[203:330, 171:400]
    with Runner(1) as runner:
        (preview,) = Executor(plan, image).run(runner, region)
    assert np.abs(preview - whole[region]).max() < 0.1 * soft_model().sigma
    shrink("blocks")
    assert np.abs(denoise(image, noise=soft_model()) - whole).max() < 0.1 * soft_model().sigma


@pytest.mark.parametrize("version", [1, 2, 3])
def test_an_early_recipe_without_a_model_means_full_size(version, tmp_path):
    save_recipe(path := tmp_path / "recipe.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | {"version": version}))
    assert load_recipe(path).get("full_size", False) == (version < 3)
