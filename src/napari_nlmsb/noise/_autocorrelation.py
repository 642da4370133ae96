"""The noise's spatial autocorrelation, and all that follows from it.

That is its power spectrum, the variance that it has in a band or after halving, its covariance
within a patch, and noise that is drawn with it. It is even along each axis, so only lags from 0 on
are held. Within a plane it can have any shape: a ring of frequencies is no product of two axes.
Along Z it is a separate factor.
"""

from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from typing import Self

import numpy as np
from scipy import fft

from napari_nlmsb.support._parallel import ParallelMap, serial_map
from napari_nlmsb.support._smoothing import frequency_response, mix_planes
from napari_nlmsb.support._types import Array, Shape

SIDE = 16  # Format: the side of the patch in which a stored spectrum was measured.
HANN = np.sin(np.pi * (np.arange(SIDE) + 0.5) / SIDE) ** 2  # Format: that patch's window.
#: Format: by the length of a stored spectrum, the basis vectors along one axis whose mean squares
#: it holds. Recipes before version 4 have those of an 8 x 8 DCT.
_BASES = {
    81: HANN * np.exp(2j * np.pi * np.outer(fft.rfftfreq(SIDE), np.arange(SIDE))),
    64: fft.dct(np.eye(8), norm="ortho", axis=0),
}
_DEPTH_LAGS = 8  # Limit: the lags along Z that are kept.
_FREQUENCIES = 128  # Limit: the samples along each axis with which a spectrum is integrated.
#: Limit: the least power at any frequency, where white noise has 1. Lags that a user gives could
#: otherwise imply a negative one.
_MIN_POWER = 1e-4
#: Limit: the least fraction of the variance that halving may leave, for the same reason.
_MIN_HALVED_VARIANCE = 1e-3
#: Limit: the lags along each axis of a measured spectrum, and the frequencies that it is found at.
_MEASURED_LAGS = 24
_LEAST_WEIGHT = 0.05  # Limit: where a Gaussian along Z ends. Each further plane adds time.
#: Tuned (benchmark `cameras`): the rounds of deconvolution. More would sharpen the sampling error.
_DECONVOLUTION_ROUNDS = 12
#: Tuned (benchmark `spectra`): the powers of the lags along Z that bracket a rotated volume's.
_LAG_EXPONENTS = np.array([3, 1, 0.5])


def _midpoints(count: int) -> Array:
    """Give the middles of `count` equal parts of the frequencies from 0 to 1/2 cycle per pixel."""
    return (np.arange(count) + 0.5) / (2 * count)


def _cosines(frequencies: Array, lag_count: int) -> Array:
    """Give the matrix (frequencies, lags) that turns even lags into a power spectrum."""
    lags = np.arange(lag_count)
    return np.asarray(np.where(lags, 2, 1) * np.cos(2 * np.pi * np.outer(frequencies, lags)))


