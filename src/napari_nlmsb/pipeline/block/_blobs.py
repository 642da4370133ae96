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
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from napari_nlmsb.noise._autocorrelation import WHITE, Autocorrelation
from napari_nlmsb.support._jit import kernel
from napari_nlmsb.support._smoothing import smooth_into
from napari_nlmsb.support._types import Array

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
#: Tuned (benchmark `flux`): a peak at the finest scale is dropped if its central pixel alone scores
#: higher. That score is raised by this factor, since real noise has heavy tails.
_SINGLE_PIXEL_FACTOR = 1.1
#: Tuned (benchmark `flux`): the least fraction of a peak's score that its nearest sample has.
#: Samples below this fraction of the threshold are not examined.
_SAMPLED_FRACTION = 0.85
_PIXELS_PER_PEAK = 64  # Limit: it sizes the list of peaks, which is made again if it overflows.

#: Tuned (benchmark `flux`): two blobs are of like width if both are within this factor of a scale.
_LIKE_WIDTH_FACTOR = 1.5
_DUPLICATE_DISTANCE = 1.3  # Tuned (benchmark `flux`): in widths. Closer blobs are one object.
_PLANES_PER_WIDTH = 1.2  # Tuned (benchmark `flux`): what counts as one width along a volume's Z.
#: Derived: the same for separate planes. It is so small that blobs in two planes are never close.
_SEPARATE_PLANES_PER_WIDTH = 0.1


@kernel
def _parabola_peak(before: float, at: float, after: float) -> tuple[float, float]:
    """Fit a parabola to samples at -1, 0 and 1. Give its peak's place, and its rise above `at`."""
    offset = (before - after) / (2 * (before + after - 2 * at) - 1e-9)  # Never a division by 0.
    return offset, (after - before) * offset / 4


@kernel
def _mark_peaks(above: Array, row: Array, below: Array, floor: Any, marks: Array) -> int:
    """Mark and count the values of a row that exceed `floor` and their eight neighbours.

    `marks[x]` is for `row[x + 1]`, as the row's ends are left out. Of equal neighbours, only the
    first in reading order is a peak. The views are shifted so that one index serves them all.
    """
    north, north_east = above[1:], above[2:]
    south, south_east = below[1:], below[2:]
    centre, east = row[1:], row[2:]
    count = np.int32(0)
    for x in range(len(marks)):
        earlier = max(max(above[x], north[x]), max(north_east[x], max(row[x], floor)))
        marks[x] = (centre[x] > earlier) & (
            centre[x] >= max(max(below[x], south[x]), max(south_east[x], east[x]))
        )
        count += marks[x]
    return int(count)


@kernel
def _list_peaks(z: Array, space: Array, gains: Array, floors: Array, out: Array) -> int:
    """Write the maxima of the score into `out`. Count them all, even if `out` is too short.

    `z` is (planes, Y, X), and `space` its scale space (scales, planes, Y, X). For each scale,
    `gains` turns the response into a score (of dark blobs, if it is negative), and `floors` is the
    lowest score of interest. A row of `out` is (plane, y, x, scale, score), of which the last four
    are refined by parabolas.
    """
    count = 0
    height, width = space.shape[2:]
    last = len(gains) - 1
    rows = np.empty((3, width), np.float32)  # A ring buffer: no whole image of scores is stored.
    marks = np.empty(max(width - 2, 0), np.int32)
    for k, s in np.ndindex(space.shape[1], last + 1):
        fine, background, gain = space[s, k], space[s + _TO_BACKGROUND, k], gains[s]
        for y in range(-1, height - 1):
            above, row, below = rows[(y + 2) % 3], rows[(y + 3) % 3], rows[(y + 1) % 3]
            fine_row, background_row = fine[y + 1], background[y + 1]
            for x in range(width):
                below[x] = (fine_row[x] - background_row[x]) * gain
            marked = _mark_peaks(above, row, below, floors[s], marks) if y > 0 else 0
            x = 0
            for _ in range(marked):
                while not marks[x]:
                    x += 1
                x += 1  # This is the marked pixel, and also the next mark to look at.
                score = row[x]
                lo, hi = max(s - 1, 0), min(s + 1, last)
                finer = (space[lo, k, y, x] - space[lo + _TO_BACKGROUND, k, y, x]) * gains[lo]
                wider = (space[hi, k, y, x] - space[hi + _TO_BACKGROUND, k, y, x]) * gains[hi]
                if s == 0:  # The finer scale is the pixel itself.
                    finer = (z[k, y, x] - background[y, x]) * np.sign(gain) * _SINGLE_PIXEL_FACTOR
                if finer > score or (hi > s and wider > score):
                    continue
                dy, rise_y = _parabola_peak(above[x], score, below[x])
                dx, rise_x = _parabola_peak(row[x - 1], score, row[x + 1])
                ds, rise_s = _parabola_peak(finer, score, wider) if lo < s < hi else (0.0, 0.0)
                if count < len(out):
                    out[count, 0], out[count, 1], out[count, 2] = k, y + dy, x + dx
                    out[count, 3], out[count, 4] = s + ds, score + rise_y + rise_x + rise_s
                count += 1
    return count


