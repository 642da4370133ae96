"""The pyramid's finest level in a *soft* image, whose top octave holds next to nothing but noise.

A camera usually samples more finely than the optics, or the light, can fill. The method then runs
only from half size down, for a quarter of the work. The full size has only to supply the
fine detail of the few places that are sharp, wherever they lie. That takes two steps:

1. Each of its two finest bands gets the local Wiener gain 1 - 1 / P, where P is the band's power
   nearby, over the noise's. That is cheap, and nearly all that most places need.
2. Where there is clearly more than noise, the method itself runs too, in a box round the place.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import ndimage

from napari_nlmsb.methods._level import Level
from napari_nlmsb.methods._stacks import volume_filter
from napari_nlmsb.methods._tile_filter import TileFilter
from napari_nlmsb.support._cells import CELL, add_weighted, cell_means
from napari_nlmsb.support._parallel import AddProgress
from napari_nlmsb.support._smoothing import as_planes, smooth
from napari_nlmsb.support._tiling import Piece, add_halo, region_shape, whole_region
from napari_nlmsb.support._types import Array, Shape

#: Tuned (benchmark `cameras`): the steps of `smooth` that end the first band, and then the second.
#: The second covers the frequencies that the half-size result supplies only in part.
_FIRST_STEPS, _SECOND_STEPS = (1,), (1, 2)
_POWER_STEPS = (1,)  # Tuned (benchmark `flux`): the steps, in cells, over which power is averaged.
#: Derived: the reach of the bands, of that average, of a cell and of the gain's interpolation.
_REACH = sum(_FIRST_STEPS + _SECOND_STEPS) + CELL * (sum(_POWER_STEPS) + 2)
#: Tuned (benchmark `flux`): a place is sharp if its band has so many times the noise's power.
_SHARP_ABOVE = 2.4
_SPREAD = 4.0  # Derived: one sharp cell keeps a quarter of its weight when smoothed, and needs all.
_BOX_OVERHEAD = (
    48**2
)  # Tuned (benchmark `speed`): setting a filter up takes as long as these pixels.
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


def _shrinking_filter(level: Level) -> TileFilter:
    """Make step 1. In a volume it runs on each plane of the DCT along Z, which pools the detail."""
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
    )
    return volume_filter(level, plane_filter) if "Z" in axes else plane_filter


def _sharpness(noisy: Array, variance: float) -> Array:
    """Give each cell (planes, rows, columns) the weight of step 2, from 0 to 1.

    It is read from the band around half size's highest frequency, where a sharp object stands out
    most and the noise has this `variance`. Colours share their weights.
    """
    smoothed = smooth(noisy, _FIRST_STEPS)
    cells = cell_means(smoothed, smooth(smoothed, _FIRST_STEPS))
    power = cells.reshape(len(noisy), -1, *cells.shape[1:]).mean(axis=0)
    is_sharp = smooth(power, _POWER_STEPS) > _SHARP_ABOVE * variance
    return np.minimum(_SPREAD * smooth(is_sharp, (1,)), 1) if is_sharp.any() else is_sharp


def _boxes(is_marked: Array, shape: Shape, halo: Shape, align: Shape) -> list[Piece]:
    """Cover the marked cells of a plane of some shape with boxes that do not overlap.

    If those would take longer than the whole plane, that is the one box.
    """
    is_covered = ndimage.maximum_filter(is_marked, 3)  # A cell's weight reaches its neighbours.
    while True:  # The boxes round two places may overlap, and are then joined.
        labels, count = ndimage.label(is_covered)
        cores = ndimage.find_objects(labels)
        for core in cores:
            is_covered[core] = True
        if ndimage.label(is_covered)[1] == count:
            break
    boxes = []
    for core in cores:
        spans = zip(core, shape, strict=True)
        in_pixels = tuple(slice(CELL * s.start, min(CELL * s.stop, n)) for s, n in spans)
        boxes.append(add_halo(in_pixels, halo, align, shape))
    work = sum(math.prod(region_shape(box.padded)) + _BOX_OVERHEAD for box in boxes)
    return boxes if work < math.prod(shape) else [Piece(whole_region(shape), whole_region(shape))]


def soft_detail_filter(level: Level, own: TileFilter) -> TileFilter:
    """Make the filter that stands in for a stage's `own` at full size."""
    shrinking, own_halo = _shrinking_filter(level), own.halo
    assert own_halo is not None  # The operator is the windowed one.
    alignment = tuple(np.lcm(shrinking.alignment or 1, own.alignment or 1).tolist())
    band = _FIRST_STEPS, _FIRST_STEPS
    in_band = np.mean([noise.correlation.band_statistics(*band)[0] for noise in level.noise])

    def run(noisy: Array, previous: Array, add_progress: AddProgress) -> Array:
        def check_for_cancel(fraction: float) -> None:
            add_progress(0)

        result = shrinking.run(noisy, previous, check_for_cancel)
        weights = _sharpness(noisy, in_band * level.strength**2)
        if weights.any():
            filtered = result.copy()
            for box in _boxes(weights.any(axis=0), noisy.shape[-2:], own_halo[-2:], alignment[-2:]):
                parts = (np.ascontiguousarray(x[..., *box.padded]) for x in (noisy, previous))
                filtered[..., *box.core] = own.run(*parts, check_for_cancel)[..., *box.inner]
            planes, weights = as_planes(result), np.tile(weights, (len(noisy), 1, 1))
            add_weighted(weights, as_planes(filtered), planes.copy(), 1.0, planes)
            result = planes.reshape(noisy.shape)
        add_progress(1)
        return result

    return replace(
        own,
        run=run,
        halo=tuple(np.maximum(own_halo, shrinking.halo or 0).tolist()),
        memory=lambda shape: own.memory(shape) + shrinking.memory(shape),
        cost=shrinking.cost,
        alignment=alignment,
        coarse_weight=1.0,
    )
