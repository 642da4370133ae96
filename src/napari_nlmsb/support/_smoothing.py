"""Fast smoothing along Y and X, by the binomial filter (1, 2, 1) / 4 with spaced taps.

A *step* is one pass of that filter, and is given as the distance between its taps, in pixels. A
series of steps such as (1, 2, 4) is nearly a Gaussian, at a few operations for each pixel. Its
variance is half the sum of the squared steps, and it reaches as far as their sum. Borders are
mirrored.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from napari_nlmsb.support._jit import kernel, subroutine
from napari_nlmsb.support._types import Array, Shape

_CHUNK = 2048  # Limit: pixels that `_add_matmul` takes at a time, to stay in the cache.


@subroutine
def _mirror(index: int, length: int) -> int:
    """Reflect any index into an axis, repeating the border pixel: -1 gives 0, and -2 gives 1."""
    wrapped = index % (2 * length)
    return min(wrapped, 2 * length - 1 - wrapped)


@kernel
def smooth_into(source: Array, step: int, out: Array) -> None:
    """Smooth contiguous float32 (planes, Y, X) by one step, into another array of that shape."""
    count, height, width = source.shape
    # `padded` holds one row that is smoothed along Y, with `step` mirrored pixels at each end. So
    # padded[x], middle[x] and right[x] are the three taps of pixel x.
    padded = np.empty(width + 2 * step, np.float32)
    middle, right = padded[step:], padded[2 * step :]
    margins = np.empty((2, step), np.uint32)  # The columns that those two ends repeat.
    for x in range(step):
        margins[0, x], margins[1, x] = _mirror(x - step, width), _mirror(width + x, width)
    for k in range(count):
        for y in range(height):
            above = source[k, _mirror(y - step, height)]
            below = source[k, _mirror(y + step, height)]
            row, target = source[k, y], out[k, y]
            for x in range(width):
                middle[x] = above[x] + below[x] + np.float32(2) * row[x]
            for x in range(step):
                padded[x], middle[width + x] = middle[margins[0, x]], middle[margins[1, x]]
            for x in range(width):
                target[x] = (padded[x] + right[x] + np.float32(2) * middle[x]) * np.float32(1 / 16)


def as_planes(image: Array) -> Array:
    """Give an array as contiguous float32 (planes, Y, X): a view, if it needs no conversion.

    All leading axes are merged into the first. A 1-D signal becomes a plane of one row.
    """
    plane_shape = (1, *image.shape)[-2:]
    return np.ascontiguousarray(image, np.float32).reshape(-1, *plane_shape)


def smooth(image: Array, steps: Sequence[int]) -> Array:
    """Smooth the last two axes, once for each step. The result is float32, of the same shape."""
    source = as_planes(image)
    buffers = [np.empty_like(source) for _ in steps[:2]]  # They are written in turn.
    for k, step in enumerate(steps):
        smooth_into(source, step, buffers[k % 2])
        source = buffers[k % 2]
    return source.reshape(image.shape)


@kernel
def _add_matmul(weights: Array, planes: Array, out: Array) -> None:
    """Add weights @ planes to `out`, where each row of `planes` is a flattened plane."""
    for start in range(0, planes.shape[1], _CHUNK):
        for i in range(len(out)):
            target = out[i, start : start + _CHUNK]
            for k in range(len(planes)):
                weight, plane = weights[i, k], planes[k, start : start + _CHUNK]
                if weight:
                    for x in range(len(target)):
                        target[x] += weight * plane[x]


def mix_planes(weights: Array, volumes: Array, add_to: Array | None = None) -> Array:
    """Multiply volumes (..., Z, Y, X) along Z by a matrix. Add the result to `add_to`, if given.

    It is done by a kernel, because BLAS would start threads of its own.
    """
    shape = (*volumes.shape[:-3], len(weights), *volumes.shape[-2:])
    out = np.zeros(shape, np.float32) if add_to is None else add_to
    for k in np.ndindex(shape[:-3]):
        planes = as_planes(volumes[k]).reshape(weights.shape[1], -1)
        _add_matmul(as_planes(weights)[0], planes, out[k].reshape(len(weights), -1))
    return out


def tukey_window(length: int, fade: float) -> Array:
    """Give a window that is 1 in the middle, and falls as sin² over `fade` pixels at each end."""
    from_end = np.minimum(np.arange(length), np.arange(length)[::-1]) + 0.5
    return np.asarray(np.sin(np.pi / 2 * np.minimum(1, from_end / fade)) ** 2)


def frequency_response(steps: Sequence[int], along_y: Array, along_x: Array) -> Array:
    """Give the gain of `smooth` on a grid of frequencies f, in cycles per pixel.

    Along one axis, a step s has the gain cos(π s f)².
    """
    by_axis = (np.prod(np.cos(np.pi * np.outer(steps, f)) ** 2, axis=0) for f in (along_y, along_x))
    return np.asarray(np.outer(*by_axis))


@lru_cache(maxsize=64)
def _border_profile(
    length: int, steps: tuple[int, ...], wider: tuple[int, ...], cell: int
) -> Array:
    """Give `border_factors` along one axis."""
    reach = sum(steps) + sum(wider)
    impulse = np.zeros((4 * reach + 1,) * 2, np.float32)
    impulse[2 * reach, 2 * reach] = 1
    response = smooth(impulse, steps)
    if wider:
        response = response - smooth(response, wider)
    # The filter's autocorrelation along the axis, at the lags 1, 3, 5, ...
    lags = np.array([np.vdot(response[2 * i + 1 :], response[: -2 * i - 1]) for i in range(reach)])
    excess = np.pad(lags / np.vdot(response, response), (0, length))[:length]
    factors = np.pad(1 + excess + excess[::-1], (0, -length % cell), "edge")
    return np.asarray(factors.reshape(-1, cell).mean(axis=1), np.float32)


def border_factors(shape: Shape, steps: Sequence[int], wider: Sequence[int], cell: int) -> Array:
    """Give the variance that white noise has in a band of a plane, over that far from its borders.

    The band is the plane after `smooth` by `steps`, less the same smoothed further by `wider`, if
    that is not empty. The result has the mean for each square of `cell` x `cell` pixels.

    Mirroring counts the pixels near a border twice, so that fewer are averaged there. Pixel i lies
    2 i + 1 from its own mirror image, and its factor is 1 + the band's autocorrelation at that lag.
    In a coarse band that is 2 along a border, and 4 in a corner.
    """
    return np.outer(*(_border_profile(n, tuple(steps), tuple(wider), cell) for n in shape[-2:]))
