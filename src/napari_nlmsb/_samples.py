"""Sample images for File > Open Sample. None needs a download."""

from typing import Any

import numpy as np
from scipy import ndimage
from skimage import data

from napari_nlmsb._types import Array
from napari_nlmsb.noise._simulate import add_noise

LayerData = list[tuple[Array, dict[str, Any], str]]

_VOLUME_SHAPE = (24, 192, 192)
_VOXEL = (0.3, 0.1, 0.1)  # Micrometres.


def cell() -> LayerData:
    """Give a quantitative phase image of a cell."""
    return [(data.cell(), {"name": "cell"}, "image")]


def camera() -> LayerData:
    """Give a photograph with fine texture."""
    return [(data.camera(), {"name": "camera"}, "image")]


def immunohistochemistry() -> LayerData:
    """Give stained colonic glands, in colour."""
    return [(data.immunohistochemistry(), {"name": "immunohistochemistry", "rgb": True}, "image")]


def retina() -> LayerData:
    """Give a human retina, in colour."""
    return [(data.retina(), {"name": "retina", "rgb": True}, "image")]


def fluorescence_photons() -> Array:
    """Generate the expected photon counts of nuclei, filaments and spots."""
    rng = np.random.default_rng(0)
    size = np.multiply(_VOLUME_SHAPE, _VOXEL)
    places = np.moveaxis(np.indices(_VOLUME_SHAPE), 0, -1) * _VOXEL
    grain = ndimage.gaussian_filter(rng.standard_normal(_VOLUME_SHAPE), (1, 3, 3))
    dye = np.zeros(_VOLUME_SHAPE)
    for centre in ((0.5, 0.25, 0.3), (0.45, 0.7, 0.25), (0.55, 0.55, 0.75)):
        radius = np.linalg.norm((places - size * centre) / rng.uniform(2.2, 3.2, 3), axis=-1)
        dye += (radius < 1) * (14 + 3 * grain / grain.std()).clip(0) + 20 * (abs(radius - 1) < 0.04)
    for _ in range(30):
        turns = rng.uniform(0, 2 * np.pi) + np.cumsum(rng.normal(0, 0.04, 400))
        steps = 0.04 * np.stack(
            [np.full(400, rng.normal(0, 0.05)), np.sin(turns), np.cos(turns)], 1
        )
        path = rng.uniform((0.3, 0, 0), (0.7, 1, 1)) * size + np.cumsum(steps, axis=0)
        dye += 50 * np.histogramdd(path, _VOLUME_SHAPE, [(0, side) for side in size])[0]
    dye[tuple(rng.integers(0, n, 200) for n in _VOLUME_SHAPE)] += 1200
    return np.asarray(ndimage.gaussian_filter(dye, (1.0, 1.3, 1.3)) + 2, np.float32)


def fluorescence_volume() -> LayerData:
    """Give a generated confocal stack with shot noise, over its noise-free truth."""
    photons = fluorescence_photons()
    shared = {
        "scale": _VOXEL,
        "units": ("µm",) * 3,
        "axis_labels": ("z", "y", "x"),
        "contrast_limits": (0, 45),
    }
    noisy = add_noise(photons, gain=1, sigma=1, seed=0)
    return [
        (photons, {"name": "fluorescence truth", "visible": False, **shared}, "image"),
        (noisy, {"name": "fluorescence", **shared}, "image"),
    ]
