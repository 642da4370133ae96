"""The filtering of a block. Planes, volumes, movies and the Spectrum Viewer all come here."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from napari_nlmsb.block._spec import FilterSpec
from napari_nlmsb.corrections._bands import correct_bands, inverse_variance
from napari_nlmsb.corrections._objects import FaintObjects
from napari_nlmsb.corrections._patterns import lost_patterns
from napari_nlmsb.filters._level import ColourNoise
from napari_nlmsb.filters._pyramid import Pyramid
from napari_nlmsb.filters._sharp_places import Boxes, find_sharp_cells
from napari_nlmsb.filters._tiles import LevelArrays
from napari_nlmsb.noise._measured import BandWeights
from napari_nlmsb.noise._stabilisation import PILOT_STEPS
from napari_nlmsb.support._parallel import (
    AddProgress,
    ParallelMap,
    ignore_progress,
    scaled_progress,
    serial_map,
)
from napari_nlmsb.support._resample import double
from napari_nlmsb.support._smoothing import smooth
from napari_nlmsb.support._types import Array

_HALF_SIZE_TIME = 0.8  # Tuned (no benchmark): its part of a soft image's progress bar.


@dataclass(frozen=True, eq=False)
class FilterInput:
    """Finite noisy values, float32 of shape (colours, ..., Y, X), and how to filter them."""

    spec: FilterSpec
    values: Array
    variance_map: Array | None  # Of the same shape: the factor on each pixel's variance.
    pyramid: Pyramid  # The method's stages, set up for the noise of each level.
    band_weights: Sequence[BandWeights]  # For each colour. Empty where nothing was calibrated.

    @property
    def noise(self) -> tuple[ColourNoise, ...]:
        """The noise of each colour, at the size of the values."""
        return self.pyramid.levels[0].noise

    @property
    def is_soft(self) -> bool:
        """Whether the method runs on `halved`, and at this size only in sharp places."""
        return self.pyramid.levels[0].is_soft and self.pyramid.levels[0].halvings == 0

    def halved(self, parallel_map: ParallelMap = serial_map) -> "FilterInput":
        """Give the same input at the pyramid's second level."""
        values = self.pyramid.downsample(self.values, parallel_map, 2)[1]
        variance_map = self.pyramid.variance_maps(self.variance_map, parallel_map, 2)[1]
        pyramid = self.pyramid.without_finest()
        return replace(self, values=values, variance_map=variance_map, pyramid=pyramid)

    def variance_maps(self) -> list[Array | None]:
        """Give the variance map of each colour."""
        return [None] * len(self.values) if self.variance_map is None else list(self.variance_map)

    def variance(self) -> Array:
        """Give each pixel's noise variance: the model's at the smoothed value, times the map."""
        pilots = [smooth(colour, PILOT_STEPS) for colour in self.values]
        return np.reciprocal(list(map(inverse_variance, self.noise, pilots, self.variance_maps())))

    def lost_patterns(self, result: Array, parallel_map: ParallelMap = serial_map) -> Array | None:
        """Give the regular patterns that a result lacks, or None if it lacks none."""
        if not self.spec.keeps_patterns:
            return None
        patterns = None
        for k, variance_map in enumerate(self.variance_maps()):
            pattern = lost_patterns(
                result[k],
                self.values[k],
                self.noise[k],
                variance_map,
                self.spec.strength,
                parallel_map,
            )
            if pattern is not None:
                patterns = np.zeros_like(result) if patterns is None else patterns
                patterns[k] = pattern
        return patterns

    def find_objects(
        self,
        z: Array | None = None,
        parallel_map: ParallelMap = serial_map,
        signs: Sequence[int] = (),
    ) -> FaintObjects:
        """Detect the spots and small cells that are to be refitted. `z` is the stabilised block."""
        level = self.pyramid.levels[0]
        if z is None:
            z = level.stabilise(self.values, self.variance_map).z
        return FaintObjects(self.spec, level, z, self.variance_map, parallel_map, signs)


