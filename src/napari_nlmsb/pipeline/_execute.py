"""Carrying a plan out, unit by unit and block by block."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from napari_nlmsb._checks import result_dtype
from napari_nlmsb._types import Advance, Array, Region
from napari_nlmsb.methods._job import portion
from napari_nlmsb.noise._lattice import WHOLE
from napari_nlmsb.noise._model import NoiseModel, found
from napari_nlmsb.pipeline._block import Block, colour_groups, needs_whole_block, parts_of
from napari_nlmsb.pipeline._grid import Piece, extent, pad
from napari_nlmsb.pipeline._measuring import models_for_block
from napari_nlmsb.pipeline._plan import Plan
from napari_nlmsb.pipeline._threads import Runner

_SMALL_UNIT = 600_000  # Pixels. Smaller units keep threads busier side by side.


def _denoise_colours(
    plan: Plan,
    raw: Sequence[Array],
    models: Sequence[NoiseModel],
    inner: Region,
    stages: Sequence[Sequence[Array]],
    runner: Runner,
    advance: Advance,
) -> None:
    """Denoise colours that are filtered together, into a target for each stage and colour."""
    parts, (halo, align) = parts_of(plan, raw, models), plan.margins
    if parts[0] is WHOLE:
        piece = pad(inner, halo or raw[0].shape, align, raw[0].shape)
        block = Block(plan, raw, models, runner, piece.padded)
        for targets, result in zip(stages, block.run(runner, advance)[-len(stages) :], strict=True):
            block.restore(result, piece.inner, targets, runner.map)
        return
    whole = np.empty((len(stages), len(raw), *raw[0].shape), stages[0][0].dtype)
    for part in parts:
        block = Block(plan, [part.take(colour) for colour in raw], models, runner)
        results = block.run(runner, portion(advance, 1 / len(parts)))
        for planes, result in zip(whole, results[-len(stages) :], strict=True):
            block.restore_part(result, part, planes)
    for targets, planes in zip(stages, whole, strict=True):
        for target, plane in zip(targets, planes, strict=True):
            target[...] = plane[inner]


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
    models = models_for_block(plan, unit, source, runner)
    groups = colour_groups(plan, models)
    for k in set(range(len(source))).difference(*groups):
        for target in targets:
            target[k] = source[k][inner]
    if not groups:
        advance(1)
    for group in groups:
        stages = [[target[k] for k in group] for target in targets]
        own, share = [models[k] for k in group], portion(advance, 1 / len(groups))
        _denoise_colours(plan, [source[k] for k in group], own, inner, stages, runner, share)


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


def _pieces_for(plan: Plan, core: Region) -> list[Piece]:
    """Give pieces that cover a region of a unit, and hold all that its result depends on."""
    shape, (halo, align) = plan.geometry.shape, plan.margins
    if not any(needs_whole_block(model) or found(model).signature for model in plan.models):
        return [pad(core, halo or shape, align, shape)]
    pieces = []
    for block in plan.blocks.pieces():
        both = zip(core, block.core, strict=True)
        shared = tuple(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in both)
        pieces += [Piece(shared, block.padded)] * (min(extent(shared)) > 0)
    return pieces


def execute_region(plan: Plan, image: Any, region: Region, runner: Runner) -> Array:
    """Give what `execute` gives in a region, computing little beyond it."""
    layout = plan.layout
    pieces = _pieces_for(plan, tuple(region[layout.axes.index(a)] for a in layout.joined))
    out = np.empty(extent(region), result_dtype(image.dtype))
    plan.check_memory(out.nbytes, runner.threads, extent(pieces[0].padded))
    tasks = list(itertools.product(layout.units(region), pieces))
    for unit, piece in tasks:
        place = tuple(
            slice(part.start - origin.start, part.stop - origin.start)
            for part, origin in zip(layout.within(unit, piece.core), region, strict=True)
        )
        out[place] = denoise_piece(
            plan, image, unit, piece, runner, portion(runner.advance, 1 / len(tasks))
        )
    return out
