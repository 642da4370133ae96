"""How much memory this process may still take, and the refusal of work that needs more."""

from collections.abc import Iterator
from functools import cache
from pathlib import Path, PurePosixPath

import numpy as np
import psutil

_KEPT_BYTES = 60 << 20  # Limit: the freed memory that each thread may keep for reuse.
#: Limit: less than this is not checked, which would take a twentieth of a small frame's time.
_ALWAYS_FREE = 32e6
_MEMBERSHIP = Path("/proc/self/cgroup")  # Linux lists the process's control groups here.
_GROUPS = Path("/sys/fs/cgroup")  # It has a folder for each group.
#: The controller's name and the file with the memory limit, in cgroup v2 and in v1.
_LIMIT_FILES = (("", "memory.max"), ("memory", "memory.limit_in_bytes"))


def _group_limits() -> Iterator[int]:
    """Give the memory limits, in bytes, of the process's control groups and of all above them.

    A container's limit is on the root that it sees. Slurm's is on the job, which is some
    levels above the task's own group.
    """
    try:
        lines = _MEMBERSHIP.read_text().splitlines()
    except OSError:
        lines = []
    path_by_controller = {}
    for line in lines:
        _, controller, path = line.split(":", 2)
        path_by_controller[controller] = path
    for controller, file_name in _LIMIT_FILES:
        group = PurePosixPath(path_by_controller.get(controller, "").lstrip("/"))
        for folder in (group, *group.parents):
            try:
                yield int((_GROUPS / controller / folder / file_name).read_text())
            except (OSError, ValueError):  # There is no such group, or its limit is "max".
                continue


def available_memory() -> int:
    """Give the bytes that are free, within the limits of a container, a job and `ulimit`."""
    process = psutil.Process()
    usage = process.memory_info()
    headrooms = [psutil.virtual_memory().available]
    headrooms += [limit - usage.rss for limit in _group_limits()]
    if hasattr(process, "rlimit"):
        for resource, used in ((psutil.RLIMIT_AS, usage.vms), (psutil.RLIMIT_DATA, usage.data)):
            soft_limit = process.rlimit(resource)[0]
            if soft_limit != psutil.RLIM_INFINITY:
                headrooms.append(soft_limit - used)
    return max(0, int(min(headrooms)))


@cache
def keep_freed_memory() -> None:
    """Get the C library to reuse the memory of freed tiles, and not to give it back each time.

    A run frees arrays of a few MB hundreds of times. Faulting their pages in again took a seventh
    of its time. glibc keeps twice as much as the largest block, of up to 32 MiB, that it has seen
    freed (M_MMAP_THRESHOLD in mallopt(3)). So one is freed here, untouched. With any other C
    library that is harmless.
    """
    np.empty(_KEPT_BYTES // 2, np.uint8)


def format_bytes(count: float) -> str:
    """Write a number of bytes in TB or GB if it reaches one, and otherwise in MB."""
    for unit, size in (("TB", 1e12), ("GB", 1e9)):
        if count >= size:
            return f"{count / size:,.1f} {unit}"
    return f"{count / 1e6:,.1f} MB"


def check_memory(needed: float, what: str, remedy: str) -> None:
    """Raise a MemoryError unless `needed` bytes are free. `what` is the subject of its message."""
    if needed > _ALWAYS_FREE and needed > (available := available_memory()):
        raise MemoryError(
            f"{what} would need {format_bytes(needed)} of memory, "
            f"and {format_bytes(available)} is free. {remedy}"
        )
