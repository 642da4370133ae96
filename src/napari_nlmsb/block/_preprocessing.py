"""From the user's pixels to finite float32 values with only a scene and random noise, and back.

Bad pixels (`noise/artifacts/_bad_pixels.py`) are replaced by plausible values, so that they spoil
no neighbour's result. A result gets their raw values back, except those of spikes (hot and dead
pixels) under `remove_hot_pixels`.

An enlarged or demosaiced image is filtered at about the size at which it was recorded.
Interpolation adds pixels, and neither detail nor noise. A patch of such pixels holds only one or
two measurements, so that no two patches look alike. Halving alone would lose what the top octaves
do hold: a label that was drawn after enlarging, or the sharpest detail of a bright specimen. So
this *fine detail* is kept wherever it stands above its own noise.
"""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import ndimage

from napari_nlmsb.block._normalisation import Normalisation, colour_noise, spike_threshold
from napari_nlmsb.block._spec import FilterSpec, Part
from napari_nlmsb.corrections._patterns import find_patterns
from napari_nlmsb.filters._level import Level, Noisy
from napari_nlmsb.filters._stacks import measure_depth_correlation
from napari_nlmsb.noise._model import findings_of
from napari_nlmsb.noise.artifacts._bad_pixels import fill_with_median, find_spikes, find_unmeasured
from napari_nlmsb.noise.artifacts._polyphase import WHOLE_PLANE
from napari_nlmsb.noise.artifacts._stripes import stripe_offsets
from napari_nlmsb.noise.artifacts._variance_map import estimate_variance_map
from napari_nlmsb.support._parallel import Runner, map_rows, map_strips
from napari_nlmsb.support._resample import halved_shape, resize
from napari_nlmsb.support._smoothing import as_planes, smooth
from napari_nlmsb.support._tiling import crop
from napari_nlmsb.support._types import Array, Region

#: Limit: in noise levels. Larger values count as missing, which keeps sums of squares well within
#: float32's range.
_LARGEST = 1e12
#: Tuned (benchmark `cameras`): with a larger fraction of holes they touch, and have too few good
#: neighbours.
_FEW_MISSING = 0.05
#: Tuned (benchmark `spectra`): the steps of `smooth`, at the recorded size, that average the power
#: of the fine detail, and that power, over the noise's, at which it begins to be kept.
_POWER_STEPS, _DETAIL_THRESHOLD = (1, 2), 3.0


@dataclass(frozen=True, eq=False)
class Block:
    """A part of a block, as `preprocess` leaves it.

    Arrays are (colours, ..., Y, X), and each sequence has an entry for each colour. With one axis
    more than the spec's geometry has, the block is a batch of separate planes.
    """

    spec: FilterSpec
    part: Part
    runner: Runner
    raw: Sequence[Array]  # The user's pixels, which are never written to.
    normalisations: Sequence[Normalisation]
    is_bad: Array  # At full size: the pixels that a result keeps as they were.
    level: Level  # With the models in normalised units.
    values: Array  # At the recorded size: normalised, finite, inpainted and without stripes.
    stripes: Array | None = None  # Their offsets, if the user wants them in the result.
    fine_detail: Array | None = None  # At full size: what a smaller recorded size lacks.

    def for_each_plane(
        self, work: Callable[[int, Array, Array | None], Array], values: Array, out: Array
    ) -> Array:
        """Fill `out` with `work(colour, some planes, their good pixels or None)`."""
        bad = resize(self.is_bad, values.shape, is_map=True) if self.is_bad.any() else None

        def in_bundle(k: int, some: slice) -> None:
            self.runner.check_for_cancel()
            good = None if bad is None else as_planes(bad[k])[some] < 0.5
            as_planes(out[k])[some] = work(k, as_planes(values[k])[some], good)

        for k, colour in enumerate(values):
            map_strips(self.runner.map, partial(in_bundle, k), len(as_planes(colour)), colour.size)
        return out

    def patterns(self) -> Array | None:
        """Give the fringes and lattices that are set aside while the rest is filtered, if any."""
        if not self.spec.is_corrected:
            return None
        return find_patterns(self.values, self.level)

    def stabilised(self, patterns: Array | None = None, region: Region = ()) -> Noisy:
        """Give a region of the values, less any patterns, with noise of variance 1.

        The variance map and the correlation along Z are measured in the whole block, so that a
        preview shows what a whole run gives.
        """
        values = self.values if patterns is None else self.values - patterns
        level, threads, factors = self.level, self.runner.map, None
        limits = [findings_of(model).field for model in self.part.models]

        def map_variance(k: int, planes: Array, good: Array | None) -> Array:
            if not limits[k]:
                return np.ones_like(planes)
            return estimate_variance_map(planes, good, level.noise[k].vst, limits[k], threads)

        if any(limits) and "Y" in level.geometry.axes:
            factors = self.for_each_plane(map_variance, values, np.empty_like(values))
        if self.spec.adapts_to_depth:
            correlation = measure_depth_correlation(values, level, factors)
            level = replace(level, depth_correlation=correlation)
        factors = None if factors is None else np.ascontiguousarray(crop(factors, region))
        return level.stabilise(crop(values, region), factors)

    def restore(self, result: Array, noisy: Noisy, out: Array, region: Region = ()) -> None:
        """Undo the preprocessing of a region's result, and write it into the block's `out`."""
        if self.stripes is not None:
            result = result + crop(self.stripes, region)
        if self.fine_detail is not None:
            result = resize(result, self.is_bad.shape, self.runner.map) + self._kept_detail(noisy)
        component = self.part.component
        for k, (colour, raw) in enumerate(zip(self.part.colours, self.raw, strict=True)):
            target = out[colour] if component is WHOLE_PLANE else np.empty(raw.shape, out.dtype)
            restore = self.normalisations[k].restore
            map_rows(self.runner.map, restore, result[k], crop(target, region))
            if self.is_bad[k].any():
                np.copyto(target, raw, where=self.is_bad[k], casting="unsafe")
            if component is not WHOLE_PLANE:
                component.put(target, out[colour])

    def _kept_detail(self, noisy: Noisy) -> Array:
        """Give the fine detail that stands above its noise.

        With P its local power over that noise's, the gain is Wiener's, 1 - 1 / P, and fades to 0
        where P may be chance. The strength counts as so much more noise.
        """
        detail, threads = np.asarray(self.fine_detail), self.runner.map
        power = smooth(resize(detail**2, noisy.z.shape, threads), _POWER_STEPS) * noisy.slope**2
        for colour, model in zip(power, self.part.models, strict=True):
            colour /= max(findings_of(model).detail_variance * self.spec.strength**2, 1e-12)
        gain = (1 - 1 / np.maximum(power, 1)) * np.clip(power - _DETAIL_THRESHOLD, 0, 1)
        return np.asarray(detail * resize(gain, detail.shape, threads, is_map=True))


