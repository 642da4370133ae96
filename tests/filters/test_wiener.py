"""The grouped Wiener filter against a NumPy reference."""

import itertools

import numpy as np
import pytest
from scenes import gaussian, noisy, rms, scene, smeared
from skimage import data

from napari_nlmsb import NoiseModel, add_noise, denoise, psnr
from napari_nlmsb.filters._wiener import Grouping, noise_covariance, wiener_filter
from napari_nlmsb.noise._autocorrelation import Autocorrelation


def reference_wiener(y, guide, matched, grouping, noise):
    """Filter each group by m + C (C + N)^-1 (y - m), and average the overlapping patches."""

    def at(corner):
        return (
            slice(None),
            *(slice(c, c + p) for c, p in zip(corner, grouping.patch, strict=True)),
        )

    last = np.subtract(y.shape[1:], grouping.patch)
    corners = np.array(list(np.ndindex(*(last + 1))))
    sums, counts = np.zeros(y.shape), np.zeros(y.shape)
    for reference in itertools.product(
        *({*range(0, n, s), n} for n, s in zip(last, grouping.step, strict=True))
    ):
        near = corners[(np.abs(corners - reference) <= grouping.radius).all(axis=1)]
        group = sorted(near, key=lambda c: ((matched[at(c)] - matched[at(reference)]) ** 2).sum())[
            : grouping.size
        ]
        xs, ys = (np.array([image[at(c)].ravel() for c in group], float) for image in (guide, y))
        mean, covariance = 0.6 * xs.mean(axis=0) + 0.4 * ys.mean(axis=0), np.cov(xs.T)
        covariance += 2e-5 * np.diag(np.diag(covariance + noise))  # The kernel's ridge.
        filtered = mean + (covariance @ np.linalg.solve(covariance + noise, (ys - mean).T)).T
        for corner, patch in zip(group, filtered, strict=True):
            sums[at(corner)] += patch.reshape(-1, *grouping.patch)
            counts[at(corner)] += 1
    return sums / counts


@pytest.mark.parametrize("lags", [[], [0.5, 0.1]])
@pytest.mark.parametrize(
    ("shape", "grouping"),
    [
        ((1, 21, 40), Grouping((5, 5), (4, 9), (3, 3), 14)),
        ((3, 14, 15), Grouping((3, 2), (4, 4), (2, 1), 24)),
        ((1, 6, 12, 13), Grouping((3, 4, 4), (1, 3, 3), (2, 3, 3), 9)),
        ((1, 90), Grouping((8,), (20,), (4,), 12)),
    ],
)
def test_the_kernels_match_the_numpy_reference(shape, grouping, lags):
    y, guide, matched = (gaussian(shape, 2, seed).astype(np.float32) for seed in range(3))
    lags, axes = tuple(lags), "ZYX"[-len(grouping.patch) :]
    correlation = Autocorrelation.separable(lags, lags).with_lags_along_z(lags)
    noise = noise_covariance(axes, grouping.patch, (correlation,) * shape[0])
    expected = reference_wiener(y, guide, matched, grouping, noise)
    np.testing.assert_allclose(
        wiener_filter(y, guide, matched, grouping, noise), expected, atol=2e-3
    )


def test_identical_patches_still_make_a_group():
    flat = np.ones((1, 30, 30), np.float32)
    result = wiener_filter(flat, flat, flat, Grouping((4, 4), (5, 5), (3, 3), 16), np.eye(16))
    np.testing.assert_allclose(result, 1, atol=1e-5)


def test_it_beats_its_guide():
    clean = data.camera()[60:316, 150:406]
    image = add_noise(clean, sigma=25, seed=0)
    assert psnr(clean, denoise(image, "sb-wiener")) > psnr(clean, denoise(image)) + 0.3


@pytest.mark.parametrize("method", ["nlm-sb", "sb-wiener"])
def test_knowing_the_correlation_helps(method):
    clean = scene((160, 160))
    image = clean + smeared(clean.shape, 0.7)
    blind = denoise(image, method, noise=NoiseModel(base=100))
    assert rms(denoise(image, method), clean) < 0.95 * rms(blind, clean)


def test_a_huge_dynamic_range_stays_finite():
    image = noisy(sigma=1)
    image[30:60, 30:60] *= 1e6
    assert np.abs(denoise(image, "sb-wiener", noise=1) - image).max() < 1e-4 * image.max()
