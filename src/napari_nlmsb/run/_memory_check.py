"""Refusing a run that would not fit in memory, before it starts."""

import math

from napari_nlmsb.filters._wiener_stage import FRAMES_SEARCHED
from napari_nlmsb.movie._window import JOINT_FRAMES
from napari_nlmsb.run._plan import Plan
from napari_nlmsb.support._memory import check_memory
from napari_nlmsb.support._types import Shape

#: Tuned (benchmark `speed`): bytes for each value of a movie's window, which is held raw,
#: stabilised, twice at half size, and as its result.
_WINDOW_BYTES = 17
#: Tuned (benchmark `speed`): bytes for each value of a block and each stage, for its levels, their
#: results and temporary copies.
_STAGE_BYTES = 28


def check_run_memory(
    plan: Plan, result_bytes: float, threads: int, block: Shape | None = None
) -> None:
    """Raise unless there is room for a result, one block (the largest by default) and its tiles."""
    partition, colours = plan.partition, plan.layout.colours
    block = block or partition.blocks.largest_padded_shape()
    working = 0.0
    if plan.spec.is_movie:  # A window is held whole, and each thread filters a few of its frames.
        working += (block[0] + partition.fade) * math.prod(block[1:]) * colours * _WINDOW_BYTES
        frames = JOINT_FRAMES + 2 * FRAMES_SEARCHED if plan.spec.may_join_frames else 1
        block = (min(block[0], frames * threads), *block[1:])
    working += math.prod(block) * colours * _STAGE_BYTES * len(plan.method.stages)
    tile_bytes, remedy = partition.widest_pyramid.peak_tile_memory(block)
    working += tile_bytes if partition.halo is None else tile_bytes * threads
    if result_bytes > working:
        remedy = "Pass it as a dask or zarr array, which is denoised piece by piece, or crop it."
    operator = "the global operator of " if plan.settings.get("operator") == "global" else ""
    size = " x ".join(map(str, plan.layout.shape))
    check_memory(result_bytes + working, f"{plan.method.name} on {operator}a {size} image", remedy)
