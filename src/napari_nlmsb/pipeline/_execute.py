"""Carrying a plan out, unit by unit and block by block."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from napari_nlmsb._checks import result_dtype
from napari_nlmsb._types import Advance, Array, Map, Region, in_strips, in_turn
from napari_nlmsb.methods._job import portion
from napari_nlmsb.methods._level import ChannelNoise
from napari_nlmsb.noise._model import NoiseModel, is_silent
from napari_nlmsb.noise._stabilise import Stabiliser
from napari_nlmsb.pipeline._grid import Piece, extent, pad
from napari_nlmsb.pipeline._pixels import Units, fill_empty_planes, mend_plane
from napari_nlmsb.pipeline._plan import Plan
from napari_nlmsb.pipeline._threads import Runner

_LEAST_STRENGTH = 1e-4  # Below it nothing would change, and distances would overflow.
_SIMILAR_NOISE = 2.0
_SMALL_UNIT = 600_000  # Pixels. Smaller units keep threads busier side by side.


def _channel_noise(plan: Plan, model: NoiseModel, units: Units) -> ChannelNoise:
    """Express a model in normalised units, along the axes of a plan."""
    lags = dict(zip("YX", model.correlation, strict=True))
    return ChannelNoise(
        Stabiliser(units.gain, units.base, min(1.0, plan.strength) ** 2),
        tuple(np.array(lags.get(axis, ()), float) for axis in plan.geometry.axes),
    )


def _restore_rows(units: Units, values: Array, target: Array, rows: slice) -> None:
    units.restore(values[rows], target[rows])


class Block:
    """Colours of a block that are filtered together, as clean float32 values."""

    def __init__(
        self, plan: Plan, raw: Sequence[Array], models: Sequence[NoiseModel], runner: Runner
    ) -> None:
        self._raw = raw
        self.units = [Units.of(model, pixels) for model, pixels in zip(models, raw, strict=True)]
        self.values = np.empty((len(raw), *raw[0].shape), np.float32)
        #: For each colour, the pixels that must not change, if there are any.
        self.kept: list[Array | None] = [None] * len(raw)
        self._mend(plan, runner)
        pairs = zip(models, self.units, strict=True)
        self.pyramid = plan.pyramid(tuple(_channel_noise(plan, *pair) for pair in pairs))

    def _mend(self, plan: Plan, runner: Runner) -> None:
        shape = self._raw[0].shape
        depth = shape[: -len(plan.geometry.axes.lstrip("TZ"))]

        def mend(place: tuple[int, ...]) -> Array | None:
            runner.advance(0)
            plane, raw = np.atleast_2d(self.values[place], self._raw[place[0]][place[1:]])
            return mend_plane(
                plane, raw, self.units[place[0]], plan.settings["remove_hot_pixels"], runner.map
            )

        places = list(np.ndindex(len(self._raw), *depth))
        for (colour, *index), mask in zip(places, runner.map(mend, places), strict=True):
            if mask is not None:
                marks = self.kept[colour]
                self.kept[colour] = marks = np.zeros(shape, bool) if marks is None else marks
                marks[tuple(index)] = mask
        for values in self.values:
            fill_empty_planes(values.reshape(math.prod(depth), -1, shape[-1]))

    def restore(
        self, result: Array, inner: Region, targets: Sequence[Array], spread: Map = in_turn
    ) -> None:
        """Write the `inner` region of a result in the user's units, odd pixels as they were."""
        for values, raw, units, marks, target in zip(
            result, self._raw, self.units, self.kept, targets, strict=True
        ):
            in_strips(
                spread,
                partial(_restore_rows, units, values[inner], target),
                len(target),
                target.size,
            )
            if marks is not None:
                np.copyto(target, raw[inner], where=marks[inner], casting="unsafe")


def colour_groups(plan: Plan, models: Sequence[NoiseModel]) -> list[list[int]]:
    """Group the colours that have noise to remove.

    A much cleaner colour goes apart: its faint detail would stop all averaging in the others.
    """
    levels = {k: math.hypot(m.sigma, m.gain) for k, m in enumerate(models) if not is_silent(m)}
    groups: list[list[int]] = []
    for colour in (
        sorted(levels, key=levels.__getitem__) if plan.strength >= _LEAST_STRENGTH else ()
    ):
        if not groups or levels[colour] > _SIMILAR_NOISE * levels[groups[-1][0]]:
            groups.append([])
        groups[-1].append(colour)
    return [sorted(group) for group in groups]


