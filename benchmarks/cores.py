"""A model of how a run scales on more cores than the machine has. It needs Linux and two cores.

The run gets N threads on one core, while a process on another core counts its runnable threads.
With k of them each advances at 1 / k, so on N cores that moment would take 1 / k as long. Threads
that wait for the GIL or for work are not runnable, and so count against the run. Shared caches,
the bandwidth of memory and the time to wake a core do not, so real cores gain less.
"""

import contextlib
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path


def _watch(pid: str) -> None:
    """Count until a line arrives on standard input, and print the seconds on enough cores."""
    os.set_blocking(0, False)
    print(flush=True)
    spread, last = 0.0, time.perf_counter()
    while not sys.stdin.readline():
        runnable = 0
        for task in Path(f"/proc/{pid}/task").iterdir():
            with contextlib.suppress(OSError):  # The thread has just ended.
                runnable += (task / "stat").read_text().rpartition(")")[2][1] == "R"
        now = time.perf_counter()
        spread, last = spread + (now - last) / max(1, runnable), now
    print(spread)


def modelled_seconds(run: Callable[[], object]) -> float:
    """Give the seconds that a call would take with a core for each thread that it starts."""
    cores = sorted(os.sched_getaffinity(0))
    try:
        os.sched_setaffinity(0, cores[1:2])
        command, pipe = [sys.executable, __file__, str(os.getpid())], subprocess.PIPE
        with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True) as watcher:
            os.sched_setaffinity(0, cores[:1])
            watcher.stdout.readline()
            run()
            return float(watcher.communicate("\n")[0])
    finally:
        os.sched_setaffinity(0, cores)


if __name__ == "__main__":
    _watch(sys.argv[1])
