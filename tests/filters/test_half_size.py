"""Soft images are filtered from half size down, and keep what is sharp wherever it lies."""

import json
from functools import cache

import dask.array as da
import numpy as np
import pytest
import tifffile
from scenes import rms, soft_frame
from scipy import ndimage

from benchmarks.sharp import surveyed
from napari_nlmsb import denoise, load_recipe, save_recipe
from napari_nlmsb.block._specimen import with_specimen
from napari_nlmsb.cli import main
from napari_nlmsb.filters._pyramid import Pyramid
from napari_nlmsb.run._executor import Executor
from napari_nlmsb.run._denoise import validate
from napari_nlmsb.run._request import Request
from napari_nlmsb.support._parallel import Runner

METHODS = ("nlm-sb", "sb-wiener")


@cache
def soft_model():
    return surveyed(soft_frame((400, 400))[1])


@pytest.fixture
def widths(monkeypatch):
    """List the width of each image that a pyramid runs on. The last is not a calibration's."""
    seen, run = [], Pyramid.run

    def recorded(self, block, *arguments):
        seen.append(block.shape[-1])
        return run(self, block, *arguments)

    monkeypatch.setattr(Pyramid, "run", recorded)
    return seen


def spots(shape, centres, sigma=0.7):
    places = np.indices(shape).T
    return sum(np.exp(-np.square(places - c).sum(axis=-1) / (2 * sigma**2)) for c in centres).T


@pytest.mark.parametrize(("blur", "is_soft"), [(0.8, False), (1.3, False), (4.5, True), (6, True)])
@pytest.mark.parametrize("seed", range(2))
def test_the_spectrum_decides(blur, is_soft, seed):
    rng = np.random.default_rng(seed)
    field = ndimage.gaussian_filter(rng.normal(size=(400, 400)), blur)
    image = rng.poisson(40 * np.exp(0.25 * field / field.std()))
    assert surveyed(image).specimen.is_soft == is_soft


@pytest.mark.parametrize("fields", [2, 4, 8, 16])
def test_a_mosaic_of_like_fields_is_sampled_at_many_places_of_them(fields):
    model = surveyed(np.tile(soft_frame((512, 512))[1].astype("u1"), (fields, fields)))
    assert not model.specimen.has_patterns  # The noise of one place, seen 16 times, has peaks.
    assert model.gain == pytest.approx(1, rel=0.1)


@pytest.mark.parametrize(
    ("arguments", "width"),
    [
        ({}, 192),
        ({"keep_stripes": True, "strength": 1.5, "cutoff": 0.45}, 192),
        ({"search_radius": 3, "full_size": False}, 192),
        ({"full_size": True}, 384),
        ({"search_radius": 3}, 384),
        ({"keep_flux": True}, 384),
        ({"strength": 0.5}, 384),
        ({"noise": 4.5}, 384),
        ({"method": "nlm"}, 384),
        ({"method": "nlm-sb2"}, 384),
    ],
)
def test_only_the_default_filter_runs_at_half_size(arguments, width, widths):
    denoise(soft_frame((384, 384))[1], **arguments)
    assert widths[-1] == width


