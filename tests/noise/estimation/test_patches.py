"""The patches' periodograms and neighbours, against plain versions."""

import numpy as np
import pytest
from scenes import gaussian, smeared

from napari_nlmsb.noise._autocorrelation import Autocorrelation
from napari_nlmsb.noise.estimation._patches import RADIUS, take_patches
from napari_nlmsb.support._parallel import serial_map


def patches_of(crops):
    crops = np.float32(crops)
    return take_patches(crops, crops, serial_map)


def test_a_periodogram_is_that_of_a_dense_transform():
    crop, steps = 5 + gaussian((16, 16)), np.arange(16)
    window = np.outer(*[np.sin(np.pi * (steps + 0.5) / 16) ** 2] * 2)
    waves = np.exp(-2j * np.pi * np.outer(np.arange(9), steps) / 16)
    tapered = window * crop
    both = [np.abs(along_y @ tapered @ waves.T) ** 2 for along_y in (waves, waves.conj())]
    expected = np.mean(both, axis=0) / np.sum(window**2)
    patches, is_read = patches_of([crop]), RADIUS > 0.1  # Nearer to 0, the mean is taken out.
    np.testing.assert_allclose(patches.power.reshape(9, 9)[is_read], expected[is_read], atol=1e-4)
    assert patches.mean[0] == pytest.approx(np.average(crop, weights=window**2))


@pytest.mark.parametrize("missing", [0, 0.02])
def test_white_noise_has_its_variance_at_every_frequency(missing):
    crops = 7 + gaussian((20, 96, 96), 3)
    crops[np.random.default_rng(0).random(crops.shape) < missing] = np.nan
    np.testing.assert_allclose(patches_of(crops).power.mean(axis=0)[1:], 9, rtol=0.15)


def test_a_stored_spectrum_gives_back_the_noises_lags():
    noise = smeared((1, 400, 400), (0, 0.5, 0.9), sigma=1)
    power = patches_of(noise).power.mean(axis=0)
    power[0] = power[9]
    correlation = Autocorrelation.of_patch_powers(tuple(power.tolist()))
    for axis, lines in (("X", noise[0]), ("Y", noise[0].T)):
        lags = [np.mean(lines[:, k:] * lines[:, :-k]) for k in (1, 2, 3)]
        np.testing.assert_allclose(correlation.lags(axis)[:3], lags, atol=0.04)


def test_neighbours_are_the_usable_patches_around_in_the_same_crop():
    crops = gaussian((2, 48, 56))
    crops[0, 10:30, 20:44] = np.nan
    patches = patches_of(crops)
    places = np.argwhere(patches.is_usable)
    distances = np.abs(places[:, None] - places)
    is_near = (distances[..., 0] == 0) & (distances.max(axis=2) == 1)
    weights, values = np.random.default_rng(0).uniform(0.5, 1, (2, len(places)))
    assert not patches.is_usable.all()
    np.testing.assert_allclose(
        patches.around(weights, values)[0], is_near @ (weights * values) / (is_near @ weights), 1e-5
    )
