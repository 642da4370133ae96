"""f(A) y for a response f, by a Chebyshev series and Clenshaw's recurrence.

A *series* is an array c with f(x) close to the sum of c[k] T_k(2x - 1) on [0, 1], where T_k is the
Chebyshev polynomial of degree k. Applying it takes only products by A, and no eigenvectors.

Responses: functions on [0, 1] that are applied to an operator's eigenvalues.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from napari_nlmsb.support._arrays import check_image
from napari_nlmsb.support._checks import check_number
from napari_nlmsb.support._parallel import AddProgress, ignore_progress
from napari_nlmsb.support._types import Array

Response = Callable[[Any], Any]


def _butterworth_gain(x: Any, cutoff: float, order: int) -> Any:
    """Give 1 / sqrt(1 + ((1 - x) / (1 - cutoff)) ** (2 order)) for an array x."""
    if cutoff == 1:  # The limit: only the eigenvalue 1 passes.
        return (x >= 1).astype(float)
    # Through logarithms, since the power overflows at high orders.
    with np.errstate(divide="ignore", under="ignore"):
        log_power = 2 * order * np.log(np.abs(1 - x) / (1 - cutoff))
        return np.exp(-0.5 * np.logaddexp(0, log_power))


_FORMULAS: dict[str, Callable[[Any, float, int], Any]] = {
    "slanted-butterworth": lambda x, cutoff, order: x * _butterworth_gain(x, cutoff, order),
    "butterworth": _butterworth_gain,
    "threshold": lambda x, cutoff, order: x * (x >= cutoff).astype(float),
}
RESPONSE_NAMES = tuple(_FORMULAS)


@dataclass(frozen=True)
class NamedResponse:
    """One of the paper's responses; hashable, so that its series can be cached."""

    name: str
    cutoff: float
    order: int = 1

    def __post_init__(self) -> None:
        check_number("cutoff", self.cutoff, 0, 1)
        check_number("order", self.order, 1, whole=True)

    def __call__(self, x: ArrayLike) -> Any:
        return _FORMULAS[self.name](np.asarray(x, dtype=float), self.cutoff, self.order)


def slanted_butterworth(cutoff: float, order: int) -> Response:
    """Return the Slanted Butterworth response, a callable on [0, 1].

    It is ``x / sqrt(1 + ((1 - x) / (1 - cutoff)) ** (2 * order))``: close to ``x``
    above the cutoff and to 0 below it.

    Parameters
    ----------
    cutoff : float
        The paper's omega, from 0 to 1. Raising it suppresses more eigenvalues.
    order : int
        The paper's d. Raising it sharpens the cut, which takes more Chebyshev terms.

    See Also
    --------
    apply_filter : Applies a response to an operator.
    butterworth, hard_threshold : The responses that the paper compares it with.

    Examples
    --------
    >>> slanted_butterworth(0.5, 8)([0.1, 0.9, 1.0]).round(3)
    array([0.001, 0.9  , 1.   ])
    """
    return NamedResponse("slanted-butterworth", cutoff, order)


def butterworth(cutoff: float, order: int) -> Response:
    """Return the plain Butterworth response: `slanted_butterworth` divided by ``x``.

    Examples
    --------
    >>> butterworth(0.5, 8)([0.1, 0.9]).round(2)
    array([0.01, 1.  ])
    """
    return NamedResponse("butterworth", cutoff, order)


def hard_threshold(cutoff: float) -> Response:
    """Return the response that is ``x`` from `cutoff` up, and 0 below it.

    Its Chebyshev series converges slowly, and rings at the jump.

    Examples
    --------
    >>> hard_threshold(0.5)([0.1, 0.9])
    array([0. , 0.9])
    """
    return NamedResponse("threshold", cutoff)


MAX_TERMS = 1000  # Limit: each term is a product with the operator, so this bounds a run's time.
#: Derived: the default error of `apply_filter`'s series. It is below float32's rounding, so the
#: series stands for its function.
_RESEARCH_TOLERANCE = 1e-8

#: A function that takes x and gives A x.
Product = Callable[[Array], Array]


def _interpolate(response: Response, count: int) -> Array:
    """Give the series that equals the response at `count` Chebyshev nodes: a DCT of its values."""
    nodes = np.cos(np.pi * (np.arange(count) + 0.5) / count)
    values = np.broadcast_to(np.asarray(response((nodes + 1) / 2), dtype=float), count)
    if not np.isfinite(values).all():
        raise ValueError("response gave NaN or infinity. It must be finite on [0, 1].")
    series: Array = fft.dct(values, type=2) / count
    series[0] /= 2
    return series


def coefficients(response: Response, terms: int) -> Array:
    """Give `terms` coefficients c such that response(x) is close to the sum of c[k] T_k(2x - 1).

    A truncated series misses the response at 1, which would shift the image's mean. So it is scaled
    to be exact there, or else its constant term is adjusted.
    """
    series = _interpolate(response, terms)
    at_one = float(np.ravel(response(np.ones(1)))[0])
    total = series.sum()  # The series at x = 1, where every T_k is 1.
    if abs(total - at_one) < 0.5 * abs(at_one):
        return np.asarray(series * (at_one / total))
    series[0] += at_one - total  # Here the scale factor would be far from 1, or 0 / 0.
    return series


