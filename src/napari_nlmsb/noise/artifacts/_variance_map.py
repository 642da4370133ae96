"""The variance map: a smooth factor on the noise's variance, which follows place, depth and plane.

A noise model holds only the map's limits. The map is estimated anew in each plane that is
denoised, from the finest detail, where a microscope passes nothing but noise:

1. The high-pass h is the second difference (1, -2, 1) along Y and then along X, divided by 6. White
   noise keeps its variance through it.
2. h² / v(pilot) is the power relative to the model's variance curve v. It is summed in small cells.
3. The cells are averaged at several scales. The widest average is refined by the narrower ones
   wherever they differ from it by more than chance.
4. The result is interpolated back to pixels.
"""

import numpy as np

from napari_nlmsb.noise._stabilisation import PILOT_STEPS, StabilisingTransform
from napari_nlmsb.support._parallel import ParallelMap, serial_map
from napari_nlmsb.support._resample import CELL, cell_means, resize
from napari_nlmsb.support._smoothing import smooth
from napari_nlmsb.support._tiling import Piece, plane_tiles
from napari_nlmsb.support._types import Array

#: Tuned (benchmark `cameras`): the steps of `smooth`, in cells. Scale k has had the first k.
_SCALE_STEPS = (1, 2, 4, 8)
#: Tuned (benchmark `cameras`): the scatter that chance leaves in the logarithm of a uniform map, at
#: scale 1. It halves with each further scale, which averages four times the area.
_CHANCE_SCATTER = 0.25
#: Tuned (scorecard): the most power of a cell, over the map's upper limit. One with more holds an
#: edge or an outlier, and is left out.
_MAX_CELL_POWER = 5.0
#: Tuned (benchmark `cameras`): the weight of the prior, in pixels. It decides only in areas that
#: have no usable pixel.
_PRIOR_WEIGHT = 0.01


def _cell_sums(
    planes: Array, usable: Array, vst: StabilisingTransform, parallel_map: ParallelMap
) -> Array:
    """Give each cell's sum of h² / v(pilot), and its count of usable pixels.

    The result is (2, planes, cell rows, cell columns). Border pixels are left out, since h needs
    all eight neighbours.
    """
    terms, inner = np.zeros((2, *planes.shape), np.float32), np.s_[:, 1:-1, 1:-1]
    terms[1, *inner] = usable[inner]

    def add_powers(tile: Piece) -> None:
        values = planes[tile.padded]
        scaled = vst.tangents(smooth(values, PILOT_STEPS))[0]
        scaled[inner] *= np.diff(np.diff(values, 2, axis=1), 2, axis=2) / np.float32(6)
        # The cap keeps sums finite.
        terms[0][tile.core] = np.square(scaled[tile.inner].clip(-1e6, 1e6)) * terms[1][tile.core]

    parallel_map(add_powers, plane_tiles(planes.shape, sum(PILOT_STEPS)))
    return np.asarray(cell_means(terms, parallel_map) * CELL**2)


def _multiscale_mean(sums: Array, counts: Array, lowest: float, highest: float) -> Array:
    """Give the mean power sums / counts around each cell, blended over several scales.

    From the widest scale down, the change d = log(narrower mean / estimate) is accepted with the
    Wiener gain max(1 - chance² / local mean of d², 0). Each scale's mean is clipped to the two
    limits. The result is then rescaled, and can pass them.
    """
    scales = [np.array([sums, counts])]
    for step in _SCALE_STEPS:
        scales.append(smooth(scales[-1], (step,)))

    def mean_at(scale: int, prior: Array | float) -> Array:
        sums, counts = scales[scale]
        mean = (sums + _PRIOR_WEIGHT * prior) / (counts + _PRIOR_WEIGHT)
        return np.asarray(np.clip(mean, lowest, highest))

    widest = mean_at(len(_SCALE_STEPS), 1.0)
    estimate = widest.copy()
    for scale in range(len(_SCALE_STEPS) - 1, 0, -1):
        change = np.log(mean_at(scale, estimate) / estimate)
        change_power = smooth(change**2, _SCALE_STEPS[:scale]) + 1e-9
        wiener_gain = np.maximum(1 - _CHANCE_SCATTER**2 / 4 ** (scale - 1) / change_power, 0)
        estimate *= np.exp(change * wiener_gain)
    # Shrinking logarithms lowers a mean, so the mean at the widest scale is restored.
    estimate *= widest / smooth(estimate, _SCALE_STEPS)
    return estimate


def estimate_variance_map(
    planes: Array,
    usable: Array | None,
    vst: StabilisingTransform,
    parameters: tuple[float, ...],
    parallel_map: ParallelMap = serial_map,
) -> Array:
    """Give the factor on the variance at each pixel of contiguous float32 planes (planes, Y, X).

    `usable` marks the pixels to measure, or is None for all. `vst` supplies the variance curve.
    `parameters` holds the lowest factor, the highest, and the relative power of h that stands for a
    factor of 1, which differs from 1 where the noise is spatially correlated.
    """
    lowest, highest, unit_power = parameters
    if min(planes.shape[1:]) < 3:  # The high-pass does not fit.
        return np.ones_like(planes)
    usable = np.ones(planes.shape, bool) if usable is None else usable
    sums, counts = _cell_sums(planes, usable, vst, parallel_map)
    sums = sums / np.float32(unit_power)
    is_noise = sums < counts * np.float32(_MAX_CELL_POWER * highest)
    by_cell = _multiscale_mean(sums * is_noise, counts * is_noise, lowest, highest)
    return resize(by_cell, planes.shape, parallel_map, is_map=True)
