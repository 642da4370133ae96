"""Keeping the light of faint objects, which denoising spreads over the background around them.

There are four steps. The first needs only the noisy image, stabilised to noise of variance
1, and runs when `FaintObjects` is made. The others run in its `refit`, which can serve many results
of that image. With `keep_flux`, `refit` may also repeat step 1, to find blobs beside the edges that
the result shows.

1. Detect the image's blobs: spots and small cells (`_blob_search.py` and `_blobs.py`).
2. Weigh each blob, by how surely it is real and how much a fit would help (`_weights`).
3. Refit: add to the result a weighted fit to the residual at each blob (`_refit.py`).
4. Restore the local means that the result had before, so that the light which the blobs gain is
   taken from the background around them.

With `keep_flux`, every blob that stands out of the noise is refitted. Without it, a blob must stand
out further, and be isolated or have clearly lost light, which gives a lower squared error.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from napari_nlmsb.block._spec import FilterSpec
from napari_nlmsb.corrections._blob_search import BlobCriteria, BlobSearch
from napari_nlmsb.corrections._blobs import EXCESS, VARIANCE_FACTOR, WIDTH
from napari_nlmsb.corrections._refit import refit
from napari_nlmsb.filters._level import Level
from napari_nlmsb.noise._stabilisation import StabilisingTransform
from napari_nlmsb.support._cells import CELL
from napari_nlmsb.support._parallel import ParallelMap, serial_map
from napari_nlmsb.support._resample import add_doubled, double, halved_shape
from napari_nlmsb.support._smoothing import smooth
from napari_nlmsb.support._types import Array, Shape


class _Sensitivity(NamedTuple):
    """Which blobs are looked for, and how much their fits count.

    A blob's excess is its detection score less the threshold, in sigmas. Its weight rises
    quadratically from 0 at `min_excess` to 1 at `full_excess`, so peaks of noise stay faint.
    """

    min_excess: float
    full_excess: float
    depths: tuple[float, ...]  # The sigmas along Z that are searched, if the volume is deep enough.


#: Tuned (benchmark `flux`): the sensitivity without `keep_flux`.
_DEFAULT = _Sensitivity(min_excess=0.9, full_excess=1.9, depths=(0.8, 2.0))
#: Tuned (benchmark `flux`): the sensitivity with `keep_flux`.
_KEEP_FLUX = _Sensitivity(min_excess=0.0, full_excess=1.6, depths=(0.0, 0.65, 1.3, 2.6))

#: Tuned (benchmark `flux`): two excesses, and the factors on a blob's width at them. A faint blob
#: is fitted wider, as the result has blurred it. A strong one is fitted narrower, as a uniform disc
#: would otherwise get back more light than it lost.
_WIDTH_FACTOR_BY_EXCESS = ((2.5, 6.0), (1.05, 0.8))
#: Tuned (benchmark `flux`): two photon counts of the background, and the factors on a blob's weight
#: at them, without `keep_flux`. With few photons little light is lost, and a fit would add more
#: error than it removes.
_WEIGHT_BY_PHOTONS = ((0.8, 2.5), (0.15, 1.0))
#: Tuned (benchmark `flux`): a blob has clearly lost light if its fit lowers the sum of squares by
#: so many noise variances. Fitting two numbers to pure noise lowers it by 2.
_SIGNIFICANT_DROP = 7.0
#: Tuned (benchmark `flux`): how many widths from its centre a blob's background is read.
_BACKGROUND_DISTANCE = 3.5
#: Tuned (benchmark `flux`): in pixels. A narrower spot has too much detail that half size lacks.
_NARROW_WIDTH = 1.25
_MIN_VARIANCE_GROWTH = 1e-3  # Limit: noise that does not grow counts as a million photons.
#: Tuned (benchmark `flux`): the steps of `smooth`, in cells of 4 x 4 pixels, over which local means
#: are restored. They reach as far as the pyramid spreads the light that is lost.
_LOCAL_MEAN_STEPS = (1, 2, 3, 4)


def _background_levels(result: Array, blobs: Array) -> Array:
    """Give the mean of four pixels of a result for each blob: above, below and to either side."""
    _, height, width = result.shape
    centres = blobs[:, :3].T
    planes, y, x = centres.round().astype(int)
    offsets = np.multiply.outer((1, -1), _BACKGROUND_DISTANCE * blobs[:, WIDTH])
    rows = (centres[1] + offsets).round().astype(int).clip(0, height - 1)
    columns = (centres[2] + offsets).round().astype(int).clip(0, width - 1)
    places = np.vstack([rows * width + x, y * width + columns]) + planes * (height * width)
    return np.asarray(result.take(places).mean(axis=0))


def _photon_counts(vst: StabilisingTransform, intensities: Array) -> Array:
    """Give the photon count whose Poisson noise behaves as the noise does at each intensity.

    One sigma above N photons, the variance has grown by the fraction 1 / √N. So that growth gives
    N, with no need to know the detector's gain or offset.
    """
    slopes = vst.tangents(intensities)[0]  # 1 / sigma
    one_sigma_on = intensities + np.sign(vst.divisor) / slopes
    variance_ratio = (slopes / vst.tangents(one_sigma_on)[0]) ** 2
    return np.asarray(np.maximum(variance_ratio - 1, _MIN_VARIANCE_GROWTH) ** -2)


def _weights(blobs: Array, result: Array, vst: StabilisingTransform, keep_flux: bool) -> Array:
    """Give the weight of each blob's fit, from 0 to 1."""
    min_excess, full_excess, _ = _KEEP_FLUX if keep_flux else _DEFAULT
    weights = np.minimum((blobs[:, EXCESS] - min_excess) / (full_excess - min_excess), 1) ** 2
    if not keep_flux:
        photons = _photon_counts(vst, _background_levels(result, blobs))
        weights *= np.interp(photons, *_WEIGHT_BY_PHOTONS)
    return np.asarray(weights)


