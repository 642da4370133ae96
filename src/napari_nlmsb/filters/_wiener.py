"""The grouped Wiener filter, after NL-Bayes (Lebrun, Buades and Morel, 2013).

For each reference patch on a grid, the most similar patches nearby form a group. With the group's
mean m, its covariance C in a guide image, and the noise's covariance N within a patch, each noisy
patch y becomes m + C (C + N)^-1 (y - m). A pixel's result is the mean over all filtered patches
that cover it. The mean m blends that of the noisy patches with that of the guide's. A patch is
named by its *corner*: its first pixel.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import linalg

from napari_nlmsb.filters._wiener_kernels import FAR, filter_groups, find_groups
from napari_nlmsb.noise._autocorrelation import Autocorrelation
from napari_nlmsb.support._parallel import AddProgress, ignore_progress
from napari_nlmsb.support._simd import LANES, aligned
from napari_nlmsb.support._types import Array, Shape

#: Limit: the work in one call of the kernels. It leaves some tens of milliseconds between chances
#: to cancel.
_OPERATIONS_PER_CALL = 3e8
#: Tuned (benchmark `cameras`): the floor on the eigenvalues of N, for a pixel variance of 1. No
#: pattern in a patch is taken to have less noise.
_MIN_EIGENVALUE = 0.02


@dataclass(frozen=True)
class Grouping:
    """How patches are grouped. The shapes have an entry for each axis, in pixels."""

    patch: Shape
    radius: Shape  # Of the search window about a reference patch.
    step: Shape  # Between reference patches.
    size: int  # The patches in a group, with the reference.


def noise_covariance(axes: str, patch: Shape, correlations: Sequence[Autocorrelation]) -> Array:
    """Give N, the covariance of noise of variance 1 between the values of a patch.

    `correlations` has an entry for each colour. Colours are taken to be independent, so N is
    block-diagonal.
    """
    blocks = []
    for correlation in correlations:
        values, vectors = np.linalg.eigh(correlation.covariance(axes, patch))
        # An estimated correlation need not be positive definite.
        blocks.append((vectors * np.maximum(values, _MIN_EIGENVALUE)) @ vectors.T)
    return np.asarray(linalg.block_diag(*blocks))


def wiener_bytes(colours: int, shape: Shape, grouping: Grouping) -> float:
    """Give the bytes that `wiener_filter` and its arguments take.

    That is about 12 padded float32 images, and the 5 matrices of each SIMD lane with one to spare.
    A matrix's side is allowed 4 more than a patch's values, for its padding.
    """
    padded = math.prod(n + 2 * r for n, r in zip(shape, grouping.radius, strict=True))
    side = colours * math.prod(grouping.patch) + 4
    return 4.0 * (12 * colours * padded + 6 * LANES * side * max(side, grouping.size))


def _flat_offsets(ranges: list[Array], strides: Array) -> Array:
    """Give the flat index of every combination of the indices in `ranges`, in row-major order."""
    scaled = [values * stride for values, stride in zip(ranges, strides, strict=True)]
    return np.asarray(reduce(np.add.outer, scaled), np.int64).ravel()


def _search_runs(radius: Shape, strides: Array) -> tuple[Array, Array]:
    """Cover the search window with runs of LANES adjacent candidates, as `find_groups` takes it.

    Give each run's flat offset from the reference, and a penalty for each candidate. That is FAR
    for those beyond the window and for the reference itself, and otherwise 0. Runs whose penalties
    are all FAR are appended, up to a multiple of four.
    """
    starts = np.arange(-radius[-1], radius[-1] + 1, LANES)
    runs = _flat_offsets([*(np.arange(-r, r + 1) for r in radius[:-1]), starts], strides)
    column_shifts = np.resize(starts, len(runs))[:, None] + np.arange(LANES)
    is_centre = (runs[:, None] + np.arange(LANES) == 0) & (column_shifts == 0)
    penalty = np.where((column_shifts > radius[-1]) | is_centre, FAR, 0).astype(np.float32)
    spare = -len(runs) % 4  # Runs are compared four at a time.
    penalty = np.pad(penalty, ((0, spare), (0, 0)), constant_values=FAR)
    return np.pad(runs, (0, spare)), penalty.ravel()


def _covering_starts(length: int, patch: int, step: int) -> Array:
    """Give the starts of patches along an axis: one every `step`, and one that ends at its end."""
    return np.append(np.arange(0, length - patch, step), length - patch)


def _strips(patch_offsets: Array, width: int) -> Array:
    """Cut a patch's rows into strips of up to four pixels, and give each one's (offset, length)."""
    columns = np.arange(len(patch_offsets)) % width
    lengths = np.minimum(4, width - columns)
    return np.asarray(np.stack([patch_offsets, lengths], axis=1)[columns % 4 == 0])


def _padded_side(size: int) -> int:
    """Round a matrix's side up to whole 4 x 4 blocks."""
    return -(-size // 4) * 4


def _workspace(covariance: Array, group_size: int) -> tuple[Array, Array, bool]:
    """Give the `work`, `noise` and `is_white` that `filter_groups` takes, for N = `covariance`."""
    patch_values = len(covariance)
    side = _padded_side(patch_values)
    row = max(side, _padded_side(group_size)) + 1  # An odd length spreads rows over cache sets.
    work = aligned((5, side * row * LANES))
    matrix = np.eye(side, row) * covariance[0, 0]  # The padding keeps N positive definite.
    matrix[:patch_values, :patch_values] = covariance
    is_white = bool(np.allclose(matrix, np.eye(side, row) * matrix[0, 0]))
    noise = work[4]
    noise.reshape(side, row, LANES)[...] = (group_size - 1) * matrix[..., None]
    return work, noise, is_white


def _coverage(corner_counts: Array, patch: Shape) -> Array:
    """Count the patches that cover each pixel, from the number that have their corner at each."""
    counts = corner_counts
    for axis, size in enumerate(patch):
        corners, counts = counts.swapaxes(0, axis), counts.copy()
        for shift in range(1, size):
            counts.swapaxes(0, axis)[shift:] += corners[:-shift]
    return counts


def wiener_filter(
    noisy: Array,
    guide: Array,
    matched: Array,
    grouping: Grouping,
    covariance: Array,
    add_progress: AddProgress = ignore_progress,
) -> Array:
    """Filter a float32 image of shape (colours, ...), no smaller than a patch.

    Patches are matched in `matched`, and a group's covariance C is that of its patches in `guide`.
    Both have the shape of `noisy`. `covariance` is N. If the image has no room for a group of two,
    the guide is returned.
    """
    shape, patch = noisy.shape[1:], grouping.patch
    positions = [n - p + 1 for n, p in zip(shape, patch, strict=True)]
    radius = tuple(min(r, n - 1) for r, n in zip(grouping.radius, positions, strict=True))
    # A reference in a corner of the image has the fewest candidates.
    group_size = min(grouping.size, math.prod(r + 1 for r in radius))
    if group_size < 2:
        add_progress(1)
        return guide

    # The images are padded by the search window, so that the kernels need no bounds checks.
    margins = [(0, 0), *((r, r) for r in radius[:-1]), (radius[-1], radius[-1] + LANES)]
    padded = [np.pad(np.ascontiguousarray(x), margins) for x in (noisy, guide, matched)]
    flat_noisy, flat_guide, flat_matched = (image.ravel() for image in padded)
    strides = np.array([math.prod(padded[0].shape[k + 1 :]) for k in range(noisy.ndim)])
    corner_penalty = np.full(padded[0].shape[1:], FAR)
    corner_penalty[tuple(slice(r, r + n) for r, n in zip(radius, positions, strict=True))] = 0

    patch_offsets = _flat_offsets([np.arange(size) for size in (len(noisy), *patch)], strides)
    patch_values = len(patch_offsets)
    strips = _strips(patch_offsets, patch[-1])
    reference_starts = [
        r + _covering_starts(n, p, step)
        for r, n, p, step in zip(radius, shape, patch, grouping.step, strict=True)
    ]
    references = _flat_offsets(reference_starts, strides[1:])
    run_offsets, window_penalty = _search_runs(radius, strides[1:])
    work, noise, is_white = _workspace(covariance, group_size)

    corrections = np.zeros_like(padded[0])
    corner_counts = np.zeros_like(corner_penalty)
    operations_per_group = patch_values * (
        len(window_penalty) + 2 * _padded_side(patch_values) * group_size
    )
    groups_per_call = LANES * max(1, int(_OPERATIONS_PER_CALL / operations_per_group / LANES))
    for start in range(0, len(references), groups_per_call):
        corners = references[start : start + groups_per_call]
        groups = np.empty((len(corners), group_size), np.uint32)
        find_groups(
            flat_matched,
            corner_penalty.ravel(),
            corners,
            patch_offsets,
            run_offsets,
            window_penalty,
            groups,
        )
        filter_groups(
            flat_noisy,
            flat_guide,
            groups,
            strips,
            patch_values,
            noise,
            is_white,
            work,
            corrections.ravel(),
            corner_counts.ravel(),
        )
        add_progress(len(corners) / len(references))

    inside = tuple(slice(r, r + n) for r, n in zip(radius, shape, strict=True))
    coverage = _coverage(corner_counts, patch)
    return np.asarray(noisy + corrections[(slice(None), *inside)] / coverage[inside])
