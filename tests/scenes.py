"""Generated test images."""

import numpy as np
from scipy import ndimage


def scene(shape=(96, 96), seed=0):
    """Blobs with edges, on a smooth ground, from about 60 to 200."""
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 5, mode="wrap")
    field /= field.std()
    return 100 + 12 * field + 60 * ndimage.gaussian_filter((field > 0.5).astype(float), 0.8)


def gaussian(shape, sigma=1.0, seed=1):
    return np.random.default_rng(seed).normal(0, sigma, shape)


def noisy(shape=(96, 96), sigma=10.0, seed=0):
    return scene(shape, seed) + gaussian(shape, sigma, seed + 1)


def smeared(shape, blur, sigma=10.0, seed=1):
    noise = ndimage.gaussian_filter(gaussian(shape, seed=seed), blur)
    return noise * sigma / noise.std()


def rms(a, b=0.0):
    return float(np.sqrt(np.mean((np.asarray(a, float) - b) ** 2)))