def _corrected(noisy: FilterInput, filtered: Array, parallel_map: ParallelMap) -> Array:
    """In each octave, damp weak detail or give back residual, as SURE has calibrated it."""
    if not any(noisy.band_weights):
        return filtered
    result = np.empty_like(filtered)
    for k, variance_map in enumerate(noisy.variance_maps()):
        noise, weights = noisy.noise[k], noisy.band_weights[k]
        correct_bands(
            filtered[k], noisy.values[k], noise, variance_map, weights, result[k], parallel_map
        )
    return result


def _filter_and_correct(
    noisy: FilterInput, z: Array | None, parallel_map: ParallelMap, add_progress: AddProgress
) -> list[Array]:
    """Give each stage's result, with the last one corrected. `z` gets the stabilised values."""
    stages = noisy.pyramid.run(noisy.values, noisy.variance_map, parallel_map, add_progress, z)
    return [*stages[:-1], _corrected(noisy, stages[-1], parallel_map)]


def _filter_soft(
    noisy: FilterInput, z: Array, parallel_map: ParallelMap, add_progress: AddProgress
) -> tuple[list[Array], FaintObjects]:
    """Filter and correct at half size, and filter again at full size in the sharp places.

    The image's objects are among those, and are given too. `z` gets the stabilised values.
    """
    progress = scaled_progress(add_progress, _HALF_SIZE_TIME)
    halved = noisy.halved(parallel_map)
    at_half_size = _filter_and_correct(halved, None, parallel_map, progress)
    residual = np.subtract(halved.values, at_half_size[-1], out=halved.values)
    stages = [np.empty_like(noisy.values) for _ in at_half_size]
    for stage in stages:
        double(at_half_size.pop(0), stage, parallel_map)

    level, spec = noisy.pyramid.levels[0], noisy.spec
    arrays = LevelArrays(noisy.values, noisy.variance_map, None, stages[-1], z)
    progress = scaled_progress(add_progress, 1 - _HALF_SIZE_TIME)
    is_sharp = find_sharp_cells(level, arrays, parallel_map, progress)
    objects = noisy.find_objects(z, parallel_map)
    boxes = Boxes(level, is_sharp, objects.narrow_spots(is_sharp.shape), z.shape[1:])
    check_for_cancel = scaled_progress(progress, 0)
    boxes.sharpen(
        spec.method.stages, spec.settings, arrays, residual, stages, parallel_map, check_for_cancel
    )
    return stages, objects


def filter_block(
    noisy: FilterInput,
    parallel_map: ParallelMap = serial_map,
    add_progress: AddProgress = ignore_progress,
    *,
    stages: Sequence[Array] | None = None,
    objects: FaintObjects | None = None,
    signs: Sequence[int] = (),
) -> list[Array]:
    """Filter, correct and refit. Give the result of each of the method's stages.

    Only the last stage is corrected and refitted. A caller that already has the pyramid's
    `stages` and has found the `objects` passes them in. The last of the `stages` may be
    overwritten. `signs` are those of `FaintObjects`.
    """
    # Filter: run the method on each level of the pyramid, in stabilised tiles, and merge them.
    # Correct: reweight the result's octaves. z is the stabilised block, in which objects are found.
    z = np.empty_like(noisy.values) if stages is None and noisy.spec.refits_objects else None
    if stages is not None:
        stages = [*stages[:-1], _corrected(noisy, stages[-1], parallel_map)]
    elif noisy.is_soft and z is not None:
        stages, objects = _filter_soft(noisy, z, parallel_map, add_progress)
    else:
        stages = _filter_and_correct(noisy, z, parallel_map, add_progress)
    *stages, result = stages

    # Keep patterns: waves that stand out of the residual are set aside, and added at the end.
    patterns = noisy.lost_patterns(result, parallel_map)
    if patterns is not None:
        noisy = replace(noisy, values=noisy.values - patterns)
        if z is not None:
            precision = map(inverse_variance, noisy.noise, result, noisy.variance_maps())
            z -= patterns * np.sqrt(list(precision))

    # Refit: give spots and small cells the light that filtering has spread around them.
    if z is not None and (objects is None or patterns is not None):
        objects = noisy.find_objects(z, parallel_map, signs)
    if objects is not None:
        objects.refit(result, noisy.values)
    if patterns is not None:
        result += patterns
    return [*stages, result]
