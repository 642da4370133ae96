"""Preprocessing: from the user's pixels to finite float32 values with only random noise left."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from napari_nlmsb.block._block import Block
from napari_nlmsb.block._inpainting import (
    BadPixelRule,
    copy_into_empty_planes,
    normalise_and_inpaint,
    normalise_and_screen,
)
from napari_nlmsb.block._normalisation import Normalisation, colour_noise, spike_sigmas
from napari_nlmsb.block._recorded_size import FullSize, Resizing, significant_detail
from napari_nlmsb.block._spec import FilterSpec
from napari_nlmsb.block._specimen import specimen_of
from napari_nlmsb.corrections._patterns import find_patterns
from napari_nlmsb.filters._level import ColourNoise
from napari_nlmsb.noise._model import NoiseModel, findings_of
from napari_nlmsb.noise.artifacts._stripes import stripe_offsets
from napari_nlmsb.noise.artifacts._variance_map import estimate_variance_map
from napari_nlmsb.support._parallel import Runner
from napari_nlmsb.support._types import Array, Region, Shape

#: Tuned (benchmark `speed`): small planes are handed to a thread in runs of so many pixels.
_RUN_PIXELS = 2**17


def preprocess(
    spec: FilterSpec,
    raw: Sequence[Array],
    models: Sequence[NoiseModel],
    runner: Runner,
    *,
    crop: Region = (),
    collage: tuple[int, int] = (1, 1),
    normalisations: Sequence[Normalisation] = (),
    is_for_low_rank: bool = False,
) -> Block:
    """Normalise a block, inpaint bad pixels, subtract stripes and patterns, and map the variance.

    An enlarged image is brought to its recorded size after the inpainting, and cannot be cropped.

    Parameters
    ----------
    spec, runner
        The run's method and settings, and its threads.
    raw, models
        For each colour that is filtered together, its pixels (..., Y, X) and its noise model.
    crop
        The only region that is needed, and that the block holds. Stripes, the variance map and the
        correlation along Z are still estimated from all of `raw`, so that a preview shows what a
        whole run gives. If there is none of those, all is done on the crop, normalising too.
    collage
        The rows and columns of unrelated images that the planes are pieced together from. Stripes
        and the variance map are estimated in each.
    normalisations
        Given where several blocks must share their units, as the frames of a movie must.
    is_for_low_rank
        Whether the block holds frames for a movie's low-rank model. Patterns then stay in them, as
        the model finds those in all frames together. There is no variance map, which would flicker.
    """
    crops_last = spec.adapts_to_depth or any(map(needs_whole_block, models))
    if not crops_last:
        raw = [pixels[crop] for pixels in raw]
    normalisations = normalisations or list(map(Normalisation.of, models, raw))
    noise = tuple(
        map(partial(colour_noise, has_depth="Z" in spec.geometry.axes), models, normalisations)
    )
    rules = [
        BadPixelRule(spike_sigmas(model), spec.settings["remove_hot_pixels"]) for model in models
    ]
    values, bad_pixels = _normalise_and_inpaint(spec, raw, normalisations, rules, runner)
    halvings = findings_of(models[0]).halvings if "Y" in spec.geometry.axes else (0, 0)
    resizing, full, full_bad_pixels = Resizing.of(values.shape, halvings), values, bad_pixels
    if any(halvings):
        values = resizing.reduce(full, runner.map)
        bad_pixels = list(map(resizing.reduce_mask, full_bad_pixels))
        reduced = values.copy()  # As it is before stripes are subtracted.
    set_aside = variance_map = None
    if "Y" in spec.geometry.axes:
        keeps_stripes = spec.settings["keep_stripes"]
        set_aside = _subtract_stripes(values, bad_pixels, models, collage, keeps_stripes, runner)
        sets_patterns_aside = spec.sets_patterns_aside and not is_for_low_rank
        for colour, model in enumerate(models):
            if sets_patterns_aside and specimen_of(model).has_patterns:
                patterns = find_patterns(values[colour], noise[colour], spec.strength, runner.map)
                values[colour] -= patterns
                set_aside = np.zeros_like(values) if set_aside is None else set_aside
                set_aside[colour] += patterns
        if not is_for_low_rank:
            variance_map = _map_variance(values, bad_pixels, models, noise, collage, runner)
    block = Block(
        spec, models, raw, normalisations, noise, values, bad_pixels, variance_map, set_aside
    )
    if any(halvings):
        # The strength counts as so much more noise. The floor only keeps a quotient finite.
        fractions = [findings_of(model).detail_variance * spec.strength**2 for model in models]
        variance = block.filter_input.variance()
        variance.T[...] *= np.maximum(fractions, 1e-12)
        detail = significant_detail(resizing, full, reduced, variance, runner.map)
        return replace(block, full_size=FullSize(resizing, detail, full_bad_pixels))
    return block.cropped(crop) if crop and crops_last else block


def needs_whole_block(model: NoiseModel) -> bool:
    """Tell whether stripes or a variance map are estimated, which takes all a block's pixels."""
    return any(findings_of(model).stripes) or bool(findings_of(model).field)


