"""Blob detection: spots and small cells, as the peaks of a scale space (Lindeberg, 1998).

The image is variance-stabilised, so its noise has variance 1. The *response* at a scale is the
image smoothed by a Gaussian, less the image smoothed by one four times as wide. This difference
of Gaussians ignores the background, and is within 3% of a matched filter. It is divided by the
sigma that noise has in it, which makes it a z-score. A blob is a maximum of that score over Y, X
and scale, which exceeds a threshold.

Scales from a sigma of 2 pixels on are searched at half size. The three finer ones need the full
size, and share one background, which comes from half size too. A blob between the two sets, which
both may find, is listed once.

A list of blobs is a float64 array, with a row for each and the columns that are named below.
"""

import math
from collections.abc import Sequence
from functools import lru_cache, partial

import numpy as np

from napari_nlmsb.noise._autocorrelation import WHITE, Autocorrelation
from napari_nlmsb.support._jit import kernel
from napari_nlmsb.support._parallel import ParallelMap
from napari_nlmsb.support._resample import HALVING_FILTER, halved_shape, resize
from napari_nlmsb.support._simd import LANES, aligned, count_bits, less_mask, load, splat
from napari_nlmsb.support._smoothing import smooth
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
_STEPS_BETWEEN = ((1,), (1,), (1, 1), (2,), (3,), (4,), (6,), (8,), (12,))
#: Derived: all the steps that lead to each scale. Scale 0 is the image itself.
_STEPS = [sum(_STEPS_BETWEEN[:k], ()) for k in range(len(_STEPS_BETWEEN) + 1)]
#: Derived: a scale's background is so many scales further on, and thus four times as wide.
_TO_BACKGROUND = 4
#: Tuned (benchmark `flux`): the scale at half size that is the fine ones' background: 4 pixels.
_SHARED_BACKGROUND = 4
#: Derived: the sigma of each scale that is searched, from 0.7 to 5.7 pixels.
_WIDTHS = 2 ** (np.arange(-1, 6) / 2)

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
#: Tuned (benchmark `flux`): half size compares with the scale before its first at this fraction of
#: its score. The two sizes' scores differ a little, and no blob is to be left to the other by both.
_OVERLAP = 0.9
_PIXELS_PER_PEAK = 16  # Limit: it sizes the list of peaks, which is made again if it overflows.

#: Tuned (benchmark `flux`): two blobs are of like width if both are within this factor of a scale.
_LIKE_WIDTH_FACTOR = 1.5
_DUPLICATE_DISTANCE = 1.3  # Tuned (benchmark `flux`): in widths or planes. Closer blobs are one.


@kernel
def _list_maxima(
    space: Array, size: int, width: int, gains: Array, floors: Array, out: Array
) -> int:
    """List the maxima of the score over Y, X and scale. Count them all, even if `out` is too short.

    `space` has the responses of all scales end to end, each of `size` pixels in rows of `width`.
    `out` gets indices into it, among which are some on the planes' borders. For each scale, `gains`
    turns the response into a score, and `floors` is the lowest score of interest. The first and the
    last scale are only compared with. Of equal neighbours in a plane, the first is the maximum.
    """
    count = 0
    for s in range(1, len(gains) - 1):
        floor, stop = splat(floors[s] / gains[s]), (s + 1) * size - width - 1
        for i in range(s * size + width + 1, stop, LANES):
            response = load(space, i)
            bits = less_mask(floor, response)
            if not bits:
                continue
            for k in range(4):
                step = width + k - 1 if k < 3 else 1
                bits &= less_mask(load(space, i - step), response)
                bits &= ~less_mask(response, load(space, i + step))
            bits &= ~less_mask(response, load(space, i - size) * splat(gains[s - 1] / gains[s]))
            bits &= ~less_mask(response, load(space, i + size) * splat(gains[s + 1] / gains[s]))
            while bits:
                index = i + count_bits((bits & -bits) - 1)  # The lane of the lowest set bit.
                if count < len(out):
                    out[count] = index
                count += index < stop
                bits &= bits - 1
    return count


