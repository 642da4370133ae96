"""Lazy results, as dask graphs.

The graph cuts the array into the same blocks as a run in memory does, whatever chunks it came in,
so the two give identical results. Each task gets a block with its overlap from dask. A long movie
takes two layers of tasks: one denoises whole windows, and the next fades them into one another.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_nlmsb.movie._cross_fade import cross_fade, window_frames
from napari_nlmsb.movie._window import MovieWindow
from napari_nlmsb.run._chunks import ChunkId, block_chunks, locate_chunk
from napari_nlmsb.run._lost_light import lost_light_notes, warn_while_computing
from napari_nlmsb.run._plan import Plan
from napari_nlmsb.run._strategies import PlaneStrategy
from napari_nlmsb.run._zarr_by_path import zarr_by_path
from napari_nlmsb.support._arrays import result_dtype
from napari_nlmsb.support._parallel import Runner, ignore_progress
from napari_nlmsb.support._tiling import Piece, region_shape
from napari_nlmsb.support._types import Array, Region


def _overlaps(plan: Plan) -> list[int]:
    """Give, for each joint axis, an overlap that holds a halo wherever its aligned start falls."""
    blocks = plan.partition.blocks
    return [
        halo + step - 1 if count > 1 else 0
        for halo, step, count in zip(blocks.halo, blocks.align, blocks.counts, strict=True)
    ]


@dataclass(frozen=True)
class _Excerpt:
    """Stands for the whole array, of which a task has only one chunk with its overlap."""

    values: Array
    corner: Region  # The slices start where `values` does, in the whole array.

    def __getitem__(self, region: Region) -> Array:
        return self.values[Piece(region, self.corner).inner]


def _denoise_chunk(chunk: Array, plan: Plan, threads: int, block_id: ChunkId) -> Array:
    """Give the result of one block's core or, for a movie, of the whole window that it starts."""
    layout = plan.layout
    unit, block = locate_chunk(plan, block_id)
    starts = zip(block.core, _overlaps(plan), strict=True)
    corner = tuple(slice(max(0, core.start - overlap), None) for core, overlap in starts)
    image = _Excerpt(np.asarray(chunk), layout.within(unit, corner))
    core = block.core
    if plan.spec.is_movie:
        core = (window_frames(core[0], plan.partition.fade, layout.size("T")), *core[1:])
    out = np.empty(region_shape(layout.within(unit, core)), result_dtype(chunk.dtype))
    with Runner(threads) as runner:
        if plan.spec.is_movie:
            raw = layout.view(image[layout.within(unit, (core[0], *block.padded[1:]))])
            window = MovieWindow(plan.spec, plan.models_of(unit), raw, runner, ignore_progress)
            region = (slice(0, raw.shape[1]), *block.inner[1:])
            window.write(region, layout.view(out), runner, ignore_progress)
            runner.notes.update(lost_light_notes(plan.spec, raw[:, *region], layout.view(out)))
        else:
            PlaneStrategy(plan, image).write(unit, block, [out], runner, ignore_progress)
    warn_while_computing(runner.notes)
    return out


def _fade_chunk(chunk: Array, plan: Plan, block_id: ChunkId) -> Array:
    """Give a movie block's frames, from its window with the end of the one before in front."""
    layout, fade = plan.layout, plan.partition.fade
    frames = locate_chunk(plan, block_id)[1].core[0]
    old_count = fade if frames.start > 0 else 0
    own_frames = np.arange(old_count, old_count + frames.stop - frames.start)
    out = chunk.take(own_frames, axis=layout.axes.index("T"))
    cross_fade(layout.view(chunk)[:, :old_count], layout.view(out), fade)
    return out


def lazy_result(plan: Plan, image: Any, threads: int) -> Any:
    """Build the graph. `threads` is for each task, while dask runs many tasks at once."""
    import dask.array as da
    from dask.tokenize import tokenize

    layout, partition, chunks = plan.layout, plan.partition, block_chunks(plan)
    empty_shape = (0,) * len(chunks)
    if isinstance(image, da.Array):
        blocks = image.rechunk(chunks)
    else:
        raw_meta = np.empty(empty_shape, image.dtype)
        blocks = da.from_array(zarr_by_path(image), chunks, name=False, meta=raw_meta)

    joint_axes = map(layout.axes.index, layout.joint_axes)
    overlaps: dict[int, Any] = dict(zip(joint_axes, _overlaps(plan), strict=True))
    has_windows = plan.spec.is_movie and partition.blocks.counts[0] > 1
    task_chunks, time = list(chunks), layout.axes.find("T")
    if has_windows:  # A window has more frames at its end, and its task gives them all.
        overlaps[time] = (0, partition.fade)
        spans = partition.blocks.spans(0)
        windows = tuple(window_frames(span, partition.fade, layout.size("T")) for span in spans)
        task_chunks[time] = region_shape(windows)
    if any(overlaps.values()):
        blocks = da.overlap.overlap(blocks, overlaps, boundary="none", allow_rechunk=False)

    name = f"nlmsb-{tokenize(blocks.name, plan.record())}"
    meta = np.empty(empty_shape, result_dtype(image.dtype))
    result = blocks.map_blocks(
        _denoise_chunk, plan=plan, threads=threads, chunks=tuple(task_chunks), meta=meta, name=name
    )
    if not has_windows:
        return result
    with_previous = {time: (partition.fade, 0)}
    result = da.overlap.overlap(result, with_previous, boundary="none", allow_rechunk=False)
    return result.map_blocks(_fade_chunk, plan=plan, chunks=chunks, meta=meta, name=f"faded-{name}")
