import numpy as np
import plain
import pytest
from scenes import gaussian, rms, scene
from scipy import ndimage
from skimage import data

from napari_nlmsb import denoise
from napari_nlmsb.corrections._bands import reweight_bands
from napari_nlmsb.filters._level import ColourNoise, Geometry, Level
from napari_nlmsb.noise._autocorrelation import WHITE
from napari_nlmsb.noise._stabilisation import StabilisingTransform
from napari_nlmsb.support._smoothing import border_factors

WEIGHTS = (0.5, 0.2, 0.1, 0.8), (1.5, 0.1, 0.3, -0.5), (0.9, 0.3, 0.05, 0.2)
STEPS = ((), (1,)), ((1,), (2,)), ((1, 2), (4, 8))


def smoothed(image, *steps):
    for step in steps:
        taps = np.zeros(2 * step + 1)
        taps[[0, step, -1]] = 0.25, 0.5, 0.25
        image = ndimage.correlate1d(ndimage.correlate1d(image, taps, -1), taps, -2)
    return image


def bands(image):
    return -np.diff([smoothed(image, *(1, 2, 4, 8)[:k]) for k in (0, 1, 2, 4)], axis=0)


@pytest.mark.parametrize(
    ("shape", "strength"), [((40, 51), 1), ((200, 400), 0.7), ((3, 100, 90), 1.5)]
)
def test_the_bands_are_reweighted_by_their_formula(shape, strength):
    result = np.float32(scene(shape) - 100 + gaussian(shape, 2))
    image, variance_map = np.float32([result + gaussian(shape, 8, 2), scene(shape, 3) / 100])
    impulse, cells = np.pad([[1.0]], 32), [-(-n // 4) for n in shape[-2:]]
    expected = result.astype(float)
    for (lift, damping, giving, clearing), steps, detail, residual, response in zip(
        WEIGHTS, STEPS, bands(expected), bands(image - expected), bands(impulse), strict=True
    ):
        noise = (8 * max(1, strength)) ** 2 * variance_map * np.sum(response**2)
        borders = border_factors(shape, *steps, 4)
        power = smoothed(plain.resized(detail**2 / noise, cells, True) / borders, 1, 1)
        repeat = smoothed(plain.resized(detail * residual / noise, cells, True) / borders, 1, 2, 4)
        on_detail = (lift * repeat - damping) / (power + 0.15) - clearing * power / (power + 1) ** 2
        gains = np.clip([on_detail, giving * power / (power + 0.15)], -1, 1) * min(1, strength) ** 2
        gains = plain.resized(gains, (shape[-2] // 2, shape[-1]), True).repeat(2, axis=-2)
        expected += gains[0] * detail + gains[1] * residual

    noise = ColourNoise(StabilisingTransform.for_constant_noise(8), WHITE)
    level = Level(Geometry("QYX"[-len(shape) :], shape), (noise,), strength)
    reweight_bands(result[None], level.stabilise(image[None], variance_map[None]), WEIGHTS)
    np.testing.assert_allclose(result, expected, atol=2e-3)


def test_tiles_leave_no_seam(monkeypatch):
    image = scene((300, 600)) + gaussian((300, 600), 10)
    tiled = denoise(image)
    monkeypatch.setattr("napari_nlmsb.corrections._bands._REACH", 100)
    assert 0 < np.abs(denoise(image) - tiled).max() < 0.5


def test_reweighting_lowers_the_error(monkeypatch):
    clean = data.camera()[60:252, 150:342]
    image = clean + gaussian(clean.shape, 10)
    error = rms(denoise(image), clean)
    monkeypatch.setattr("napari_nlmsb.block._denoise.reweight_bands", lambda *_, **__: None)
    assert error < rms(denoise(image), clean)
