import threading
import time

import numpy as np
import pytest

from napari_nlmsb.support._parallel import Runner, map_rows, serial_map


@pytest.mark.parametrize("threads", [1, 2, 3, 8])
def test_nested_maps_give_every_result_in_order(threads):
    def tree(parallel_map, path):
        count = np.random.default_rng(path).integers(7) * (len(path) < 4)
        return path, parallel_map(lambda k: tree(parallel_map, (*path, k)), range(count))

    with Runner(threads) as runner:
        for seed in range(20):
            assert tree(runner.map, (seed,)) == tree(serial_map, (seed,))


@pytest.mark.parametrize("busy", [0, 1])
def test_a_thread_with_no_plane_left_helps_with_the_tiles_of_another(busy):
    planes, tiles = threading.Barrier(2, timeout=20), threading.Barrier(2, timeout=20)

    def plane(index):
        planes.wait()  # Each thread has one plane.
        return runner.map(lambda _: tiles.wait(), range(2 * (index == busy)))

    with Runner(2) as runner:
        assert sorted(runner.map(plane, range(2))[busy]) == [0, 1]


@pytest.mark.parametrize("fails_in_caller", [True, False])
def test_a_failure_is_raised_only_once_all_threads_have_stopped(fails_in_caller):
    started, done = threading.Barrier(3, timeout=20), []

    def work(item):
        started.wait()
        name = threading.current_thread().name
        if name == ("MainThread" if fails_in_caller else "nlmsb_0"):
            raise OSError("full")
        time.sleep(0.3 if name == "nlmsb_1" else 0.1)
        done.append(item)

    with Runner(3) as runner:
        with pytest.raises(OSError, match="full"):
            runner.map(lambda count: runner.map(work, range(count)), (9, 0))
        assert len(done) == 2


@pytest.mark.parametrize("shape", [(3, 900, 700), (2_000_000,), (1, 40, 200, 200), (2, 3)])
def test_strips_of_rows_cover_an_array_once(shape):
    source, counts = np.arange(np.prod(shape)).reshape(shape), np.zeros(shape, int)
    map_rows(serial_map, lambda a, b: np.add(a, b, out=b), source, counts)
    np.testing.assert_array_equal(counts, source)
