"""Stages that apply a function of the NLM operator A to the stabilised image y.

A is built from y itself. A *series* is the Chebyshev series of a response f on [0, 1].
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from napari_nlmsb.filters._level import Geometry, Level
from napari_nlmsb.filters._settings import second_stage_settings
from napari_nlmsb.filters._tiles import Stage, TileFilter
from napari_nlmsb.noise._stabilisation import PILOT_STEPS
from napari_nlmsb.spectral._chebyshev import NamedResponse, coefficients
from napari_nlmsb.spectral._eigen import eigen_bytes, leading_eigenpairs
from napari_nlmsb.spectral._operator import GlobalOperator, Operator, global_bytes
from napari_nlmsb.spectral._window import WindowedOperator, filter_in_window, window_bytes
from napari_nlmsb.support._parallel import AddProgress, scaled_progress
from napari_nlmsb.support._smoothing import smooth
from napari_nlmsb.support._types import Array, Shape

#: Tuned (benchmark `peers`): the halo of k products is this times sqrt(k) search radii.
_REACH_PER_ROOT_PRODUCT = 0.7
_FLOAT32_BYTES = 4  # Format: the size of a weight.
_IDENTITY = np.array([0.5, 0.5])  # Derived: the series of f(x) = x, which is (1 + (2x - 1)) / 2.

#: Takes an operator and a stabilised image, and gives the filtered image.
Apply = Callable[[Operator, Array, AddProgress], Array]


def kernel_h(level: Level, settings: Mapping[str, Any]) -> float:
    """Give the paper's h for the stabilised image: kernel_width * sigma * sqrt(values in a patch).

    A squared patch distance grows with the number of values, so the root makes `kernel_width` a
    difference per sample, in noise levels.
    """
    patch_values = level.geometry.patch_values(settings["patch_size"])
    return float(settings["kernel_width"] * level.strength * math.sqrt(patch_values))


def build_operator(
    guide: Array, level: Level, settings: Mapping[str, Any], check: AddProgress
) -> Operator:
    """Build the operator that the settings name, from a stabilised image.

    That is quick beside its use, so `check` is told of no progress, and can only cancel.
    """
    add_progress = scaled_progress(check, 0)
    patch, h = level.geometry.patch(settings["patch_size"]), kernel_h(level, settings)
    if settings["operator"] == "global":
        return GlobalOperator(guide, patch, h, add_progress)
    radius = level.geometry.radius(settings["search_radius"])
    mirrored = smooth(guide, PILOT_STEPS) if mirrors_local_mean(level, settings) else None
    return WindowedOperator(guide, patch, h, radius, add_progress, mirrored)


def _stored_operator_filter(level: Level, settings: Mapping[str, Any], apply: Apply) -> TileFilter:
    """Make a filter that builds the operator of the whole image, and calls `apply` with it."""

    def run(noisy: Array, previous: Array, add_progress: AddProgress) -> Array:
        operator = build_operator(noisy, level, settings, add_progress)
        return apply(operator, noisy, add_progress)

    def memory(shape: Shape) -> float:
        return operator_bytes(replace(level.geometry, shape=shape), settings)

    remedy = 'Use operator="windowed", which takes any size, or a smaller crop.'
    return TileFilter(run, halo=None, memory=memory, remedy=remedy)


def operator_bytes(geometry: Geometry, settings: Mapping[str, Any]) -> float:
    """Give the bytes of the operator that `build_operator` builds."""
    size = settings["patch_size"]
    if settings["operator"] == "global":
        return global_bytes(geometry.pixels, geometry.patch_values(size), _FLOAT32_BYTES)
    radius = geometry.radius(settings["search_radius"])
    return window_bytes(geometry.shape, geometry.patch(size), radius, _FLOAT32_BYTES)


def _series_filter(level: Level, settings: Mapping[str, Any], series: Array) -> TileFilter:
    """Make the filter f(A) y for a series, with the operator that the settings name."""

    def apply(operator: Operator, noisy: Array, add_progress: AddProgress) -> Array:
        return operator.apply(series, noisy, add_progress)

    if settings["operator"] == "global":
        return _stored_operator_filter(level, settings, apply)
    patch = level.geometry.patch(settings["patch_size"])
    radius = level.geometry.radius(settings["search_radius"])
    h = kernel_h(level, settings)
    return windowed_filter(patch, h, radius, series, mirrors_local_mean(level, settings))


def mirrors_local_mean(level: Level, settings: Mapping[str, Any]) -> bool:
    """Tell whether patches are filled beyond the border with the local mean, and not with pixels.

    A mirrored patch holds a border pixel twice, and that pixel has only half a window to search. So
    its noise finds too few similar patches, and stays as a blob. At a pyramid's finer levels the
    next coarser result replaces such blobs, but nothing replaces those of the coarsest. The
    methods that only serve for comparison, which have no `keep_flux`, mirror as the paper does.
    """
    is_coarsest = level.halvings >= max(1, settings["scales"] - 1)
    return is_coarsest and "Y" in level.geometry.axes and "keep_flux" in settings


def windowed_filter(
    patch: Shape, h: float, radius: Shape, series: Array, mirrors_mean: bool
) -> TileFilter:
    """Make the filter f(A) y for a series of the windowed operator, which can run in tiles."""
    products = len(series) - 1

    def run(noisy: Array, previous: Array, add_progress: AddProgress) -> Array:
        mirrored = smooth(noisy, PILOT_STEPS) if mirrors_mean else None
        return filter_in_window(noisy, patch, h, radius, series, add_progress, mirrored)

    # k products reach k search radii at most. But, as in a random walk, the influence that matters
    # spreads only as the root of k. Two products or more get at least two radii.
    reach = min(products, max(2, _REACH_PER_ROOT_PRODUCT * math.sqrt(products)))
    return TileFilter(
        run,
        halo=tuple(round(reach * r) + p // 2 for r, p in zip(radius, patch, strict=True)),
        memory=lambda shape: window_bytes(shape, patch, radius, _FLOAT32_BYTES, products),
    )


def response_of(settings: Mapping[str, Any]) -> NamedResponse:
    """Give the response that the settings name."""
    return NamedResponse(settings["response"], settings["cutoff"], settings["order"])


_cached_coefficients = lru_cache(maxsize=256)(coefficients)


def series_of(settings: Mapping[str, Any]) -> Array:
    """Give the Chebyshev series that the settings name. It is shared: do not write to it."""
    return _cached_coefficients(response_of(settings), settings["terms"])


def nlm_stage(level: Level, settings: Mapping[str, Any]) -> TileFilter:
    """Make A y: Non-Local Means itself."""
    return _series_filter(level, settings, _IDENTITY)


def filtered_stage(level: Level, settings: Mapping[str, Any]) -> TileFilter:
    """Make f(A) y: the paper's Algorithm 3."""
    return _series_filter(level, settings, series_of(settings))


