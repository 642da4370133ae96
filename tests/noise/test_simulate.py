import numpy as np
import pytest
from scenes import scene

from napari_nlmsb import add_noise


def test_integers_become_floats_and_never_wrap():
    zeros = np.zeros((100, 100), np.uint16)
    result = add_noise(zeros, sigma=5, seed=0)
    assert result.dtype == np.float32
    assert -30 < result.min() < 0 < result.max() < 30
    assert not zeros.any()


@pytest.mark.parametrize("top", [100, 60000])
def test_shot_noise_depends_on_the_pixel_alone(top):
    image = np.hstack([np.full((300, 300), 100.0), np.tile(np.linspace(100, top, 50), (300, 1))])
    result = add_noise(image, gain=1, seed=3)
    assert result[:, :300].var() == pytest.approx(100, rel=0.02)
    np.testing.assert_array_equal(result, add_noise(image, gain=1, seed=3))
    assert not np.array_equal(result, add_noise(image, gain=1, seed=4))


def test_snr_is_the_papers_and_ignores_missing_pixels():
    clean = scene((200, 200))
    clean[0, 0] = np.nan
    assert np.nanstd(add_noise(clean, snr=0.5, seed=0) - clean) == pytest.approx(
        2 * np.nanstd(clean), rel=0.02
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "how much"),
        ({"sigma": 1, "snr": 1}, "only one"),
        ({"sigma": -1}, "at least 0"),
        ({"snr": 1}, "contrast"),
    ],
)
def test_bad_amounts(arguments, message):
    with pytest.raises(ValueError, match=message):
        add_noise(np.ones((4, 4)), **arguments)
