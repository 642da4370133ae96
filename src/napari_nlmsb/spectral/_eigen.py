"""The spectrum of an operator: its leading eigenpairs, and the density of all its eigenvalues.

The eigenpairs are found by Chebyshev-filtered subspace iteration.

A = D^-1 W is not symmetric, so the work is done on S = D^(1/2) A D^(-1/2), which is, and which has
the same eigenvalues. If v is an eigenvector of S, then D^(-1/2) v is one of A.

Lanczos solvers are very slow here: isolated patches give many eigenvalues at almost exactly 1. A
block method does not mind that, multiplies many vectors at once, and can be stopped at any
product.

The density is that of "The kernel polynomial method" (Weisse, Wellein, Alvermann and Fehske, 2006).
"""

import math
import warnings
from dataclasses import dataclass

import numpy as np

from napari_nlmsb.spectral._chebyshev import chebyshev_vectors
from napari_nlmsb.spectral._operator import Operator
from napari_nlmsb.support._parallel import AddProgress, ignore_progress
from napari_nlmsb.support._types import Array

#: Tuned (benchmark `paper`): the bound on each residual |S v - lambda v|. An eigenvalue's own error
#: is nearer the square of that.
_TOLERANCE = 1e-3
_SMALL_TOLERANCE = 1e-5  # Tuned (benchmark `paper`): the same bound, for a small image.
_SMALL_PIXELS = 64 * 64  # Limit: up to this size, the tighter bound is still quick.
_DENSE_PIXELS = 32 * 32  # Limit: up to this size, it is quicker to find all eigenpairs.
_MAX_ROUNDS = 60  # Limit: it bounds the time, for spectra that have no gap to converge by.
_MAX_DEGREE = 60  # Limit: products in a round, after which it pays to see what has converged.
#: Limit: how much a round may amplify one eigenvector over another. float32 must still resolve
#: the weaker.
_MAX_GROWTH = 2e4
#: Tuned (benchmark `paper`): how far the damped interval ends below the last wanted eigenvalue,
#: and the least width of that interval.
_MIN_GAP = 1e-3
_ROWS_AT_ONCE = 128  # Limit: rows in one product. A run can be cancelled between products.


@dataclass(frozen=True)
class Eigenpairs:
    """Eigenvalues, largest first, and the orthonormal eigenvectors of S = D^(1/2) A D^(-1/2)."""

    values: Array  # Shape (rank,).
    vectors: Array  # Shape (rank, pixels).
    root: Array  # The diagonal of D^(1/2): the square root of each of W's row sums.

    def apply(self, gains: Array, image: Array) -> Array:
        """Give D^(-1/2) V' diag(gains) V D^(1/2) y for each colour y, where V is `vectors`.

        That scales y's component along each of these eigenvectors of A, and drops the others.
        The mean is taken out first and added back. `image` has shape (colours, ...).
        """
        x = image.reshape(len(image), -1)
        mean = x.mean(axis=1, keepdims=True)
        components = ((x - mean) * self.root) @ self.vectors.T
        result = (components * gains) @ self.vectors / self.root + mean
        return np.asarray(result, image.dtype).reshape(image.shape)


