"""How near the hot loops come to what one core can do."""

import re
from functools import partial
from typing import Any

import numba
import numpy as np

from benchmarks.report import Report, race
from napari_nlmsb.filters import _wiener_kernels
from napari_nlmsb.filters._wiener import Grouping, wiener_filter
from napari_nlmsb.spectral import _window_kernels
from napari_nlmsb.spectral._window import _layout_and_window, filter_in_window
from napari_nlmsb.support._jit import _OPTIONS
from napari_nlmsb.support._simd import LANES, aligned, load, splat, store

_STEPS = 5_000_000
_SIDE = 274


@numba.njit(**_OPTIONS | {"_nrt": True})
def multiply(seed: int) -> float:
    """Do 8 independent multiply-adds on vectors, `_STEPS` times."""
    m, out = splat(0.5), np.empty(LANES, np.float32)
    a, b, c, d = splat(seed), splat(seed + 1), splat(seed + 2), splat(seed + 3)
    e, f, g, h = splat(seed + 4), splat(seed + 5), splat(seed + 6), splat(seed + 7)
    for _ in range(_STEPS):
        a, b, c, d = a * m + m, b * m + m, c * m + m, d * m + m
        e, f, g, h = e * m + m, f * m + m, g * m + m, h * m + m
    store(out, 0, a + b + c + d + e + f + g + h)
    return out[0]


@numba.njit(**_OPTIONS)
def _read(values: np.ndarray, times: int) -> None:
    a = b = c = d = splat(0)
    for _ in range(times):
        for i in range(0, len(values), 4 * LANES):
            a, b = a + load(values, i), b + load(values, i + LANES)
            c, d = c + load(values, i + 2 * LANES), d + load(values, i + 3 * LANES)
    store(values, 0, a + b + c + d)


def _vector_share(kernel: Any, *arguments: Any) -> str:
    """Give the share of a kernel's multiply-add instructions that are on vectors."""
    fresh = numba.njit(**_OPTIONS)(kernel.py_func)  # A cached kernel keeps no assembly.
    fresh.compile(tuple(map(numba.typeof, arguments)))
    kinds = re.findall(r"vfn?m(?:add|sub)\d+([ps])s", fresh.inspect_asm(fresh.signatures[0]))
    return f"{kinds.count('p')} of {len(kinds)}" if kinds else "not x86"


def run(report: Report) -> None:
    """Compare the kernels' rates with pure arithmetic and pure reading."""
    image = np.random.default_rng(0).normal(size=(1, _SIDE, _SIDE)).astype(np.float32)
    window = {
        n: partial(filter_in_window, image, (3, 3), 3.0, (4, 4), np.ones(n) / n) for n in (2, 7)
    }
    grouping = Grouping((8, 8), (15, 15), (6, 6), 32)
    calls = {
        "multiply": partial(multiply, 0),
        "first": partial(_read, aligned((2**12,)), 6400),
        "cache": partial(_read, aligned((2**17,)), 200),
        "memory": partial(_read, aligned((2**26,)) + 1, 1),
        "wiener": partial(wiener_filter, image, image, image, grouping, np.eye(64)),
        **window,
    }
    race(calls, 1)
    times = race(calls, 15)
    peak, cache = 16 * LANES * _STEPS / times["multiply"], 200 * 2**19 / times["cache"]
    first = 6400 * 2**14 / times["first"]
    # For each pixel: 80 multiply-adds, for which 150 floats are loaded.
    product = (times[7] - times[2]) / 5 / image.size
    # For each group: matching (a subtraction too), covariance, Cholesky, two substitutions.
    group = 3 * 64 * 31**2 + 64**2 * 32 + 64**3 / 3 + 2 * 64**2 * 32
    wiener = group * len(range(0, _SIDE - 2, 6)) ** 2 / times["wiener"]
    floats = image.ravel()
    shape = (_layout_and_window((8, 8), (3, 3), (4, 4), 1)[1], image, 0, 0, floats, floats)
    rows = [
        ("Limit: arithmetic", f"{peak / 1e9:.0f} GFLOP/s", ""),
        (
            "Limit: reading the first-level cache; the second; main memory",
            f"{first / 1e9:.0f}; {cache / 1e9:.0f}; {2**28 / times['memory'] / 1e9:.0f} GB/s",
            "",
        ),
        (
            "A product with the operator",
            f"{160 / product / peak:.0%} of the arithmetic; loads {600 / product / 1e9:.0f} GB/s",
            _vector_share(_window_kernels._add_pairs, *shape),
        ),
        (
            "A Wiener pass",
            f"{wiener / peak:.0%} of the arithmetic",
            _vector_share(
                _wiener_kernels._subtract_block, floats, 0, 0, floats, 0, 0, 0, floats, 0, 0, 0, 0
            ),
        ),
    ]
    report.table("limits", ["On one core", "Rate", "Multiply-adds compiled to vectors"], rows)
