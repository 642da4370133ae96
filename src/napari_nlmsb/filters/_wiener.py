"""The grouped Wiener filter, after NL-Bayes (Lebrun, Buades and Morel, 2013).

For each reference patch on a grid, the most similar patches nearby form a group. With the group's
mean m, its covariance C in a guide image, and the noise's covariance N within a patch, each noisy
patch y becomes m + C (C + N)^-1 (y - m). A pixel's result is the mean over all filtered patches
that cover it. The mean m blends that of the noisy patches with that of the guide's. A patch is
named by its *corner*: its first pixel.

The second stage of `sb-wiener` is some passes of that filter. The first is guided by the first
stage's result, and each later one by the pass before it.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from typing import Any

import numpy as np
from scipy import linalg

from napari_nlmsb.filters._level import Level
from napari_nlmsb.filters._stacks import FRAMES_SEARCHED
from napari_nlmsb.filters._tiles import TileFilter
from napari_nlmsb.filters._wiener_kernels import FAR, filter_groups, find_groups
from napari_nlmsb.noise._autocorrelation import Autocorrelation
from napari_nlmsb.support._parallel import (
    AddProgress,
    ignore_progress,
    one_blas_thread,
    scaled_progress,
)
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


@lru_cache(maxsize=16)
@one_blas_thread()
def noise_covariance(axes: str, patch: Shape, correlations: tuple[Autocorrelation, ...]) -> Array:
    """Give N, the covariance of noise of variance 1 between the values of a patch.

    `correlations` has an entry for each colour. Colours are taken to be independent, so N is
    block-diagonal. The result is shared: do not write to it.
    """
    blocks = []
    for correlation in correlations:
        values, vectors = np.linalg.eigh(correlation.covariance(axes, patch))
        # An estimated correlation need not be positive definite.
        blocks.append((vectors * np.maximum(values, _MIN_EIGENVALUE)) @ vectors.T)
    return np.asarray(linalg.block_diag(*blocks))


def wiener_bytes(colours: int, shape: Shape, grouping: Grouping) -> float:
    """Give the bytes that `wiener_filter` and its arguments take.

    That is about 12 padded float32 images, and the 6 matrices of each SIMD lane.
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


def _workspace(covariance: Array, group_size: int) -> tuple[Array, bool, Array, Array]:
    """Give the arguments of `filter_groups` from `noise` to `members`, for N = `covariance`."""
    patch_values = len(covariance)
    side = _padded_side(patch_values)
    row = max(side, _padded_side(group_size)) + 1  # An odd length spreads rows over cache sets.
    work = aligned((6, side * row * LANES))
    matrix = np.eye(side, row) * covariance[0, 0]  # The padding keeps N positive definite.
    matrix[:patch_values, :patch_values] = covariance
    is_white = bool(np.allclose(matrix, np.eye(side, row) * matrix[0, 0]))
    noise = work[5]
    noise.reshape(side, row, LANES)[...] = (group_size - 1) * matrix[..., None]
    return noise, is_white, work, np.empty((group_size, LANES), np.intp)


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
    search = patch_offsets, run_offsets, window_penalty, np.empty_like(window_penalty)
    workspace = _workspace(covariance, group_size)

    corrections = np.zeros_like(padded[0])
    corner_counts = np.zeros_like(corner_penalty)
    operations_per_group = patch_values * (
        len(window_penalty) + 2 * _padded_side(patch_values) * group_size
    )
    groups_per_call = LANES * max(1, int(_OPERATIONS_PER_CALL / operations_per_group / LANES))
    for start in range(0, len(references), groups_per_call):
        corners = references[start : start + groups_per_call]
        groups = np.empty((len(corners), group_size), np.uint32)
        find_groups(flat_matched, corner_penalty.ravel(), corners, *search, groups)
        sums = corrections.ravel(), corner_counts.ravel()
        filter_groups(flat_noisy, flat_guide, groups, strips, patch_values, *workspace, *sums)
        add_progress(len(corners) / len(references))

    inside = tuple(slice(r, r + n) for r, n in zip(radius, shape, strict=True))
    coverage = _coverage(corner_counts, patch)
    return np.asarray(noisy + corrections[(slice(None), *inside)] / coverage[inside])


@dataclass(frozen=True)
class _Pass:
    """A pass filters result + mix (noisy - result), guided by the result so far."""

    mix: float
    sigma: float  # The noise level of that mixture, with the result's own errors. The image's is 1.
    patch_factor: float  # On the setting patch_size2.
    step: int  # The most pixels between reference patches.
    radius_factor: float = 1.0  # On the setting search_radius2.


