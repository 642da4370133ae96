"""Searching a stabilised volume, or a set of separate planes, for blobs.

`_blobs.py` detects in planes whose noise has variance 1. This file smooths a volume along Z to each
depth that a blob may have, and divides the work into tiles.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from napari_nlmsb.corrections._blobs import (
    BLOB_REACH,
    DEPTH,
    X,
    Y,
    find_blobs,
    suppress_duplicates,
)
from napari_nlmsb.filters._level import ColourNoise
from napari_nlmsb.noise._autocorrelation import Autocorrelation
from napari_nlmsb.noise._stabilisation import PILOT_STEPS
from napari_nlmsb.support._parallel import ParallelMap
from napari_nlmsb.support._tiling import Piece, add_halo, split_until
from napari_nlmsb.support._types import Array, Shape

#: Tuned (benchmark `flux`): the side, in pixels, of the opening that takes a result's background.
#: It removes whatever is narrower.
_OPENING_SIDE = 13
_DEPTH_TRUNCATION = 2.2  # Tuned (benchmark `flux`): in sigmas, where the Gaussian along Z ends.
_TILE_PIXELS = 640**2  # Limit: a tile's size in one plane, with its halo, which is a small part.
_MIN_CORE_IN_HALOS = 4  # Limit: with a shorter core, too much time would go to a tile's halo.
_TASK_PIXELS = 2**16  # Limit: small planes go to a thread together, up to so many pixels.


class BlobCriteria(NamedTuple):
    """What to look for."""

    min_excess: float  # By how many sigmas a blob's score must exceed the threshold.
    depths: Sequence[float]  # The sigmas along Z. A single 0 means that the planes are separate.
    signs: Sequence[int]  # 1 for bright blobs, and -1 for dark ones.

    @property
    def is_volume(self) -> bool:
        """Whether a blob can span several planes."""
        return any(self.depths)


class _Tile(NamedTuple):
    """One task for a thread: a rectangle with a halo of `BLOB_REACH`, in consecutive planes."""

    planes: slice
    piece: Piece


def _tiles(shape: Shape) -> list[_Tile]:
    """Cover (planes, Y, X) with tiles."""
    plane_shape = shape[1:]
    pieces = split_until(
        plane_shape,
        (BLOB_REACH, BLOB_REACH),
        (1, 1),
        lambda padded: math.prod(padded) <= _TILE_PIXELS,
        _MIN_CORE_IN_HALOS,
    ).pieces()
    step = max(1, _TASK_PIXELS // math.prod(plane_shape))
    return [_Tile(slice(k, k + step), piece) for k in range(0, shape[0], step) for piece in pieces]


def _smooth_along_z(z: Array, planes: slice, sigma: float, noise: Autocorrelation) -> Array:
    """Give some planes of a volume, smoothed along Z by a Gaussian.

    The weights are scaled so that the noise keeps its variance.
    """
    if sigma == 0:
        return z[planes]
    out = np.zeros_like(z[planes], order="C")
    reach = round(_DEPTH_TRUNCATION * sigma)
    for k, plane in enumerate(out, planes.start):
        neighbours = np.arange(max(0, k - reach), min(len(z), k + reach + 1))
        weights = np.exp(-0.5 * ((neighbours - k) / sigma) ** 2)
        variance = weights @ noise.covariance("Z", weights.shape) @ weights
        for index, weight in zip(neighbours, weights / np.sqrt(variance), strict=True):
            plane += np.float32(weight) * z[index]
    return out


def _background(planes: Array, sign: int) -> Array:
    """Remove the narrow bright objects from planes, or the dark ones if `sign` is negative.

    This is SciPy's grey opening (or closing) by a square, and several times as fast. The extreme
    over a window is that of two shifted smaller windows, so each round can double the window.
    """
    half = _OPENING_SIDE // 2
    extremes = (np.minimum, np.maximum) if sign > 0 else (np.maximum, np.minimum)
    for extreme in extremes:
        planes = np.pad(planes, ((0, 0), (half, half), (half, half)), "edge")
        window = 1
        while window < _OPENING_SIDE:
            shift = min(window, _OPENING_SIDE - window)
            planes = extreme(planes[:, shift:], planes[:, :-shift])
            planes = extreme(planes[..., shift:], planes[..., :-shift])
            window += shift
    return planes


class BlobSearch:
    """Detects the blobs in one colour's stabilised values z (planes, Y, X).

    `blobs` is their list, with the columns of `_blobs.py`.
    """

    def __init__(
        self, noise: ColourNoise, z: Array, criteria: BlobCriteria, parallel_map: ParallelMap
    ) -> None:
        self.noise = noise
        self.criteria = criteria
        self._z = z
        self.parallel_map = parallel_map
        self._tiles = _tiles(z.shape)
        self.blobs = self._detect(z)

    def _detect(self, z: Array) -> Array:
        """List the blobs of a stabilised image, over all tiles and depths."""
        min_excess, depths, signs = self.criteria
        correlation = self.noise.correlation

        def detect_in_tile(task: tuple[_Tile, float]) -> Array:
            (planes, piece), depth = task
            smoothed = _smooth_along_z(z[:, *piece.padded], planes, depth, correlation)
            blobs = find_blobs(smoothed, correlation, signs, min_excess, len(signs) * len(depths))
            blobs[:, :3] += [span.start for span in (planes, *piece.padded)]
            blobs[:, DEPTH] = depth
            # A blob in the halo belongs to another tile.
            for column, span in zip((Y, X), piece.core, strict=True):
                position = blobs[:, column] + 0.5
                blobs = blobs[(span.start <= position) & (position < span.stop)]
            return blobs

        tasks = itertools.product(self._tiles, depths)
        blobs = np.concatenate(self.parallel_map(detect_in_tile, tasks))
        if self.criteria.is_volume:  # An object is detected in several planes, at several depths.
            return suppress_duplicates(blobs, is_volume=True)
        return blobs

    def with_blobs_beside_edges(
        self, result: Array, noisy: Array, variance_map: Array | None
    ) -> Array:
        """Give `blobs`, and those that appear once a result's background is subtracted.

        A bright edge raises the wide Gaussian of the detector, and so hides the spots beside it.
        The opening of the denoised image keeps the edge and not the spots, so the noisy image less
        that opening (a top-hat transform) shows them. The criteria must have a single sign.
        """
        (sign,) = self.criteria.signs
        z = self._z
        top_hat = np.empty_like(z)

        def subtract_background(tile: _Tile) -> None:
            reach = _OPENING_SIDE + sum(PILOT_STEPS)
            piece = add_halo(tile.piece.core, (reach, reach), (1, 1), z.shape[1:])
            core, padded = (tile.planes, *piece.core), (tile.planes, *piece.padded)
            padded_map = None if variance_map is None else variance_map[padded]
            line = self.noise.vst.linearise(noisy[padded], 1, padded_map, None)
            top_hat[core] = (
                z[core] - _background(line.forward(result[padded]), sign)[:, *piece.inner]
            )

        self.parallel_map(subtract_background, self._tiles)
        blobs = np.vstack([self.blobs, self._detect(top_hat)])
        return suppress_duplicates(blobs, self.criteria.is_volume)
