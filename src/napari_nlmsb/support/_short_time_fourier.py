"""The short-time Fourier transform of planes: spectra of overlapping square windows.

A window is `SIDE` pixels wide, and is tapered by half a period of a sine along each axis. Windows
start every `STEP` pixels, so the squared tapers add up to 1, and tapering again inverts the
transform. A spectrum is (SIDE, SIDE / 2 + 1), in the order of `rfft2`. It is scaled so that white
noise of variance 1 has a mean power of 1 at each frequency.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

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


def over_frequencies(combine: np.ufunc, values: Array) -> Array:
    """Combine each entry of spectra (*spectrum, ...) with the 8 around it, such as by a sum.

    Rows are periodic. A real image's power at (-fy, -fx) is that at (fy, fx), which gives the
    columns beyond both ends. The frequencies come first, so that NumPy's inner loops are long.
    """
    rows = combine(np.roll(values, 1, axis=0), values)
    combine(rows[:-1], values[1:], out=rows[:-1])
    combine(rows[-1], values[0], out=rows[-1])
    out, opposite = np.empty_like(rows), -np.arange(SIDE)
    combine(rows[:, :-1], rows[:, 1:], out=out[:, :-1])
    combine(rows[:, -1], rows[opposite, -2], out=out[:, -1])
    combine(out[:, 1:], rows[:, :-1], out=out[:, 1:])
    combine(out[:, 0], rows[opposite, 1], out=out[:, 0])
    return np.asarray(out)


def mean_over_places(values: Array) -> Array:
    """Average (..., rows, columns) over each window and the 8 around it. Borders are mirrored."""
    rows, columns = (np.pad(np.arange(length), 1, "reflect") for length in values.shape[-2:])
    # Each is a product with a small matrix, which is far faster than a filter along short rows.
    along_y, along_x = (
        sum(np.eye(len(k) - 2, dtype=np.float32)[k[i : len(k) - 2 + i]] for i in range(3)) / 3
        for k in (rows, columns)
    )
    return np.asarray(along_y @ values @ np.transpose(along_x))
