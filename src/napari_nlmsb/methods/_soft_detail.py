"""The pyramid's finest level in a *soft* image, whose top octave holds next to nothing but noise.

A camera usually samples more finely than the optics, or the light, can fill. The method then runs
only from half size down, for a quarter of the work. All that the full size has to supply is the
fine detail of the few places that are sharp, wherever they lie. So each of its two finest bands
gets the local Wiener gain 1 - 1 / P, where P is the band's power nearby, over the noise's.
"""

import math

import numpy as np

from napari_nlmsb.methods._level import Level
from napari_nlmsb.methods._stacks import volume_filter
from napari_nlmsb.methods._tile_filter import TileFilter
from napari_nlmsb.support._cells import CELL, add_weighted, cell_means
from napari_nlmsb.support._parallel import AddProgress
from napari_nlmsb.support._smoothing import as_planes, smooth
from napari_nlmsb.support._types import Array, Shape

#: Tuned (benchmark `cameras`): the steps of `smooth` that end the first band, and then the second.
#: The second covers the frequencies that the half-size result supplies only in part.
_FIRST_STEPS, _SECOND_STEPS = (1,), (1, 2)
_POWER_STEPS = (1,)  # Tuned (benchmark `flux`): the steps, in cells, over which power is averaged.
#: Derived: the reach of the bands, of that average, of a cell and of the gain's interpolation.
_REACH = sum(_FIRST_STEPS + _SECOND_STEPS) + CELL * (sum(_POWER_STEPS) + 2)
_NANOSECONDS = 8.0  # Tuned (benchmark `speed`): the time for each pixel.
_COPIES = 5  # Limit: the float32 arrays of a tile's size that are held.


def _keep_what_stands_out(noisy: Array, variances: Array) -> Array:
    """Shrink the two finest bands of (colours, ..., Y, X). `variances` (2, colours) is the noise's.

    Colours share their gains, so that edges get no fringes.
    """
    planes = as_planes(noisy)
    smoothed = smooth(planes, _FIRST_STEPS)
    coarse = smooth(smoothed, _SECOND_STEPS)
    out = coarse.copy()
    for (upper, lower), variance in zip(
        ((planes, smoothed), (smoothed, coarse)), variances, strict=True
    ):
        cells = cell_means(upper, lower)
        by_colour = cells.reshape(len(noisy), -1, *cells.shape[1:]) / variance[:, None, None, None]
        power = smooth(by_colour.mean(axis=0), _POWER_STEPS)
        # Up to P = 2 it may be chance, so the gain is faded in once more.
        gain = (1 - 1 / np.maximum(power, 1)) * np.clip(power - 1, 0, 1)
        add_weighted(np.tile(gain, (len(noisy), 1, 1)), upper, lower, 1.0, out)
    return out.reshape(noisy.shape)


def soft_detail_filter(level: Level) -> TileFilter:
    """Make the filter that stands in for a method's stage at full size.

    In a volume it runs on each plane of the DCT along Z, so that planes pool their detail.
    """
    bands = ((), _FIRST_STEPS), (_FIRST_STEPS, _SECOND_STEPS)
    variances = [[n.correlation.band_statistics(*band)[0] for n in level.noise] for band in bands]
    scaled = np.array(variances, np.float32) * np.float32(level.strength**2)

    def run(noisy: Array, previous: Array, add_progress: AddProgress) -> Array:
        result = _keep_what_stands_out(noisy, scaled)
        add_progress(1)
        return result

    def memory(shape: Shape) -> float:
        return 4.0 * _COPIES * len(level.noise) * math.prod(shape)

    axes = level.geometry.axes
    stacked = 1 if "Z" in axes else len(axes) - 2
    plane_filter = TileFilter(
        run,
        halo=(0,) * stacked + (_REACH, _REACH),
        memory=memory,
        cost=_NANOSECONDS,
        alignment=(1,) * stacked + (CELL, CELL),
        coarse_weight=1.0,
    )
    return volume_filter(level, plane_filter) if "Z" in axes else plane_filter