def _responses(z: Array) -> tuple[Array, Array]:
    """Give the responses (scales, planes, Y, X) of planes, at full size and at half size.

    Each has a scale more at either end than is searched. The widest has none, and is repeated.
    """
    halved = resize(z, halved_shape(z.shape))
    fine, half = (
        aligned((5, *z.shape), allocate=np.empty),
        aligned((len(_STEPS), *halved.shape), allocate=np.empty),
    )
    half[0] = halved
    for k, steps in enumerate(_STEPS_BETWEEN):
        smooth(half[k], steps, half[k + 1])
    np.subtract(z, resize(half[_SHARED_BACKGROUND], z.shape, is_map=True), out=fine[0])
    for k, steps in enumerate(_STEPS_BETWEEN[:4]):
        smooth(fine[k], steps, fine[k + 1])
    for k in range(1, 6):
        half[k] -= half[k + _TO_BACKGROUND]
    half[6] = half[5]
    return fine, half[1:7]


def _peaks(
    responses: Array, gains: Array, floors: Array, is_inner: Array, first: float = 1
) -> Array:
    """Give the maxima of the score over Y, X and scale, as (plane, y, x, scale, score) by peak.

    The last four rows are refined by parabolas, though the scale only where it `is_inner`. The
    first scale is compared with at the fraction `first`. See also `_list_maxima`.
    """
    space, size, (height, width) = responses.ravel(), responses[0].size, responses.shape[2:]
    found = np.empty(size // _PIXELS_PER_PEAK + 1, np.intp)
    search = partial(_list_maxima, space, size, width, np.r_[first * gains[0], gains[1:]], floors)
    if (count := search(found)) > len(found):
        search(found := np.empty(count, np.intp))
    places = np.array(np.unravel_index(found[:count], responses.shape))
    is_inside = ((places[2:] > 0) & (places[2:] < [[height - 1], [width - 1]])).all(axis=0)
    (scale, plane, y, x), index = places[:, is_inside], found[:count][is_inside]

    # A parabola goes through each three scores (3, peaks) along Y, X and scale.
    steps, along_scale = np.multiply.outer((-1, 0, 1), [[width, 1, size], [0, 0, 1]]).swapaxes(0, 1)
    before, at, after = space[index + steps[..., None]] * gains[scale + along_scale[..., None]]
    offsets = (before - after) / np.minimum(2 * (before + after - 2 * at), -1e-9)
    offsets[2] = offsets[2].clip(-1) * is_inner[scale]
    score = at[0] + ((after - before) * offsets).sum(axis=0) / 4
    return np.vstack([plane, np.add((y, x, scale), offsets), score])


@lru_cache(maxsize=64)
def _response_variances(correlation: Autocorrelation) -> tuple[Array, Array]:
    """Give the variances that unit noise with this correlation has in the `_responses`."""
    halved, factor = correlation.halved("YX", tuple(HALVING_FILTER))
    background = tuple(2 * step for step in _STEPS[_SHARED_BACKGROUND])
    fine = [correlation.band_statistics(steps, (1, *background))[0] for steps in _STEPS[:5]]
    bands = [
        (_STEPS[k], sum(_STEPS_BETWEEN[k : k + _TO_BACKGROUND], ())) for k in (1, 2, 3, 4, 5, 5)
    ]
    return np.array(fine), factor * np.array([halved.band_statistics(*band)[0] for band in bands])


def _threshold(width: Array, searches: float) -> Array:
    """Give the score from which a peak of some width is a blob.

    `searches` is how often each pixel is searched, as in `find_blobs`. More raise the threshold.
    """
    for_searches = np.log(searches) / 2 / _THRESHOLD
    return np.asarray(_THRESHOLD - _THRESHOLD_SLOPE * np.log(width) + for_searches)


def _joined(fine: Array, half: Array, shape: Shape) -> Array:
    """Join the blobs from both sizes, leaving out of `half` those that `fine` has within a pixel.

    Both start with the rows plane, y, x and width. Only the first scale of `half` can be shared.
    """
    is_listed = np.zeros(shape, bool)
    plane, y, x = fine[:3].astype(int)[..., None, None]
    is_listed[plane, y + np.arange(2)[:, None], x + np.arange(2)] = True
    is_new = ~is_listed[*half[:3].round().astype(int)] | (half[3] > np.mean(_WIDTHS[3:5]))
    return np.hstack([fine, half[:, is_new]])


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
    found = []
    for k, responses in enumerate(_responses(z)):  # k is 0 at full size, and 1 at half size.
        variances, of_white = (_response_variances(c)[k] for c in (correlation, WHITE))
        scales = np.arange(len(variances))
        widths = _WIDTHS.take(scales + (-1, 2)[k], mode="clip")
        floors = _SAMPLED_FRACTION * (_threshold(widths, searches) + min_excess)
        is_inner = (widths > _WIDTHS[0]) & (widths < _WIDTHS[-1])
        plane, y, x, scale, score = _peaks(
            responses, variances**-0.5, floors, is_inner, _OVERLAP**k
        )
        y, x = 2**k * (np.array([y, x]) + 0.5) - 0.5
        width, factor = (np.interp(scale, scales, v) for v in (widths, variances / of_white))
        found.append(np.array([plane, y, x, width, score, factor]))
    plane, y, x, width, score, variance_factor = _joined(found[0], found[1], z.shape)
    # Borders are mirrored, so a filter at a distance d from one sees some noise twice. That raises
    # the variance of its response by the factor 1 + exp(-(d / width)^2).
    for position, length in zip((y, x), z.shape[1:], strict=True):
        to_border = np.minimum(position + 0.5, length - 0.5 - position)
        score /= np.sqrt(1 + np.exp(-np.square(to_border / width)))
    excess = score - _threshold(width, searches)
    blobs = np.column_stack([plane, y, x, width, np.zeros_like(y), excess, variance_factor])
    return blobs[blobs[:, EXCESS] > min_excess]


def suppress_duplicates(blobs: Array, parallel_map: ParallelMap) -> Array:
    """Drop each blob of a volume near a stronger one of like width (non-maximum suppression)."""
    from scipy.spatial import KDTree  # It takes a while to import, and planes do without it.

    def weaker_ones(width: float) -> Array:
        is_like = np.abs(np.log(blobs[:, WIDTH] / width)) < math.log(_LIKE_WIDTH_FACTOR)
        candidates = np.flatnonzero(is_like)
        tree = KDTree(
            blobs[candidates, :3] / (1, width, width), balanced_tree=False, compact_nodes=False
        )
        first, second = candidates[tree.query_pairs(_DUPLICATE_DISTANCE, output_type="ndarray")].T
        return np.asarray(np.where(blobs[first, EXCESS] < blobs[second, EXCESS], first, second))

    return np.delete(blobs, np.concatenate(parallel_map(weaker_ones, _WIDTHS)), axis=0)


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
    found, tiles = [], plane_tiles(z.shape, BLOB_REACH, 2)

    def find_in_tile(smoothed: Array, depth: float, tile: Piece) -> Array:
        blobs = find_blobs(smoothed[tile.padded], correlation, min_excess, len(depths))
        blobs[:, :3] += [span.start for span in tile.padded]
        blobs[:, DEPTH] = depth
        starts, stops = np.transpose([(span.start, span.stop) for span in tile.core]) - 0.5
        # A blob in the halo belongs to another tile.
        return np.asarray(blobs[((starts <= blobs[:, :3]) & (blobs[:, :3] < stops)).all(axis=1)])

    for depth in depths:
        smoothed = correlation.smooth_along_z(z, depth, parallel_map)
        found += parallel_map(partial(find_in_tile, smoothed, depth), tiles)
    blobs = np.concatenate(found)
    # In a volume an object is detected in several planes, at several depths.
    return suppress_duplicates(blobs, parallel_map) if any(depths) else blobs