def _significant_drops(
    blobs: Array, result: Array, vst: StabilisingTransform, variance_map: Array | None
) -> Array:
    """Give `_SIGNIFICANT_DROP` for each blob, in squared intensities.

    The variance is that at the blob's centre, times its factor for correlated noise.
    """
    centres = tuple(blobs[:, :3].round().astype(int).T)
    variance = blobs[:, VARIANCE_FACTOR] / vst.tangents(result[centres])[0] ** 2
    if variance_map is not None:
        variance *= variance_map[centres]
    return np.asarray(_SIGNIFICANT_DROP * variance)


def _refit_stack(
    search: BlobSearch, result: Array, noisy: Array, variance_map: Array | None, keep_flux: bool
) -> None:
    """Run steps 2 to 4 on the result of one stack, (planes, Y, X), in place."""
    blobs = search.blobs
    if keep_flux and len(search.criteria.signs) == 1:
        blobs = search.with_blobs_beside_edges(result, noisy, variance_map)
    if len(blobs) == 0:
        return
    # The widest are fitted first. Sorting makes a copy, so the search keeps its own widths.
    blobs = blobs[np.argsort(-blobs[:, WIDTH], kind="stable")]
    blobs[:, WIDTH] *= np.interp(blobs[:, EXCESS], *_WIDTH_FACTOR_BY_EXCESS)

    weights = _weights(blobs, result, search.noise.vst, keep_flux)
    if keep_flux:
        min_drops = np.zeros(len(blobs))
    else:
        min_drops = _significant_drops(blobs, result, search.noise.vst, variance_map)

    added = refit(result, noisy, blobs, weights, min_drops, search.parallel_map)
    # A cell is 4 pixels wide, so the means are doubled twice.
    at_half_size = np.empty(halved_shape(result.shape, (False, True, True)), np.float32)
    double(-smooth(added, _LOCAL_MEAN_STEPS), at_half_size, search.parallel_map)
    add_doubled(at_half_size, result, search.parallel_map)


class FaintObjects:
    """The blobs of a block's stabilised values z, which are (colours, ..., Y, X).

    Each colour is searched by itself, in *stacks* of shape (planes, Y, X). A stack is one volume,
    or else all the colour's planes, which are then searched separately.

    `signs` holds 1 to look for bright blobs, and -1 for dark ones. If it is empty, blobs are taken
    to lie on the side of the stronger noise, as more photons bring more noise. If the spec asks for
    no refit, nothing is searched and `refit` does nothing.
    """

    def __init__(
        self,
        spec: FilterSpec,
        level: Level,
        z: Array,
        variance_map: Array | None,
        parallel_map: ParallelMap = serial_map,
        signs: Sequence[int] = (),
    ) -> None:
        self._searches: dict[tuple[int, int], BlobSearch] = {}  # By colour and stack.
        if not spec.refits_objects:
            return
        self._keep_flux: bool = spec.settings["keep_flux"]
        sensitivity = _KEEP_FLUX if self._keep_flux else _DEFAULT
        z_length = z.shape[-3] if level.geometry.axes.endswith("ZYX") else 1
        depths = [depth for depth in sensitivity.depths if 2 * depth < z_length - 1]
        # The shape is (colours, stacks, planes, Y, X).
        if any(depths):
            self._shape = (len(z), -1, z_length, *z.shape[-2:])
        else:
            depths = [0]
            self._shape = (len(z), 1, -1, *z.shape[-2:])

        stacks = z.reshape(self._shape)
        self._maps = None if variance_map is None else variance_map.reshape(self._shape)
        for colour, stack in np.ndindex(stacks.shape[:2]):
            noise = level.noise[colour]
            noisier_side = 1 if noise.vst.divisor > 0 else -1
            criteria = BlobCriteria(sensitivity.min_excess, depths, signs or (noisier_side,))
            search = BlobSearch(noise, stacks[colour, stack], criteria, parallel_map)
            self._searches[colour, stack] = search

    def narrow_spots(self, shape: Shape) -> Array:
        """Mark the cells of 4 x 4 pixels, (..., rows, columns), in which a narrow spot lies.

        None is marked in a volume, where the refit alone keeps as much of it as full size does.
        """
        cells = np.zeros(shape, bool)
        stacks = cells.reshape(*self._shape[1:3], *shape[-2:])
        for (_, stack), search in self._searches.items():
            if search.criteria.is_volume:
                break
            narrow = search.blobs[search.blobs[:, WIDTH] < _NARROW_WIDTH]
            plane, y, x = narrow[:, :3].round().astype(int).T
            stacks[stack, plane, y // CELL, x // CELL] = True
        return cells

    def refit(self, result: Array, noisy: Array) -> None:
        """Give the objects their light in a contiguous result of `noisy`, in place."""
        if not self._searches:
            return
        result_stacks = result.reshape(self._shape)
        noisy_stacks = np.ascontiguousarray(noisy).reshape(self._shape)
        for index, search in self._searches.items():
            stack_map = None if self._maps is None else self._maps[index]
            _refit_stack(
                search, result_stacks[index], noisy_stacks[index], stack_map, self._keep_flux
            )
