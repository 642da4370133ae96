"""`nlm_operator`: the paper's operator as a SciPy `LinearOperator`, for research and checks."""

import math
from typing import Any

import numpy as np
import scipy  # Its modules load on first use.

from napari_nlmsb.spectral._operator import GlobalOperator, Operator, global_bytes
from napari_nlmsb.spectral._window import WindowedOperator, window_bytes
from napari_nlmsb.support._arrays import check_image
from napari_nlmsb.support._checks import check_number, check_odd
from napari_nlmsb.support._memory import check_memory
from napari_nlmsb.support._types import Array


def nlm_operator(
    image: Any, patch_size: int, h: float, *, search_radius: int | None = None
) -> "scipy.sparse.linalg.LinearOperator":
    """Build the Non-Local Means operator of an image: the paper's Definition 1.

    A is W with its rows scaled to sum to 1, where ``W[i, j] = exp(-d / (2 h**2))`` and d is
    the summed squared difference of the patches about pixels i and j. Borders are mirrored
    and pixels are in row-major order. Its eigenvalues lie in [0, 1].

    Parameters
    ----------
    image : array
        A signal, an image or a volume. Patches span all of its axes.
    patch_size : int
        The paper's p: the odd side of a patch.
    h : float
        The kernel's width, in the image's units. Raising it averages less similar patches.
    search_radius : int, optional
        Compare only pixels this close along each axis, with W multiplied by the taper
        ``prod(1 - abs(shift) / (search_radius + 1))``. By default all pixels are compared,
        which takes 4 n**2 bytes for n pixels.

    Returns
    -------
    scipy.sparse.linalg.LinearOperator, in float64.

    See Also
    --------
    apply_filter : Applies a function of the operator to an image.

    Notes
    -----
    The taper keeps W positive semi-definite. A window with a hard edge would give negative
    eigenvalues, on which a Chebyshev series for [0, 1] diverges.

    Examples
    --------
    >>> operator = nlm_operator(np.eye(4), 3, h=1.0, search_radius=2)
    >>> np.allclose(operator @ np.ones(16), 1)
    True
    """
    image = check_image(image)
    shape, size = tuple(image.shape), math.prod(image.shape)
    patch = (check_odd("patch_size", patch_size),) * len(shape)
    h = check_number("h", h, 0, above=True)
    if search_radius is None:
        what = f"The global operator of {size:,} pixels"
        remedy = "Give a search_radius for the windowed operator, or use a smaller crop."
        check_memory(global_bytes(size, math.prod(patch), 8), what, remedy)
        return _as_linear_operator(GlobalOperator(_guide(image), patch, h))
    radius = (check_number("search_radius", search_radius, 0, whole=True),) * len(shape)
    remedy = "Lower search_radius, or use denoise, which works in tiles."
    check_memory(window_bytes(shape, patch, radius, 8), "This windowed operator", remedy)
    return _as_linear_operator(WindowedOperator(_guide(image), patch, h, radius))


def _guide(image: Any) -> Array:
    """Give a finite image as float64, with an axis for its one channel."""
    guide = np.asarray(image, dtype=np.float64)[None]
    if not np.isfinite(guide).all():
        raise ValueError("image holds NaN or infinity. Fill those pixels, or use denoise.")
    return guide


def _as_linear_operator(operator: Operator) -> "scipy.sparse.linalg.LinearOperator":
    """Wrap an operator to act on columns of pixels in row-major order, as SciPy expects."""
    size = math.prod(operator.shape)

    def multiply(columns: Array, scale: Array | float = 1.0) -> Array:
        """Give diag(scale) A diag(scale)^-1 columns, where `scale` is in the operator's layout."""
        if np.iscomplexobj(columns):
            return multiply(columns.real, scale) + 1j * multiply(columns.imag, scale)
        x = operator.pack(np.asarray(columns).T.reshape(-1, *operator.shape))
        return operator.unpack(operator.product(x / scale) * scale).reshape(-1, size).T

    def transposed(columns: Array) -> Array:
        return multiply(columns, operator.degree)  # A' = W D^-1 = D A D^-1.

    return scipy.sparse.linalg.LinearOperator(
        (size, size), multiply, transposed, multiply, np.dtype(np.float64), transposed
    )
