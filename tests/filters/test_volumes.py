"""Volumes and batches of planes: the DCT along Z, and how many planes it spans."""

import numpy as np
import pytest
from scenes import gaussian, noisy, rms, scene
from scipy import fft, ndimage

from napari_nlmsb import denoise
from napari_nlmsb.filters._stacks import _filter_dct_along_z
from napari_nlmsb.filters._tiles import TileFilter
from napari_nlmsb.noise._autocorrelation import WHITE
from napari_nlmsb.support._parallel import ignore_progress, serial_map


def median(planes):
    return ndimage.median_filter(planes, 3, axes=(-2, -1))


@pytest.mark.parametrize(("length", "depth"), [(9, 4), (8, 4), (3, 4), (5, 2), (3, 1)])
def test_slabs_match_scipys_dct(length, depth):
    volume = np.float32(noisy((length, 9, 11)))
    tile_filter = TileFilter(lambda x, *_: median(x), halo=None, memory=sum, cost=1)
    ours = _filter_dct_along_z(
        volume[None, None], depth, WHITE, tile_filter, serial_map, ignore_progress
    )[0, 0]
    depth, total, weights = min(depth, length), np.zeros(volume.shape), np.zeros((length, 1, 1))
    taper = np.sin(np.pi * (np.arange(depth) + 0.5) / depth)[:, None, None]
    for start in range(length - depth + 1):
        if start % max(1, depth // 2) == 0 or start == length - depth:
            slab = slice(start, start + depth)
            total[slab] += taper * fft.idct(median(fft.dct(volume[slab], axis=0)), axis=0)
            weights[slab] += taper
    np.testing.assert_allclose(ours, total / weights, atol=1e-3)


@pytest.mark.parametrize(("are_alike", "max_error_ratio"), [(True, 0.8), (False, 1.02)])
def test_planes_are_filtered_together_only_if_they_are_alike(are_alike, max_error_ratio):
    truth = np.array([scene((64, 64), 0 if are_alike else k) for k in range(10)])
    volume = truth + gaussian(truth.shape, 15)
    errors = [rms(denoise(volume, axes=axes, noise=15), truth) for axes in ("ZYX", "QYX")]
    assert errors[0] < max_error_ratio * errors[1]


def test_small_planes_in_batches_give_what_they_give_alone(shrink):
    stack = np.array([noisy((24, 40), seed=k) for k in range(35)])
    stack[3, 5, 5], stack[20, 9, 9] = np.nan, 4000
    batched = denoise(stack, axes="TYX")
    shrink("batches")
    np.testing.assert_allclose(batched, denoise(stack, axes="TYX"), rtol=1e-4)
