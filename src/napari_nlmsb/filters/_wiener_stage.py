"""The second stage of `sb-wiener`: passes of the grouped Wiener filter of `_wiener.py`.

The first pass is guided by the first stage's result, and each later one by the pass before it.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_nlmsb.filters._level import Level
from napari_nlmsb.filters._stacks import slab_depth
from napari_nlmsb.filters._tile_filter import TileFilter
from napari_nlmsb.filters._wiener import Grouping, noise_covariance, wiener_bytes, wiener_filter
from napari_nlmsb.support._parallel import AddProgress, scaled_progress
from napari_nlmsb.support._types import Array, Shape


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
    _Pass(mix=1.5, sigma=1.5, patch_factor=4 / 3, step=6),
    _Pass(mix=0.6, sigma=0.7, patch_factor=7 / 6, step=6),
    _Pass(mix=0.3, sigma=0.5, patch_factor=5 / 6, step=4, radius_factor=0.75),
)
#: Tuned (benchmark `peers`): a lone pass, which filters the noisy image itself.
_SINGLE_PASS = _Pass(mix=1.0, sigma=1.0, patch_factor=1.0, step=4, radius_factor=0.75)
#: Tuned (benchmark `sharp`): a soft image's passes at half size, and its pass on coarser levels.
#: They take two thirds of the time, for 0.01 dB. Stored recipes repeat the others at full size.
_HALF_SIZE_PASSES = (
    replace(_PASSES[0], patch_factor=7 / 6),
    replace(_PASSES[1], radius_factor=0.75),
    _PASSES[2],
)
_SOFT_COARSE_PASS = replace(_SINGLE_PASS, patch_factor=1.1, step=6)
#: Tuned (benchmark `peers`): this stage's `TileFilter.coarse_weight`. It is low because groups
#: remove most coarse noise by themselves.
_COARSE_WEIGHT = 0.4
#: Tuned (benchmark `peers`): patches are matched in result + this * (noisy - result). The result
#: alone has lost the faint detail to match by.
_MATCHED_MIX = 0.3
#: Tuned (benchmark `speed`): tiles are large, as their halos are wide and their work is local.
_TILE_PIXELS = 600**2
_DEPTH_PATCH = 3  # Tuned (benchmark `peers`): the most planes in a patch.
_DEPTH_RADIUS = 3  # Limit: the most planes searched either way. The time grows in proportion.
FRAMES_SEARCHED = 3  # Tuned (benchmark `live`): the frames that are searched either way.
_PATCH_FRAMES = 2  # Tuned (benchmark `live`): the most frames in a patch.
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
        # A moving object recurs in nearby frames, but at another place. So a patch spans frames
        # only if they are alike, while the search always does, with half the radius within each.
        patch[0] = min(patch[0], _PATCH_FRAMES, slab_depth(level))
        radius = [min(radius[0], FRAMES_SEARCHED), *(min(r, 1 + r // 2) for r in radius[1:])]
    # Reference patches overlap by at least a pixel, unless they are only one pixel long.
    longest_steps = [min(wiener_pass.step, max(1, p - 1)) for p in patch]
    step = tuple(max(s for s in _STEPS if s <= longest) for longest in longest_steps)
    return Grouping(tuple(patch), tuple(radius), step, settings["neighbours2"])


def _cost(grouping: Grouping, colours: int) -> float:
    """Give a pass's rough time for each pixel, in nanoseconds.

    For each value of a reference patch, the terms are the search, moving the group's patches, and
    the matrix algebra. Their factors are the nanoseconds for each candidate (0.06), each member of
    the group (1.5), and each pair of a member and a value (0.05).
    """
    patch_values = colours * math.prod(grouping.patch)
    search = 0.06 * math.prod(2 * r + 1 for r in grouping.radius)
    return (
        patch_values
        * (search + grouping.size * (1.5 + 0.05 * patch_values))
        / math.prod(grouping.step)
    )


def _passes_for(level: Level, count: int) -> Sequence[_Pass]:
    """Choose the passes. Only the finest level that is filtered as a whole gains by several."""
    if level.is_soft and level.halvings > 1:
        return (_SOFT_COARSE_PASS,)
    if count == 1 or level.halvings != int(level.is_soft):
        return (_SINGLE_PASS,)
    return (_HALF_SIZE_PASSES if level.is_soft else _PASSES)[:count]


def wiener_stage(level: Level, settings: Mapping[str, Any]) -> TileFilter:
    """Make the passes, with the first stage's result as their first guide."""
    geometry = level.geometry
    passes = _passes_for(level, settings["passes"])
    groupings = [_grouping(level, settings, wiener_pass) for wiener_pass in passes]
    costs = [_cost(grouping, geometry.colours) for grouping in groupings]
    correlations = [colour.correlation for colour in level.noise]
    covariances: dict[Shape, Array] = {}  # Filled on use: planning must allocate nothing large.

    def run(noisy: Array, guide: Array, add_progress: AddProgress) -> Array:
        result = guide
        for wiener_pass, grouping, cost in zip(passes, groupings, costs, strict=True):
            patch = tuple(np.minimum(grouping.patch, noisy.shape[1:]).tolist())
            if patch not in covariances:
                covariances[patch] = noise_covariance(geometry.axes, patch, correlations)
            residual = noisy - result
            result = wiener_filter(
                result + wiener_pass.mix * residual,
                result,
                result + _MATCHED_MIX * residual,
                replace(grouping, patch=patch),
                covariances[patch] * (wiener_pass.sigma * level.strength) ** 2,
                scaled_progress(add_progress, cost / sum(costs)),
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
        cost=sum(costs),
        remedy="Lower search_radius2, patch_size2 or neighbours2.",
        alignment=tuple(np.lcm.reduce([grouping.step for grouping in groupings]).tolist()),
        coarse_weight=_COARSE_WEIGHT,
        tile_pixels=_TILE_PIXELS,
    )
