"""Replacing bad pixels by plausible values, so that they spoil no neighbour's result.

`noise/artifacts/_bad_pixels.py` finds them. A result gets their raw values back, except those of
spikes (hot and dead pixels) under `remove_hot_pixels`.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from napari_nlmsb.block._normalisation import Normalisation
from napari_nlmsb.noise.artifacts._bad_pixels import (
    fill_with_median,
    find_spikes,
    find_unmeasured,
    have_spikes,
)
from napari_nlmsb.support._parallel import ParallelMap, map_strips
from napari_nlmsb.support._types import Array

#: Tuned (benchmark `cameras`): photons that are added in quadrature to the sigma of the spike test.
#: Where it is dark, photon noise has a longer tail than its sigma says.
_SPIKE_PHOTONS = 1.5
#: Limit: in noise levels. Larger values count as missing, which keeps sums of squares well within
#: float32's range.
_LARGEST = 1e12
#: Tuned (benchmark `cameras`): with a larger fraction of holes they touch, and have too few good
#: neighbours.
_FEW_MISSING = 0.05


@dataclass(frozen=True)
class BadPixelRule:
    """What counts as a bad pixel in one colour, and what becomes of it."""

    spike_sigmas: float  # How many sigmas a spike lies outside the range of its neighbours.
    removes_spikes: bool  # Whether the result, too, has them replaced.

    def spike_threshold(self, normalisation: Normalisation) -> tuple[float, float]:
        """Give a and b for the test gap^2 > a v + b of `find_spikes`, in normalised units.

        v is a pixel's brightest neighbour, and the gap is how far the pixel lies outside the range
        of its neighbours.
        """
        base = normalisation.base + (_SPIKE_PHOTONS * normalisation.gain) ** 2
        return self.spike_sigmas**2 * normalisation.gain, self.spike_sigmas**2 * base


def _fill_by_mirroring(plane: Array) -> None:
    """Fill each NaN as a border is filled: with its mirror image about the nearest good pixel.

    Unlike a smooth fill, that has the noise of the image, so patches at the edge stay comparable.
    """
    holes = np.isnan(plane)
    if holes.all():
        plane[...] = 0
        return
    places = np.array(np.nonzero(holes))  # (2, holes), as are `nearest` and `mirrored`.
    indices = ndimage.distance_transform_edt(holes, return_distances=False, return_indices=True)
    nearest = indices[:, holes]
    mirrored = np.clip(2 * nearest - places, 0, np.array(plane.shape)[:, None] - 1)
    values = plane[tuple(mirrored)]
    plane[holes] = np.where(np.isnan(values), plane[tuple(nearest)], values)


def _inpaint(plane: Array, holes: Array) -> None:
    """Fill scattered holes from their neighbours, and larger ones by mirroring, in place."""
    if np.count_nonzero(holes) > _FEW_MISSING * plane.size:
        plane[holes] = np.nan
    elif fill_with_median(plane, holes):
        return
    _fill_by_mirroring(plane)


def normalise_and_screen(
    raw: Array, normalisation: Normalisation, rule: BadPixelRule, out: Array
) -> Array:
    """Normalise many planes (planes, Y, X) into `out`, and list those that may have bad pixels.

    This is the fast path for small planes. Those listed still need `normalise_and_inpaint`.
    """
    normalisation.normalise(raw, out)
    is_finite = (out.min(axis=(1, 2)) > -_LARGEST) & (out.max(axis=(1, 2)) < _LARGEST)
    is_spiked = have_spikes(out, *rule.spike_threshold(normalisation))
    unmeasured = find_unmeasured(raw)
    has_gaps = False if unmeasured is None else unmeasured.any(axis=(1, 2))
    return np.flatnonzero(~is_finite | is_spiked | has_gaps)


def normalise_and_inpaint(
    raw: Array,
    normalisation: Normalisation,
    rule: BadPixelRule,
    out: Array,
    parallel_map: ParallelMap,
) -> Array | None:
    """Normalise one plane (Y, X) into `out`, with its bad pixels replaced.

    Give the mask of the pixels that a result keeps as they were, or None if there are none. A plane
    without a single good pixel is left all NaN, for `copy_into_empty_planes`.
    """

    def normalise_rows(rows: slice) -> bool:
        normalisation.normalise(raw[rows], out[rows])
        return bool(-_LARGEST < out[rows].min() <= out[rows].max() < _LARGEST)

    is_finite = all(map_strips(parallel_map, normalise_rows, len(out), out.size))
    unmeasured = find_unmeasured(raw[None])
    keep: Array | None = None if unmeasured is None else unmeasured[0]
    if not is_finite:
        missing = ~(np.abs(out) < _LARGEST)  # Written so that NaN is missing.
        keep = missing if keep is None else keep | missing
    if keep is not None:
        if keep.all():
            out[...] = np.nan
            return keep
        _inpaint(out, keep)
    spikes = find_spikes(out, *rule.spike_threshold(normalisation), parallel_map)
    if spikes is not None:
        _inpaint(out, spikes)
        if not rule.removes_spikes:
            keep = spikes if keep is None else keep | spikes
    return keep


def copy_into_empty_planes(planes: Array) -> None:
    """Fill each all-NaN plane of (planes, Y, X) with the nearest one that has values, or with 0.

    After `normalise_and_inpaint` a plane is all finite or all NaN, so its first pixel tells which.
    """
    is_empty = np.isnan(planes[:, 0, 0])
    filled = np.flatnonzero(~is_empty)
    for index in np.flatnonzero(is_empty):
        planes[index] = planes[filled[np.abs(filled - index).argmin()]] if len(filled) else 0