def _scale_space(z: Array) -> Array:
    """Smooth planes to each scale, and give (scales, planes, Y, X)."""
    space = np.empty((len(_STEPS_BETWEEN), *z.shape), np.float32)
    previous = z
    for smoothed, steps in zip(space, _STEPS_BETWEEN, strict=True):
        smooth_into(previous, steps[0], smoothed)
        for step in steps[1:]:
            smooth_into(smoothed.copy(), step, smoothed)
        previous = smoothed
    return space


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


def find_blobs(
    z: Array, correlation: Autocorrelation, signs: Sequence[int], min_excess: float, searches: float
) -> Array:
    """List the blobs in each of some planes. Their DEPTH is left at 0.

    Parameters
    ----------
    z : array
        Contiguous float32 planes (planes, Y, X), whose noise has variance 1.
    correlation : Autocorrelation
        That of the noise.
    signs : sequence of int
        1 to look for bright blobs, and -1 for dark ones.
    min_excess : float
        By how much a blob's score must exceed the threshold.
    searches : float
        How often the caller searches each pixel, over all signs and depths. More searches would
        give more false blobs, so they raise the threshold.
    """
    space = _scale_space(z)
    variances = _response_variances(correlation)
    white_variances = _response_variances(WHITE)
    floors = (_SAMPLED_FRACTION * (_threshold(_WIDTHS, searches) + min_excess)).astype("f4")
    peaks_by_sign = []
    for sign in signs:
        gains = (sign / np.sqrt(variances)).astype("f4")
        peaks = np.empty((z.size // _PIXELS_PER_PEAK, 5))
        count = _list_peaks(z, space, gains, floors, peaks)
        if count > len(peaks):
            peaks = np.empty((count, 5))
            _list_peaks(z, space, gains, floors, peaks)
        peaks_by_sign.append(peaks[:count])
    plane, y, x, scale, score = np.concatenate(peaks_by_sign).T
    width = np.interp(scale, range(len(_WIDTHS)), _WIDTHS)
    variance_factor = np.interp(scale, range(len(_WIDTHS)), variances / white_variances)
    # Borders are mirrored, so a filter at a distance d from one sees some noise twice. That raises
    # the variance of its response by the factor 1 + exp(-(d / width)^2).
    for position, length in zip((y, x), z.shape[1:], strict=True):
        to_border = np.minimum(position + 0.5, length - 0.5 - position)
        score /= np.sqrt(1 + np.exp(-np.square(to_border / width)))
    excess = score - _threshold(width, searches)
    blobs = np.column_stack([plane, y, x, width, np.zeros_like(y), excess, variance_factor])
    return blobs[blobs[:, EXCESS] > min_excess]


def suppress_duplicates(blobs: Array, is_volume: bool) -> Array:
    """Drop each blob that is close to a stronger one of like width (non-maximum suppression)."""
    planes_per_width = _PLANES_PER_WIDTH if is_volume else _SEPARATE_PLANES_PER_WIDTH
    keep = np.ones(len(blobs), bool)
    for width in _WIDTHS:
        is_like = np.abs(np.log(blobs[:, WIDTH] / width)) < math.log(_LIKE_WIDTH_FACTOR)
        candidates = np.flatnonzero(is_like)
        tree = KDTree(blobs[candidates, :3] / (planes_per_width, width, width))
        first, second = candidates[tree.query_pairs(_DUPLICATE_DISTANCE, output_type="ndarray")].T
        weaker = np.where(blobs[first, EXCESS] < blobs[second, EXCESS], first, second)
        keep[weaker] = False
    return blobs[keep]
