"""Generated images with fine patterns, or with noise whose spectrum software has shaped.

Each kind takes a scene from 0 to 1, a random generator and a factor on its light.
"""

import numpy as np
from scipy import fft, ndimage, signal

from benchmarks.kinds import Case, Rng, expose


def wave(shape: tuple[int, ...], period: float, angle: float, phase: float = 0.0) -> np.ndarray:
    """Give a complex plane wave of amplitude 1."""
    y, x = np.indices(shape)
    return np.exp(1j * (2 * np.pi * (x * np.cos(angle) + y * np.sin(angle)) / period + phase))


def _radial_frequency(shape: tuple[int, ...]) -> np.ndarray:
    return np.hypot(*np.meshgrid(*map(fft.fftfreq, shape), indexing="ij"))


def _filtered(image: np.ndarray, response: np.ndarray) -> np.ndarray:
    return fft.ifft2(fft.fft2(image) * response).real


def fringes(scene: np.ndarray, rng: Rng, light: float = 1, period: float = 3.3) -> Case:
    """Raw frames of structured illumination: three angles, each at its own phase."""
    waves = np.array([wave(scene.shape, period, a, 2 * a).real for a in (0, 1.05, 2.1)])
    return *expose(150 * light * (0.1 + scene) * (1 + waves / 2), rng), "QYX"


def zigzag(scene: np.ndarray, rng: Rng, light: float = 1, shift: int = 4) -> Case:
    """Displace every second line, as a scanner does that records both ways."""
    texture = ndimage.gaussian_filter(rng.normal(size=scene.shape), 1.3)
    photons = 1 + 600 * light * (0.15 + scene) * np.exp(0.3 * texture / texture.std())
    photons[1::2] = np.roll(photons[1::2], shift, axis=1)
    return photons, rng.poisson(photons), "YX"


def lattice(scene: np.ndarray, rng: Rng, light: float = 1, period: float = 4.3) -> Case:
    """Columns of atoms in an electron microscope, on a support."""
    y, x = np.indices(scene.shape) / period % 1 - 0.5
    photons = 10 * light * (0.3 + 0.5 * scene + np.exp(-(y**2 + x**2) / 0.07))
    return photons, rng.poisson(photons), "YX"


def reconstructed(scene: np.ndarray, rng: Rng, light: float = 1, limit: float = 0.38) -> Case:
    """Imitate a Fourier reconstruction, whose noise is a ring of frequencies."""
    f, photons = _radial_frequency(scene.shape) / limit, light * (3 + 60 * scene)
    passed = np.cos(np.pi / 2 * f.clip(0, 1))
    noise = rng.normal(0, np.sqrt(ndimage.gaussian_filter(photons, 2)))
    truth = _filtered(photons, passed)
    return truth, truth + _filtered(noise, passed * (1 + 5 * f)), "YX"


def sharpened(scene: np.ndarray, rng: Rng, light: float = 1, amount: float = 3) -> Case:
    """Apply a strong unsharp mask."""
    pair = expose(light * (2 + 30 * scene), rng)
    return *(a + amount * (a - ndimage.gaussian_filter(a, 1)) for a in pair), "YX"


def enlarged(
    scene: np.ndarray, rng: Rng, light: float = 1, factor: float | tuple = 3, order: int = 1
) -> Case:
    """Enlarge by interpolation, perhaps along one axis only."""
    pair = expose(light * (0.3 + 6 * scene[:160, :160]), rng)
    zoomed = (ndimage.zoom(a, factor, order=order, grid_mode=True, mode="reflect") for a in pair)
    return *(a.round() for a in zoomed), "YX"


def colour_camera(scene: np.ndarray, rng: Rng, light: float = 1) -> Case:
    """Record a stained slide: demosaiced, with a colour matrix and a gamma, in 8 bits."""
    matrix = np.array([[1.6, -0.45, -0.15], [-0.25, 1.5, -0.25], [-0.05, -0.5, 1.55]])
    sites = np.zeros((*scene.shape, 3))
    sites[::2, ::2, 0] = sites[::2, 1::2, 1] = sites[1::2, ::2, 1] = sites[1::2, 1::2, 2] = 1
    bilinear, white = np.outer([1, 2, 1], [1, 2, 1])[..., None], 100 * light

    def show(raw: np.ndarray) -> np.ndarray:
        sums, counts = (ndimage.convolve(a, bilinear) for a in (raw[..., None] * sites, sites))
        return 255 * (0.6 * sums / counts / white @ matrix.T).clip(0, 1) ** (1 / 2.2)

    photons = (white * np.exp(-scene[..., None] * [0.8, 1.5, 1.1]) * sites).sum(axis=-1)
    frame = rng.poisson(photons) + rng.normal(0, 2, scene.shape)
    return show(photons), show(frame).round().astype(np.uint8), "YXS"


def rolling_bands(scene: np.ndarray, rng: Rng, light: float = 1, period: float = 7.3) -> Case:
    """Record under a lamp that hums, through a rolling shutter."""
    hum = 1 + 0.25 * wave(scene.shape, period, np.pi / 2).real
    return *expose(light * (10 + 60 * scene) * hum, rng), "YX"


def newton_rings(scene: np.ndarray, rng: Rng, light: float = 1, period: float = 3) -> Case:
    """Curved fringes, which narrow outwards to `period` in the far corner."""
    y, x = np.indices(scene.shape) - np.multiply(scene.shape, 0.3)[:, None, None]
    radius = np.hypot(y, x)
    rings = np.cos(np.pi * radius**2 / (period * radius.max()))
    return *expose(light * (20 + 60 * scene) * (1 + 0.4 * rings), rng), "YX"


