"""Seeded random mixtures: a scene, an exposure, and up to three things that people do to images.

A step takes and gives `images` of shape (3, colours, planes, Y, X): the noisy image, its truth,
and that truth without hot pixels. It does the same to all three, but rounds only the first.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from benchmarks.kinds import Rng
from benchmarks.scorecard import scenes

PHOTONS = 0.05, 50_000  # The range of the brightest pixels' light.
_IN_PLANE = (-2, -1)


@dataclass(frozen=True)
class Mixture:
    """A noisy image, how it is denoised, and what a perfect result would be."""

    name: str
    noisy: np.ndarray
    #: With and without its hot pixels, which a result may keep or remove.
    truths: tuple[np.ndarray, np.ndarray]
    arguments: dict[str, Any]  # Of `denoise`.

    def error(self, image: np.ndarray) -> np.ndarray:
        """Give by how much each pixel lies outside the range of the two truths."""
        return image - np.clip(image, np.minimum(*self.truths), np.maximum(*self.truths))


def _each_plane(function: Any, images: np.ndarray, *arguments: Any, **keywords: Any) -> np.ndarray:
    planes = images.reshape(-1, *images.shape[-2:])
    done = np.array([function(plane, *arguments, **keywords) for plane in planes])
    return done.reshape(*images.shape[:-2], *done.shape[-2:])


def hot_pixels(images: np.ndarray, rng: Rng) -> np.ndarray:
    """Make up to 1% of the sensor's pixels far brighter than the noise."""
    is_hot = rng.random(images.shape[-2:]) < 10 ** rng.uniform(-4, -2)
    height = np.std(images[0] - images[1]) * 10 ** rng.uniform(1, 2)
    images[:2] += is_hot * height * rng.uniform(0.5, 1.5, is_hot.shape)
    return images


def demosaiced(images: np.ndarray, rng: Rng) -> np.ndarray:
    """Take the frame for a Bayer mosaic, interpolate each colour, and balance the white."""
    sites = np.zeros((3, 1, *images.shape[-2:]))
    sites[0, :, ::2, ::2] = sites[2, :, 1::2, 1::2] = 1
    sites[1] = 1 - sites[0] - sites[2]
    bilinear = np.outer([1, 2, 1], [1, 2, 1])
    sums, counts = (_each_plane(ndimage.convolve, a, bilinear) for a in (images * sites, sites))
    return sums / counts * rng.uniform(0.7, 1.5, (3, 1, 1, 1))


def smoothed(images: np.ndarray, rng: Rng) -> np.ndarray:
    """Blur by a Gaussian with a sigma of 0.5 to 4 pixels."""
    return ndimage.gaussian_filter(images, 0.5 * 8 ** rng.random(), axes=_IN_PLANE)


def enlarged(images: np.ndarray, rng: Rng) -> np.ndarray:
    """Enlarge by 1.5 to 4, with any usual interpolation, and keep a part of a bounded size."""
    factor, order = rng.choice([1.5, 2, 2, 2.5, 3, 4]), rng.choice([0, 1, 1, 3, 3])
    height, width = (round(1.5 * n / factor) for n in images.shape[-2:])
    part = images[..., :height, :width]
    return _each_plane(ndimage.zoom, part, factor, order=order, grid_mode=True, mode="reflect")


def rotated(images: np.ndarray, rng: Rng) -> np.ndarray:
    """Rotate with linear or cubic interpolation, and fill the corners with zeros."""
    angle, order = rng.uniform(1, 45), rng.choice([1, 3])
    return _each_plane(ndimage.rotate, images, angle, reshape=False, order=order)


def sharpened(images: np.ndarray, rng: Rng) -> np.ndarray:
    """Apply an unsharp mask."""
    blurred = ndimage.gaussian_filter(images, rng.uniform(1, 2), axes=_IN_PLANE)
    return images + rng.uniform(0.5, 3) * (images - blurred)


def masked(images: np.ndarray, rng: Rng) -> np.ndarray:
    """Set all outside some smooth outlines to zero."""
    return images * (scenes.grain(images.shape[-2:], rng, rng.uniform(6, 20)) > rng.uniform(-1, 0))


