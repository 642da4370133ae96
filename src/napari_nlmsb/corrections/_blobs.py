"""Blob detection: spots and small cells, as the peaks of a scale space (Lindeberg, 1998).

The image is variance-stabilised, so its noise has variance 1. The *response* at a scale is the
image smoothed by a Gaussian, less the image smoothed by one four times as wide. This difference
of Gaussians ignores the background, and is within 3% of a matched filter. It is divided by the
sigma that noise has in it, which makes it a z-score. A blob is a maximum of that score over Y, X
and scale, which exceeds a threshold.

A list of blobs is a float64 array, with a row for each and the columns that are named below.
"""

import itertools
import math
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np

from napari_nlmsb.noise._autocorrelation import WHITE, Autocorrelation
from napari_nlmsb.support._jit import kernel, subroutine
from napari_nlmsb.support._parallel import ParallelMap
from napari_nlmsb.support._simd import LANES, count_bits, less_mask, load, splat
from napari_nlmsb.support._smoothing import smooth_into
from napari_nlmsb.support._tiling import Piece, plane_tiles
from napari_nlmsb.support._types import Array, Shape

# Format: the columns of a list of blobs.
Z = 0  # The index of the plane.
Y = 1  # The centre, to a fraction of a pixel.
X = 2
WIDTH = 3  # The sigma along Y and X, in pixels.
DEPTH = 4  # The sigma along Z, in planes. It is 0 for a blob in a single plane.
EXCESS = 5  # The score less the threshold, in sigmas of the noise.
VARIANCE_FACTOR = 6  # How many times correlation raises the noise's variance at that width.

#: Derived: the steps of `smooth` that lead from each scale to the next, which is about √2 wider.
_STEPS_BETWEEN = ((1,), (1,), (1, 1), (2,), (3,), (4,), (6,), (8,), (12,), (17,), (24,))
#: Derived: a scale's background is so many scales further on, and thus four times as wide.
_TO_BACKGROUND = 4
#: Derived: all the steps that lead from the image to each scale.
_STEPS = [tuple(itertools.chain(*_STEPS_BETWEEN[: k + 1])) for k in range(len(_STEPS_BETWEEN))]
#: Derived: the sigma of each scale that has a background, from 0.7 to 5.9 pixels.
_WIDTHS = np.sqrt([np.square(steps).sum() / 2 for steps in _STEPS[:-_TO_BACKGROUND]])

#: Tuned (benchmark `flux`): pixels further from a blob than this count little for it.
BLOB_REACH = 56
BLOB_DEPTH_REACH = 6  # Tuned (benchmark `flux`): the same along Z, in planes.

_THRESHOLD = 4.1  # Tuned (benchmark `flux`): the score from which a peak of width 1 is a blob.
#: Tuned (benchmark `flux`): how fast the threshold falls with the logarithm of the width. A wider
#: filter has fewer independent places at which noise could give a false peak.
_THRESHOLD_SLOPE = 0.6
#: Tuned (benchmark `flux`): the least fraction of a peak's score that its nearest sample has.
#: Samples below this fraction of the threshold are not examined.
_SAMPLED_FRACTION = 0.85
_PIXELS_PER_PEAK = 16  # Limit: it sizes the list of peaks, which is made again if it overflows.

#: Tuned (benchmark `flux`): two blobs are of like width if both are within this factor of a scale.
_LIKE_WIDTH_FACTOR = 1.5
_DUPLICATE_DISTANCE = 1.3  # Tuned (benchmark `flux`): in widths or planes. Closer blobs are one.


@subroutine
def _score(space: Array, index: int, to_background: int, gain: Any) -> Any:
    """Give the vector of scores from a flat index of the scale space on."""
    return (load(space, index) - load(space, index + to_background)) * gain


