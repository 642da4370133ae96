"""Regular patterns are kept, and are not taken for noise."""

import numpy as np
import pytest
from scenes import gaussian, rms, scene
from scipy import ndimage

from napari_nlmsb import NoiseWarning, denoise, estimate_noise

METHODS = ["nlm-sb", "sb-wiener"]


def wave(shape, period, angle=0.6, phase=0.0):
    y, x = np.indices(shape)
    return np.cos(2 * np.pi * (x * np.cos(angle) + y * np.sin(angle)) / period + phase)


def kept(result, ground, pattern):
    return np.vdot(result - ground, pattern) / np.vdot(pattern, pattern)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("period", "angle"), [(2.5, 0.6), (3.3, 0), (5, np.pi / 2), (8, 2.1)])
def test_fringes_are_kept_and_not_measured_as_noise(method, period, angle):
    ground, fringes = scene((160, 160)), 15 * wave((160, 160), period, angle)
    image = ground + fringes + gaussian(ground.shape, 10)
    result = denoise(image, method)
    assert 0.9 < kept(result, ground, fringes) < 1.1
    assert rms(result, ground + fringes) < 6
    assert estimate_noise(image).sigma == pytest.approx(10, rel=0.15)


@pytest.mark.parametrize("options", [{"axes": "ZYX"}, {"axes": "TYX", "along_time": True}])
def test_fringes_whose_phase_steps_are_kept_in_stacks(options):
    ground = scene((96, 96))
    fringes = np.array([20 * wave(ground.shape, 3.3, phase=2.1 * k) for k in range(9)])
    result = denoise(ground + fringes + gaussian(fringes.shape, 10), **options)
    assert 0.9 < kept(result, ground, fringes) < 1.1


def textured(light, shift):
    texture = ndimage.gaussian_filter(gaussian((192, 192), seed=3), 1.3)
    photons = light * scene((192, 192)) * np.exp(0.3 * texture / texture.std())
    photons[1::2] = np.roll(photons[1::2], shift, axis=1)
    return photons, np.random.default_rng(0).poisson(photons)


@pytest.mark.filterwarnings("ignore", category=NoiseWarning)
@pytest.mark.parametrize("shift", [0, 1, 4])
@pytest.mark.parametrize("light", [3, 30])
def test_bright_texture_and_displaced_lines_are_not_harmed(light, shift):
    truth, image = textured(light, shift)
    assert rms(denoise(image), truth) < 1.05 * rms(image, truth)


@pytest.mark.filterwarnings("ignore", category=NoiseWarning)
@pytest.mark.parametrize("shape", [(1, 300), (300, 1), (7, 90), (31, 33), (33, 200)])
def test_a_pattern_suits_any_shape(shape):
    whole = scene((300, 300)) + 15 * wave((300, 300), 3.3) + gaussian((300, 300), 10)
    image = whole[: shape[0], : shape[1]].copy()
    image.flat[5] = np.nan
    result = denoise(image, noise=estimate_noise(whole[:128, :128]))
    np.testing.assert_array_equal(np.isnan(result), np.isnan(image))
    assert np.nanstd(result - image) < 20
