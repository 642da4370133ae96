"""Long movies, as windows of frames that fade into one another.

Each block of a movie starts a window, which goes on for `fade` frames into the next block. Those
frames are denoised in both windows and mixed linearly, so that no frame shows a seam.
"""

import numpy as np

from napari_nlmsb.support._types import Array


def window_frames(block: slice, fade: int, frame_count: int) -> slice:
    """Give the frames of the window that starts with a block's frames."""
    return slice(block.start, min(block.stop + fade, frame_count))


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
