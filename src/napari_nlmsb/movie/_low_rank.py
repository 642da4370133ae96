"""The low-rank model of a window: what its frames share, held in little memory.

Overlapping patches cover the frames. Each is fitted by `_patch_fit.py`, and its spatial components
are denoised. The model's frame t is the weighted mean of the patches that cover each pixel:

    sum_n taper_n sum_k temporal[n][k, t] spatial[n][k] / sum_n taper_n

Patch n and its taper lie at that patch's corner in frame t.
"""

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from napari_nlmsb.movie._frame_noise import FrameNoise
from napari_nlmsb.movie._patch_fit import PATCH_SIDE, PATCH_STRIDE, Patch, fit_patch
from napari_nlmsb.support._jit import kernel
from napari_nlmsb.support._parallel import AddProgress, ParallelMap, one_blas_thread
from napari_nlmsb.support._simd import LANES, load_some, splat, store_some
from napari_nlmsb.support._smoothing import tukey_window
from napari_nlmsb.support._types import Array, Shape

#: Denoises images (count, planes, Y, X). Their noise has the variance 1, or that of the map which
#: is the second argument.
DenoiseImages = Callable[[Array, Array | None], Array]

#: Tuned (no benchmark): the patches that a thread fits in one task, and whose components it
#: denoises as one batch. So few still leave many tasks.
_PATCHES_PER_TASK = 10


class LowRankModel:
    """A sum of fitted patches, for frames of a shape (planes, Y, X)."""

    def __init__(self, patches: list[Patch], frame_shape: Shape) -> None:
        self._frame_shape, overlap = frame_shape, PATCH_SIDE - PATCH_STRIDE
        taper = np.outer(*(tukey_window(n, overlap) for n in patches[0].spatial.shape[2:]))
        spatial = np.ascontiguousarray(np.concatenate([patch.spatial for patch in patches]))
        #: The fields of all N patches, joined into arrays that a kernel can take.
        self._patches = (
            np.array([patch.corners for patch in patches]),  # (N, T, 2).
            np.concatenate([patch.temporal for patch in patches]),  # (all components, T).
            spatial,  # (all components, planes, h, w).
            np.cumsum([0, *(len(patch.spatial) for patch in patches)]),  # Where each one's begin.
            np.array([patch.leverage for patch in patches], np.float32),  # (N, T).
            taper.astype(np.float32),  # (h, w).
        )

    def predict(self, times: Array, fallback: Array) -> tuple[Array, Array]:
        """Give the frames with the indices `times`, and their mean `Patch.leverage` (T, 1, Y, X).

        Tracked patches can leave pixels uncovered. Those are taken from `fallback`, which has the
        shape of the result (len(times), planes, Y, X), and have a leverage of 1.
        """
        values = np.zeros((len(times), *self._frame_shape), np.float32)
        sums = np.zeros((len(times), 2, *self._frame_shape[1:]), np.float32)
        for t, frame, frame_sums in zip(times.tolist(), values, sums, strict=True):
            _add_patches(*self._patches, t, frame, frame_sums)
        weights, leverage = sums[:, :1], sums[:, 1:]
        if not weights.all():
            is_uncovered = weights == 0
            np.copyto(values, fallback, where=is_uncovered)
            np.copyto(sums, 1, where=is_uncovered)
        values /= weights
        leverage /= weights
        return values, leverage


def fit_models(
    z: Array,
    noise: FrameNoise,
    denoise_images: DenoiseImages,
    parallel_map: ParallelMap,
    add_progress: AddProgress,
) -> tuple[LowRankModel, LowRankModel]:
    """Fit stabilised frames z (T, planes, Y, X). Give the projection, and the denoised model."""
    guide = np.ascontiguousarray(z[:, 0] if z.shape[1] == 1 else z.sum(axis=1))
    corners = list(itertools.product(*map(_patch_starts, z.shape[2:])))

    def fit_batch(first: int) -> list[list[Patch]]:
        patches = []
        for corner in corners[first : first + _PATCHES_PER_TASK]:
            patches.append(fit_patch(z, guide, corner, noise))
            add_progress(1 / len(corners))
        denoised = _denoise_patches(patches, denoise_images)
        unused: dict[str, Any] = {
            "binned": np.empty(0),
            "variance_map": None,
        }  # Only fits need them.
        return [[replace(patch, **unused) for patch in some] for some in (patches, denoised)]

    with one_blas_thread():
        batches = parallel_map(fit_batch, range(0, len(corners), _PATCHES_PER_TASK))
    projection, model = ([*itertools.chain(*some)] for some in zip(*batches, strict=True))
    return LowRankModel(projection, z.shape[1:]), LowRankModel(model, z.shape[1:])


def _patch_starts(length: int) -> list[int]:
    """Place patches along an axis: on a grid from 0, and the last one flush with the end."""
    return [*range(0, length - PATCH_SIDE, PATCH_STRIDE), max(0, length - PATCH_SIDE)]


def _denoise_patches(patches: list[Patch], denoise_images: DenoiseImages) -> list[Patch]:
    """Denoise the spatial components of some patches as one batch, and refit the patches."""
    images = np.concatenate([patch.spatial for patch in patches])
    variance_map = None
    if any(patch.variance_map is not None for patch in patches):
        variance_map = np.concatenate(
            [np.ones_like(p.spatial) if p.variance_map is None else p.variance_map for p in patches]
        )
    # Each image's mean is set aside, since a large one would use up the digits of float32.
    means = images.mean(axis=(2, 3), keepdims=True).mean(axis=1, keepdims=True)
    ends = np.cumsum([len(patch.spatial) for patch in patches])
    denoised = np.split(denoise_images(images - means, variance_map) + means, ends[:-1])
    return [patch.with_denoised(spatial) for patch, spatial in zip(patches, denoised, strict=True)]


@kernel
def _add_patches(
    corners: Array, temporal: Array, spatial: Array, offsets: Array, leverage: Array,
    taper: Array, t: int, out: Array, sums: Array,
) -> None:  # fmt: skip
    """Add the tapered patches of frame t to `out` (planes, Y, X). See `LowRankModel`.

    The planes of `sums` (2, Y, X) gain the taper and the tapered leverage.
    """
    height, width = taper.shape
    planes, rows, columns = out.shape
    for n in range(len(corners)):
        top, left, share = corners[n, t, 0], corners[n, t, 1], splat(leverage[n, t])
        last = min(width, columns - left)  # The columns up to this one are in the frame.
        for y in range(max(0, -top), min(height, rows - top)):
            for x in range(max(0, -left), last, LANES):
                at, count = (top + y) * columns + left + x, last - x
                weight, below = load_some(taper, y * width + x, count), at + rows * columns
                store_some(sums, at, count, load_some(sums, at, count) + weight)
                store_some(sums, below, count, load_some(sums, below, count) + weight * share)
                for plane in range(planes):
                    total, target = splat(0), at + plane * rows * columns
                    for k in range(offsets[n], offsets[n + 1]):
                        place = ((k * planes + plane) * height + y) * width + x
                        total += splat(temporal[k, t]) * load_some(spatial, place, count)
                    store_some(out, target, count, load_some(out, target, count) + weight * total)
