"""The one way to carry out a plan: into memory, for a region, as a stream, or lazily."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from napari_nlmsb.block._preprocessing import needs_whole_block
from napari_nlmsb.noise._model import findings_of
from napari_nlmsb.run._cached_result import CachedResult
from napari_nlmsb.run._cluster import stream_from_cluster
from napari_nlmsb.run._lazy import lazy_result
from napari_nlmsb.run._memory_check import check_run_memory
from napari_nlmsb.run._plan import Plan
from napari_nlmsb.run._strategies import Strategy, strategy_for
from napari_nlmsb.support._arrays import result_dtype
from napari_nlmsb.support._parallel import AddProgress, Runner, scaled_progress
from napari_nlmsb.support._tiling import Piece, add_halo, region_shape
from napari_nlmsb.support._types import Array, Region

#: Tuned (benchmark `speed`): units of up to so many pixels keep the threads busier if each thread
#: takes whole units, than if all share the tiles of one.
_SMALL_UNIT = 600_000
_FEWEST_UNITS_PER_THREAD = 4  # Tuned (benchmark `speed`): with fewer, threads would wait idle.
_QUEUED_PER_THREAD = 16  # Limit: blocks that are listed at once. A stack may have millions.


class Executor:
    """Denoises an array by a calibrated plan. Every way of asking uses the same filtering.

    It goes through the units and their blocks, and leaves each block to a `Strategy`: that for
    planes and volumes, or that for movies. A `strategy` that is given takes their place, as the
    one that maps the noise level does.
    """

    def __init__(self, plan: Plan, image: Any, strategy: Strategy | None = None) -> None:
        self._plan, self._image, self._given_strategy = plan, image, strategy
        self._dtype = result_dtype(image.dtype)
        # It lasts from one region to the next, as it keeps the windows of a movie.
        self._browsing_strategy = strategy or strategy_for(plan, image, is_browsed=True)

    def run(self, runner: Runner, stages: int = 1) -> list[Array]:
        """Denoise the whole array into memory, with the results of the last `stages` stages."""
        plan, strategy = self._plan, self._sequential_strategy()
        if plan.spec.is_movie and stages > 1:
            # In a movie only the last stage is blended, so the first is a run of its own.
            first_stage = replace(plan.method, stages=plan.method.stages[:1], calibration_pixels=0)
            final = self.run(runner)
            return Executor(replace(plan, method=first_stage), self._image).run(runner) + final
        results = [np.empty(plan.layout.shape, self._dtype) for _ in range(stages)]

        def denoise_into_results(unit: Region, block: Piece, add_progress: AddProgress) -> None:
            place = plan.layout.within(unit, block.core)
            strategy.write(unit, block, [result[place] for result in results], runner, add_progress)

        self._for_each_block(denoise_into_results, runner)
        return results

    def stream(
        self, runner: Runner, write: Callable[[Region, Array], None], client: Any = None
    ) -> None:
        """Denoise the whole array, and call `write(region, values)` with each block's result.

        The calls may come from several threads. With a dask `client`, its workers do the blocks.
        """
        if client is not None:
            stream_from_cluster(self._plan, self._image, write, runner, client)
            return
        strategy = self._sequential_strategy()

        def denoise_and_write(unit: Region, block: Piece, add_progress: AddProgress) -> None:
            place = self._plan.layout.within(unit, block.core)
            values = np.empty(region_shape(place), self._dtype)
            strategy.write(unit, block, [values], runner, add_progress)
            write(place, values)

        self._for_each_block(denoise_and_write, runner)

    def region(self, region: Region, runner: Runner) -> Array:
        """Give what `run` gives in a region of the array, and compute little beyond it.

        It can differ slightly from `run` where the region is filtered with only a halo around it,
        and not as a part of the run's own block: see `_pieces_for`.
        """
        layout = self._plan.layout
        pieces = self._pieces_for(tuple(region[layout.axes.index(a)] for a in layout.joint_axes))
        result = np.empty(region_shape(region), self._dtype)
        check_run_memory(self._plan, result.nbytes, runner.threads, region_shape(pieces[0].padded))
        tasks = list(itertools.product(layout.units(region), pieces))
        add_progress = scaled_progress(runner.add_progress, 1 / len(tasks))
        for unit, piece in tasks:
            in_result = Piece(layout.within(unit, piece.core), region).inner
            self._browsing_strategy.write(unit, piece, [result[in_result]], runner, add_progress)
        return result

    def lazy(self, threads: int) -> Any:
        """Give the result as a dask array. `threads` is for each of its tasks."""
        return lazy_result(self._plan, self._image, threads)

    def cached(self) -> CachedResult:
        """Give a result for a viewer, which is computed as it is looked at and then remembered."""
        return CachedResult(self._plan, self._dtype, self._browsing_strategy)

    def _sequential_strategy(self) -> Strategy:
        return self._given_strategy or strategy_for(self._plan, self._image, is_browsed=False)

    def _for_each_block(
        self, work: Callable[[Region, Piece, AddProgress], None], runner: Runner
    ) -> None:
        """Call `work(unit, block, add_progress)` for every block, of every unit or batch."""
        layout, spec, partition = self._plan.layout, self._plan.spec, self._plan.partition
        blocks = partition.blocks.pieces()
        if spec.is_movie:  # Do each area from its first frame to its last, as windows overlap.
            blocks.sort(key=lambda block: [span.start for span in block.core[1:]])
        total = layout.unit_count() * sum(math.prod(region_shape(b.padded)) for b in blocks)

        def progress_of(unit: Region, block: Piece) -> AddProgress:
            planes = 1 if layout.batch_axis is None else region_shape(unit)[layout.batch_axis]
            pixels = planes * math.prod(region_shape(block.padded))
            return scaled_progress(runner.add_progress, pixels / total)

        tasks = (
            (unit, block, progress_of(unit, block))
            for unit in layout.units(batch_size=partition.batch_size)
            for block in blocks
        )
        has_many_small_units = (
            layout.unit_count() >= _FEWEST_UNITS_PER_THREAD * runner.threads
            and spec.geometry.pixels <= _SMALL_UNIT
        )
        # A global operator fills the memory by itself, and a movie's blocks must go in order.
        if has_many_small_units and not spec.is_movie and partition.halo is not None:
            while queued := list(itertools.islice(tasks, _QUEUED_PER_THREAD * runner.threads)):
                runner.map(lambda task: work(*task), queued)
        else:
            for task in tasks:
                work(*task)

    def _pieces_for(self, core: Region) -> Sequence[Piece]:
        """Give pieces that cover a region of a unit, each with all that its result depends on.

        Usually that is the region with a halo. If anything is estimated from a whole block, the
        run's own blocks must be read, so the region is split at their borders.
        """
        spec, partition = self._plan.spec, self._plan.partition
        depends_on_block = (
            spec.adapts_to_depth
            or spec.is_movie
            or any(needs_whole_block(m) or findings_of(m).signature for m in self._plan.models)
        )
        if not depends_on_block:
            shape = spec.geometry.shape
            return [add_halo(core, partition.halo or shape, partition.alignment, shape)]
        pieces = []
        for block in partition.blocks.pieces():
            spans = zip(core, block.core, strict=True)
            overlap = tuple(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in spans)
            if min(region_shape(overlap)) > 0:
                pieces.append(Piece(overlap, block.padded))
        return pieces
