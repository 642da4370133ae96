"""The vectors of `_simd.py` against NumPy, at both widths, whichever the processor has."""

import importlib.util

import numba
import numpy as np
import pytest
from numba.core import config

from napari_nlmsb.support import _simd


@pytest.fixture(scope="module", params=[("+avx2", 8), ("+avx2,+avx512f", 16)], ids=["8", "16"])
def simd(request):
    """Load the module again for other features. The compiler emulates what the processor lacks."""
    spec = importlib.util.spec_from_file_location("other_simd", _simd.__file__)
    module = importlib.util.module_from_spec(spec)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(config, "CPU_FEATURES", request.param[0])
        spec.loader.exec_module(module)
    assert request.param[1] == module.LANES
    return module


def values(*shape, dtype="f4"):
    return np.random.default_rng(0).uniform(0.5, 9, shape).astype(dtype)


def test_arithmetic_and_comparisons(simd):
    load, store, splat, sqrt, n = simd.load, simd.store, simd.splat, simd.sqrt, simd.LANES
    maximum, minimum = simd.maximum, simd.minimum
    less_mask, count_bits = simd.less_mask, simd.count_bits

    @numba.njit
    def run(x, out):
        a, b = load(x, 1), load(x, n + 2)  # Neither is aligned.
        store(out, 0, a + b)
        store(out, n, a - b)
        store(out, 2 * n, a * splat(3))
        store(out, 3 * n, a / b)
        store(out, 4 * n, sqrt(b))
        store(out, 5 * n, maximum(a, b))
        store(out, 6 * n, minimum(a, b))
        return less_mask(a, b), count_bits(less_mask(a, b))

    x, out = values(3 * n), np.zeros((8, n), "f4")
    x[3] = np.nan
    bits, count = run(x, out)
    a, b = x[1 : n + 1], x[n + 2 : 2 * n + 2]
    expected = [a + b, a - b, 3 * a, a / b, np.sqrt(b), np.fmax(a, b), np.fmin(a, b), 0 * b]
    np.testing.assert_allclose(out, expected, rtol=1e-6)
    assert (bits, count) == ((a < b) @ 2 ** np.arange(n), (a < b).sum())


def test_part_of_a_vector_touches_nothing_beyond_it(simd):
    load_some, store_some, store, n = simd.load_some, simd.store_some, simd.store, simd.LANES

    @numba.njit
    def run(x, count, loaded, stored):
        store(loaded, 0, load_some(x, 1, count))
        store_some(stored, 1, count, load_some(x, 1, n))

    x = values(2 * n)
    for count in range(-n, n + 3):
        loaded, stored = np.ones(n, "f4"), np.zeros(2 * n, "f4")
        run(x, count, loaded, stored)
        expected = x[1 : n + 1] * (np.arange(n) < count)
        np.testing.assert_array_equal(loaded, expected)
        np.testing.assert_array_equal(stored, np.pad(expected, (1, n - 1)))


def test_splitting_and_joining_even_and_odd_places(simd):
    load, store, n = simd.load, simd.store, simd.LANES
    evens, odds, zip_low, zip_high = simd.evens, simd.odds, simd.zip_low, simd.zip_high

    @numba.njit
    def run(x, out):
        a, b = evens(load(x, 0), load(x, n)), odds(load(x, 0), load(x, n))
        store(out, 0, a)
        store(out, n, b)
        store(out, 2 * n, zip_low(a, b))
        store(out, 3 * n, zip_high(a, b))

    run(x := values(2 * n), out := np.zeros(4 * n, "f4"))
    np.testing.assert_array_equal(out, [*x[::2], *x[1::2], *x])


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_wide_vectors_keep_the_arrays_precision(simd, dtype):
    load_wide, splat_wide, store = simd.load_wide, simd.splat_wide, simd.store

    @numba.njit
    def run(x, out):
        store(out, 1, load_wide(x, 3) * splat_wide(x, 0.1))

    x, out = values(simd.WIDE + 3, dtype=dtype), np.zeros(simd.WIDE + 2, dtype)
    run(x, out)
    np.testing.assert_array_equal(out, np.pad(x[3:] * x.dtype.type(0.1), 1))


@pytest.mark.parametrize(("dtype", "error"), [("f4", 5e-6), ("f8", 1e-10)])
def test_powers_of_two_and_the_sum_of_lanes(simd, dtype, error):
    exp2, sum_lanes, load_wide, store = simd.exp2, simd.sum_lanes, simd.load_wide, simd.store
    n = simd.WIDE

    @numba.njit
    def run(x, out):
        for i in range(0, len(x), n):
            store(out, i, exp2(load_wide(x, i)))
        return sum_lanes(load_wide(x, n))

    x = np.append(np.random.default_rng(0).uniform(-126, 127, 50 * n), np.arange(-n, 0)).astype(
        dtype
    )
    out = np.empty_like(x)
    assert run(x, out) == pytest.approx(x[n : 2 * n].sum(), abs=1e-3)
    np.testing.assert_allclose(out, np.exp2(x.astype(float)), rtol=error)


def test_gathering_and_scattering_with_places_that_overlap(simd):
    gather_four, scatter_four, store, n = (
        simd.gather_four,
        simd.scatter_four,
        simd.store,
        simd.LANES,
    )

    @numba.njit
    def run(x, places, gathered, sums):
        vectors = gather_four(x, 2, places)
        for k in range(4):
            store(gathered, k * n, vectors[k])
        scatter_four(sums, 1, places, vectors)

    x, places = values(30), np.random.default_rng(1).integers(0, 20, n).astype(np.intp)
    gathered, sums, expected = np.zeros((4, n), "f4"), np.ones(30, "f4"), np.ones(30)
    run(x, places, gathered, sums)
    indices = places + np.arange(4)[:, None]
    np.testing.assert_array_equal(gathered, x[indices + 2])
    np.add.at(expected, indices + 1, gathered)
    np.testing.assert_allclose(sums, expected, rtol=1e-6)


def test_aligned_arrays_start_on_a_line_of_the_cache():
    arrays = [_simd.aligned((3, k), "f8") for k in range(1, 9)]
    assert not any(array.ctypes.data % 64 or array.any() for array in arrays)
