"""A result for a viewer: computed a chunk at a time as it is looked at, and then remembered."""

import itertools
import threading
import time
import uuid
from collections import OrderedDict
from typing import Any

import numpy as np

from napari_nlmsb.movie._window import JOINT_FRAMES
from napari_nlmsb.run._chunks import ChunkId, block_chunks, locate_chunk
from napari_nlmsb.run._lost_light import warn_while_computing
from napari_nlmsb.run._plan import Plan
from napari_nlmsb.run._strategies import Strategy
from napari_nlmsb.support._parallel import (
    AddProgress,
    Runner,
    ignore_progress,
    scaled_progress,
    usable_cores,
)
from napari_nlmsb.support._tiling import Piece, region_shape
from napari_nlmsb.support._types import Array, Region

_CACHE_BYTES = 1 << 30  # Limit: of the chunks that are kept. The latest is kept at any size.


class CachedResult:
    """Keeps the chunks of a result that were last used.

    So a worker can prepare a view before the window asks for it, and the next plane of a volume,
    which lies in the same block, is there at once. A chunk is a block, except that a movie's blocks
    are cut into a few frames each, since a whole window would hold the viewer up for long.
    """

    def __init__(self, plan: Plan, dtype: np.dtype[Any], strategy: Strategy) -> None:
        self._plan, self._dtype, self._strategy = plan, dtype, strategy
        self._chunk_lengths = list(block_chunks(plan))
        #: For each chunk of a movie along T: the index of the block that it is in, and its frames.
        self._movie_chunks: list[tuple[int, slice]] = []
        if plan.spec.is_movie:
            step = 1 if "Z" in plan.spec.geometry.axes else JOINT_FRAMES
            self._movie_chunks = [
                (index, slice(start, min(start + step, block.stop)))
                for index, block in enumerate(plan.partition.blocks.spans(0))
                for start in range(block.start, block.stop, step)
            ]
            frames = tuple(frames for _, frames in self._movie_chunks)
            self._chunk_lengths[plan.layout.axes.index("T")] = region_shape(frames)
        self._cache: OrderedDict[ChunkId, Array] = OrderedDict()  # With the latest last.
        self._lock = threading.Lock()  # One chunk is computed at a time, on all cores.
        self._slowest_seconds = 0.0

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle without the cache and the lock."""
        return type(self), (self._plan, self._dtype, self._strategy)

    def array(self) -> Any:
        """Give the result as a dask array."""
        import dask.array as da

        chunks = tuple(self._chunk_lengths)
        meta, name = np.empty((0,) * len(chunks), self._dtype), f"nlmsb-{uuid.uuid4().hex}"
        return da.map_blocks(self._fetch, chunks=chunks, dtype=self._dtype, meta=meta, name=name)

    def prepare(self, region: Region, runner: Runner) -> None:
        """Compute the chunks that a region meets."""
        chunk_ids = self._chunks_in(region)
        for chunk_id in chunk_ids:
            self._chunk(chunk_id, runner, scaled_progress(runner.add_progress, 1 / len(chunk_ids)))

    def seconds_for(self, region: Region) -> float:
        """Guess how long `prepare` would take, from the slowest chunk so far."""
        missing = [chunk_id for chunk_id in self._chunks_in(region) if chunk_id not in self._cache]
        return self._slowest_seconds * len(missing)

    def _chunks_in(self, region: Region) -> list[ChunkId]:
        ranges = []
        for lengths, span in zip(self._chunk_lengths, region, strict=True):
            first, last = np.searchsorted(np.cumsum(lengths), [span.start, span.stop - 1], "right")
            ranges.append(range(first, last + 1))
        return list(itertools.product(*ranges))

    def _locate(self, chunk_id: ChunkId) -> tuple[Region, Piece]:
        """Give the unit and the piece that a chunk holds."""
        if not self._movie_chunks:
            return locate_chunk(self._plan, chunk_id)
        axis = self._plan.layout.axes.index("T")
        index, frames = self._movie_chunks[chunk_id[axis]]
        unit, block = locate_chunk(self._plan, (*chunk_id[:axis], index, *chunk_id[axis + 1 :]))
        return unit, Piece((frames, *block.core[1:]), block.padded)

    def _chunk(self, chunk_id: ChunkId, runner: Runner, add_progress: AddProgress) -> Array:
        """Give a copy of a chunk, after computing it if need be, and drop the least recent ones."""
        with self._lock:
            if chunk_id not in self._cache:
                started = time.perf_counter()
                unit, piece = self._locate(chunk_id)
                out = np.empty(
                    region_shape(self._plan.layout.within(unit, piece.core)), self._dtype
                )
                self._strategy.write(unit, piece, [out], runner, add_progress)
                self._cache[chunk_id] = out
                self._slowest_seconds = max(self._slowest_seconds, time.perf_counter() - started)
            self._cache.move_to_end(chunk_id)
            cache = self._cache
            while len(cache) > 1 and sum(chunk.nbytes for chunk in cache.values()) > _CACHE_BYTES:
                cache.popitem(last=False)
            return cache[chunk_id].copy()

    def _fetch(self, block_id: ChunkId) -> Array:
        """Give a chunk to dask, which passes its index as `block_id`, and warn of lost light."""
        if (ready := self._cache.get(block_id)) is not None:  # A worker may be holding the lock.
            return ready.copy()
        with Runner(usable_cores()) as runner:
            chunk = self._chunk(block_id, runner, ignore_progress)
        warn_while_computing(runner.notes)
        return chunk
