from dataclasses import replace

import numpy as np
import pytest
from scenes import gaussian, rms, scene
from scipy import ndimage, optimize

from napari_nlmsb import denoise, estimate_noise
from napari_nlmsb.block import _sure
from napari_nlmsb.block._sure import _BOUNDS, _minimise, unit_probes
from napari_nlmsb.corrections._bands import correct_bands
from napari_nlmsb.filters._level import ColourNoise
from napari_nlmsb.noise._autocorrelation import Autocorrelation
from napari_nlmsb.noise._stabilisation import StabilisingTransform
from napari_nlmsb.support._parallel import serial_map
from napari_nlmsb.support._smoothing import border_factors

WEIGHTS = ((-1, 0.1, 0.64), (0.5, 0.2, 0.075), (-0.7, 0.6, 0.014), (0.3, 1, 0.0034))


def white(sigma, lags=((), ())):
    return ColourNoise(
        StabilisingTransform.for_constant_noise(sigma), Autocorrelation.separable(*lags)
    )


def smoothed(image, *steps):
    for step in steps:
        taps = np.zeros(2 * step + 1)
        taps[[0, step, -1]] = 0.25, 0.5, 0.25
        image = ndimage.correlate1d(ndimage.correlate1d(image, taps, -1), taps, -2)
    return image


def band(image, k):
    steps = (1, 2, 4, 8)
    return smoothed(image, *steps[:k]) - smoothed(image, *steps[: k + 1])


@pytest.mark.parametrize("shape", [(40, 50), (700, 400), (3, 300, 200)])
def test_the_band_correction_matches_its_formula(shape):
    result = (scene(shape) - 100 + gaussian(shape, 2)).astype("f4")
    image, variance_map = (
        (result + gaussian(shape, 8, 2)).astype("f4"),
        (scene(shape, 3) / 100).astype("f4"),
    )
    expected = result.astype(float)
    for k, (detail_weight, residual_weight, _) in enumerate(WEIGHTS):
        source, threshold = (3, 0.3) if k else (0, 0.8)
        power = band(result, source) ** 2 / (64 * variance_map * WEIGHTS[source][2])
        cells = sum(power[..., y::2, x::2] for y in (0, 1) for x in (0, 1)) / 4
        borders = border_factors(shape, (1, 2, 4)[:source], [2**source], 2)  # Has its own test.
        power = smoothed(cells / borders, 1, 2).repeat(2, axis=-1).repeat(2, axis=-2)
        expected += detail_weight * band(result, k) / (
            1 + (power / threshold) ** 4
        ) + residual_weight * band(image - result, k)
    corrected = np.empty_like(result)
    correct_bands(result, image, white(8), variance_map, WEIGHTS, corrected, serial_map)
    np.testing.assert_allclose(corrected, expected, atol=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_the_weights_are_the_bounded_least_squares(seed):
    rng = np.random.default_rng(seed)
    terms, target = rng.normal(size=(30, 8)), rng.normal(0, 4, 30)
    expected = optimize.lsq_linear(terms, target, np.transpose(_BOUNDS)).x
    gram, gain = terms.T @ terms, terms.T @ target
    np.testing.assert_allclose(_minimise(gram, gain, np.zeros(8)), expected, atol=2e-3)
    assert not _minimise(gram, gain, np.abs(gain)).any()


def test_a_probe_has_the_noises_correlation():
    (probe,) = unit_probes((300, 400), [white(1, ((), (0.6, 0.36, 0.2, 0.1)))])
    measured = [np.mean(probe[:, k:] * probe[:, : 400 - k]) for k in range(4)]
    assert measured == pytest.approx([1, 0.6, 0.36, 0.2], abs=0.03)
    assert abs(np.mean(probe[1:] * probe[:-1])) < 0.02


def test_the_calibration_lowers_the_error():
    clean = scene((192, 192))
    image = clean + gaussian(clean.shape, 10)
    uncalibrated = denoise(image, noise=replace(estimate_noise(image), measured=None))
    assert rms(denoise(image), clean) < 0.95 * rms(uncalibrated, clean)


@pytest.mark.parametrize("seed", range(3))
def test_the_margin_keeps_out_noise_that_the_model_missed(seed, monkeypatch):
    noise = gaussian((192, 192), 10, seed)
    uncalibrated = estimate_noise(noise)
    noise *= 1.02 * uncalibrated.sigma / noise.std()
    with_margin = denoise(noise, noise=uncalibrated).std()
    monkeypatch.setattr(_sure, "_model_error", lambda *_: 0)
    assert with_margin < 0.9 * denoise(noise, noise=uncalibrated).std()
