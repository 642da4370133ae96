"""A plan's blocks as the chunks of a dask array."""

from napari_nlmsb.run._plan import Plan
from napari_nlmsb.support._tiling import Piece, add_halo, region_shape
from napari_nlmsb.support._types import Region

ChunkId = tuple[int, ...]  # A chunk's index along each axis of the user's array.


def block_chunks(plan: Plan) -> tuple[tuple[int, ...], ...]:
    """Give the lengths of the chunks along each axis, so that a chunk is one block's core."""
    layout, partition = plan.layout, plan.partition
    chunks = []
    for axis, (letter, length) in enumerate(zip(layout.axes, layout.shape, strict=True)):
        if letter in layout.joint_axes:
            spans = partition.blocks.spans(layout.joint_axes.index(letter))
            chunks.append(region_shape(tuple(spans)))
        elif letter == "S":
            chunks.append((length,))
        else:
            step = partition.batch_size if axis == layout.batch_axis else 1
            chunks.append(tuple(min(step, length - start) for start in range(0, length, step)))
    return tuple(chunks)


def locate_chunk(plan: Plan, chunk_id: ChunkId) -> tuple[Region, Piece]:
    """Give the unit or batch, and the block of it, that a chunk of `block_chunks` holds."""
    layout, blocks, batch_size = plan.layout, plan.partition.blocks, plan.partition.batch_size
    region = [slice(k, k + 1) for k in chunk_id]
    if (axis := layout.batch_axis) is not None:
        start = chunk_id[axis] * batch_size
        region[axis] = slice(start, min(start + batch_size, layout.shape[axis]))
    unit = next(layout.units(tuple(region), batch_size))  # It spans the joint axes whole.
    core = tuple(
        blocks.spans(k)[chunk_id[layout.axes.index(letter)]]
        for k, letter in enumerate(layout.joint_axes)
    )
    return unit, add_halo(core, blocks.halo, blocks.align, blocks.shape)
