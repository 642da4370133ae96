"""Recognising a run that would only repeat one whose result is still in the viewer."""

import hashlib
import zlib
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from napari.layers import Image

from napari_nlmsb.layers._records import record_of
from napari_nlmsb.support._parallel import Progress
from napari_nlmsb.widgets.tasks._denoise_task import DenoiseTask, TaskResult
from napari_nlmsb.widgets.viewer._layers import results_by_run
from napari_nlmsb.widgets.viewer._source import Source


@dataclass(frozen=True)
class Repeat:
    """What a run gives in place of a result that exists."""

    fingerprint: str


def _contents(data: Any) -> str:
    """Identify a layer's values. An array in memory may have been changed in place, so it is read.

    Lazy data and files are not read: a dask array is known by its name, and any other by its `id`.
    """
    if hasattr(data, "dask"):
        return str(data.name)
    if not isinstance(data, np.ndarray) or isinstance(data, np.memmap):
        return str(id(data))
    checksum = 0
    for part in data if data.ndim > 2 else [data]:
        checksum = zlib.crc32(np.ascontiguousarray(part).view(np.uint8).data, checksum)
    return f"{data.dtype} {data.shape} {checksum}"


def _described(source: Source | None) -> list[Any]:
    channels = [] if source is None else source.channels or [source]
    return [(c.identity, _contents(c.data), c.geometry) for c in channels]


def earlier_results(viewer: Any) -> dict[str, list[Image]]:
    """Give the layers of each run by its fingerprint, unless some of them have been deleted."""
    return {
        record["fingerprint"]: layers
        for layers in results_by_run(viewer).values()
        if (record := record_of(layers[0])).get("fingerprint")
        and record["channel_count"] == len(layers)
    }


def unless_repeated(
    task: DenoiseTask,
    run: Callable[[DenoiseTask, Progress], TaskResult],
    earlier: Collection[str],
    progress: Progress,
) -> TaskResult | Repeat:
    """Run a task, unless the fingerprint of all that its result depends on is an `earlier` one."""
    inputs = _described(task.source), _described(task.reference)
    described = repr((inputs, task.request, task.region, task.with_first_stage))
    fingerprint = hashlib.sha256(described.encode()).hexdigest()
    if fingerprint in earlier:
        return Repeat(fingerprint)
    return replace(run(task, progress), fingerprint=fingerprint)
