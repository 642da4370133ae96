"""Every setting changes the result, and in the way that its tooltip says."""

import numpy as np
import pytest
from scenes import gaussian, noisy, rms, scene, smeared

from napari_nlmsb import NoiseModel, denoise, psnr
from napari_nlmsb.filters._resolve import setting_names
from napari_nlmsb.filters._settings import SETTINGS
from napari_nlmsb.filters._table import METHODS

SMALL = (32, 32)

#: A method, and two values of which the second must take more noise from a flat image.
SMOOTHER = {
    "kernel_width": ("nlm-sb", 0.5, 2),
    "search_radius": ("nlm", 1, 5),
    "cutoff": ("nlm-sb", 0.1, 0.8),
    "rank": ("nlm-eig", 100, 4),
    "neighbours": ("sb-meyer", 4, 60),
    "mix": ("nlm-sb2", 0.8, 0.1),
    "scales": ("nlm", 1, 3),
    "kernel_width2": ("nlm-sb2", 0.02, 1),
    "search_radius2": ("nlm-sb2", 1, 6),
    "cutoff2": ("nlm-sb2", 0.05, 0.9),
    "rank2": ("meyer", 100, 3),
    "neighbours2": ("sb-wiener", 4, 64),
}
#: A method, and two values that must differ.
OTHER = {
    "operator": ("nlm", "windowed", "global"),
    "patch_size": ("nlm-sb", 3, 7),
    "response": ("nlm-sb", "slanted-butterworth", "butterworth"),
    "order": ("nlm-sb", 1, 20),
    "position_weight": ("meyer", 0, 3),
    "patch_size2": ("sb-wiener", 4, 8),
    "order2": ("nlm-sb2", 1, 20),
    "position_weight2": ("meyer", 0, 3),
}
#: These need an image of their own kind, and are tested with it.
ELSEWHERE = {"keep_flux", "along_time", "remove_hot_pixels", "keep_stripes", "full_size"}
TESTED_SINGLY = {"terms", "terms2", "passes", "voxel_size"}


def test_no_setting_is_left_out():
    assert {*SMOOTHER, *OTHER, *ELSEWHERE, *TESTED_SINGLY} == set(SETTINGS)
    assert all(name in setting_names(METHODS[row[0]]) for name, row in (SMOOTHER | OTHER).items())


def test_help_lists_every_setting():
    assert all(f"{name} " in denoise.__doc__ for name in SETTINGS if not SETTINGS[name].first)


@pytest.mark.parametrize("name", SMOOTHER)
@pytest.mark.slow
def test_more_smoothing(name):
    method, *values = SMOOTHER[name]
    flat = gaussian(SMALL, 10)
    less, more = (denoise(flat, method, noise=10, **{name: value}).std() for value in values)
    assert more < 0.97 * less


@pytest.mark.parametrize("name", OTHER)
@pytest.mark.slow
def test_another_result(name):
    method, *values = OTHER[name]
    assert rms(*(denoise(noisy(SMALL), method, noise=10, **{name: x}) for x in values)) > 0.1


@pytest.mark.parametrize(("method", "name"), [("nlm-sb", "terms"), ("nlm-sb2", "terms2")])
def test_more_terms_come_closer_to_the_response(method, name):
    *results, exact = (denoise(noisy(SMALL), method, noise=10, **{name: n}) for n in (3, 8, 20, 80))
    errors = [rms(result, exact) for result in results]
    assert errors[0] > 2 * errors[1] > 4 * errors[2]


def test_each_pass_is_cleaner():
    errors = [
        rms(denoise(noisy(sigma=25), "sb-wiener", noise=25, passes=n), scene()) for n in (1, 2, 3)
    ]
    assert errors[0] > 1.01 * errors[1]
    assert errors[1] != errors[2] < errors[0]


def test_planes_that_are_far_apart_count_less():
    flat = gaussian((8, 32, 32), 10)
    near, far = (denoise(flat, "nlm", axes="ZYX", noise=10, voxel_size=(z, 1, 1)) for z in (1, 9))
    assert near.std() < 0.97 * far.std()


@pytest.mark.parametrize("method", ["nlm-sb", "sb-wiener"])
def test_correlated_noise_is_left_to_the_coarse_levels(method):
    """A fine level takes such noise for detail, so blotches would stay."""
    noise = smeared((192, 192), 1.2)
    lags = tuple(float(np.exp(-(k**2) / (4 * 1.2**2))) for k in (1, 2, 3, 4))
    result = denoise(noise, method, noise=NoiseModel(base=100, correlation=(lags, lags)))
    assert result.std() < 0.15 * noise.std()


@pytest.mark.parametrize("method", ["nlm-sb", "sb-wiener"])
def test_strength_multiplies_the_noise_level(method):
    stronger = denoise(noisy(), method, noise=10, strength=2)
    assert rms(stronger, denoise(noisy(), method, noise=20)) < 0.4


def test_the_wiener_stage_knows_the_correlation():
    lags = tuple(float(np.exp(-(k**2) / (4 * 0.8**2))) for k in (1, 2, 3))
    model, image = NoiseModel(base=100, correlation=(lags, lags)), scene() + smeared((96, 96), 0.8)
    assert rms(denoise(image, "sb-wiener", noise=model, scales=1), scene()) < 6  # 6.8 without it.


def test_groups_are_not_matched_on_the_noise():
    clean = scene((128, 128))
    assert psnr(clean, denoise(clean + gaussian(clean.shape, 40), "sb-wiener", noise=40)) > 24.7