def low_rank_stage(level: Level, settings: Mapping[str, Any]) -> TileFilter:
    """Make the product with A's leading eigenpairs alone: the paper's Algorithm 1."""
    rank = settings["rank"]

    def apply(operator: Operator, noisy: Array, add_progress: AddProgress) -> Array:
        pairs = leading_eigenpairs(operator, rank, add_progress)
        return pairs.apply(pairs.values, noisy)

    tile_filter = _stored_operator_filter(level, settings, apply)
    return replace(
        tile_filter,
        memory=lambda shape: tile_filter.memory(shape) + eigen_bytes(math.prod(shape), rank),
        remedy='Use method="nlm-sb" on the windowed operator, or a smaller crop.',
    )


def repeated_stage(first: Stage) -> Stage:
    """Make a second stage that runs `first` again, as in the paper's Algorithm 4.

    It takes the settings that end in 2, and filters (1 - mix) * first result + mix * noisy image.
    Its operator is built from that mixture too.
    """

    def stage(level: Level, settings: Mapping[str, Any]) -> TileFilter:
        tile_filter = first(level, second_stage_settings(settings))
        mix = settings["mix"]

        def run(noisy: Array, previous: Array, add_progress: AddProgress) -> Array:
            mixed = (1 - mix) * previous + mix * noisy
            return tile_filter.run(mixed, mixed, add_progress)

        return replace(tile_filter, run=run)

    return stage
