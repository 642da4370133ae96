"""Generated images with the kinds of noise that microscopes and their software make."""

from typing import Any

import numpy as np
from scipy import ndimage, stats
from scipy.signal import lfilter

Rng = np.random.Generator
Case = tuple[np.ndarray, np.ndarray, str]  # The truth, the noisy image, and the axes.

WIDTHS = (0.5, 0.7, 0.85, 1, 1.25, 1.5, 1.8, 2.2, 2.7, 3.3, 4)


def cells(side: int = 256, seed: int = 0) -> np.ndarray:
    """Draw textured cells, filaments and spots on an empty field, from 0 to 1."""
    rng = np.random.default_rng(seed)
    y, x = np.mgrid[:side, :side]
    texture = ndimage.gaussian_filter(rng.normal(size=y.shape), 2.5)
    texture = np.exp(0.3 * texture / texture.std())
    image = np.zeros(y.shape)
    for _ in range(side**2 // 4500):
        cy, cx, height, width = *rng.uniform(0, side, 2), *rng.uniform(9, 22, 2)
        inside = ((y - cy) / height) ** 2 + ((x - cx) / width) ** 2 < 1
        image = np.maximum(image, rng.uniform(0.2, 0.6) * texture * inside)
    for _ in range(side**2 // 8000):
        angle = rng.uniform(0, 6.3) + np.cumsum(rng.normal(0, 0.03, 400))
        path = [rng.uniform(0, side) + np.cumsum(f(angle)) / 2 for f in (np.sin, np.cos)]
        np.add.at(image, tuple(np.array(path, int) % side), 0.4)
    np.add.at(image, tuple(rng.integers(0, side, (2, side**2 // 1200))), 6)
    image = ndimage.gaussian_filter(image, 1.3)
    return image / image.max()


def expose(
    photons: np.ndarray, rng: Rng, read: Any = 3.0, gain: float = 2.0, offset: float = 100.0
) -> tuple[np.ndarray, np.ndarray]:
    """Give the truth and a frame of a camera."""
    frame = gain * rng.poisson(photons) + offset + rng.normal(0, read, photons.shape)
    return gain * photons + offset, frame


def plain_camera(scene: np.ndarray, rng: Rng) -> Case:
    """Shot noise and read noise."""
    return *expose(2 + 30 * scene, rng), "YX"


def scmos(scene: np.ndarray, rng: Rng) -> Case:
    """Dim, and every pixel has its own read noise."""
    return *expose(0.3 + 10 * scene, rng, 2 * np.exp(rng.normal(0, 0.6, scene.shape))), "YX"


def column_offsets(scene: np.ndarray, rng: Rng) -> Case:
    """Each column has its own amplifier."""
    truth, frame = expose(1 + 15 * scene, rng)
    return truth, frame + rng.normal(0, 3, scene.shape[1]), "YX"


def emccd(scene: np.ndarray, rng: Rng) -> Case:
    """Most pixels see no photon, and each photon is amplified by a random amount."""
    photons = 0.02 + 3 * scene
    frame = 500 + rng.gamma(rng.poisson(photons) + 1e-12, 60) + rng.normal(0, 8, scene.shape)
    return 500 + 60 * photons, frame.round(), "YX"


def resonant_scanner(scene: np.ndarray, rng: Rng) -> Case:
    """A photomultiplier's pulses vary in height, and its amplifier smears them along X."""
    photons = 0.1 + 4 * scene
    pulses = rng.gamma(3 * rng.poisson(photons) + 1e-12, 100 / 3)
    truth, frame = (lfilter([0.4], [1, -0.6], a, axis=1) for a in (100 * photons, pulses))
    return truth, frame + rng.normal(0, 4, scene.shape), "YX"


def flat_fielded(scene: np.ndarray, rng: Rng) -> Case:
    """Four tiles, each divided by its vignette."""
    y, x = np.mgrid[-1 : 1 : len(scene) / 2 * 1j, -1 : 1 : len(scene) / 2 * 1j]
    light, photons = np.tile(np.exp(-0.7 * (y**2 + x**2)), (2, 2)), 10 + 40 * scene
    return photons, (rng.poisson(photons * light) + rng.normal(0, 2, scene.shape)) / light, "YX"


def bleach_corrected(scene: np.ndarray, rng: Rng) -> Case:
    """Each frame was scaled to the brightness of the first."""
    fade = np.geomspace(1, 1 / 8, 12)[:, None, None]
    photons = np.tile(20 + 100 * scene[:128, :128], (12, 1, 1))
    return photons, (rng.poisson(photons * fade) + rng.normal(0, 2, photons.shape)) / fade, "TYX"


def delta_f_over_f(scene: np.ndarray, rng: Rng) -> Case:
    """The noise is strongest where the baseline was dim."""
    part, t = scene[:128, :128], np.arange(12)[:, None, None]
    rest = 2 + 60 * part
    photons = rest + 60 * part * (t >= 4) * np.exp(-(t - 4) / 3) * (np.arange(128) < 64)
    return photons / rest - 1, rng.poisson(photons) / rest - 1, "TYX"


def registered(scene: np.ndarray, rng: Rng) -> Case:
    """Each frame was moved by its own fraction of a pixel."""
    photons, pairs = 3 + 20 * scene[:128, :128], []
    for shift in rng.uniform(-0.5, 0.5, (12, 2)):
        frames = photons, rng.poisson(photons).astype(float)
        pairs.append([ndimage.shift(a, shift, order=1, mode="grid-wrap") for a in frames])
    return *np.swapaxes(pairs, 0, 1), "TYX"


def unlike_planes(scene: np.ndarray, rng: Rng) -> Case:
    """A folder of images from different cameras, opened as one stack."""
    pairs = [
        expose((1 + 30 * scene[:128, :128]) * light, rng, read, gain, offset)
        for light, read, gain, offset in ((1, 3, 2, 100), (0.2, 1, 12, 0), (8, 9, 0.4, 400))
    ]
    return *np.swapaxes(pairs, 0, 1), "QYX"


def speckle(scene: np.ndarray, rng: Rng) -> Case:
    """Noise in proportion to the signal, as in optical coherence tomography."""
    return 5 + 100 * scene, (5 + 100 * scene) * rng.gamma(1, 1, scene.shape), "YX"


def inverted(scene: np.ndarray, rng: Rng) -> Case:
    """Dark on bright, for print."""
    truth, frame = expose(1 + 60 * scene, rng, read=1)
    return 400 - truth, 400 - frame, "YX"


def doubled_pixels(scene: np.ndarray, rng: Rng) -> Case:
    """Enlarged without interpolation."""
    pair = expose(2 + 30 * scene[:192, :192], rng)
    return *(np.kron(a, np.ones((2, 2))) for a in pair), "YX"


def grey_saved_as_rgb(scene: np.ndarray, rng: Rng) -> Case:
    """Three equal colours."""
    return *(np.dstack([a] * 3) for a in expose(2 + 30 * scene, rng)), "YXS"


def bayer(scene: np.ndarray, rng: Rng) -> Case:
    """A colour camera's raw mosaic."""
    filters = np.tile([[0.5, 1], [1, 0.3]], (len(scene) // 2,) * 2)
    return *expose((200 - 150 * scene) * filters, rng), "YX"


def max_projection(scene: np.ndarray, rng: Rng) -> Case:
    """The brightest of eight slices, of which two are near focus. The truth is its mean."""
    shares = (1, 0.7, *[0.1] * 6)
    slices = np.array([3 + 25 * share * scene for share in shares])
    levels = np.linspace(0, 1, 256)  # The mean is smooth in the scene, so a table of it will do.
    table = np.array([3 + 25 * share * levels for share in shares])
    means = sum(1 - stats.poisson.cdf(k, table).prod(axis=0) for k in range(70))
    truth = np.interp(scene, levels, means)
    return truth, rng.poisson(slices).max(axis=0), "YX"


def gamma_export(scene: np.ndarray, rng: Rng) -> Case:
    """Saved as 8 bits through a display curve."""
    truth, frame = (
        255 * (x.clip(90, 330) / 240 - 0.375) ** 0.45 for x in expose(6 + 80 * scene, rng)
    )
    return truth, frame.round().astype(np.uint8), "YX"


def sharpened(scene: np.ndarray, rng: Rng) -> Case:
    """An unsharp mask, as camera software applies one."""
    pair = expose(4 + 60 * scene, rng)
    return *(2.5 * x - 1.5 * ndimage.gaussian_filter(x, 1) for x in pair), "YX"


def rotated(scene: np.ndarray, rng: Rng) -> Case:
    """Turned by 17 degrees with linear interpolation, and padded with zeros."""
    return *(ndimage.rotate(x, 17, order=1) for x in expose(2 + 30 * scene, rng)), "YX"


def stitched(scene: np.ndarray, rng: Rng) -> Case:
    """Two tiles of unequal exposure, matched in brightness and blended where they overlap."""
    photons = 4 + 40 * scene
    long, short = (rng.poisson(photons * time) / time for time in (1, 0.25))
    blend = np.clip((np.linspace(0, 1, scene.shape[1]) - 0.4) / 0.2, 0, 1)
    return photons, (1 - blend) * long + blend * short, "YX"


#: The design was made with these in view, and the tests hold every change to them. So they guard
#: against regressions, and say little about kinds of noise that are not among them.
KINDS = (
    plain_camera, scmos, column_offsets, emccd, resonant_scanner, flat_fielded, bleach_corrected,
    delta_f_over_f, registered, unlike_planes, speckle, inverted, doubled_pixels,
    grey_saved_as_rgb, bayer, max_projection, gamma_export, sharpened, rotated, stitched,
)  # fmt: skip


def gain(truth: np.ndarray, noisy: np.ndarray, result: np.ndarray) -> float:
    """Give the fall of the squared error in dB; for a stack, as the mean over its planes."""
    plane = (1, 2) if truth.ndim == 3 and truth.shape[-1] > 4 else None
    before, after = (np.mean((a - truth) ** 2, axis=plane) for a in (noisy, result))
    return float(np.mean(10 * np.log10(before / after)))


def blurs(noisy: np.ndarray, axes: str = "YX") -> list[np.ndarray]:
    """Give Gaussian blurs in Y and X, of all the widths that could be the best."""
    return [
        ndimage.gaussian_filter(noisy.astype(float), [width * (axis in "YX") for axis in axes])
        for width in WIDTHS
    ]


def best_blur(truth: np.ndarray, noisy: np.ndarray, axes: str) -> float:
    """Give the gain of the blur that the truth shows to be best, or 0 if none gains."""
    return max(0, *(gain(truth, noisy, blurred) for blurred in blurs(noisy, axes)))
