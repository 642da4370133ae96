"""A long movie as windows of frames that fade into one another, and large frames as blocks.

Each block of a movie starts a window, which goes on for `fade` frames into the next block. Those
frames are denoised in both windows and mixed linearly, so that no frame shows a seam.
"""

import math
from collections.abc import Sequence

import numpy as np

from napari_nlmsb.movie._patch_fit import PATCH_SIDE, PATCH_STRIDE
from napari_nlmsb.movie._tracking import MAX_DRIFT
from napari_nlmsb.support._axes import Layout
from napari_nlmsb.support._tiling import Tiling, split_until
from napari_nlmsb.support._types import Array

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
CORE_HALOS = 2  # Limit: a block's core is at least so many halos long, to bound the overlap.


def _max_window_length(layout: Layout) -> int:
    """Count the frames of a block of a useful size that fit into a window."""
    depth = min(layout.size("Z"), _BLOCK_DEPTH)
    area = min(layout.size("Y") * layout.size("X"), _BLOCK_AREA)
    return int(np.clip(_WINDOW_VALUES // (layout.colours * depth * area), *_WINDOW_FRAMES))


def fade_length(layout: Layout) -> int:
    """Count the frames that two windows share."""
    return min(_MAX_FADE, _max_window_length(layout) // _WINDOW_PER_FADE)


def movie_tiling(layout: Layout, frame: Tiling, steps: Sequence[int]) -> Tiling:
    """Cut a unit (T, ..., Y, X) into blocks, each of which starts a window.

    `frame` has the halo and the alignment that a single frame needs, and `steps` are the pixels
    that one pixel of the filtered size spans along each of its axes.

    In time there is no halo, since windows overlap and fade instead. Along Y and X the halo holds a
    patch that has drifted as far as it can, and blocks start at multiples of the patches' stride,
    so that all share the grid of the patches.
    """
    frame_count, fade = layout.size("T"), fade_length(layout)
    window_count = max(1, math.ceil((frame_count - fade) / (_max_window_length(layout) - fade)))
    window_length = min(frame_count, math.ceil(frame_count / window_count) + fade)
    most_pixels = _WINDOW_VALUES / layout.colours / window_length
    in_plane = np.multiply([axis in "YX" for axis in layout.joint_axes[1:]], steps)
    halo = np.maximum(frame.halo, in_plane * (PATCH_SIDE + MAX_DRIFT)).tolist()
    align = np.lcm(frame.align, np.maximum(in_plane * PATCH_STRIDE, 1)).tolist()
    # A lazy run takes a halo, and what aligning adds to it, from the next block's core alone.
    halos = max(CORE_HALOS, 1 + align[-1] / halo[-1], 1 + align[-2] / halo[-2])
    grid = split_until(frame.shape, halo, align, lambda s: math.prod(s) <= most_pixels, halos)
    return Tiling(
        (frame_count, *frame.shape), (0, *halo), (1, *align), (window_count, *grid.counts)
    )


def cross_fade(old: Array, new: Array, fade: int, offset: int = 0) -> None:
    """Mix the earlier window's frames `old` into the first frames of `new`, in place.

    Both are (S, T, ...), and start `offset` frames into the overlap. Frame k of the overlap
    becomes old + (k + 1) / (fade + 1) * (new - old).
    """
    frame_pairs = zip(old.swapaxes(0, 1), new.swapaxes(0, 1), strict=False)
    for k, (old_frame, new_frame) in enumerate(frame_pairs, offset):
        weight = (k + 1) / (fade + 1)
        # Bad pixels are equal in both. They are left alone, since they may be infinite.
        with np.errstate(invalid="ignore", over="ignore"):
            mixed = old_frame + weight * (new_frame - old_frame)
            np.copyto(new_frame, mixed, where=new_frame != old_frame)