def _halving_matrix(taps: tuple[float, ...], lag_count: int) -> Array:
    """Give the matrix that turns lags into those of the noise, filtered by `taps` and decimated.

    Filtering convolves the autocovariance with the filter's own autocorrelation, and decimating
    keeps its even lags.
    """
    own = np.convolve(taps, taps[::-1])
    both_sides = np.eye(lag_count)[np.abs(np.arange(1 - lag_count, lag_count))]
    filtered = np.array([np.convolve(column, own) for column in both_sides.T]).T
    return np.asarray(filtered[len(filtered) // 2 :: 2])


@dataclass(frozen=True, eq=False)
class Autocorrelation:
    """The correlation of pixels (dz, dy, dx) apart: along_z[|dz|] · in_plane[|dy|, |dx|].

    Both arrays begin with 1, except as `with_lags_along_z` says, and lags beyond their ends are 0.
    Instances are shared, and what is computed from them is cached: do not write to the arrays.
    """

    in_plane: Array
    along_z: Array

    @classmethod
    @lru_cache(maxsize=64)
    def separable(cls, along_y: tuple[float, ...] = (), along_x: tuple[float, ...] = ()) -> Self:
        """Make the product of the lags 1, 2, ... along Y and X. With none, it is white noise."""
        return cls(np.outer((1.0, *along_y), (1.0, *along_x)), np.ones(1))

    @classmethod
    @lru_cache(maxsize=64)
    def of_patch_powers(cls, powers: tuple[float, ...]) -> Self:
        """Make that of noise with these mean squares in the coefficients of a patch.

        A coefficient takes in a broad range of frequencies: powers = L S L', where S is the power
        spectrum and row u of L is the squared frequency response of the u-th basis vector. S is
        found by Richardson-Lucy deconvolution, which keeps it positive and as smooth as it can be.
        """
        basis = _BASES[len(powers)]
        waves = np.exp(2j * np.pi * np.outer(np.arange(basis.shape[1]), _midpoints(_MEASURED_LAGS)))
        leakage = np.abs(basis @ waves) ** 2 + np.abs(basis @ waves.conj()) ** 2
        leakage /= leakage.sum(axis=1, keepdims=True)
        coverage = np.outer(leakage.sum(axis=0), leakage.sum(axis=0))
        measured, spectrum = np.reshape(powers, (len(basis), -1)), np.ones_like(coverage)
        for _ in range(_DECONVOLUTION_ROUNDS):
            ratio = measured / (leakage @ spectrum @ leakage.T)
            spectrum *= leakage.T @ ratio @ leakage / coverage
        covariance = fft.dctn(spectrum)
        return cls(covariance / covariance[0, 0], np.ones(1))

    @lru_cache(maxsize=64)  # noqa: B019 (The instances are cached anyway.)
    def with_lags_along_z(self, lags: tuple[float, ...]) -> Self:
        """Give the same in a volume whose planes 1, 2, ... apart have about these correlations.

        After a rotation they depend on the frequency within the plane, and `lags` is their mean.
        Too little noise at any frequency would leave it in the result. So the spectrum along Z is
        the greatest of those of weaker and stronger lags, and its variance is somewhat above 1.
        """
        if not lags:
            return self
        given, frequencies = np.array((1.0, *lags)), _midpoints(_FREQUENCIES)
        power = (_cosines(frequencies, len(given)) @ given[:, None] ** _LAG_EXPONENTS).max(axis=1)
        return replace(self, along_z=fft.dct(power)[:_DEPTH_LAGS] / (2 * _FREQUENCIES))

    def lags(self, axis: str) -> Array:
        """Give the correlations at 1, 2, ... steps along an axis. Other axes than ZYX have none."""
        along = {"Z": self.along_z, "Y": self.in_plane[:, 0], "X": self.in_plane[0]}
        return along[axis][1:] if axis in along else np.empty(0)

    def enlarged_lags(self, axis: str, factor: int) -> Array:
        """Give the lags along Y or X after enlarging by a factor, with ideal interpolation."""
        frequencies, lags = _midpoints(_FREQUENCIES), np.append(1, self.lags(axis))
        power = _cosines(frequencies, len(lags)) @ lags
        steps = np.arange(1, factor * max(len(lags), _MEASURED_LAGS)) / factor
        return np.asarray(np.cos(2 * np.pi * np.outer(steps, frequencies)) @ power / _FREQUENCIES)

    def lag_1(self, axis: str) -> float:
        """Give the correlation between neighbours along an axis."""
        return float(self.lags(axis)[:1].sum())

    def spectrum(self, along_y: Array, along_x: Array) -> Array:
        """Give the power in a plane on a grid of frequencies, in cycles per pixel. White has 1."""
        rows, columns = map(_cosines, (along_y, along_x), self.in_plane.shape)
        return np.asarray(np.maximum(rows @ self.in_plane @ columns.T, _MIN_POWER))

    @lru_cache(maxsize=256)  # noqa: B019
    def halved(self, axes: str, taps: tuple[float, ...]) -> tuple[Self, float]:
        """Give what is left after filtering by `taps` and decimating along `axes`.

        The second result is the factor on the variance.
        """
        in_plane, along_z = self.in_plane, self.along_z
        if "Z" in axes:
            along_z = _halving_matrix(taps, len(along_z)) @ along_z
        if "Y" in axes:
            in_plane = _halving_matrix(taps, len(in_plane)) @ in_plane
        if "X" in axes:
            in_plane = in_plane @ _halving_matrix(taps, in_plane.shape[1]).T
        variances = [max(float(c.flat[0]), _MIN_HALVED_VARIANCE) for c in (in_plane, along_z)]
        in_plane, along_z = (
            np.clip(c / v, -1, 1) for c, v in zip((in_plane, along_z), variances, strict=True)
        )
        in_plane[0, 0] = along_z[0] = 1
        return type(self)(in_plane, along_z), variances[0] * variances[1]

    @lru_cache(maxsize=256)  # noqa: B019
    def band_statistics(
        self, steps: tuple[int, ...], wider: tuple[int, ...] = ()
    ) -> tuple[float, float]:
        """Give the variance and the correlation area that noise of variance 1 has in a band.

        The band is a plane after `smooth` by `steps`, less the same smoothed further by `wider`. If
        `wider` is empty, nothing is subtracted.

        With P the band's power spectrum, the variance is mean(P). The area is mean(P²) / mean(P)²:
        the number of pixels that count as one independent sample when the band's power is averaged.
        """
        frequencies = _midpoints(_FREQUENCIES)
        response = frequency_response(steps, frequencies, frequencies)
        if wider:
            response = response * (1 - frequency_response(wider, frequencies, frequencies))
        power = response**2 * self.spectrum(frequencies, frequencies)
        return float(power.mean()), float(np.square(power).mean() / power.mean() ** 2)

    @lru_cache(maxsize=32)  # noqa: B019
    def covariance(self, axes: str, patch: Shape) -> Array:
        """Give the covariance between the values of a patch with these axes, in row-major order."""
        lengths = dict(zip(axes, patch, strict=True))

        def distances(axis: str) -> Array:
            steps = np.arange(lengths.get(axis, 1))
            return np.asarray(np.abs(steps[:, None] - steps))

        dy, dx = distances("Y"), distances("X")
        padded = np.pad(self.in_plane, ((0, len(dy)), (0, len(dx))))
        in_plane = padded[dy[:, None, :, None], dx[None, :, None, :]].reshape(len(dy) * len(dx), -1)
        across = [
            np.pad(self.along_z if axis == "Z" else np.ones(1), (0, lengths[axis]))[distances(axis)]
            for axis in axes
            if axis not in "YX"
        ]
        return np.asarray(reduce(np.kron, [*across, in_plane]))

    def smooth_along_z(
        self, volumes: Array, sigma: float, parallel_map: ParallelMap = serial_map
    ) -> Array:
        """Smooth (..., Z, Y, X) along Z by a Gaussian that keeps this noise's variance."""
        if sigma == 0:
            return volumes
        length = volumes.shape[-3]
        weights = np.exp(-0.5 * (np.subtract.outer(*[np.arange(length)] * 2) / sigma) ** 2)
        weights[weights < _LEAST_WEIGHT] = 0
        variances = (weights @ self.covariance("Z", (length,)) * weights).sum(axis=1, keepdims=True)
        return mix_planes(weights / np.sqrt(variances), volumes, parallel_map)

    def correlate(self, white: Array) -> Array:
        """Give white noise (..., Y, X) this autocorrelation, with periodic borders.

        Its Fourier transform is multiplied by the square root of the power spectrum. If there are
        lags along Z, that is the axis before Y.
        """
        if self.in_plane.size > 1:
            height, width = white.shape[-2:]
            amplitudes = self.spectrum(fft.fftfreq(height), fft.rfftfreq(width)) ** 0.5
            white = fft.irfft2(fft.rfft2(white) * amplitudes.astype(white.dtype), (height, width))
        if len(self.along_z) > 1:
            depth = white.shape[-3]
            power = _cosines(fft.rfftfreq(depth), len(self.along_z)) @ self.along_z
            amplitudes = np.sqrt(np.maximum(power, 0), dtype=white.dtype)[:, None, None]
            white = fft.irfft(fft.rfft(white, axis=-3) * amplitudes, depth, axis=-3)
        return white


WHITE = Autocorrelation.separable()
