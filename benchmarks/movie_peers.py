"""What movies are denoised with, beside the plugin's own two ways."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy import ndimage

from napari_nlmsb import denoise, estimate_noise

METHODS = ("nlm-sb", "sb-wiener")
HEADS = [f"`{method}`" for method in METHODS]
_PATCH = 32

apart = partial(denoise, axes="TYX")
together = partial(denoise, axes="TYX", along_time=True)


def gain(truth: np.ndarray, noisy: np.ndarray, result: np.ndarray) -> float:
    """Give the fall of the squared error, in dB."""
    return float(10 * np.log10(np.mean((noisy - truth) ** 2) / np.mean((result - truth) ** 2)))


def blurs(noisy: np.ndarray) -> Iterator[np.ndarray]:
    """Blur in T, Y and X, with many widths."""
    for in_time in (0.1, 0.5, 0.8, 1.3, 2, 4, 30):
        frames = ndimage.gaussian_filter1d(noisy.astype(np.float32), in_time, 0)
        for width in (0.6, 0.8, 1, 1.2, 1.5, 1.9, 2.4):
            yield ndimage.gaussian_filter(frames, (0, width, width))


def best_blur(truth: np.ndarray, noisy: np.ndarray) -> np.ndarray:
    """Give the blur that the truth shows to be best."""
    return min(blurs(noisy), key=lambda blur: np.mean((blur - truth) ** 2))


def denoised_mean(noisy: np.ndarray, method: str) -> np.ndarray:
    """Denoise the mean frame, and add each frame's difference from it, blurred by 4 pixels."""
    mean = noisy.mean(axis=0, dtype=np.float32)
    return denoise(mean, method) + ndimage.gaussian_filter(noisy - mean, (0, 4, 4))


def local_pca(z: np.ndarray) -> np.ndarray:
    """Keep each patch's mean frame, and the components above the edge of noise's spectrum."""
    total, weight = np.zeros(z.shape), np.zeros(z.shape[1:])
    taper = np.outer(*[np.hanning(_PATCH + 2)[1:-1]] * 2)
    starts = ({*range(0, n - _PATCH, _PATCH // 2), n - _PATCH} for n in z.shape[1:])
    for y, x in itertools.product(*starts):
        area = np.s_[..., y : y + _PATCH, x : x + _PATCH]
        rows = z[area].reshape(len(z), -1)
        left, values, right = np.linalg.svd(rows - rows.mean(axis=0), full_matrices=False)
        values *= values > _PATCH + np.sqrt(len(z))
        total[area] += taper * (left * values @ right + rows.mean(axis=0)).reshape(z[area].shape)
        weight[area] += taper
    return total / weight


def stabilised(peer: Callable[[np.ndarray], np.ndarray], noisy: np.ndarray) -> np.ndarray:
    """Run a peer between Anscombe's transform for our noise model and its unbiased inverse."""
    model = estimate_noise(noisy, axes="TYX")
    photons = (model.gain * noisy + model.base) / model.gain**2
    z = peer(2 * np.sqrt(np.maximum(photons + 3 / 8, 0))).clip(1.2)
    root = np.sqrt(1.5)  # The closed form of Mäkitalo and Foi (2011).
    photons = z**2 / 4 + root / 4 / z - 11 / 8 / z**2 + 5 / 8 * root / z**3 - 1 / 8
    return photons * model.gain - model.base / model.gain
