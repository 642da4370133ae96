"""Fast smoothing along Y and X, by the binomial filter (1, 2, 1) / 4 with spaced taps.

A *step* is one pass of that filter, and is given as the distance between its taps, in pixels. A
series of steps such as (1, 2, 4) is nearly a Gaussian, at a few operations for each pixel. Its
variance is half the sum of the squared steps, and it reaches as far as their sum. Borders are
mirrored.
"""

from collections.abc import Sequence
from functools import lru_cache, partial

import numpy as np

from napari_nlmsb.support._jit import kernel, subroutine
from napari_nlmsb.support._parallel import ParallelMap, map_strips, serial_map
from napari_nlmsb.support._simd import LANES, aligned, load, load_some, splat, store, store_some
from napari_nlmsb.support._types import Array, Shape

_CHUNK = 2048  # Limit: pixels that `_add_matmul` takes at a time, to stay in the cache.


@subroutine
def _mirror(index: int, length: int) -> int:
    """Reflect any index into an axis, repeating the border pixel: -1 gives 0, and -2 gives 1."""
    while index < 0 or index >= length:
        index = -1 - index if index < 0 else 2 * length - 1 - index
    return index


@kernel
def _smooth_planes(
    source: Array, height: int, width: int, steps: Array, scratch: Array, line: int, out: Array
) -> None:
    """Smooth flat planes by each step in turn, into `out`.

    A plane goes through all steps while it is in the cache. They write in turn to its place in
    `out`, and to the start of `scratch`. After that comes one row that is smoothed along Y, from
    the index `line` on, with room for a step of mirrored pixels at each end.
    """
    two, scale = splat(2), splat(1 / 16)
    for plane in range(0, len(source), height * width):
        image, start = source, plane
        for n in range(len(steps)):
            step = steps[n]
            target, at = (out, plane) if (len(steps) - n) & 1 else (scratch, 0)
            for y in range(height):
                above = start + _mirror(y - step, height) * width
                below, row = start + _mirror(y + step, height) * width, start + y * width
                for x in range(0, width, LANES):
                    left = width - x
                    outer = load_some(image, above + x, left) + load_some(image, below + x, left)
                    store(scratch, line + x, outer + two * load_some(image, row + x, left))
                for x in range(step):
                    scratch[line - 1 - x] = scratch[line + _mirror(x, width)]
                    scratch[line + width + x] = scratch[line + _mirror(width + x, width)]
                for x in range(0, width, LANES):
                    outer = load(scratch, line + x - step) + load(scratch, line + x + step)
                    total = (outer + two * load(scratch, line + x)) * scale
                    store_some(target, at + y * width + x, width - x, total)
            image, start = target, at


def as_planes(image: Array) -> Array:
    """Give an array as contiguous float32 (planes, Y, X): a view, if it needs no conversion.

    All leading axes are merged into the first. A 1-D signal becomes a plane of one row.
    """
    plane_shape = (1, *image.shape)[-2:]
    return np.ascontiguousarray(image, np.float32).reshape(-1, *plane_shape)


def smooth(image: Array, steps: Sequence[int], out: Array | None = None) -> Array:
    """Smooth the last two axes, once for each step. The result is float32, of the same shape.

    With a step or more, it is written to `out` if that is given: another contiguous array.
    """
    if not steps:
        return np.asarray(image, np.float32)
    height, width = (1, *image.shape)[-2:]
    out = np.empty(image.shape, np.float32) if out is None else out
    margin = max(steps) + LANES
    line = (height * width * (len(steps) > 1) + margin) // LANES * LANES
    scratch = aligned((line + width + margin,), allocate=np.empty)
    source = np.ascontiguousarray(image, np.float32).ravel()
    _smooth_planes(source, height, width, np.array(steps), scratch, line, out.ravel())
    return out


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


def mix_planes(weights: Array, volumes: Array, parallel_map: ParallelMap = serial_map) -> Array:
    """Multiply volumes (..., Z, Y, X) along Z by a matrix.

    It is done by a kernel, because BLAS would start threads of its own.
    """
    out = np.zeros((*volumes.shape[:-3], len(weights), *volumes.shape[-2:]), np.float32)
    weights = as_planes(weights)[0]

    def mix(planes: Array, mixed: Array, rows: slice) -> None:
        _add_matmul(weights[rows], planes, mixed[rows])

    for k in np.ndindex(out.shape[:-3]):
        planes, mixed = (
            as_planes(volumes[k]).reshape(weights.shape[1], -1),
            out[k].reshape(len(weights), -1),
        )
        map_strips(parallel_map, partial(mix, planes, mixed), len(mixed), mixed.size)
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
