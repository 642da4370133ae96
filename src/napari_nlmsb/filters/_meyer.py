"""Stages of Meyer and Shen's scheme (2014), which filters whole patches and averages them.

The patches are the nodes of a nearest-neighbour graph. Each position within a patch gives one
image, a *coordinate* of the patches, and each of those is filtered by a function of the graph's
operator. A pixel's result is the mean of its filtered values in all patches that cover it.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from napari_nlmsb.filters._level import Level
from napari_nlmsb.filters._nlm import series_of
from napari_nlmsb.filters._tile_filter import TileFilter
from napari_nlmsb.spectral._eigen import eigen_bytes, leading_eigenpairs
from napari_nlmsb.spectral._graph import GraphOperator, graph_bytes
from napari_nlmsb.spectral._operator import patch_matrix
from napari_nlmsb.support._parallel import AddProgress, scaled_progress
from napari_nlmsb.support._types import Array, Shape


def average_patches(coordinates: Array, patch: Shape) -> Array:
    """Average overlapping patches into an image of shape (colours, *shape).

    `coordinates` has shape (colours * patch pixels, *shape): for each colour and position in a
    patch, the value there of the patch about each pixel.
    """
    shape = coordinates.shape[1:]
    by_position = coordinates.reshape(-1, *patch, *shape)
    padded = [n + p - 1 for n, p in zip(shape, patch, strict=True)]
    sums, counts = np.zeros((len(by_position), *padded), np.float32), np.zeros(padded, np.float32)
    for position in np.ndindex(patch):
        region = tuple(slice(k, k + n) for k, n in zip(position, shape, strict=True))
        sums[(slice(None), *region)] += by_position[(slice(None), *position)]
        counts[region] += 1
    inside = tuple(slice(p // 2, p // 2 + n) for p, n in zip(patch, shape, strict=True))
    return np.asarray((sums / counts)[(slice(None), *inside)])


def _graph_filter(
    level: Level,
    settings: Mapping[str, Any],
    apply: Callable[[GraphOperator, Array, AddProgress], Array],
    apply_cost: float,
) -> TileFilter:
    """Make a filter that builds the patches' graph, filters their coordinates, and averages.

    Neighbours are found by a patch's values together with its position, times `position_weight`.

    ``apply(graph, coordinates, add_progress)`` is the middle step. It takes about `apply_cost`
    nanoseconds for each pixel.
    """
    geometry = level.geometry
    patch = geometry.patch(settings["patch_size"])
    patch_values = geometry.patch_values(settings["patch_size"])
    search_cost = 6.0 * math.prod(geometry.shape)  # About 6 ns for each pair of pixels.
    search_fraction = search_cost / (search_cost + apply_cost)

    def run(noisy: Array, previous: Array, add_progress: AddProgress) -> Array:
        shape = noisy.shape[1:]
        patches = patch_matrix(noisy, patch)
        positions = np.indices(shape).reshape(len(shape), -1).T * settings["position_weight"]
        graph = GraphOperator(
            np.hstack([patches, positions]),
            shape,
            settings["neighbours"],
            settings["kernel_width"] * level.strength,
            scaled_progress(add_progress, search_fraction),
        )
        filtered = apply(
            graph, patches.T.reshape(-1, *shape), scaled_progress(add_progress, 1 - search_fraction)
        )
        return average_patches(filtered, patch)

    def memory(shape: Shape) -> float:
        pixels = math.prod(shape)
        eigenvector_bytes = eigen_bytes(pixels, settings["rank"]) if "rank" in settings else 0
        return graph_bytes(pixels, patch_values, settings["neighbours"]) + eigenvector_bytes

    return TileFilter(
        run,
        halo=None,
        memory=memory,
        cost=search_cost + apply_cost,
        remedy="Lower neighbours, or use a smaller crop.",
    )


def projection_stage(level: Level, settings: Mapping[str, Any]) -> TileFilter:
    """Make Meyer and Shen's own stage: a projection on the leading eigenvectors."""

    def apply(graph: GraphOperator, coordinates: Array, add_progress: AddProgress) -> Array:
        pairs = leading_eigenpairs(graph, settings["rank"], add_progress)
        return pairs.apply(np.ones_like(pairs.values), coordinates)

    # The eigenvectors are taken to cost 3 ns for each pixel and pair of vectors.
    return _graph_filter(level, settings, apply, apply_cost=3.0 * settings["rank"] ** 2)


def filtered_graph_stage(level: Level, settings: Mapping[str, Any]) -> TileFilter:
    """Make the paper's SB-Meyer stage: f(A), once A's spectrum is shifted into [0, 1]."""
    series = series_of(settings)

    def apply(graph: GraphOperator, coordinates: Array, add_progress: AddProgress) -> Array:
        # The shift counts for 5% of the progress, and the series for 95%.
        graph.shift_spectrum(scaled_progress(add_progress, 0.05))
        return graph.apply(series, coordinates, scaled_progress(add_progress, 0.95))

    patch_values = level.geometry.patch_values(settings["patch_size"])
    # The series is taken to cost 0.3 ns for each term, coordinate and edge of the graph.
    return _graph_filter(
        level, settings, apply, apply_cost=0.3 * len(series) * patch_values * settings["neighbours"]
    )