def _block_size(pixels: int, rank: int) -> int:
    """Give the number of vectors to iterate on: for a tiny image, one for every pixel.

    Otherwise it is `rank` and a quarter more, but at least 12 more. The spare vectors make the
    wanted ones converge sooner.
    """
    if pixels <= _DENSE_PIXELS:
        return pixels
    spare = max(12, rank // 4)
    return min(pixels, rank + spare)


def eigen_bytes(pixels: int, rank: int) -> float:
    """Give the bytes that `leading_eigenpairs` takes: about 12 float32 copies of its block."""
    return 48.0 * pixels * _block_size(pixels, rank)


class SymmetricForm:
    """S = D^(1/2) A D^(-1/2). Calling it multiplies each row of a (vectors, pixels) array by S.

    Pixels are in row-major order, whatever the operator's own layout.
    """

    def __init__(self, operator: Operator, add_progress: AddProgress = ignore_progress) -> None:
        self._operator, self._add_progress = operator, add_progress
        self.root = np.sqrt(operator.unpack(operator.degree).reshape(-1))

    def __call__(self, rows: Array) -> Array:
        operator, out = self._operator, np.empty_like(rows, self.root.dtype)
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            part = slice(start, start + _ROWS_AT_ONCE)
            x = operator.pack((rows[part] / self.root).reshape(-1, *operator.shape))
            out[part] = operator.unpack(operator.product(x)).reshape(len(x), -1) * self.root
            self._add_progress(0)  # Lets the user cancel.
        return out


def _matmul(left: Array, right: Array, add_progress: AddProgress) -> Array:
    """Give left @ right, in pieces between which the run can be cancelled."""
    out = np.empty((len(left), right.shape[1]), np.result_type(left, right))
    for start in range(0, len(left), _ROWS_AT_ONCE):
        np.matmul(
            left[start : start + _ROWS_AT_ONCE], right, out=out[start : start + _ROWS_AT_ONCE]
        )
        add_progress(0)  # Lets the user cancel.
    return out


def _orthonormal(rows: Array, add_progress: AddProgress) -> Array:
    """Give orthonormal rows with the same span, by a Cholesky QR in float64."""
    unit_rows = rows / np.linalg.norm(rows, axis=1, keepdims=True).astype(np.float64)
    # The small ridge keeps the Gram matrix positive definite if rows are nearly dependent.
    gram = _matmul(unit_rows, unit_rows.T, add_progress) + 1e-13 * len(rows) * np.eye(len(rows))
    return _matmul(np.linalg.inv(np.linalg.cholesky(gram)), unit_rows, add_progress).astype(
        rows.dtype
    )


def _chebyshev_filter(
    symmetric: SymmetricForm, rows: Array, products: Array, low: float, high: float
) -> Array:
    """Multiply `rows` by the Chebyshev polynomial of S that is within [-1, 1] on [low, high].

    It grows fast above `high`, and so amplifies the wanted eigenvectors. Its degree is the highest
    at which its value at 1 is within `_MAX_GROWTH`, up to `_MAX_DEGREE`. `products` holds S times
    each row.
    """
    centre, half_width = (high + low) / 2, (high - low) / 2
    degree = min(_MAX_DEGREE, int(math.acosh(_MAX_GROWTH) / math.acosh((1 - centre) / half_width)))
    previous, current = rows, (products - centre * rows) / half_width
    for _ in range(degree - 1):
        previous, current = (
            current,
            (symmetric(current) - centre * current) * (2 / half_width) - previous,
        )
    return current


def leading_eigenpairs(
    operator: Operator, rank: int, add_progress: AddProgress = ignore_progress
) -> Eigenpairs:
    """Find the eigenpairs of the `rank` largest eigenvalues, or all if there are fewer.

    Each round makes a block of vectors orthonormal, takes the best eigenpairs within their span
    (Rayleigh-Ritz), and, unless those have converged, damps the lower part of the spectrum. After
    `_MAX_ROUNDS` rounds it warns, and gives vectors that have not converged.
    """
    pixels = math.prod(operator.shape)
    symmetric = SymmetricForm(operator, add_progress)
    block_size = _block_size(pixels, rank)
    tolerance = _SMALL_TOLERANCE if pixels <= _SMALL_PIXELS else _TOLERANCE
    rows: Array
    if block_size == pixels:  # The block spans everything, so one round is exact.
        rows = np.eye(pixels)
    else:
        rows = np.random.default_rng(0).standard_normal((block_size, pixels), dtype=np.float32)
    rows = rows.astype(symmetric.root.dtype)
    done = 0.0
    for _ in range(_MAX_ROUNDS):
        rows = _orthonormal(rows, add_progress)
        products = symmetric(rows)
        projected = _matmul(products, rows.T, add_progress).astype(np.float64)
        values, rotation = np.linalg.eigh(projected)
        values, rotation = values[::-1], rotation.T[::-1].astype(rows.dtype)  # Largest first.
        rows = _matmul(rotation, rows, add_progress)
        products = _matmul(rotation, products, add_progress)
        error = float(
            np.linalg.norm(products[:rank] - values[:rank, None] * rows[:rank], axis=1).max()
        )
        if error <= tolerance or block_size == pixels:
            break
        # The error falls about geometrically, so its logarithm measures the progress.
        step = max(0.0, math.log(error) / math.log(tolerance) - done)
        add_progress(step)
        done += step
        # Stay below the wanted eigenvalues even if all of the block is one cluster.
        low = operator.lowest_eigenvalue
        high = min(float(values[-1]), float(values[rank - 1]) - _MIN_GAP)
        rows = _chebyshev_filter(symmetric, rows, products, low, max(high, low + _MIN_GAP))
    else:
        warnings.warn(f"The eigenvectors are accurate only to {error:.1g}.", stacklevel=2)
    add_progress(1 - done)
    return Eigenpairs(values[:rank], rows[:rank], symmetric.root)


BINS = 50  # Limit: finer bins would show only the smoothing that so few moments imply.
_PRODUCTS = 48  # Limit: products by the operator for each probe. Each gives two moments.
#: Derived: the pixels of all probes together. A moment's error is about sqrt(2 / this), or 0.4%.
_PROBE_PIXELS = 100_000
_MAX_PROBES = 200  # Limit: it bounds the time on a tiny image.


def spectral_moments(operator: Operator, add_progress: AddProgress) -> Array:
    """Estimate the mean of T_k(2 lambda - 1) over all eigenvalues, for k below 2 `_PRODUCTS`.

    That mean is the trace of T_k(2S - I) divided by the pixel count, where S is the operator's
    `SymmetricForm`. Hutchinson's estimator gives the trace as the mean of z' T_k(2S - I) z over
    probes z of random signs.
    """
    symmetric = SymmetricForm(operator)
    size = len(symmetric.root)
    probes = min(_MAX_PROBES, -(-_PROBE_PIXELS // size))
    signs = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), (probes, size))
    vectors = chebyshev_vectors(symmetric, signs, _PRODUCTS + 1, add_progress)
    # Each vector gives two moments, since T_2k = 2 T_k^2 - 1 and T_(2k+1) = 2 T_k T_(k+1) - T_1.
    even = np.mean(vectors[:-1] * vectors[:-1], axis=(1, 2), dtype=float)
    odd = np.mean(vectors[:-1] * vectors[1:], axis=(1, 2), dtype=float)
    return np.asarray(np.stack([2 * even - 1, 2 * odd - odd[0]], axis=1).ravel())


def histogram(moments: Array) -> Array:
    """Give the fraction of the eigenvalues in each of `BINS` equal bins from 0 to 1.

    With 2 lambda - 1 = cos(t), the fraction above lambda is (t + 2 sum(g_k m_k sin(k t) / k)) / pi,
    where m_k are the moments. Jackson's damping factors g_k remove the ringing of the truncated
    sum.
    """
    k, step = np.arange(1, len(moments)), np.pi / (len(moments) + 1)
    jackson = (
        ((len(moments) - k + 1) * np.cos(k * step) + np.sin(k * step) / np.tan(step)) * step / np.pi
    )
    angles = np.arccos(np.linspace(-1, 1, BINS + 1))
    above = (angles + 2 * np.sin(np.outer(angles, k)) @ (jackson * moments[1:] / k)) / np.pi
    return np.asarray(np.maximum(-np.diff(above), 0))
