"""Keeping BLAS from starting its threads within ours, while patches are fitted in parallel."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_limiters: list[Any] = []  # The same limiter, once for each `one_blas_thread` that is open.


@cache
def _blas_libraries() -> Any:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread.

    The limit holds for the whole process, and runs may overlap. So the first to enter sets it, and
    the last to leave restores what was there before.
    """
    with _lock:
        _limiters.append(_limiters[0] if _limiters else _blas_libraries().limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            limiter = _limiters.pop()
            if not _limiters:
                limiter.restore_original_limits()
