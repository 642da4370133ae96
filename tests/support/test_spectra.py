import itertools

import numpy as np
import pytest
from scenes import gaussian
from scipy import ndimage

from napari_nlmsb.support import _short_time_fourier as stft
from napari_nlmsb.support._smoothing import border_factors, frequency_response, smooth


@pytest.mark.parametrize("shape", [(1, 1), (5, 70), (32, 32), (2, 47, 81)])
def test_the_short_time_transform_is_inverted(shape):
    planes = np.float32(gaussian(shape))
    np.testing.assert_allclose(stft.synthesise(stft.analyse(planes), shape[-2:]), planes, atol=1e-5)


def test_white_noise_has_the_expected_power_in_every_window():
    power = stft.power_of(stft.analyse(np.float32(gaussian((200, 64, 80), 3)))).mean(axis=(0, 3, 4))
    np.testing.assert_allclose(power, stft.expected_power(np.full((64, 80), 9.0)), rtol=0.05)


def test_neighbouring_frequencies_are_those_of_the_full_spectrum():
    full = np.abs(np.fft.fft2(gaussian((32, 32)))) ** 2
    expected = sum(np.roll(full, (i - 1, j - 1), (0, 1)) for i, j in np.ndindex(3, 3))
    np.testing.assert_allclose(stft.over_frequencies(np.add, full[:, :17]), expected[:, :17])


@pytest.mark.parametrize("places", [(2, 2), (5, 9)])
def test_the_mean_over_places_is_scipys(places):
    values = np.float32(gaussian((32, 17, *places)))
    expected = ndimage.uniform_filter(values, (1, 1, 3, 3), mode="mirror")
    np.testing.assert_allclose(stft.mean_over_places(values), expected, atol=1e-6)


@pytest.mark.parametrize("width", [1, 2, 7, 8, 16, 17, 33, 100])
@pytest.mark.parametrize("steps", [(1,), (2, 24), (1, 1, 3)])
def test_smoothing_is_scipys_at_any_width(width, steps):
    image = expected = np.random.default_rng(0).normal(size=(2, 19, width))
    for step, axis in itertools.product(steps, (1, 2)):
        padded = np.pad(expected, [(step * (k == axis),) * 2 for k in range(3)], "symmetric")
        taps = np.bincount([0, step, step, 2 * step]) / 4
        expected = ndimage.correlate1d(padded, taps, axis).take(
            step + np.arange(image.shape[axis]), axis
        )
    np.testing.assert_allclose(smooth(image, steps), expected, atol=1e-6)


def test_the_frequency_response_is_that_of_smoothing():
    impulse = np.pad(np.ones((1, 1), np.float32), 16)
    expected = np.abs(np.fft.fft2(smooth(impulse, (1, 2, 4))))
    frequencies = np.fft.fftfreq(33)
    response = frequency_response((1, 2, 4), frequencies, frequencies)
    np.testing.assert_allclose(response, expected, atol=1e-6)


@pytest.mark.parametrize(("steps", "wider"), [((), (1,)), ((1, 2), (4,)), ((1, 2), ())])
def test_border_factors_match_the_dense_filter(steps, wider):
    shape = (34, 40)
    responses = smooth(np.eye(34 * 40, dtype=np.float32).reshape(-1, *shape), steps)
    if wider:
        responses = responses - smooth(responses, wider)
    variance = np.square(responses).sum(axis=0)
    expected, factors = variance / variance[17, 20], border_factors(shape, steps, wider, 1)
    np.testing.assert_allclose(factors[17], expected[17], rtol=1e-3)
    np.testing.assert_allclose(factors[:, 20], expected[:, 20], rtol=1e-3)
    np.testing.assert_allclose(factors, expected, atol=0.2)  # A band is not quite separable.
