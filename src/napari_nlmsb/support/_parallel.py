"""Threads and progress.

Numerical code takes a `ParallelMap` and an `AddProgress`, and so knows nothing of threads. A
`Runner` is the pool of threads that supplies both for one run, and through which it is cancelled.
"""

import math
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any, Self, TypeVar

from threadpoolctl import ThreadpoolController

from napari_nlmsb.support._checks import check_number
from napari_nlmsb.support._memory import keep_freed_memory
from napari_nlmsb.support._types import Array

#: Tuned (benchmark `speed`): a pass over fewer pixels is not worth waking a thread for.
_PIXELS_PER_STRIP = 1 << 19

#: It is called with the fraction of some work that was finished since the last call, so the
#: fractions add up to 1. It may raise to stop the work.
AddProgress = Callable[[float], None]

#: It calls a function on each item, perhaps in several threads, and lists the results in order.
ParallelMap = Callable[[Callable[[Any], Any], Iterable[Any]], list[Any]]

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

#: A user's callback. It gets the fraction of the run that is done, and may raise to stop it.
Progress = Callable[[float], object]

_REPORT_EVERY = 0.03  # Limit: the least seconds between calls of a `Progress`, but for the last.
_ALMOST_DONE = 0.999  # Limit: the most that is reported before the end, so that 1 means finished.

_blas_lock = threading.Lock()
_blas_limiters: list[Any] = []  # The same limiter, once for each `one_blas_thread` that is open.


def ignore_progress(fraction: float) -> None:
    """Take the place of an `AddProgress` where no progress is shown."""


