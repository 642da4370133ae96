"""The short-time Fourier transform of planes: spectra of overlapping square windows.

A window is `SIDE` pixels wide, and is tapered by half a period of a sine along each axis. Windows
start every `STEP` pixels, so the squared tapers add up to 1, and tapering again inverts the
transform. A spectrum is (SIDE, SIDE / 2 + 1), in the order of `rfft2`. It is scaled so that white
noise of variance 1 has a mean power of 1 at each frequency.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from napari_nlmsb.support._types import Array, Shape

#: Tuned (benchmark `spectra`): a wider window finds a weaker wave, and a narrower one follows its
#: changes of amplitude better.
SIDE = 32
STEP = SIDE // 2  # Derived: the overlap at which squared sines add up to 1.
#: Derived: the frequencies of a spectrum's rows and of its columns, in cycles per pixel.
FREQUENCIES = fft.fftfreq(SIDE), fft.rfftfreq(SIDE)
#: Derived: the lower quartile of the power of Gaussian noise, over its mean: -ln(3 / 4).
QUARTILE = 0.288

_SINE = np.sin(np.pi * (np.arange(SIDE) + 0.5) / SIDE)
_TAPER = np.outer(_SINE, _SINE).astype(np.float32)
_SCALED_TAPER = _TAPER / np.float32(STEP)  # Derived: its squares add up to 1.


def tiles(planes: Array) -> Array:
    """View planes (..., Y, X) as (..., rows, columns, SIDE, SIDE), without the ragged ends."""
    return sliding_window_view(planes, (SIDE, SIDE), axis=(-2, -1))[..., ::SIDE, ::SIDE, :, :]


def spectra(windows: Array) -> Array:
    """Taper and transform float32 windows (..., SIDE, SIDE)."""
    return np.asarray(fft.rfft2(windows * _SCALED_TAPER, overwrite_x=True))


def power_of(waves: Array) -> Array:
    """Give the squared magnitude of spectra."""
    return np.asarray(np.square(waves.real) + np.square(waves.imag))


def _windows(planes: Array) -> Array:
    """Cut planes (..., Y, X) into all their windows, with zeros beyond the borders."""
    margins = [(STEP, STEP + -n % STEP) for n in planes.shape[-2:]]
    padded = np.pad(planes, [(0, 0)] * (planes.ndim - 2) + margins)
    return sliding_window_view(padded, (SIDE, SIDE), axis=(-2, -1))[..., ::STEP, ::STEP, :, :]


def analyse(planes: Array) -> Array:
    """Transform float32 planes (..., Y, X) into (..., rows, columns, *spectrum).

    Window (i, j) is centred on the corner of pixel (i · STEP, j · STEP).
    """
    return spectra(_windows(planes))


def expected_power(variance: Array) -> Array:
    """Give the mean power (..., rows, columns) in each window of noise with these variances."""
    return np.asarray(np.einsum("...yx,yx->...", _windows(variance), _SCALED_TAPER**2))


def synthesise(waves: Array, shape: Shape) -> Array:
    """Invert `analyse`, for planes whose last two lengths are `shape`."""
    windows = fft.irfft2(waves, (SIDE, SIDE)) * (_TAPER * np.float32(STEP))
    *stack, rows, columns = windows.shape[:-2]
    quarters = windows.reshape(*stack, rows, columns, 2, STEP, 2, STEP)
    # The square between the centres of four windows is the sum of one quarter of each.
    squares = sum(
        quarters[..., i : rows - 1 + i, j : columns - 1 + j, 1 - i, :, 1 - j, :]
        for i, j in np.ndindex(2, 2)
    )
    planes = np.swapaxes(squares, -3, -2).reshape(*stack, (rows - 1) * STEP, -1)
    return planes[..., : shape[0], : shape[1]]


def _with_neighbours(values: Array) -> Array:
    """Surround spectra (..., *spectrum) by the frequencies next to their first and last ones.

    Rows are periodic. A real image's power at (-fy, -fx) is that at (fy, fx), which gives the
    columns beyond both ends.
    """
    beyond = values[..., -np.arange(SIDE), :][..., [1, -2]]
    wide = np.concatenate([beyond[..., :1], values, beyond[..., 1:]], axis=-1)
    return np.concatenate([wide[..., -1:, :], wide, wide[..., :1, :]], axis=-2)


def over_frequencies(combine: np.ufunc, values: Array) -> Array:
    """Combine each entry of spectra with those at the 8 frequencies around it, such as by a sum."""
    padded = _with_neighbours(values)
    rows = combine(combine(padded[..., :-2, :], padded[..., 1:-1, :]), padded[..., 2:, :])
    return np.asarray(combine(combine(rows[..., :-2], rows[..., 1:-1]), rows[..., 2:]))


def mean_over_places(values: Array) -> Array:
    """Average spectra (..., rows, columns, *spectrum) over each window and the 8 around it."""
    return np.asarray(ndimage.uniform_filter(values, 3, axes=(-4, -3), mode="mirror"))