#: Tuned (benchmark `peers`): large patches and an exaggerated residual come first, to recover
#: detail that the guide lost. Smaller patches on cleaner mixtures follow.
_PASSES = (
    _Pass(mix=1.5, sigma=1.5, patch_factor=7 / 6, step=6),
    _Pass(mix=0.6, sigma=0.7, patch_factor=7 / 6, step=6, radius_factor=0.75),
    _Pass(mix=0.3, sigma=0.5, patch_factor=5 / 6, step=4, radius_factor=0.75),
)
#: Tuned (benchmark `peers`): a lone pass, which filters the noisy image itself. From a quarter of
#: the size on, more would gain nothing.
_SINGLE_PASS = _Pass(mix=1.0, sigma=1.0, patch_factor=1.1, step=4, radius_factor=0.75)
#: Tuned (benchmark `peers`): patches are matched in result + this * (noisy - result). The result
#: alone has lost the faint detail to match by.
_MATCHED_MIX = 0.3
#: Tuned (benchmark `speed`): tiles are large, as their halos are wide and their work is local.
_TILE_PIXELS = 600**2
_DEPTH_PATCH = 3  # Tuned (benchmark `peers`): the most planes in a patch.
_DEPTH_RADIUS = 3  # Limit: the most planes searched either way. The time grows in proportion.
#: Derived: the steps between reference patches. All divide 12, so tiles can share one grid.
_STEPS = (1, 2, 3, 4, 6)


def _grouping(level: Level, settings: Mapping[str, Any], wiener_pass: _Pass) -> Grouping:
    """Give one pass's patch, search radius and step along each axis."""
    geometry = level.geometry
    side = max(2, round(settings["patch_size2"] * wiener_pass.patch_factor))
    radii = geometry.radius(max(1, int(settings["search_radius2"] * wiener_pass.radius_factor)))
    depths = geometry.patch(_DEPTH_PATCH)
    patch, radius = [], []
    for axis, length, depth, r in zip(geometry.axes, geometry.shape, depths, radii, strict=True):
        if axis in "YX":
            patch.append(min(length, side))
            radius.append(r)
        else:
            patch.append(min(length, depth))
            radius.append(min(r, _DEPTH_RADIUS))
    if geometry.axes == "TYX":
        # A moving object recurs in nearby frames, but at another place. So the search spans frames,
        # with half the radius within each, and a patch does not.
        patch[0] = 1
        radius = [min(radius[0], FRAMES_SEARCHED), *(min(r, 1 + r // 2) for r in radius[1:])]
    # Reference patches overlap by at least a pixel, unless they are only one pixel long.
    longest_steps = [min(wiener_pass.step, max(1, p - 1)) for p in patch]
    step = tuple(max(s for s in _STEPS if s <= longest) for longest in longest_steps)
    return Grouping(tuple(patch), tuple(radius), step, settings["neighbours2"])


def wiener_stage(level: Level, settings: Mapping[str, Any]) -> TileFilter:
    """Make the passes, with the first stage's result as their first guide."""
    geometry = level.geometry
    count = settings["passes"] if level.halvings < 2 else 1
    passes = _PASSES[:count] if count > 1 else (_SINGLE_PASS,)
    groupings = [_grouping(level, settings, wiener_pass) for wiener_pass in passes]
    correlations = tuple(colour.correlation for colour in level.noise)

    def run(noisy: Array, guide: Array, add_progress: AddProgress) -> Array:
        result = guide
        for wiener_pass, grouping in zip(passes, groupings, strict=True):
            patch = tuple(np.minimum(grouping.patch, noisy.shape[1:]).tolist())
            covariance = noise_covariance(geometry.axes, patch, correlations)
            residual = noisy - result
            result = wiener_filter(
                result + wiener_pass.mix * residual,
                result,
                result + _MATCHED_MIX * residual,
                replace(grouping, patch=patch),
                covariance * (wiener_pass.sigma * level.strength) ** 2,
                scaled_progress(add_progress, 1 / count),
            )
        return result

    widest = groupings[0]
    # The halo is the reach of the first pass alone: those of later passes are not added.
    # A patch of one pixel that is not searched for needs no halo, as along a batch axis.
    halo = tuple(
        r + p if r + p > 1 else 0 for r, p in zip(widest.radius, widest.patch, strict=True)
    )
    return TileFilter(
        run,
        halo=halo,
        memory=lambda shape: wiener_bytes(geometry.colours, shape, widest),
        cost=2 * count,
        remedy="Lower search_radius2, patch_size2 or neighbours2.",
        alignment=tuple(np.lcm.reduce([grouping.step for grouping in groupings]).tolist()),
        tile_pixels=_TILE_PIXELS,
    )