@kernel
def _list_maxima(space: Array, shape: Shape, gains: Array, floors: Array, out: Array) -> int:
    """List the maxima of the score over Y, X and scale. Count them all, even if `out` is too short.

    `space` is the flat scale space, and `shape` is (pixels of all planes, X). `out` gets flat
    indices into it, among which are some on the planes' borders. For each scale, `gains` turns the
    response into a score, and `floors` is the lowest score of interest.
    Of equal neighbours in a plane, only the first in reading order is a maximum.
    """
    size, width = shape
    count, far = 0, _TO_BACKGROUND * size
    for s in range(len(gains)):
        gain, floor, stop = splat(gains[s]), splat(floors[s]), (s + 1) * size - width - 1
        finer, wider = max(s - 1, 0), min(s + 1, len(gains) - 1)
        for i in range(s * size + width + 1, stop, LANES):
            score = _score(space, i, far, gain)
            bits = less_mask(floor, score)
            if not bits:
                continue
            for k in range(4):
                step = width + k - 1 if k < 3 else 1
                bits &= less_mask(_score(space, i - step, far, gain), score)
                bits &= ~less_mask(score, _score(space, i + step, far, gain))
            if not bits:
                continue
            for k in (finer, wider):
                bits &= ~less_mask(score, _score(space, i + (k - s) * size, far, splat(gains[k])))
            while bits:
                index = i + count_bits((bits & -bits) - 1)  # The lane of the lowest set bit.
                if count < len(out):
                    out[count] = index
                count += index < stop
                bits &= bits - 1
    return count


def _scale_space(z: Array) -> Array:
    """Give planes and their smoothings to each scale, end to end, with room for one more vector."""
    flat = np.empty((1 + len(_STEPS_BETWEEN)) * z.size + LANES, np.float32)
    flat[-LANES:] = 0
    space = flat[:-LANES].reshape(-1, *z.shape)
    space[0] = z
    for k, steps in enumerate(_STEPS_BETWEEN):
        source = space[k]
        if len(steps) == 2:  # The last scale is still free, and holds what lies in between.
            smooth_into(source, steps[0], space[-1])
            source = space[-1]
        smooth_into(source, steps[-1], space[k + 1])
    return flat


