"""The interface of every NLM operator, and the paper's own, which compares all pairs of pixels."""

import math
from abc import ABC, abstractmethod

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from napari_nlmsb.spectral._chebyshev import chebyshev_vectors, clenshaw
from napari_nlmsb.support._parallel import AddProgress, ignore_progress
from napari_nlmsb.support._types import Array, Shape


class Operator(ABC):
    """A = D^-1 W, for symmetric weights W between an image's pixels, whose row sums are D.

    It acts on arrays of shape (colours, length) in a layout of its own, which may hold padding.
    `pack` and `unpack` convert between that and images.
    """

    #: The image's shape, without its colours.
    shape: Shape
    #: The diagonal of D, with shape (1, length), in the operator's layout.
    degree: Array
    #: A lower bound on the eigenvalues. The highest is 1.
    lowest_eigenvalue: float = 0.0

    @abstractmethod
    def product(self, x: Array) -> Array:
        """Give A x for each row of `x`."""

    def pack(self, image: Array) -> Array:
        """Lay out an image of shape (colours, *shape) as vectors."""
        return image.reshape(len(image), -1).astype(self.degree.dtype)

    def unpack(self, x: Array) -> Array:
        """Undo `pack`."""
        return x.reshape(len(x), *self.shape)

    def apply(
        self, series: Array, image: Array, add_progress: AddProgress = ignore_progress
    ) -> Array:
        """Give f(A) y for each colour y of an image, where `series` is f's Chebyshev series.

        f(1) must be 1, so that f(A) keeps constants. The mean is then taken out and added back, and
        an offset costs no precision.
        """
        mean = image.mean(axis=tuple(range(1, image.ndim)), keepdims=True)
        result = self.unpack(clenshaw(self.product, series, self.pack(image - mean), add_progress))
        return np.asarray(result + mean)

    def vectors(self, image: Array, count: int, add_progress: AddProgress) -> Array:
        """Give T_k(2A - I) image for each k below `count`, with shape (count, *image.shape)."""
        packed = chebyshev_vectors(self.product, self.pack(image), count, add_progress)
        flat = self.unpack(packed.reshape(count * len(image), -1))
        return np.ascontiguousarray(flat).reshape(count, *image.shape)


def mirror(image: Array, patch: Shape) -> Array:
    """Extend an image of shape (colours, ...) by half a patch on every side, by reflection."""
    return np.pad(image, [(0, 0), *((size // 2,) * 2 for size in patch)], mode="symmetric")


def patch_matrix(image: Array, patch: Shape) -> Array:
    """Give the patch about each pixel as a row, with shape (pixels, colours * patch pixels)."""
    views = sliding_window_view(mirror(image, patch), (len(image), *patch))
    return np.array(views.reshape(image[0].size, -1))


#: Tuned (benchmark `speed`): the side of a block of W. A block fits the last-level cache, so it is
#: read from memory once for its own product and its transpose's.
_BLOCK = 1024
#: Limit: the lowest exponent of a weight. Denormal numbers, which lower ones lead to, are slow.
_MIN_EXPONENT = -60.0


def global_bytes(pixels: int, patch_values: int, itemsize: int) -> float:
    """Give the bytes that a `GlobalOperator` takes.

    The terms are half of W, three float64 copies of the patches, and two float64 blocks in the
    making.
    """
    block = min(_BLOCK, pixels)
    return itemsize * pixels * (pixels + block) / 2 + 24 * pixels * patch_values + 16 * block**2


class GlobalOperator(Operator):
    """The operator of the paper's Definition 1 for `guide`, which has shape (colours, ...).

    W[i, j] = exp(-d^2 / (2 h^2)), where d is the distance between the patches about pixels i and j.
    Only the blocks of W on and above its diagonal are built and stored, in the guide's precision.
    """

    def __init__(
        self, guide: Array, patch: Shape, h: float, add_progress: AddProgress = ignore_progress
    ) -> None:
        self.shape = guide.shape[1:]
        size = math.prod(self.shape)
        # -|a - b|^2 / 2 = a.b - |a|^2 / 2 - |b|^2 / 2, which is one inner product of the patches
        # with two columns appended. Its terms cancel heavily, hence float64 and the centring.
        patches = patch_matrix(guide.astype(np.float64), patch)
        patches = (patches - patches.mean(axis=0)) / h
        half_norms = -0.5 * np.square(patches).sum(axis=1, keepdims=True)
        ones = np.ones((size, 1))
        left = np.hstack([patches, half_norms, ones])
        right = np.hstack([patches, ones, half_norms])

        spans = [slice(start, start + _BLOCK) for start in range(0, size, _BLOCK)]
        pairs = [(rows, columns) for k, rows in enumerate(spans) for columns in spans[k:]]
        self._blocks = []
        for rows, columns in pairs:
            block = (left[rows] @ right[columns].T).astype(guide.dtype, copy=False)
            np.exp(np.clip(block, _MIN_EXPONENT, 0, out=block), out=block)
            if rows == columns:
                np.fill_diagonal(block, 1)
            self._blocks.append((rows, columns, block))
            add_progress(1 / len(pairs))
        self._add_progress = add_progress
        self.degree = self._weigh(np.ones((1, size), guide.dtype))

    def _weigh(self, x: Array) -> Array:
        """Give W x for each row of `x`."""
        sums = np.zeros_like(x)
        for rows, columns, block in self._blocks:
            sums[:, columns] += x[:, rows] @ block
            if rows != columns:
                sums[:, rows] += x[:, columns] @ block.T
            else:
                self._add_progress(0)  # A chance to cancel, since one product can take long.
        return sums

    def product(self, x: Array) -> Array:
        return np.asarray(self._weigh(x) / self.degree)