def test_a_volume_whose_depth_would_be_halved_keeps_its_size(widths):
    for step, width in ((1, 25), (0.4, 50)):
        denoise(
            soft_frame((24, 50, 50))[1], axes="ZYX", noise=soft_model(), voxel_size=(step, 1, 1)
        )
        assert widths[-1] == width


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("shape", "axes"),
    [((371, 385), "YX"), ((14, 131, 150), "ZYX"), ((16, 150, 171), "TYX"), ((380, 370, 3), "YXS")],
)
@pytest.mark.slow
def test_half_size_is_as_clean(method, shape, axes, widths):
    photons, image = soft_frame(shape)
    half = denoise(image, method, axes=axes, along_time=axes == "TYX")
    assert widths[-1] == (shape[axes.index("X")] + 1) // 2
    full = denoise(image, method, axes=axes, along_time=axes == "TYX", full_size=True)
    assert rms(half, photons) < 1.04 * rms(full, photons)
    assert half.mean() == pytest.approx(image.mean(), rel=2e-3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_spots_where_the_sample_did_not_look_stay_sharp(method, widths):
    photons, rng = np.tile(soft_frame((250, 250))[0], (4, 5)), np.random.default_rng(1)
    centres = [(3.3, 9.1), (12.5, 31.5), (31, 13), (44.2, 46.9)]
    peaks = 80 * spots((56, 56), centres)
    photons[:56, :56] += peaks
    image = rng.poisson(photons)
    result = denoise(image, method)
    assert widths[-1] == 625
    detail = peaks - ndimage.gaussian_filter(peaks, 1)
    full = denoise(image[:200, :200], method, noise=surveyed(image), full_size=True)
    kept, at_full_size, raw = (np.sum(x[:56, :56] * detail) for x in (result, full, image))
    assert kept > max(0.85 * raw, 0.97 * at_full_size)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("axes", ["YX", "ZYX", "QYX"])
@pytest.mark.parametrize("angle", [0, 0.6])
def test_a_thin_line_keeps_its_peak(method, axes, angle):
    """No refit helps a line, so this needs the sharp places."""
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
    model = surveyed(rng.normal(0, 1, (400, 400)))
    truth = np.ones((200, 1)) * height * (np.arange(101) < 45)
    result = denoise(rng.normal(truth), method, noise=model)
    assert model.specimen.is_soft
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
    # The bar makes so small an image anything but soft, so no correction is fitted to it.
    keys = (f"{method} {axes}{size}" for axes in ("YX", "ZYX") for size in ("", " at half size"))
    model = with_specimen(soft_model(), band_weights=tuple((key, ()) for key in keys))
    half, full = (
        (denoise(image, method, noise=model, full_size=f, **options) - photons)[image >= 0]
        for f in (False, True)
    )
    assert 0 < abs(rms(half) / rms(full) - 1) < 0.25  # Best has one pass in sharp places.


def with_sharp_places(shape):
    photons, rng = soft_frame(shape)[0], np.random.default_rng(2)
    return rng.poisson(photons + 150 * spots(shape, rng.uniform(0, shape, (25, 2))))


def test_threads_and_chunks_change_nothing_and_blocks_leave_no_seam(shrink):
    image = with_sharp_places((420, 700))
    whole = denoise(image, noise=soft_model())
    np.testing.assert_array_equal(denoise(image, noise=soft_model(), threads=1), whole)
    np.testing.assert_array_equal(denoise(da.from_array(image, 77), noise=soft_model()), whole)
    shrink("blocks")
    assert np.abs(denoise(image, noise=soft_model()) - whole).max() < 0.1 * soft_model().sigma


def test_a_preview_shows_what_the_run_gives():
    image, region = with_sharp_places((420, 500)), np.s_[203:330, 171:400]
    with Runner(1) as runner:
        preview = Executor(validate(image, Request(noise=soft_model()))[1], image).region(
            region, runner
        )
    whole = denoise(image, noise=soft_model())
    assert np.abs(preview - whole[region]).max() < 0.1 * soft_model().sigma


def test_a_results_recipe_repeats_the_choice(tmp_path, widths):
    image = soft_frame((384, 384))[1].astype(np.uint16)
    tifffile.imwrite(tmp_path / "a.tif", image)
    assert main(["denoise", str(tmp_path / "a.tif"), "-o", str(tmp_path / "b.tif")]) == 0
    recipe = load_recipe(tmp_path / "b.tif")
    assert recipe["full_size"] is False
    np.testing.assert_array_equal(denoise(image, **recipe), tifffile.imread(tmp_path / "b.tif"))
    assert widths[-1] == 192


@pytest.mark.parametrize("version", [1, 2, 3])
@pytest.mark.parametrize("has_model", [False, True])
def test_a_recipe_of_a_release_means_full_size(version, has_model, tmp_path, widths):
    path = tmp_path / "recipe.json"
    save_recipe(path, noise=soft_model() if has_model else None)
    recipe = json.loads(path.read_text()) | {"version": version}
    if has_model:  # As those versions stored it.
        del recipe["noise"]["measured"]["confidence"]
        recipe["noise"]["measured"] |= {"is_soft": True} if version == 3 else {}
    path.write_text(json.dumps(recipe))
    denoise(soft_frame((384, 384))[1], **load_recipe(path))
    assert widths[-1] == (192 if version == 3 else 384)
