"""The NLM operator within a tapered window.

W is multiplied by prod(1 - |shift| / (radius + 1)). Both factors are positive
semi-definite, so their product is, and A keeps its eigenvalues in [0, 1]. A hard window
would not.
"""

import itertools
import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from napari_nlmsb._types import Advance, Array, Region, Shape, unwatched
from napari_nlmsb.spectral._chebyshev import Step
from napari_nlmsb.spectral._operator import Operator, mirror
from napari_nlmsb.spectral._window_kernels import affine_product, fill_weights

_WEIGHTS_PER_CALL = 20_000_000  # Some tens of milliseconds between chances to cancel.


@dataclass(frozen=True)
class _Layout:
    """An image as one flat run, padded so that no shift wraps from pixel to pixel."""

    padded: Shape
    strides: Array
    margin: int  # Zeros before and after the run, as long as the longest reach.
    length: int
    shifts: Array  # Half of the window: W is symmetric.
    tapers: Array

    def view(self, x: Array, region: Region) -> Array:
        run = x[:, self.margin : self.margin + math.prod(self.padded)]
        return run.reshape(len(x), *self.padded)[(slice(None), *region)]


def _reach(shape: Shape, radius: Shape) -> list[int]:
    return [min(r, n - 1) for n, r in zip(shape, radius, strict=True)]


def _padded(shape: Shape, patch: Shape, radius: Shape) -> Shape:
    # A shift off the first axis lands in the margin, so that axis needs no gap.
    gaps = [0, *_reach(shape, radius)[1:]]
    return tuple(n + max(p - 1, gap) for n, p, gap in zip(shape, patch, gaps, strict=True))


@lru_cache(maxsize=64)
def _layout(shape: Shape, patch: Shape, radius: Shape) -> _Layout:
    padded, reach = _padded(shape, patch, radius), _reach(shape, radius)
    strides = np.array([math.prod(padded[axis + 1 :]) for axis in range(len(shape))])
    window = np.array(list(itertools.product(*(range(-r, r + 1) for r in reach))))
    half = window[len(window) // 2 + 1 :]
    shifts, tapers = half @ strides, np.prod(1 - np.abs(half) / (np.array(radius) + 1), axis=1)
    if len(half) % 2:  # The product takes shifts in pairs.
        shifts, tapers = np.append(shifts, 0), np.append(tapers, 0)
    margin = int(strides @ np.maximum(reach, np.array(patch) // 2))
    return _Layout(padded, strides, margin, math.prod(padded) + 2 * margin, shifts, tapers)


def window_bytes(shape: Shape, patch: Shape, radius: Shape, itemsize: int) -> int:
    """Give the memory that a `WindowedOperator` and its vectors take, at most."""
    reach = _reach(shape, radius)
    rows, *others = _padded(shape, patch, radius)
    length = (rows + 2 * (max(reach[0], patch[0] // 2) + 1)) * math.prod(others)
    return itemsize * length * (math.prod(2 * r + 1 for r in reach) // 2 + 12)


class WindowedOperator(Operator):
    """The tapered operator of `guide`, which has shape (channels, ...).

    Patch distances are summed over the channels. Its precision is the guide's.
    """

    def __init__(
        self, guide: Array, patch: Shape, h: float, radius: Shape, advance: Advance = unwatched
    ) -> None:
        self.shape, self._dtype = guide.shape[1:], guide.dtype
        self._layout = layout = _layout(self.shape, patch, radius)
        self._pixels = tuple(
            slice(p // 2, p // 2 + n) for p, n in zip(patch, self.shape, strict=True)
        )
        mirrored = mirror(guide * (math.sqrt(0.5) / h), patch)
        flat = self._place(mirrored, tuple(map(slice, mirrored.shape[1:])))
        inside = self.pack(np.ones((1, *self.shape), self._dtype))
        self._weights = np.empty((len(layout.shifts), layout.length), self._dtype)
        batch = max(1, _WEIGHTS_PER_CALL // flat.size)
        for start in range(0, len(layout.shifts), batch):
            part = slice(start, start + batch)
            shifts, tapers, rows = layout.shifts[part], layout.tapers[part], self._weights[part]
            sizes = np.array(patch)
            fill_weights(
                flat, inside[0], shifts, tapers, layout.strides, sizes, layout.margin, rows
            )
            advance(len(shifts) / len(layout.shifts))
        self._row_scale = inside[0]  # Until the degree is known, `product` gives W x.
        self.degree = np.maximum(self.product(inside), 1)
        self._row_scale = 1 / self.degree[0]

    def _place(self, image: Array, region: Region) -> Array:
        x = np.zeros((len(image), self._layout.length), self._dtype)
        self._layout.view(x, region)[...] = image
        return x

    def pack(self, image: Array) -> Array:
        return self._place(image, self._pixels)

    def unpack(self, x: Array) -> Array:
        return self._layout.view(x, self._pixels)

    def _affine(self, x: Array, factors: tuple[float, ...], y: Array, out: Array) -> None:
        shifts, margin = self._layout.shifts, self._layout.margin
        typed = np.array(factors, self._dtype)
        affine_product(self._weights, shifts, margin, self._row_scale, x, typed, y, out)

    def product(self, x: Array) -> Array:
        out = np.zeros_like(x)
        self._affine(x, (1, 0, 0), x, out)
        return out

    def _step(self) -> Step:
        return lambda x, out, scale, weight, y: self._affine(x, (2 * scale, -scale, weight), y, out)
