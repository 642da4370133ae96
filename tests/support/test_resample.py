import numpy as np
import plain
import pytest
from scenes import gaussian

from napari_nlmsb.support._resample import cell_means, resize


@pytest.mark.parametrize("is_map", [False, True])
@pytest.mark.parametrize(
    ("large", "small"),
    [
        ((301,), (151,)),
        ((30, 31), (15, 16)),
        ((30, 3), (15, 3)),
        ((3, 30), (3, 15)),
        ((61, 50), (16, 25)),
        ((13, 9, 70), (7, 5, 18)),
    ],
)
def test_halving_and_doubling_are_the_dense_ones(large, small, is_map):
    for source, target in ((large, small), (small, large)):
        image, total = gaussian((2, *source)), np.ones((2, *target), "f4")
        expected = plain.resized(image, target, is_map)
        np.testing.assert_allclose(resize(image, target, is_map=is_map), expected, atol=1e-5)
        resize(image, target, is_map=is_map, add_to=total)
        np.testing.assert_allclose(total, 1 + expected, atol=1e-5)


def test_a_cell_is_the_mean_of_its_pixels():
    image = gaussian((2, 16, 24))
    expected = image.reshape(2, 4, 4, 6, 4).mean(axis=(2, 4))
    np.testing.assert_allclose(cell_means(image), expected, atol=1e-6)


@pytest.mark.parametrize("shape", [(301,), (64, 70), (65, 301), (41, 40, 43)])
def test_resampling_keeps_slow_waves_in_place(shape):
    def wave(places):
        return np.cos(sum(x / (7 + k) for k, x in enumerate(places)))[None].astype(np.float32)

    small = tuple((n + 1) // 2 for n in shape)
    fine, coarse = wave(np.indices(shape)), wave(2 * np.indices(small) + 0.5)
    inner = (0, *[slice(8, -8)] * len(shape))
    np.testing.assert_allclose(resize(fine, small)[inner], coarse[inner], atol=0.02)
    np.testing.assert_allclose(resize(coarse, shape)[inner], fine[inner], atol=0.02)
