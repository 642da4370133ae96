"""Cutting a movie into windows of frames, and large frames into blocks."""

import math
from collections.abc import Sequence

import numpy as np

from napari_nlmsb.movie._octaves import HALVINGS
from napari_nlmsb.movie._patch_fit import PATCH_SIDE, PATCH_STRIDE
from napari_nlmsb.movie._tracking import MAX_DRIFT
from napari_nlmsb.support._axes import Layout
from napari_nlmsb.support._tiling import Tiling, split_until
from napari_nlmsb.support._types import Shape

_WINDOW_VALUES = 2**26  # Limit: the values in a window, which is held in memory as a whole.
#: Limit: the range of a full window's length. The time of its PCA grows with the square of the
#: length, and the more the specimen changes within it, the more components it needs.
_WINDOW_FRAMES = (32, 240)
#: Limit: windows are shortened to leave room for a block of so many slices,
_BLOCK_DEPTH = 16
#: Limit: and of so many pixels in each. A smaller block would be nearly all halo.
_BLOCK_AREA = 320**2
_MAX_FADE = 16  # Limit: the frames that two windows share, which are denoised twice.
_WINDOW_PER_FADE = 6  # Limit: a full window is at least so many times as long as its fade.
_MIN_CORE_HALOS = 2  # Limit: a block's core is at least so many times as long as its halo.


def _max_window_length(layout: Layout) -> int:
    """Count the frames of a block of a useful size that fit into a window."""
    depth = min(layout.size("Z"), _BLOCK_DEPTH)
    area = min(layout.size("Y") * layout.size("X"), _BLOCK_AREA)
    return int(np.clip(_WINDOW_VALUES // (layout.colours * depth * area), *_WINDOW_FRAMES))


def fade_length(layout: Layout) -> int:
    """Count the frames that two windows share."""
    return min(_MAX_FADE, _max_window_length(layout) // _WINDOW_PER_FADE)


def movie_tiling(
    layout: Layout, halo: Shape | None, align: Shape, factors: Sequence[int]
) -> Tiling:
    """Cut a unit (T, ..., Y, X) into blocks, each of which starts a window.

    `halo` and `align` are what a single frame needs along each of its axes, and `factors` are the
    steps between the pixels of one polyphase component.

    In time there is no halo, since windows overlap and fade instead: see `_cross_fade.py`. Along Y
    and X the halo holds a patch that has drifted as far as it can, and blocks start at multiples of
    the patches' stride, so that all share the grids of the patches and of the finer octaves.
    """
    frame_count, *frame_shape = map(layout.size, layout.joint_axes)
    fade = fade_length(layout)
    window_count = max(1, math.ceil((frame_count - fade) / (_max_window_length(layout) - fade)))
    window_length = min(frame_count, math.ceil(frame_count / window_count) + fade)
    max_pixels = _WINDOW_VALUES / layout.colours / window_length

    depth_axes = len(frame_shape) - 2
    patch_halo = (0,) * depth_axes + (PATCH_SIDE + MAX_DRIFT,) * 2
    frame_halo = 0 if halo is None else halo
    block_halo = tuple(np.maximum(frame_halo, np.multiply(patch_halo, factors)).tolist())
    stride = math.lcm(PATCH_STRIDE, 2 ** (HALVINGS - 1))
    patch_align = (1,) * depth_axes + tuple(stride * factor for factor in factors[-2:])
    block_align = tuple(math.lcm(a, b) for a, b in zip(align, patch_align, strict=True))

    def fits(block: Shape) -> bool:
        return math.prod(block) <= max_pixels

    grid = split_until(tuple(frame_shape), block_halo, block_align, fits, _MIN_CORE_HALOS)
    return Tiling(
        (frame_count, *frame_shape),
        (0, *block_halo),
        (1, *block_align),
        (window_count, *grid.counts),
    )
