"""What follows from an autocorrelation, held against noise that was really filtered."""

import numpy as np
import pytest
from scenes import gaussian
from scipy import fft, ndimage

from napari_nlmsb.filters._level import ColourNoise
from napari_nlmsb.noise._autocorrelation import WHITE, Autocorrelation
from napari_nlmsb.noise._stabilisation import StabilisingTransform
from napari_nlmsb.support._resample import resize
from napari_nlmsb.support._smoothing import smooth

FILTERS = {
    "smooth": lambda x: ndimage.gaussian_filter(x, 0.7),
    "rows": lambda x: ndimage.gaussian_filter(x, (0, 0.9)),
    "sharpened": lambda x: 3 * x - 2 * ndimage.gaussian_filter(x, 1),
    "ring": lambda x: ndimage.gaussian_filter(x, 0.6) - 0.6 * ndimage.gaussian_filter(x, 1.3),
}


@pytest.fixture(params=FILTERS, scope="module")
def measured(request):
    """Give noise of variance 1, and the autocorrelation that its DCT powers imply."""
    noise = FILTERS[request.param](gaussian((768, 768)))
    noise = np.float32(noise / noise.std())
    powers = np.mean(fft.dctn(noise.reshape(96, 8, 96, 8), axes=(1, 3), norm="ortho") ** 2, (0, 2))
    return noise, Autocorrelation.of_patch_powers(tuple(powers.ravel().tolist()))


def test_a_patch_has_the_sample_covariance(measured):
    noise, correlation = measured
    patches = noise.reshape(256, 3, 192, 4).swapaxes(1, 2).reshape(-1, 12)
    np.testing.assert_allclose(correlation.covariance("YX", (3, 4)), np.cov(patches.T), atol=0.04)


def test_each_level_has_its_sigma(measured):
    noise, correlation = measured
    level = ColourNoise(StabilisingTransform.for_constant_noise(1), correlation)
    for side, tolerance in ((384, 0.05), (192, 0.15)):
        noise, level = resize(noise, (side, side)), level.halved("YX")
        assert level.variance_fraction**0.5 == pytest.approx(noise.std(), rel=tolerance)


def test_a_band_has_its_variance(measured):
    noise, correlation = measured
    band = smooth(noise, (1,)) - smooth(noise, (1, 2))
    assert correlation.band_statistics((1,), (2,))[0] == pytest.approx(band.var(), rel=0.08)


def test_drawn_noise_has_the_lags(measured):
    noise, correlation = measured
    drawn = correlation.correlate(np.float32(gaussian(noise.shape, seed=5)))
    for shift in np.ndindex(3, 3):
        ours, real = (np.mean(x * np.roll(x, shift, (0, 1))) for x in (drawn, noise))
        assert ours == pytest.approx(real, abs=0.03)


@pytest.mark.parametrize("lags", [(0.4,), (0.75, 0.3, 0.06)])
def test_no_coefficient_along_z_gets_less_noise_than_the_lags_give_it(lags):
    basis, steps = fft.dct(np.eye(4), axis=0, norm="ortho"), np.arange(4)
    exact = np.pad((1, *lags), (0, 4))[np.abs(steps[:, None] - steps)]
    ours = WHITE.with_lags_along_z(lags).covariance("Z", (4,))
    variances, at_least = (np.diag(basis @ covariance @ basis.T) for covariance in (ours, exact))
    assert (variances >= at_least).all()
    assert (np.diff(variances) < 0).all()
    assert variances.mean() < 1.5