def fibre_bundle(scene: np.ndarray, rng: Rng, light: float = 1, period: float = 5) -> Case:
    """Look through an endoscope's honeycomb of cores, which is not quite regular."""
    warp = ndimage.gaussian_filter(rng.normal(size=(3, *scene.shape)), (0, 10, 10))
    phases = 1.5 * warp / warp.std()
    cores = sum(wave(scene.shape, period, 0.3 + k * np.pi / 3, phases[k]).real for k in range(3))
    return *expose(light * (5 + 60 * scene) * np.exp(0.4 * cores), rng), "YX"


def sarcomeres(scene: np.ndarray, rng: Rng, light: float = 1, period: float = 6) -> Case:
    """Striated cells: only what is bright has stripes, and their angle changes with place."""
    fields = ndimage.gaussian_filter(rng.normal(size=(5, *scene.shape)), (0, 15, 15))
    waves = [wave(scene.shape, period, angle).real for angle in rng.uniform(0, np.pi, 5)]
    stripes = np.choose(fields.argmax(axis=0), waves)
    return *expose(light * (3 + 80 * scene * (1 + 0.6 * stripes)), rng), "YX"


def deconvolved(scene: np.ndarray, rng: Rng, light: float = 1, ridge: float = 0.01) -> Case:
    """Blurred by the optics, recorded, and restored by a regularised inverse filter."""
    optics = np.exp(-2 * (np.pi * 1.2 * _radial_frequency(scene.shape)) ** 2)
    pair = expose(light * (4 + 80 * _filtered(scene, optics).clip(0)), rng)
    return *(_filtered(a, optics / (optics**2 + ridge)) for a in pair), "YX"


def moire(scene: np.ndarray, rng: Rng, light: float = 1, period: float = 3) -> Case:
    """Two crystals that lie on one another, twisted by a few degrees."""
    angles = np.add.outer((0.2, 0.27), np.arange(3) * np.pi / 3).ravel()
    crystals = sum(wave(scene.shape, period, angle).real for angle in angles)
    photons = 15 * light * (0.5 + scene) * np.exp(0.2 * crystals)
    return photons, rng.poisson(photons), "YX"


def spinning_disk(scene: np.ndarray, rng: Rng, light: float = 1, period: float = 4) -> Case:
    """Expose for too short a time, so that the pinholes leave arcs."""
    y, x = np.indices(scene.shape)
    arcs = np.cos(2 * np.pi * np.hypot(y + 300, x - 90) / period) ** 3
    return *expose(light * (5 + 50 * scene) * (1 + 0.3 * arcs), rng), "YX"


def zero_filled(scene: np.ndarray, rng: Rng, light: float = 1, factor: float = 2) -> Case:
    """Enlarge by padding the spectrum with zeros, as tomography and magnetic resonance do."""
    side = round(160 * factor)
    pair = expose(light * (2 + 20 * scene[:160, :160]), rng)
    return *(
        fft.idctn(fft.dctn(a, norm="forward"), s=(side, side), norm="forward") for a in pair
    ), "YX"


def ringing_amplifier(scene: np.ndarray, rng: Rng, light: float = 1, period: float = 4) -> Case:
    """Scan through an amplifier that overshoots and rings along the line."""
    poles = [1, -1.1 * np.cos(2 * np.pi / period), 0.55**2]
    pair = expose(light * (2 + 30 * scene), rng, offset=0)
    return *(signal.lfilter([sum(poles)], poles, a, axis=1) for a in pair), "YX"


def deskewed(volume: np.ndarray, rng: Rng, light: float = 1, angle: float = 30) -> Case:
    """Resample a light sheet's volume from planes 2 pixels apart, and rotate it about Y."""
    pair = expose(light * (2 + 30 * volume[::2]), rng)
    resampled = (ndimage.zoom(a, (2, 1, 1), order=1, grid_mode=True, mode="reflect") for a in pair)
    turned = (ndimage.rotate(a, angle, (0, 2), False, order=1, mode="reflect") for a in resampled)
    return *turned, "ZYX"


_PERIODS = [{"period": period} for period in (2.5, 3.3, 5, 8)]
#: Each kind of plane, with the values of its own number that are tried.
RANGES = {
    fringes: _PERIODS,
    zigzag: [{"shift": shift} for shift in (1, 4, 8)],
    lattice: _PERIODS,
    reconstructed: [{"limit": limit} for limit in (0.25, 0.38, 0.5)],
    sharpened: [{"amount": amount} for amount in (1.5, 4)],
    enlarged: [*({"factor": f} for f in (1.5, 2, 4, (1, 3))), {"factor": 2.5, "order": 3}],
    colour_camera: [{}],
    rolling_bands: [{"period": period} for period in (4.1, 7.3, 20)],
}
#: These were first tried when the design was fixed.
LATER_RANGES = {
    newton_rings: [{"period": period} for period in (2.5, 5)],
    fibre_bundle: [{"period": period} for period in (3.5, 8)],
    sarcomeres: [{"period": period} for period in (3, 8)],
    deconvolved: [{"ridge": ridge} for ridge in (0.003, 0.05)],
    moire: [{"period": period} for period in (2.5, 6)],
    spinning_disk: [{"period": period} for period in (3, 8)],
    zero_filled: [{"factor": factor} for factor in (1.5, 3)],
    ringing_amplifier: [{"period": period} for period in (3, 6)],
}