@lru_cache(maxsize=256)
def terms_for(response: Response, tolerance: float) -> int:
    """Give the fewest terms that follow the response within `tolerance`, from 2 to `MAX_TERMS`.

    Since |T_k| <= 1, the error is bounded by the sum of the absolute coefficients that are dropped.
    Those are read from a series four times as long as the longest that is used. The bound is for
    that series cut short: `coefficients` interpolates and rescales, and can err somewhat more.
    """
    tail = np.cumsum(np.abs(_interpolate(response, 4 * MAX_TERMS))[::-1])[::-1]
    return int(np.clip(np.count_nonzero(tail > tolerance), 2, MAX_TERMS))


def clenshaw(
    product: Product, series: Array, y: Array, add_progress: AddProgress = ignore_progress
) -> Array:
    """Sum series[k] T_k(2A - I) y by Clenshaw's recurrence: the paper's Algorithm 2.

    From the highest k down, b_k = 2 (2A - I) b_(k+1) - b_(k+2) + series[k] y. The last step, k = 0,
    lacks the leading 2 and gives the sum. Each term past the first takes one product by A.
    """
    degree = len(series) - 1
    current, previous = y * float(series[degree]), np.zeros_like(y)
    for k in range(degree - 1, -1, -1):
        mapped = 2 * product(current) - current
        multiplier = 2 if k > 0 else 1
        current, previous = multiplier * mapped - previous + float(series[k]) * y, current
        add_progress(1 / degree)
    return current


def chebyshev_vectors(product: Product, y: Array, count: int, add_progress: AddProgress) -> Array:
    """Give T_k(2A - I) y for each k below `count`, with shape (count, *y.shape).

    Any series of up to `count` terms is a weighted sum of these, with no further product by A.
    """
    vectors = np.empty((count, *y.shape), y.dtype)
    vectors[0] = y
    for k in range(1, count):
        mapped = 2 * product(vectors[k - 1]) - vectors[k - 1]
        vectors[k] = 2 * mapped - vectors[k - 2] if k > 1 else mapped
        add_progress(1 / (count - 1))
    return vectors


def apply_filter(
    operator: Any, response: Response, x: ArrayLike, *, terms: int | None = None
) -> Array:
    """Compute ``response(A) @ x`` without any eigenvector of A.

    Parameters
    ----------
    operator : LinearOperator or matrix
        A, with real eigenvalues in [0, 1], such as `nlm_operator` returns. The series
        diverges on eigenvalues outside that range.
    response : callable
        A function of an array of values in [0, 1], such as `slanted_butterworth` returns.
    x : array
        A vector, a matrix with a vector in each column, or an image with one pixel for
        each column of A.
    terms : int, optional
        Chebyshev terms, the paper's N + 1. Each costs a product by A. By default, enough
        to follow the response within 1e-8, and at most 1000.

    Returns
    -------
    ndarray of float64, with the shape of `x`.

    See Also
    --------
    nlm_operator : Builds A from an image.

    Notes
    -----
    The response is replaced by its Chebyshev series on [0, 1], so only products by A are
    needed. These are Algorithms 2 and 3 of the paper that `denoise` cites.

    Examples
    --------
    >>> apply_filter(np.diag([0.5, 1.0]), lambda x: x**2, [4.0, 4.0]).round(6)
    array([1., 4.])
    """
    size = _square_size(operator)
    if not callable(response):
        raise TypeError(f"response must be a function on [0, 1], got {response!r}.")
    values = np.asarray(check_image(x, "x"), dtype=np.float64)
    if values.size != size and not (values.ndim == 2 and len(values) == size):
        raise ValueError(
            f"x has shape {values.shape}, but the operator takes {size} values. "
            "Pass an image of the shape that it was built from."
        )
    if terms is None:
        terms = terms_for.__wrapped__(response, _RESEARCH_TOLERANCE)
        if terms == MAX_TERMS:
            warnings.warn(
                f"The response is too steep to follow within {_RESEARCH_TOLERANCE:g} in "
                f"{MAX_TERMS} terms. Use a smoother one, or set terms.",
                stacklevel=2,
            )
    series = coefficients(response, check_number("terms", terms, 1, whole=True))
    columns = values.reshape(size, -1)
    # If A 1 = 1, then f(A) 1 = f(1) 1. The mean can then be taken out and added back, so that a
    # camera offset costs no precision.
    keeps_constants = np.allclose(operator @ np.ones(size), 1, rtol=0, atol=1e-6)
    mean = columns.mean(axis=0) if keeps_constants else 0.0
    result = clenshaw(lambda v: np.asarray(operator @ v), series, columns - mean)
    return np.asarray(result + series.sum() * mean).reshape(values.shape)


def _square_size(operator: Any) -> int:
    """Give n for an operator of shape (n, n), and refuse any other."""
    shape: tuple[int, ...] = getattr(operator, "shape", ())
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(f"operator must be a square matrix or LinearOperator, got shape {shape}.")
    return int(shape[0])
