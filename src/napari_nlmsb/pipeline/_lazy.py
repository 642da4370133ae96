"""Lazy results, as dask graphs.

The graph cuts the array into the same blocks as a run in memory does, whatever chunks it
came in. So the two give identical results.
"""

from typing import Any

import numpy as np

from napari_nlmsb._checks import result_dtype
from napari_nlmsb._types import Array, Region, unwatched
from napari_nlmsb.pipeline._execute import denoise_block
from napari_nlmsb.pipeline._grid import Piece, extent, pad
from napari_nlmsb.pipeline._plan import Plan
from napari_nlmsb.pipeline._threads import Runner


def is_lazy(image: Any) -> bool:
    """Tell whether a checked array is read in parts, not held in memory."""
    return hasattr(image, "chunks") or not hasattr(image, "__array__")


def block_chunks(plan: Plan) -> tuple[tuple[int, ...], ...]:
    """Give the plan's blocks as dask chunks."""
    layout = plan.layout
    cores = {letter: extent(tuple(plan.blocks.spans(k))) for k, letter in enumerate(layout.joined)}
    return tuple(
        cores.get(letter, (n,) if letter == "S" else (1,) * n)
        for letter, n in zip(layout.axes, layout.shape, strict=True)
    )


def locate(plan: Plan, block_id: tuple[int, ...]) -> tuple[Region, Piece]:
    """Give the unit and the piece that a chunk of `block_chunks` holds."""
    layout, grid = plan.layout, plan.blocks
    unit = next(layout.units(tuple(slice(k, k + 1) for k in block_id)))
    core = tuple(grid.spans(k)[block_id[layout.axes.index(a)]] for k, a in enumerate(layout.joined))
    return unit, pad(core, grid.halo, grid.align, grid.shape)


def _depths(plan: Plan) -> list[int]:
    """Give an overlap that holds any piece's halo, wherever its aligned start falls."""
    grid = plan.blocks
    return [
        (h + a - 1) * (count > 1)
        for h, a, count in zip(grid.halo, grid.align, grid.counts, strict=True)
    ]


def _denoise_chunk(chunk: Array, plan: Plan, threads: int, block_id: tuple[int, ...]) -> Array:
    unit, piece = locate(plan, block_id)
    starts = [
        max(0, core.start - depth) for core, depth in zip(piece.core, _depths(plan), strict=True)
    ]
    padded = tuple(
        slice(p.start - k, p.stop - k) for p, k in zip(piece.padded, starts, strict=True)
    )
    raw = np.asarray(chunk)[plan.layout.within((slice(None),) * chunk.ndim, padded)]
    out = np.empty(extent(plan.layout.within(unit, piece.core)), result_dtype(raw.dtype))
    with Runner(threads) as runner:
        denoise_block(plan, unit, raw, piece.inner, [out], runner, unwatched)
    return out


def lazy_result(plan: Plan, image: Any, threads: int) -> Any:
    """Build the graph. `threads` is for each task, while dask runs many tasks at once."""
    import dask.array as da
    from dask.tokenize import tokenize

    chunks, dtype = block_chunks(plan), result_dtype(image.dtype)
    if isinstance(image, da.Array):
        blocks = image.rechunk(chunks)
    else:
        blocks = da.from_array(
            image, chunks, name=False, meta=np.empty((0,) * len(chunks), image.dtype)
        )
    depths = dict(zip(map(plan.layout.axes.index, plan.layout.joined), _depths(plan), strict=True))
    if any(depths.values()):
        blocks = da.overlap.overlap(blocks, depths, boundary="none", allow_rechunk=False)
    name = f"nlmsb-{tokenize(blocks.name, plan.record())}"
    meta = np.empty((0,) * len(chunks), dtype)
    return blocks.map_blocks(
        _denoise_chunk, plan=plan, threads=threads, chunks=chunks, meta=meta, name=name
    )
