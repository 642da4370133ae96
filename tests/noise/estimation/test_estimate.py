import io
import json
from dataclasses import asdict

import numpy as np
import pytest
from PIL import Image
from scenes import gaussian, noisy, rms, scene, smeared
from skimage import data

from napari_nlmsb import NoiseModel, add_noise, denoise, estimate_noise, psnr

SHAPE = (256, 256)


@pytest.mark.parametrize(
    "shape", [SHAPE, (64, 64), (3000, 2000), (40, 32, 32), (20000,), (2, 5000)]
)
def test_pure_noise(shape):
    model = estimate_noise(gaussian(shape, 0.1))
    assert model.sigma == pytest.approx(0.1, rel=0.05)
    assert (model.gain, model.correlation) == (0, ((), ()))


@pytest.mark.parametrize("gain", [0.5, 8])
def test_a_camera(gain):
    clean = (scene(SHAPE) - 50).clip(0) * 3
    model = estimate_noise(add_noise(clean, gain=gain, sigma=3, seed=0) + 1000)
    levels = np.array([100, 400])
    np.testing.assert_allclose(model.variance(levels + 1000), gain * levels + 9, rtol=0.12)
    assert model.notes == ()


def test_sparse_photons():
    clean = (scene(SHAPE) - 60).clip(2) / 100
    assert estimate_noise(add_noise(clean, gain=1, seed=0) * 20).gain == pytest.approx(20, rel=0.2)


def test_correlation_along_one_axis():
    noise = smeared(SHAPE, (0, 0.7))
    model = estimate_noise(scene(SHAPE) + noise)
    assert model.correlation[0] == ()
    assert model.correlation[1][0] == pytest.approx(
        np.mean(noise[:, 1:] * noise[:, :-1]) / 100, abs=0.06
    )
    assert model.sigma == pytest.approx(10, rel=0.1)


@pytest.mark.parametrize("name", ["camera", "coins", "moon", "brick"])
@pytest.mark.filterwarnings("ignore:Little plain noise", "ignore:There is next to no noise")
def test_texture_is_not_taken_for_noise(name):
    clean = getattr(data, name)()
    assert psnr(clean, denoise(clean)) > 38
    assert estimate_noise(add_noise(clean, sigma=10, seed=0)).sigma == pytest.approx(10, rel=0.1)


@pytest.mark.parametrize("apart", [12, 16, 20])
@pytest.mark.parametrize(
    ("peak", "background", "size"), [(30, 20, 1), (300, 100, 1.5), (100, 50, 2.5)]
)
def test_crowded_spots_are_not_taken_for_noise(peak, background, size, apart):
    squares = ((np.indices(SHAPE) % apart - apart / 2) ** 2).sum(axis=0)
    counts = np.random.default_rng(0).poisson(background + peak * np.exp(-squares / (2 * size**2)))
    model = estimate_noise(counts)
    assert all(abs(lag) < 0.15 for lags in model.correlation for lag in lags)
    assert model.variance(background) < 1.35 * background


def test_a_long_tail_of_correlation_is_followed():
    noise = smeared(SHAPE, (0, 0.6)) + smeared(SHAPE, (0, 2.5), sigma=6, seed=2)
    lags = estimate_noise(noise).correlation[1]
    true = [np.mean(noise[:, k:] * noise[:, :-k]) / noise.var() for k in range(1, 11)]
    assert sum(lags) == pytest.approx(sum(true), rel=0.3)
    assert lags[5] > 0


@pytest.mark.parametrize(("blur", "least"), [(0.5, 0.9), (0.7, 0.5)])
def test_correlated_noise_over_a_white_floor(blur, least):
    """The smoother it is, the more it looks like texture under white noise, and the less counts."""
    model = estimate_noise(scene(SHAPE) + smeared(SHAPE, blur) + gaussian(SHAPE, 2, seed=2))
    assert least < model.sigma / 10.2 < 1.1


def jpeg(image):
    buffer = io.BytesIO()
    Image.fromarray(image.clip(0, 255).astype("u1")).save(buffer, "JPEG", quality=40)
    return np.asarray(Image.open(buffer))


@pytest.mark.parametrize("sigma", [0.5, 3, 10])
@pytest.mark.filterwarnings("ignore::napari_nlmsb.NoiseWarning")
def test_a_jpeg_comes_out_no_worse(sigma):
    image = jpeg(noisy(SHAPE, sigma))
    assert rms(denoise(image), scene(SHAPE)) < 1.02 * rms(image, scene(SHAPE))


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda x: x.clip(None, 150), "brightest pixels are clipped"),
        (lambda x: (x - 95).clip(0), "darkest pixels are clipped"),
        (denoise, "already denoised"),
        (lambda x: x[:20, :20], "too small"),
    ],
)
def test_doubts_are_put_into_words(spoil, words):
    assert estimate_noise(noisy(SHAPE)).notes == ()
    model = estimate_noise(spoil(noisy(SHAPE)))
    assert words in " ".join(model.notes)
    assert NoiseModel(**json.loads(json.dumps(asdict(model)))) == model


@pytest.mark.parametrize("side", [96, 128, 160])
@pytest.mark.slow
def test_sparse_counts_are_not_called_compressed(side):
    rng, cells = np.random.default_rng(0), scene((side, side)) > 130
    for photons in np.geomspace(0.1, 3, 30):
        notes = estimate_noise(rng.poisson(photons * cells + 0.01)).notes
        assert "JPEG" not in " ".join(notes)


@pytest.mark.filterwarnings("ignore:The last axis has 3")
def test_tiny_planes_are_left_unchanged():
    icon = np.random.default_rng(0).integers(0, 255, (10, 10, 3))
    with pytest.warns(UserWarning, match="too small"):
        np.testing.assert_array_equal(denoise(icon), icon)


def test_a_small_island_in_a_large_blank_mosaic():
    mosaic = np.zeros((4000, 4000), np.float32)
    mosaic[700:1300, 700:1300] = 100 + gaussian((600, 600), 5)
    assert estimate_noise(mosaic).sigma == pytest.approx(5, rel=0.05)


def test_it_takes_one_channel():
    with pytest.raises(ValueError, match="one channel"):
        estimate_noise(np.zeros((2, 9, 9)), axes="CYX")


@pytest.mark.parametrize(
    "arguments", [{"gain": -1}, {"base": -1}, {"base": np.nan}, {"correlation": (0.5, 0.5)}]
)
def test_impossible_models(arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        NoiseModel(**arguments)