def stitched(images: np.ndarray, rng: Rng) -> np.ndarray:
    """Move three of four tiles, each by its own fraction of a pixel."""
    y, x = (n // 2 for n in images.shape[-2:])
    for tile in (images[..., :y, x:], images[..., y:, :x], images[..., y:, x:]):
        shift = rng.uniform(-0.5, 0.5, 2)
        tile[...] = _each_plane(ndimage.shift, tile, shift, order=1, mode="nearest")
    return images


def flat_fielded(images: np.ndarray, rng: Rng) -> np.ndarray:
    """Divide what lies above the darkest level by a vignette."""
    y, x = (np.linspace(-1, 1, n) for n in images.shape[-2:])
    dark = images[2].min()
    return dark + (images - dark) * np.exp(rng.uniform(0.2, 0.7) * np.add.outer(y**2, x**2))


def background_subtracted(images: np.ndarray, rng: Rng) -> np.ndarray:
    """Subtract a wide blur of the image, and keep the negative values."""
    return images - ndimage.gaussian_filter(images[1], rng.uniform(8, 20), axes=_IN_PLANE)


def background_cut_off(images: np.ndarray, rng: Rng) -> np.ndarray:
    """Subtract a level that up to half of the pixels lie under, and cut those off at zero."""
    return (images - np.quantile(images[0], rng.uniform(0.1, 0.5))).clip(0)


def eight_bits(images: np.ndarray, rng: Rng) -> np.ndarray:
    """Stretch to 0 to 255, perhaps with some pixels saturated, and round."""
    low, high = np.quantile(images[0], (0, rng.choice([1, 0.999])))
    images = (255 * (images - low) / (high - low or 1)).clip(0, 255)
    images[0] = images[0].round()
    return images


#: The first two are a camera's doing, and so come before any of the others.
STEPS = (
    hot_pixels, demosaiced, smoothed, enlarged, rotated, sharpened, masked, stitched, flat_fielded,
    background_subtracted, background_cut_off, eight_bits,
)  # fmt: skip


def _scene(rng: Rng, axis: str, data: Path | None) -> tuple[str, np.ndarray]:
    """Give a scene's name and its planes. Given a folder of images, half of the scenes are real."""
    is_real = rng.random() < 0.5 and data is not None
    choices = scenes.real(data) if is_real else scenes.GENERATED
    name = str(rng.choice(list(choices)))
    if not axis:
        return name, choices[name](rng, rng.choice([128, 192, 256, 400], p=[0.4, 0.3, 0.23, 0.07]))[
            None
        ]
    planes, side = (rng.integers(6, 14), 64) if axis == "T" else (rng.integers(5, 9), 80)
    if is_real:
        return "real", scenes.real_stack(data, axis, rng, planes, side)
    return name, (scenes.movie if axis == "T" else scenes.volume)(choices[name], rng, planes, side)


def _expose(photons: np.ndarray, rng: Rng) -> tuple[str, np.ndarray]:
    """Record photons with a camera, or count them. Give the detector's name, and `images`."""
    name, gain, offset, read = "camera", 0.5 * 8 ** rng.random(), 100, rng.uniform(1, 3)
    if rng.random() < 0.25:
        name, gain, offset, read = "counted", 1, 0, 0
    electrons = rng.poisson(photons) + rng.normal(0, read, photons.shape)
    truth = gain * photons + offset
    return name, np.array([(gain * electrons + offset).round(), truth, truth])[:, None]


def mixture(seed: int, data: Path | None = None) -> Mixture:
    """Make the mixture of a seed. With no folder of images, its scene is a generated one."""
    rng = np.random.default_rng(seed)
    axis = str(rng.choice(["", "Z", "T"], p=[0.7, 0.15, 0.15]))
    method = "sb-wiener" if rng.random() < 0.2 else "nlm-sb"
    scene, planes = _scene(rng, axis, data)
    light, ground = np.exp(rng.uniform(*np.log(PHOTONS))), rng.choice([0.001, 0.02, 0.2])
    detector, images = _expose(light * (ground + planes), rng)

    chosen = rng.choice(len(STEPS), rng.integers(4), replace=False)
    steps = [STEPS[k] for k in sorted(chosen, key=lambda k: min(k, 2))]
    for step in steps:
        images = step(images, rng)
    if rng.random() < 0.5:  # Some programs keep whole numbers, and others give floats.
        images[0] = images[0].round()

    is_colour = images.shape[1] > 1
    images = np.moveaxis(images, 1, -1) if is_colour else images[:, 0]
    noisy, *truths = images if axis else images[:, 0]
    arguments = {"method": method, "axes": f"{axis}YX{'S' * is_colour}", "along_time": axis == "T"}
    names = [step.__name__.replace("_", " ") for step in steps]
    shown = [f"{scene} {arguments['axes']}", f"{light:.2g} photons {detector}", *names, method]
    return Mixture(
        f"{seed}: {', '.join(shown)}",
        noisy.astype(np.float32),
        (truths[0], truths[1]),
        arguments,
    )
