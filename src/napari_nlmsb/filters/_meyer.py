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
from napari_nlmsb.filters._tiles import TileFilter
from napari_nlmsb.spectral._eigen import eigen_bytes, leading_eigenpairs
from napari_nlmsb.spectral._graph import GraphOperator, graph_bytes
from napari_nlmsb.spectral._operator import patch_matrix
from napari_nlmsb.support._parallel import AddProgress, scaled_progress
from napari_nlmsb.support._types import Array, Shape

_Apply = Callable[[GraphOperator, Array, AddProgress], Array]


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


def _graph_filter(level: Level, settings: Mapping[str, Any], apply: _Apply) -> TileFilter:
    """Make a filter that builds the patches' graph, filters their coordinates, and averages.

    Neighbours are found by a patch's values together with its position, times `position_weight`.

    ``apply(graph, coordinates, add_progress)`` is the middle step.
    """
    geometry = level.geometry
    patch = geometry.patch(settings["patch_size"])
    patch_values = geometry.patch_values(settings["patch_size"])

    def run(noisy: Array, previous: Array, add_progress: AddProgress) -> Array:
        shape = noisy.shape[1:]
        patches = patch_matrix(noisy, patch)
        positions = np.indices(shape).reshape(len(shape), -1).T * settings["position_weight"]
        nodes, half = np.hstack([patches, positions]), scaled_progress(add_progress, 1 / 2)
        width = settings["kernel_width"] * level.strength
        graph = GraphOperator(nodes, shape, settings["neighbours"], width, half)
        filtered = apply(graph, patches.T.reshape(-1, *shape), half)
        return average_patches(filtered, patch)

    def memory(shape: Shape) -> float:
        pixels = math.prod(shape)
        eigenvector_bytes = eigen_bytes(pixels, settings["rank"]) if "rank" in settings else 0
        return graph_bytes(pixels, patch_values, settings["neighbours"]) + eigenvector_bytes

    return TileFilter(run, None, memory, remedy="Lower neighbours, or use a smaller crop.")


def projection_stage(level: Level, settings: Mapping[str, Any]) -> TileFilter:
    """Make Meyer and Shen's own stage: a projection on the leading eigenvectors."""

    def apply(graph: GraphOperator, coordinates: Array, add_progress: AddProgress) -> Array:
        pairs = leading_eigenpairs(graph, settings["rank"], add_progress)
        return pairs.apply(np.ones_like(pairs.values), coordinates)

    return _graph_filter(level, settings, apply)


def filtered_graph_stage(level: Level, settings: Mapping[str, Any]) -> TileFilter:
    """Make the paper's SB-Meyer stage: f(A), once A's spectrum is shifted into [0, 1]."""
    series = series_of(settings)

    def apply(graph: GraphOperator, coordinates: Array, add_progress: AddProgress) -> Array:
        graph.shift_spectrum(scaled_progress(add_progress, 0))
        return graph.apply(series, coordinates, add_progress)

    return _graph_filter(level, settings, apply)