def _peaks(space: Array, shape: Shape, gains: Array, floors: Array) -> Array:
    """Give the maxima of the score over Y, X and scale, as (plane, y, x, scale, score) by peak.

    `space` is the `_scale_space` of planes of that `shape`. The last four rows are refined by
    parabolas. See `_list_maxima` for the other arguments.
    """
    size, (_, height, width) = math.prod(shape), shape
    found = np.empty(size // _PIXELS_PER_PEAK + 1, np.intp)
    search = partial(_list_maxima, space[size:], (size, width), gains, floors)
    if (count := search(found)) > len(found):
        search(found := np.empty(count, np.intp))
    places = np.array(np.unravel_index(found[:count], (len(gains), *shape)))
    is_inside = (places[2] % (height - 1) > 0) & (places[3] % (width - 1) > 0)
    (scale, plane, y, x), index = places[:, is_inside], found[:count][is_inside] + size

    # The scores before and after each maximum along Y, X and scale: (2, 3, peaks). The scale that
    # is finer than the first is the pixel itself, and the last has none that is wider.
    is_first, is_last, far = scale == 0, scale == len(gains) - 1, _TO_BACKGROUND * size
    at = (space[index] - space[index + far]) * gains[scale]
    beside = index + np.multiply.outer((-1, 1), (width, 1, size))[..., None]
    beside[1, 2, is_last] -= size
    background = space[beside + far]
    background[0, 2, is_first] = space[index[is_first] + far]
    all_gains = np.r_[1, gains, gains[-1]].astype("f4")
    scale_beside = 1 + scale + np.multiply.outer((-1, 1), (0, 0, 1))[..., None]
    before, after = (space[beside] - background) * all_gains[scale_beside]

    # A parabola through each three samples. The 1e-9 keeps its denominator from 0.
    offsets = (before - after) / np.minimum(2 * (before + after - 2 * at), -1e-9)
    offsets[2, is_first | is_last] = 0
    score = at + ((after - before) * offsets).sum(axis=0) / 4
    peaks = np.vstack([plane, np.add((y, x, scale), offsets), score])
    # A peak at the finest scale is dropped if its central pixel alone scores higher.
    return peaks[:, ~is_first | (before[2] <= at)]


@lru_cache(maxsize=64)
def _response_variances(correlation: Autocorrelation) -> Array:
    """Give the variance of each scale's response to unit noise with this correlation."""
    variances = []
    for steps, background_steps in zip(_STEPS, _STEPS[_TO_BACKGROUND:], strict=False):
        variances.append(correlation.band_statistics(steps, background_steps[len(steps) :])[0])
    return np.array(variances)


def _threshold(width: Array, searches: float) -> Array:
    """Give the score from which a peak of some width is a blob.

    `searches` is how often each pixel is searched, as in `find_blobs`. More raise the threshold.
    """
    for_searches = np.log(searches) / 2 / _THRESHOLD
    return np.asarray(_THRESHOLD - _THRESHOLD_SLOPE * np.log(width) + for_searches)


def find_blobs(z: Array, correlation: Autocorrelation, min_excess: float, searches: float) -> Array:
    """List the bright blobs in each of some planes. Their DEPTH is left at 0.

    Parameters
    ----------
    z : array
        Planes (planes, Y, X), whose noise has variance 1.
    correlation : Autocorrelation
        That of the noise.
    min_excess : float
        By how much a blob's score must exceed the threshold.
    searches : float
        How often the caller searches each pixel, at several depths. More searches would give more
        false blobs, so they raise the threshold.
    """
    if min(z.shape[1:]) < 3:  # No pixel has all its neighbours.
        return np.empty((0, VARIANCE_FACTOR + 1))
    space, variances = _scale_space(z), _response_variances(correlation)
    floors = (_SAMPLED_FRACTION * (_threshold(_WIDTHS, searches) + min_excess)).astype("f4")
    gains = (variances**-0.5).astype("f4")
    plane, y, x, scale, score = _peaks(space, z.shape, gains, floors)
    width = np.asarray(np.interp(scale, range(len(_WIDTHS)), _WIDTHS))
    variance_factor = np.interp(scale, range(len(_WIDTHS)), variances / _response_variances(WHITE))
    # Borders are mirrored, so a filter at a distance d from one sees some noise twice. That raises
    # the variance of its response by the factor 1 + exp(-(d / width)^2).
    for position, length in zip((y, x), z.shape[1:], strict=True):
        to_border = np.minimum(position + 0.5, length - 0.5 - position)
        score /= np.sqrt(1 + np.exp(-np.square(to_border / width)))
    excess = score - _threshold(width, searches)
    blobs = np.column_stack([plane, y, x, width, np.zeros_like(y), excess, variance_factor])
    return blobs[blobs[:, EXCESS] > min_excess]


def suppress_duplicates(blobs: Array) -> Array:
    """Drop each blob of a volume near a stronger one of like width (non-maximum suppression)."""
    from scipy.spatial import KDTree  # It takes a while to import, and planes do without it.

    keep = np.ones(len(blobs), bool)
    for width in _WIDTHS:
        is_like = np.abs(np.log(blobs[:, WIDTH] / width)) < math.log(_LIKE_WIDTH_FACTOR)
        candidates = np.flatnonzero(is_like)
        tree = KDTree(blobs[candidates, :3] / (1, width, width))
        first, second = candidates[tree.query_pairs(_DUPLICATE_DISTANCE, output_type="ndarray")].T
        weaker = np.where(blobs[first, EXCESS] < blobs[second, EXCESS], first, second)
        keep[weaker] = False
    return blobs[keep]


def search(
    z: Array,
    correlation: Autocorrelation,
    min_excess: float,
    depths: Sequence[float],
    parallel_map: ParallelMap,
) -> Array:
    """List the blobs of a volume or of separate planes, tile by tile. See `find_blobs`.

    `depths` are the sigmas along Z that a blob may have. A single 0 means that planes are separate.
    """
    found, tiles = [], plane_tiles(z.shape, BLOB_REACH)

    def find_in_tile(smoothed: Array, depth: float, tile: Piece) -> Array:
        blobs = find_blobs(smoothed[tile.padded], correlation, min_excess, len(depths))
        blobs[:, :3] += [span.start for span in tile.padded]
        blobs[:, DEPTH] = depth
        starts, stops = np.transpose([(span.start, span.stop) for span in tile.core]) - 0.5
        # A blob in the halo belongs to another tile.
        return np.asarray(blobs[((starts <= blobs[:, :3]) & (blobs[:, :3] < stops)).all(axis=1)])

    for depth in depths:
        smoothed = correlation.smooth_along_z(z, depth)
        found += parallel_map(partial(find_in_tile, smoothed, depth), tiles)
    blobs = np.concatenate(found)
    # In a volume an object is detected in several planes, at several depths.
    return suppress_duplicates(blobs) if any(depths) else blobs
