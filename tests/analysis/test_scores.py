import numpy as np
import pytest
from scenes import noisy, scene
from skimage.metrics import peak_signal_noise_ratio

from napari_nlmsb import psnr


def test_psnr_agrees_with_scikit_image():
    expected = peak_signal_noise_ratio(scene(), noisy(), data_range=255)
    assert psnr(scene(), noisy(), data_range=255) == pytest.approx(expected)


def test_integers_do_not_wrap_and_only_uint8_has_a_fixed_peak():
    a, b = np.array([10, 110]), np.array([11, 109])
    assert psnr(a.astype("u1"), b.astype("u1")) == pytest.approx(20 * np.log10(255))
    assert psnr(a.astype("u2"), b.astype("u2")) == pytest.approx(40)


def test_missing_pixels_are_left_out():
    assert psnr([0, 100, np.nan, 50], [1, 99, 5, np.inf]) == pytest.approx(40)
    assert psnr([1, 2], [1, 2]) == np.inf


@pytest.mark.parametrize(
    ("pair", "message"),
    [
        (([1, 2], [1, 2, 3]), "same shape"),
        (([1, 1], [1, 2]), "data_range"),
        (([np.nan], [1]), "finite"),
    ],
)
def test_what_cannot_be_compared(pair, message):
    with pytest.raises(ValueError, match=message):
        psnr(*pair)