def preprocess(
    spec: FilterSpec,
    part: Part,
    raw: Array,
    runner: Runner,
    normalisations: Sequence[Normalisation] = (),
) -> Block:
    """Normalise a part of a block, inpaint it, bring it to its recorded size, and subtract stripes.

    `normalisations` are given where several blocks must share their units, as a movie's frames do.
    """
    pixels, axes, models = part.take(raw), spec.geometry.axes, part.models
    normalisations = normalisations or list(map(Normalisation.of, models, pixels))
    noise = tuple(map(partial(colour_noise, has_depth="Z" in axes), models, normalisations))
    geometry = replace(spec.geometry, colours=len(noise))
    level = Level(geometry, noise, spec.strength, parallel_map=runner.map)
    if raw.ndim - 1 > len(axes):
        level = level.batched(raw.shape[1])

    values = np.empty((len(pixels), *pixels[0].shape), np.float32)
    is_bad = np.zeros(values.shape, bool)
    shape = (-1, values.shape[-2] if "Y" in axes else 1, values.shape[-1])  # A signal has one row.
    by_plane = [[x[k].reshape(shape) for x in (pixels, values, is_bad)] for k in range(len(pixels))]

    def clean(k: int, some: slice) -> None:
        runner.check_for_cancel()
        planes, out, marks = (x[some] for x in by_plane[k])
        normalise = partial(map_rows, runner.map, partial(_normalise, normalisations[k]))
        steps = partial(find_unmeasured, planes), partial(normalise, planes, out)
        blank, are_in_range = level.parallel_map(operator.call, steps)
        if not all(are_in_range):
            marks |= ~(np.abs(out) < _LARGEST)  # Written so that NaN is missing.
        if blank is not None:
            marks |= blank
        _inpaint(out, marks)
        spikes = find_spikes(out, *spike_threshold(models[k], normalisations[k]), runner.map)
        _inpaint(out, spikes)
        if not spec.settings["remove_hot_pixels"]:
            marks |= spikes

    for k, (_, planes, marks) in enumerate(by_plane):
        map_strips(runner.map, partial(clean, k), len(planes), planes.size)
        _copy_into_empty_planes(planes, marks)

    block = Block(spec, part, runner, pixels, normalisations, is_bad, level, values)
    if "Y" not in axes:
        return block
    if any(halvings := findings_of(models[0]).halvings):
        reduced = resize(values, halved_shape(values.shape, halvings), runner.map)
        detail = values - resize(reduced, values.shape, runner.map)
        block = replace(block, values=reduced, fine_detail=detail)

    def offsets(k: int, planes: Array, good: Array | None) -> Array:
        return stripe_offsets(planes, good, findings_of(models[k]).stripes, runner.map)

    if any(any(findings_of(model).stripes) for model in models):
        stripes = block.for_each_plane(offsets, block.values, np.empty_like(block.values))
        block.values[...] -= stripes
        block = replace(block, stripes=stripes if spec.settings["keep_stripes"] else None)
    return block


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


def _inpaint(planes: Array, holes: Array) -> None:
    """Fill scattered holes from their neighbours, and larger ones by mirroring, in place."""
    for k in np.flatnonzero(holes.any(axis=(1, 2))):
        if np.count_nonzero(holes[k]) > _FEW_MISSING * holes[k].size:
            planes[k, holes[k]] = np.nan
        elif fill_with_median(planes[k], holes[k]):
            continue
        _fill_by_mirroring(planes[k])


def _normalise(normalisation: Normalisation, raw: Array, out: Array) -> bool:
    """Normalise values into `out`, and tell whether none is missing or far too large."""
    normalisation.normalise(raw, out)
    return bool(-_LARGEST < out.min() <= out.max() < _LARGEST)


def _copy_into_empty_planes(planes: Array, is_bad: Array) -> None:
    """Fill each plane that has no good pixel with the nearest one that has some, if any has."""
    is_empty = is_bad.all(axis=(1, 2))
    if (filled := np.flatnonzero(~is_empty)).size:
        for index in np.flatnonzero(is_empty):
            planes[index] = planes[filled[np.abs(filled - index).argmin()]]
