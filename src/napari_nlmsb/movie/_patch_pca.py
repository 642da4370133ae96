"""Principal component analysis (PCA) of one patch of a movie, over time.

The patch's T frames, less their mean, are the rows of a matrix X with N columns. The eigenvectors
of the T x T covariance X X' / N are *temporal components*. If X is only noise of variance 1, the
eigenvalues follow the law of Marchenko and Pastur (1967), which ends at the edge
(1 + sqrt(T / N))^2. So only components above that edge are signal. Denoising by such a local low
rank is known from Veraart et al. (2016) and Buchanan et al. (2018).

X holds *binned* pixels, each half the sum of 2 x 2. That leaves the variance of white noise as it
is and raises the power of a smooth signal fourfold, while sqrt(T / N) only doubles. So a faint
component stands out twice as well.
"""

import math
from functools import lru_cache

import numpy as np

from napari_nlmsb.movie._frame_noise import MIN_FRACTION, VARIANCE_RANGE, FrameNoise
from napari_nlmsb.support._jit import kernel
from napari_nlmsb.support._smoothing import as_planes, border_factors, smooth
from napari_nlmsb.support._types import Array, Shape

#: Tuned (benchmark `movies`): a factor on thresholds, which allows for errors in the noise level.
THRESHOLD_MARGIN = 1.1
#: Limit: each component is an image to denoise, so this bounds a patch's time.
#: `PatchPCA.bulk_ratio` in effect holds the principal ones to it.
MAX_COMPONENTS = 32

_QUADRATURE_POINTS = 256  # Limit: the points at which the Marchenko-Pastur density is summed.


@kernel
def _gather(
    z: Array, corners: Array, centred: Array, mean: Array, counts: Array, coverage: Array
) -> None:
    """Cut the patch at corners[t] out of each frame of z (T, planes, Y, X), and centre it in time.

    The other arrays must start as zeros, and receive what `PatchPCA` describes under their names.
    `coverage` (T,) receives the fraction of the patch that lies inside each frame.
    """
    height, width = counts.shape
    for is_second_pass in range(2):  # One takes the running mean, and the other subtracts it.
        for t in range(len(z)):
            top, left = corners[t]
            first, last = max(0, -left), min(width, z.shape[3] - left)
            for y in range(max(0, -top), min(height, z.shape[2] - top)):
                count = counts[y, first:last]
                if is_second_pass:
                    coverage[t] += len(count) / counts.size
                else:
                    for x in range(len(count)):
                        count[x] += 1
                for k in range(z.shape[1]):
                    row, mean_row = z[t, k, top + y, left + first :], mean[k, y, first:last]
                    target = centred[t, k, y, first:last]
                    if is_second_pass:
                        for x in range(len(mean_row)):
                            target[x] = row[x] - mean_row[x]
                    else:
                        for x in range(len(mean_row)):
                            mean_row[x] += (row[x] - mean_row[x]) / count[x]


@kernel
def _haar_step(planes: Array, is_white: bool, binned: Array, powers: Array) -> None:
    """Fill in the two results of `bin_pixels`, for planes (count, Y, X)."""
    half, third = np.float32(0.5), np.float32(1 / 3)
    for k in range(len(planes)):
        for y in range(binned.shape[1]):
            upper, lower = planes[k, 2 * y], planes[k, 2 * y + 1]
            for x in range(binned.shape[2]):
                a, b, c, d = upper[2 * x], upper[2 * x + 1], lower[2 * x], lower[2 * x + 1]
                low, diagonal = (a + b + c + d) * half, (a - b - c + d) * half
                detail = (a * a + b * b + c * c + d * d - low * low) * third  # By Parseval.
                binned[k, y, x], powers[k, y, x] = low, diagonal * diagonal if is_white else detail


