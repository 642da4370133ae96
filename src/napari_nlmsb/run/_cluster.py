"""Streaming a result from the workers of a dask cluster."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from napari_nlmsb.run._chunks import ChunkId, locate_chunk
from napari_nlmsb.run._lazy import lazy_result
from napari_nlmsb.run._plan import Plan
from napari_nlmsb.support._parallel import Runner
from napari_nlmsb.support._types import Array, Region, Shape

_CHUNKS_PER_THREAD = 2  # Limit: chunks that are asked for at once, for each thread of the cluster.


def _chunks_in_order(plan: Plan, counts: Shape) -> Iterator[ChunkId]:
    """List the chunks, with a movie's T varying fastest: neighbours in time share a window."""
    fastest = plan.layout.axes.index("T") if plan.spec.is_movie else len(counts) - 1
    for *others, k in np.ndindex(*counts[:fastest], *counts[fastest + 1 :], counts[fastest]):
        yield (*others[:fastest], k, *others[fastest:])


def stream_from_cluster(
    plan: Plan, image: Any, write: Callable[[Region, Array], None], runner: Runner, client: Any
) -> None:
    """Hand each chunk's result to `write`, with the workers only a little ahead of it.

    Results then never pile up in their memory, however slow the disk is.
    """
    from distributed import wait

    result = lazy_result(plan, image, threads=1)
    waiting = _chunks_in_order(plan, result.numblocks)
    running: dict[Any, ChunkId] = {}
    try:
        while True:
            capacity = _CHUNKS_PER_THREAD * max(1, sum(client.nthreads().values()))
            for chunk_id in itertools.islice(waiting, max(0, capacity - len(running))):
                running[client.compute(result.blocks[chunk_id])] = chunk_id
            if not running:
                return
            for future in wait(list(running), return_when="FIRST_COMPLETED").done:
                unit, block = locate_chunk(plan, running.pop(future))
                values = future.result()
                write(plan.layout.within(unit, block.core), values)
                runner.add_progress(values.size / result.size)
    finally:
        client.cancel(list(running))
