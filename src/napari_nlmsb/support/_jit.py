"""The `kernel` decorator, which compiles with numba, and a way to tell that it is compiling."""

import gc
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from napari_nlmsb.support._simd import LANES

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Never `parallel=True`: numba's threading layers abort when two Python threads share
# them, or after a fork. Threads come from a pool, which needs `nogil`.
_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",  # Division by zero gives infinity or NaN, and needs no test.
    # Sums may be fused and reordered, so that loops vectorise. The flags that assume finite
    # values are left out, so tests for NaN and infinity still work.
    "fastmath": {"contract", "reassoc", "arcp", "nsz"},
    # No kernel allocates: callers pass scratch. So arrays need no counts of references, which take
    # a tenth of the time to compile.
    "_nrt": False,
    "no_cfunc_wrapper": True,  # No kernel is called from C, so that wrapper is not compiled.
}


def kernel(function: _Function) -> _Function:
    """Compile `function` on first use, caching it on disk where that is possible."""
    # numba names the cache's file after the function. Each vector width gets its own file,
    # since code that was compiled for another width would write out of bounds.
    function.__qualname__ += f"_x{LANES}"
    try:
        return cast(_Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # Neither the package nor the home folder is writable.
        return cast(_Function, numba.njit(**_OPTIONS)(function))


def subroutine(function: _Function) -> _Function:
    """Compile a function that only kernels in its own file call. A call from Python would crash.

    It needs no code to convert Python's arguments, and is cached as a part of its callers.
    """
    return cast(_Function, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


class _CompileWatch(event.Listener):
    """Counts the compilations of this package's kernels that have started and not yet ended.

    It also pauses Python's garbage collector, which would search the compiler's many objects
    again and again. That saves a fifteenth of a first run.
    """

    in_progress = 0
    _was_collecting = False

    def on_start(self, compilation: Any) -> None:
        if self._is_ours(compilation):
            self.in_progress += 1
            self._was_collecting |= gc.isenabled()
            gc.disable()

    def on_end(self, compilation: Any) -> None:
        if self._is_ours(compilation):
            self.in_progress -= 1
            if self._was_collecting and not self.in_progress:
                self._was_collecting = False
                gc.enable()

    @staticmethod
    def _is_ours(compilation: Any) -> bool:
        module = compilation.data["dispatcher"].py_func.__module__
        return str(module).startswith("napari_nlmsb")


_watch = _CompileWatch()
event.register("numba:compile", _watch)


def is_compiling() -> bool:
    """Tell whether some thread is compiling a kernel (not loading a cached one)."""
    return _watch.in_progress > 0