def serial_map(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """Take the place of a `ParallelMap` where there are no threads."""
    return [function(item) for item in items]


def map_strips(
    parallel_map: ParallelMap, work: Callable[[slice], Any], rows: int, pixels: int
) -> list[Any]:
    """Divide `range(rows)` into about equal slices, call `work` on each, and list the results.

    A row can be any piece of work, such as a plane. `pixels` is the size of all rows together, and
    sets the number of slices. The number of threads does not, so it cannot change a result.
    """
    count = min(rows, math.ceil(pixels / _PIXELS_PER_STRIP))
    strips = [slice(k * rows // count, (k + 1) * rows // count) for k in range(count)]
    return parallel_map(work, strips)


def map_rows(parallel_map: ParallelMap, work: Callable[..., Any], *arrays: Array) -> list[Any]:
    """Call `work` on views of the same strip of each array, and list the results.

    The arrays have one shape. They are cut along the first axis that is longer than 4, so that
    colours stay together.
    """
    shape = arrays[0].shape
    axis = next((k for k, length in enumerate(shape) if length > 4), 0)

    def in_strip(rows: slice) -> Any:
        return work(*(array[(slice(None),) * axis + (rows,)] for array in arrays))

    return map_strips(parallel_map, in_strip, shape[axis], arrays[0].size)


def scaled_progress(add_progress: AddProgress, fraction: float) -> AddProgress:
    """Give the `AddProgress` of a step that makes up `fraction` of some work."""
    return lambda done: add_progress(done * fraction)


@cache
def _blas_libraries() -> Any:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS from starting its threads within ours.

    The limit holds for the whole process, and runs may overlap. So the first to enter sets it, and
    the last to leave restores what was there before.
    """
    with _blas_lock:
        _blas_limiters.append(
            _blas_limiters[0] if _blas_limiters else _blas_libraries().limit(limits=1)
        )
    try:
        yield
    finally:
        with _blas_lock:
            limiter = _blas_limiters.pop()
            if not _blas_limiters:
                limiter.restore_original_limits()


def usable_cores() -> int:
    """Count the cores that this process may run on."""
    get_affinity = getattr(os, "sched_getaffinity", None)  # macOS and Windows lack it.
    if get_affinity is not None:
        return len(get_affinity(0))
    return os.cpu_count() or 1


def check_threads(threads: Any) -> int:
    """Give the number of threads to use: by default, one for each core."""
    if threads is None:
        return usable_cores()
    return int(check_number("threads", threads, 1, whole=True))


@dataclass(eq=False)
class _Job:
    """One call of `Runner.map`."""

    function: Callable[[Any], Any]
    waiting: deque[tuple[int, Any]]  # The items that no thread has taken, with their indices.
    results: dict[int, Any]
    count: int


class Runner:
    """The threads of one run, as a context manager. They end with it, so no fork inherits them.

    `progress` is only ever called in the thread that made the runner. Whatever it raises stops all
    threads at their next `add_progress`. Any thread may add a warning for the user to `notes`.
    """

    def __init__(self, threads: int, progress: Progress | None = None) -> None:
        self.threads = threads
        self.notes: set[str] = set()
        self._progress = progress
        # They start with the first `map`. A ThreadPoolExecutor's would hold up Python's exit before
        # `progress` could notice it.
        self._workers: list[threading.Thread] = []
        self._owner = threading.get_ident()
        self._changed = threading.Condition(threading.Lock())  # It guards the next two.
        self._jobs: list[_Job] = []  # The oldest, and so the coarsest, comes first.
        self._done = 0.0
        self._reported_at = -_REPORT_EVERY
        self._errors: list[BaseException] = []  # With any, the run is stopped.

    def __enter__(self) -> Self:
        keep_freed_memory()
        self.add_progress(0)
        return self

    def __exit__(self, error: type[BaseException] | None, *details: object) -> None:
        self._stop(CancelledError())
        if error is None and self._progress is not None:
            self._progress(1.0)

    def _stop(self, error: BaseException) -> None:
        """Stop all threads. The owner waits for them, since it may now close what they write to."""
        with self._changed:
            self._errors.append(error)
            self._changed.notify_all()
        if threading.get_ident() == self._owner:
            for worker in self._workers:
                worker.join()

    def add_progress(self, fraction: float) -> None:
        """Record that a further fraction of the run is done. Raise if the run was stopped.

        In the thread that made the runner this also calls `progress`, if a report is due.
        """
        if self._errors:
            raise CancelledError
        with self._changed:
            self._done += fraction
        if self._progress is not None and threading.get_ident() == self._owner:
            now = time.monotonic()
            if now - self._reported_at >= _REPORT_EVERY:
                self._reported_at = now
                self._progress(min(self._done, _ALMOST_DONE))

    def check_for_cancel(self, fraction: float = 0.0) -> None:
        """Raise if the run was stopped. Like `add_progress`, this may call `progress`.

        `fraction` is ignored. It lets this be the `AddProgress` of work that the bar leaves out.
        """
        self.add_progress(0)

    def map(self, function: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
        """Call `function` on each item in parallel, and list the results in order.

        The calling thread works too. A `map` may be called inside another, as for the tiles of each
        of several planes. A free thread takes an item of the oldest, so work is shared at the
        coarsest level that has some left. An exception in a parallel `map` stops the runner.
        """
        waiting = deque(enumerate(items))
        if self.threads == 1 or len(waiting) < 2:
            return [function(item) for _, item in waiting]
        job = _Job(function, waiting, {}, len(waiting))
        with self._changed:
            self._jobs.append(job)
            self._changed.notify(job.count - 1)
        self._work(job)
        if self._errors:
            self._stop(CancelledError())  # If another thread failed, this waits for the rest.
            raise self._errors[0] if threading.get_ident() == self._owner else CancelledError
        with self._changed:
            self._jobs.remove(job)
        return [job.results[index] for index in range(job.count)]

    def _work(self, own: _Job | None = None) -> None:
        """Do items until one's `own` job is finished, or else until the run is stopped."""
        try:
            if threading.get_ident() == self._owner and not self._workers:
                for k in range(self.threads - 1):  # The thread that calls `map` works too.
                    worker = threading.Thread(target=self._work, name=f"nlmsb_{k}")
                    worker.start()
                    self._workers.append(worker)
            while not (self._errors or (own and len(own.results) == own.count)):
                if taken := self._take(own):
                    job, index, item = taken
                    job.results[index] = job.function(item)
                    if job is not own and len(job.results) == job.count:
                        with self._changed:
                            self._changed.notify_all()  # Its caller may be waiting.
                else:
                    self.add_progress(0)  # Only the owner can report the others' progress.
        except BaseException as error:
            self._stop(error)

    def _take(self, own: _Job | None) -> tuple[_Job, int, Any] | None:
        """Give the next job, index and item. If there is none, wait a little and give None.

        A thread that waits for its `own` job helps only with later ones. An item of an earlier job
        may be a whole plane, which would hold up its own for long.
        """
        with self._changed:
            for job in self._jobs[self._jobs.index(own) if own else 0 :]:
                if job.waiting:
                    return job, *job.waiting.popleft()
            if not (self._errors or (own and len(own.results) == own.count)):
                self._changed.wait(_REPORT_EVERY)
        return None