def denoise_block(
    plan: Plan,
    unit: Region,
    raw: Array,
    inner: Region,
    outs: Sequence[Array],
    runner: Runner,
    advance: Advance,
) -> None:
    """Denoise a padded block of a unit, and write its `inner` region for the last stages.

    `raw` and `outs` have all the axes of the user's array.
    """
    layout = plan.layout
    source, targets = layout.view(raw), [layout.view(out) for out in outs]
    models = plan.models[layout.first_channel(unit) :][: layout.colours]
    groups = colour_groups(plan, models)
    for k in set(range(len(source))).difference(*groups):
        for target in targets:
            target[k] = source[k][inner]
    if not groups:
        advance(1)
    for group in groups:
        block = Block(plan, [source[k] for k in group], [models[k] for k in group], runner)
        results = block.pyramid.run(block.values, runner, portion(advance, 1 / len(groups)))
        for target, result in zip(targets, results[-len(targets) :], strict=True):
            block.restore(result, inner, [target[k] for k in group], runner.map)


def denoise_piece(
    plan: Plan, image: Any, unit: Region, piece: Piece, runner: Runner, advance: Advance
) -> Array:
    """Read what one piece of a unit needs, and give its result."""
    raw = np.asarray(image[plan.layout.within(unit, piece.padded)])
    out = np.empty(extent(plan.layout.within(unit, piece.core)), result_dtype(raw.dtype))
    denoise_block(plan, unit, raw, piece.inner, [out], runner, advance)
    return out


def for_each_piece(
    plan: Plan, runner: Runner, work: Callable[[Region, Piece, Advance], None]
) -> None:
    """Call `work` on every piece of every unit, sharing out threads and progress."""
    pieces, count = plan.blocks.pieces(), plan.layout.unit_count()
    total = count * sum(math.prod(extent(piece.padded)) for piece in pieces)

    def run(task: tuple[Region, Piece]) -> None:
        work(*task, portion(runner.advance, math.prod(extent(task[1].padded)) / total))

    tasks = ((unit, piece) for unit in plan.layout.units() for piece in pieces)
    many = count >= 4 * runner.threads and plan.outline.halo() is not None
    if many and plan.geometry.pixels <= _SMALL_UNIT:
        while batch := list(itertools.islice(tasks, 16 * runner.threads)):
            runner.map(run, batch)
    else:
        for task in tasks:
            run(task)


def execute(plan: Plan, image: Any, runner: Runner, stages: int = 1) -> list[Array]:
    """Denoise a whole array into memory, keeping the results of the last `stages` stages."""
    layout = plan.layout
    outs = [np.empty(layout.shape, result_dtype(image.dtype)) for _ in range(stages)]

    def work(unit: Region, piece: Piece, advance: Advance) -> None:
        raw = np.asarray(image[layout.within(unit, piece.padded)])
        parts = [out[layout.within(unit, piece.core)] for out in outs]
        denoise_block(plan, unit, raw, piece.inner, parts, runner, advance)

    for_each_piece(plan, runner, work)
    return outs


def execute_region(plan: Plan, image: Any, region: Region, runner: Runner) -> Array:
    """Give what `execute` gives in a region, computing little beyond it."""
    layout, shape = plan.layout, plan.geometry.shape
    core = tuple(region[layout.axes.index(letter)] for letter in layout.joined)
    piece = pad(core, plan.outline.halo() or shape, plan.outline.align(), shape)
    out = np.empty(extent(region), result_dtype(image.dtype))
    plan.check_memory(out.nbytes, runner.threads, extent(piece.padded))
    units = list(layout.units(region))
    for unit in units:
        place = tuple(
            slice(part.start - origin.start, part.stop - origin.start)
            for part, origin in zip(layout.within(unit, core), region, strict=True)
        )
        out[place] = denoise_piece(
            plan, image, unit, piece, runner, portion(runner.advance, 1 / len(units))
        )
    return out