def _plane_runs(shape: Shape, plane_ndim: int = 2) -> list[Any]:
    """Give an index into (colours, ..., Y, X) for each run of planes that one thread takes.

    A large plane is a run by itself. Small ones go together, which spreads Python's overhead.
    """
    colours, *stack = shape[:-plane_ndim]
    if not stack:
        return [(colour,) for colour in range(colours)]
    length = max(1, _RUN_PIXELS // math.prod(shape[-plane_ndim:]))
    return [
        (*place, slice(start, start + length))
        for place in np.ndindex(colours, *stack[:-1])
        for start in range(0, stack[-1], length)
    ]


def _normalise_and_inpaint(
    spec: FilterSpec,
    raw: Sequence[Array],
    normalisations: Sequence[Normalisation],
    rules: Sequence[BadPixelRule],
    runner: Runner,
) -> tuple[Array, list[Array | None]]:
    """Give finite values (colours, ..., Y, X), and each colour's mask of the pixels to keep."""
    values = np.empty((len(raw), *raw[0].shape), np.float32)
    plane_ndim = 2 if "Y" in spec.geometry.axes else 1  # A signal is a plane of one row.

    def screen(run: Any) -> list[tuple[int, ...]]:
        """Normalise a run of small planes at once, and list those that may have bad pixels."""
        colour, planes = run[0], run[-1]
        suspects = normalise_and_screen(
            raw[colour][run[1:]], normalisations[colour], rules[colour], values[run]
        )
        return [(*run[:-1], planes.start + k) for k in suspects.tolist()]

    def inpaint(place: tuple[int, ...]) -> Array | None:
        runner.check_for_cancel()
        colour = place[0]
        plane, out = np.atleast_2d(raw[colour][place[1:]], values[place])
        return normalise_and_inpaint(plane, normalisations[colour], rules[colour], out, runner.map)

    places = list(np.ndindex(values.shape[:-plane_ndim]))
    runs = _plane_runs(values.shape, plane_ndim)
    if plane_ndim == 2 and len(runs) < len(places):
        places = [place for suspects in runner.map(screen, runs) for place in suspects]
    bad_pixels: list[Array | None] = [None] * len(raw)
    for (colour, *plane), plane_mask in zip(places, runner.map(inpaint, places), strict=True):
        if plane_mask is not None:
            if (mask := bad_pixels[colour]) is None:
                mask = bad_pixels[colour] = np.zeros(raw[0].shape, bool)
            mask[tuple(plane)] = plane_mask
    plane_count = math.prod(values.shape[1:-plane_ndim])
    for planes in values:
        copy_into_empty_planes(planes.reshape(plane_count, -1, values.shape[-1]))
    return values, bad_pixels


def _as_images(planes: Array, collage: tuple[int, int]) -> Array:
    """View planes (..., Y, X) as the images of a collage: (planes, rows, columns, y, x)."""
    (rows, columns), (height, width) = collage, planes.shape[-2:]
    return planes.reshape(-1, rows, height // rows, columns, width // columns).swapaxes(2, 3)


def _images_and_good_pixels(
    values: Array, bad_pixels: Sequence[Array | None], run: Any, collage: tuple[int, int]
) -> tuple[Array, Array | None]:
    """Give the images of a run as contiguous (images, y, x), and their mask of good pixels."""

    def stacked(planes: Array) -> Array:
        images = _as_images(planes, collage)
        return np.ascontiguousarray(images).reshape(-1, *images.shape[3:])

    mask = bad_pixels[run[0]]
    return stacked(values[run]), None if mask is None else stacked(~mask[run[1:]])


def _subtract_stripes(
    values: Array,
    bad_pixels: Sequence[Array | None],
    models: Sequence[NoiseModel],
    collage: tuple[int, int],
    keeps_stripes: bool,
    runner: Runner,
) -> Array | None:
    """Subtract each row's and column's offset in place. Give them if they are to be kept."""
    directions = [findings_of(model).stripes for model in models]
    if not any(map(any, directions)):
        return None
    stripes = np.zeros_like(values) if keeps_stripes else None

    def subtract(run: Any) -> None:
        runner.check_for_cancel()
        images, good = _images_and_good_pixels(values, bad_pixels, run, collage)
        view = _as_images(values[run], collage)
        offsets = stripe_offsets(images, good, directions[run[0]], runner.map).reshape(view.shape)
        view -= offsets
        if stripes is not None:
            _as_images(stripes[run], collage)[...] = offsets

    runner.map(subtract, [run for run in _plane_runs(values.shape) if any(directions[run[0]])])
    return stripes


def _map_variance(
    values: Array,
    bad_pixels: Sequence[Array | None],
    models: Sequence[NoiseModel],
    noise: Sequence[ColourNoise],
    collage: tuple[int, int],
    runner: Runner,
) -> Array | None:
    """Estimate the factor on each pixel's variance, plane by plane. None if no model has a map."""
    parameters = [findings_of(model).field for model in models]
    if not any(parameters):
        return None
    variance_map = np.ones_like(values)

    def estimate(run: Any) -> None:
        runner.check_for_cancel()
        images, good = _images_and_good_pixels(values, bad_pixels, run, collage)
        factors = estimate_variance_map(
            images, good, noise[run[0]].vst, parameters[run[0]], runner.map
        )
        view = _as_images(variance_map[run], collage)
        view[...] = factors.reshape(view.shape)

    runner.map(estimate, [run for run in _plane_runs(values.shape) if parameters[run[0]]])
    return variance_map