def bin_pixels(images: Array, is_white: bool = True) -> tuple[Array, Array]:
    """Take one step of the orthonormal Haar transform of images (..., Y, X).

    Give the binned pixels and the power of the detail, both (..., Y // 2, X // 2). For white noise
    that power is the diagonal detail's, which holds the least signal. Correlated noise has next to
    none there, so it gets the mean power of all three details.
    """
    shape = (*images.shape[:-2], *(n // 2 for n in images.shape[-2:]))
    binned, powers = np.empty((2, *shape), np.float32)
    _haar_step(as_planes(images), is_white, as_planes(binned), as_planes(powers))
    return binned, powers


@lru_cache(maxsize=256)
def _noise_eigenvalue(rank: int, frame_count: int, sample_count: int) -> float:
    """Give the eigenvalue of unit noise that has `rank` others above it, by Marchenko-Pastur.

    With q = T / N, the eigenvalues are 1 + q + 2 sqrt(q) cos(a) for a in (0, pi), with a density
    in a that is proportional to sin(a)^2 / eigenvalue. There are min(T, N) of them.
    """
    ratio = frame_count / sample_count
    angles = np.pi * (np.arange(_QUADRATURE_POINTS) + 0.5) / _QUADRATURE_POINTS
    eigenvalues = 1 + ratio + 2 * math.sqrt(ratio) * np.cos(angles)
    cumulative = np.cumsum(np.sin(angles) ** 2 / eigenvalues)
    ranks = cumulative * min(frame_count, sample_count) / cumulative[-1]
    return float(np.interp(rank, ranks, eigenvalues))


def _frame_sigmas(powers: Array, coverage: Array, noise: FrameNoise, sample_count: float) -> Array:
    """Estimate each frame's noise level (T,) from the detail powers of its centred patch."""
    # The variances of the four Haar coefficients of unit noise add up to 4.
    mean_detail_variance = max(4 - noise.binned_variance, MIN_FRACTION) / 3
    unit_power = 1 if noise.is_white else mean_detail_variance
    # Centring took 1 / T of the variance, and the pixels outside a frame are 0.
    expected = unit_power * (1 - 1 / len(powers)) * np.maximum(coverage, MIN_FRACTION)
    variances = powers.mean(axis=(1, 2, 3)) / expected
    # By chance alone, an estimate from n Gaussian samples has the variance 2 m^2 / n. Each
    # deviation from the mean m shrinks by the share of the scatter that this explains.
    mean = variances.mean()
    variances += (mean - variances) * min(1, 2 * mean**2 / sample_count / (variances.var() + 1e-30))
    return np.asarray(np.sqrt(variances.clip(*VARIANCE_RANGE)))


def _variance_map(powers: Array, sigmas: Array) -> Array:
    """Estimate each binned pixel's noise variance (planes, y, x), relative to the patch's mean."""
    variances = np.tensordot((sigmas**-2).astype(np.float32), powers, 1)
    variances = smooth(variances, (1, 2))
    return np.asarray(np.maximum(variances / (variances.mean() + 1e-30), MIN_FRACTION))


class PatchPCA:
    """The PCA of the patch of a `shape` (h, w) that lies at corners[t] in frame t of z.

    Attributes
    ----------
    mean : (planes, h, w)
        The mean over time.
    centred : (T, planes, h, w)
        The patch less that mean, and 0 where it lies outside the frame.
    counts : (h, w)
        The number of frames in which each pixel lies inside.
    sigmas : (T,)
        The standard deviation of each frame's noise.
    binned : (T, planes, h // 2, w // 2)
        The matrix X: `centred`, binned, and scaled so that every frame's noise has variance 1.
    variance_map : (planes, h // 2, w // 2), or None if the noise is even
        The factor on the noise variance of each binned pixel.
    sample_count : int
        N, counted in independent samples: less than the pixels if noise is correlated or uneven.
    static_component : (T,)
        The unit vector along which a still image appears in X. It is proportional to 1 / sigmas.
    eigenvalues, eigenvectors : (T - 1,) and (T - 1, T)
        Those of the covariance without the static component, from the largest down.
    edge : float
        The Marchenko-Pastur edge, raised for temporal autocorrelation and by a margin.
    cost : float
        The sum of log(eigenvalue / edge) over the eigenvalues above the edge, corrected for the
        part of the patch outside the frames. It is 0 if the patch only changes by noise.
    """

    def __init__(self, z: Array, corners: Array, shape: Shape, noise: FrameNoise) -> None:
        frame_count, plane_count = z.shape[:2]
        self.corners, self.noise = corners, noise
        self.centred = np.zeros((frame_count, plane_count, *shape), np.float32)
        self.mean = np.zeros_like(self.centred[0])
        self.counts = np.zeros(shape, np.float32)
        coverage = np.zeros(frame_count)
        _gather(z, corners, self.centred, self.mean, self.counts, coverage)

        self.binned, powers = bin_pixels(self.centred, noise.is_white)
        sample_count = powers[0].size / noise.binned_correlation_area
        self.sigmas = _frame_sigmas(powers, coverage, noise, sample_count)
        scales = 1 / self.sigmas / math.sqrt(noise.binned_variance)
        self.binned *= scales.astype(np.float32)[:, None, None, None]
        self.variance_map: Array | None = None
        if noise.is_uneven:
            self.variance_map = _variance_map(powers, self.sigmas)
            sample_count /= max(1.0, float(np.square(self.variance_map).mean()))
        self.sample_count = max(1, round(sample_count))

        self.static_component = (1 / self.sigmas) / np.linalg.norm(1 / self.sigmas)
        rows = self.binned.reshape(frame_count, -1).astype(float)
        rows -= np.outer(self.static_component, self.static_component @ rows)
        eigenvalues, eigenvectors = np.linalg.eigh(rows @ rows.T / rows.shape[1])
        # They come in rising order. The first is 0, since the static component was taken out.
        self.eigenvalues, self.eigenvectors = eigenvalues[:0:-1], eigenvectors[:, :0:-1].T
        marchenko_pastur_edge = (1 + math.sqrt(frame_count / self.sample_count)) ** 2
        self.edge = THRESHOLD_MARGIN * noise.variance_inflation * marchenko_pastur_edge
        self.cost = np.log(np.maximum(self.eigenvalues / coverage.mean() / self.edge, 1)).sum()

    def bulk_ratio(self) -> float:
        """Give the factor, at least 1, by which the bulk of the eigenvalues exceeds that of noise.

        It is read at the median eigenvalue, or at rank `MAX_COMPONENTS` if that comes first. Signal
        that frames do not share, such as a fast spot, raises all eigenvalues. Components would only
        scatter it over the other frames, so their thresholds are raised by this ratio's square.
        """
        count = len(self.eigenvalues)
        rank = min(MAX_COMPONENTS, min(count, self.sample_count) // 2)
        ratio = self.eigenvalues[rank] / _noise_eigenvalue(rank, count, self.sample_count)
        return max(1.0, float(ratio)) if count > 2 else 1.0

    def residual(self, basis: Array) -> Array:
        """Give X - U' U X, shaped like `binned`, for orthonormal temporal components U (K, T)."""
        projection = np.tensordot(basis.T, np.tensordot(basis, self.binned, 1), 1)
        return np.asarray(self.binned - projection)

    def z_scores(self, residual: Array, steps: tuple[int, ...]) -> Array:
        """Smooth a residual in space, and divide it by the standard deviation of its noise."""
        relative_variance = 1 if self.variance_map is None else self.variance_map
        variance = border_factors(residual.shape, steps, (), 1) * relative_variance
        variance *= self.noise.binned_correlation.band_statistics(steps)[0]
        return np.asarray(smooth(residual, steps) / np.sqrt(variance))
