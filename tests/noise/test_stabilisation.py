import numpy as np
import pytest
from scipy import ndimage

from napari_nlmsb.noise._stabilisation import OUTLIER_THRESHOLD, PILOT_STEPS, StabilisingTransform
from napari_nlmsb.support._smoothing import smooth

CURVES = {
    "camera": lambda x: 2 * np.maximum(x, 0) + 9,
    "speckle": lambda x: (0.1 * np.maximum(x, 1)) ** 2,
    "inverted": lambda x: np.maximum(400 - np.maximum(x, 0), 4),
}


@pytest.mark.parametrize("seed", range(8))
def test_smoothing_matches_scipy(seed):
    rng = np.random.default_rng(seed)
    image = rng.normal(size=(2, *rng.integers(1, 40, 2))).astype("f4")
    steps, expected = rng.integers(1, 12, 3).tolist(), image
    for step in steps:
        taps = np.zeros(2 * step + 1)
        taps[[0, step, -1]] = 0.25, 0.5, 0.25
        for axis in (1, 2):
            expected = ndimage.correlate1d(expected, taps, axis, mode="reflect")
    np.testing.assert_allclose(smooth(image, steps), expected, atol=1e-6)


def test_the_table_is_the_antiderivative():
    x = np.geomspace(0.01, 1e6, 500).astype("f4")
    slope, offset = StabilisingTransform.from_variance(CURVES["camera"], 0).tangents(x)
    np.testing.assert_allclose(slope, (2 * x + 9) ** -0.5, rtol=0.02)
    np.testing.assert_allclose(slope * x + offset, np.sqrt(2 * x + 9) - 3, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("with_map", [False, True])
@pytest.mark.parametrize("fraction", [1, 0.1])
@pytest.mark.parametrize("name", CURVES)
def test_noise_becomes_uniform_and_the_inverse_is_exact(name, fraction, with_map):
    clean = np.linspace(20, 350, 400) * np.ones((300, 1))
    variance_map = (
        np.geomspace(0.5, 2, 300, dtype="f4")[:, None] * np.ones(400, "f4") if with_map else None
    )
    variance = CURVES[name](clean) * fraction * (1 if variance_map is None else variance_map)
    image = np.random.default_rng(0).normal(clean, variance**0.5).astype("f4")
    z, slope, offset = StabilisingTransform.from_variance(CURVES[name], 0).linearise(
        image, fraction, variance_map, None
    )
    steps = np.diff(z, axis=0, prepend=z[1:2]).reshape(3, 100, 4, 100)
    np.testing.assert_allclose(steps.std(axis=(1, 3)), 2**0.5, rtol=0.04)
    np.testing.assert_allclose((z - offset) / slope, image, atol=1e-3)


def test_outliers_are_limited_as_the_plain_version_does():
    image = np.random.default_rng(0).standard_t(2, (50, 61)).astype("f4")
    residual = image - smooth(image, PILOT_STEPS)
    p = np.pad(residual, 1, "reflect")
    least, low, high, most = np.sort([p[:-2, 1:-1], p[2:, 1:-1], p[1:-1, :-2], p[1:-1, 2:]], axis=0)
    gap, rise = residual - (low + high) / 2, np.maximum(np.abs(low + high), high - low) / 2
    beyond = np.abs(gap) - OUTLIER_THRESHOLD - 3 * np.maximum(rise - 1, 0)
    cut = np.sign(gap) * np.interp(beyond, [0, 8, 16], [0, 8, 0])
    cut *= np.interp(np.maximum(-least, most), [6, 12], [1, 0])  # Not beside an object.
    vst = StabilisingTransform.for_constant_noise(1)
    z, _, _ = vst.linearise(image, 1, None, (OUTLIER_THRESHOLD, 8.0))
    assert np.count_nonzero(cut) > 100
    np.testing.assert_allclose(z, image - cut + smooth(cut, PILOT_STEPS), atol=1e-4)
    assert z.sum() == pytest.approx(image.sum(), abs=0.01)


@pytest.mark.parametrize("width", [0.7, 1, 2])
@pytest.mark.parametrize("peak", [5, 50, 5000])
def test_a_spot_is_no_outlier(width, peak):
    spot = peak * np.exp(-((np.indices((31, 31)) - 15) ** 2).sum(axis=0) / (2 * width**2))
    vst = StabilisingTransform.for_constant_noise(1)
    z, _, _ = vst.linearise(spot.astype("f4"), 1, None, (OUTLIER_THRESHOLD, 8.0))
    assert z.max() > 0.85 * peak
