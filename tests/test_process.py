"""The package among threads, forks and read-only folders."""

import os
import subprocess
import sys
import textwrap

import pytest

pytestmark = pytest.mark.slow


def run(code, **environment):
    prelude = "import numpy as np\nimage = np.random.default_rng(0).normal(size=(300, 300))\n"
    done = subprocess.run(
        [sys.executable, "-c", prelude + textwrap.dedent(code)],
        env={**os.environ, **environment},
        capture_output=True,
        text=True,
        timeout=180,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_pool_works_after_a_run():
    code = """
        import multiprocessing
        from napari_nlmsb import denoise
        first = denoise(image)
        with multiprocessing.get_context("fork").Pool(2) as pool:
            print([np.array_equal(first, r) for r in pool.map(denoise, [image, image])])
    """
    assert run(code) == "[True, True]"


def test_it_runs_where_nothing_can_be_written():
    # Permissions do not bind root, so refuse the files with which numba probes a folder.
    code = """
        import tempfile
        def refuse(*args, **kwargs):
            raise PermissionError("read-only file system")
        tempfile.TemporaryFile = refuse
        from napari_nlmsb import denoise
        from napari_nlmsb.spectral._window_kernels import advance_stream
        print(denoise(image).std() < 0.3, advance_stream.stats.cache_path)
    """
    assert run(code) == "True None"


@pytest.mark.gui
def test_two_docks_finish_together_on_the_workqueue_layer():
    code = """
        import napari, time
        from qtpy.QtWidgets import QApplication, QPushButton
        viewer = napari.Viewer(show=False)
        viewer.add_image(image)
        for name in ("NLM-SB Denoise", "Two-Stage Denoise"):
            dock, _ = viewer.window.add_plugin_dock_widget("napari-nlmsb", name)
            next(b for b in dock.findChildren(QPushButton) if b.text() == "Denoise").click()
        while sum("denoised" in layer.name for layer in viewer.layers) < 2:
            QApplication.processEvents()
            time.sleep(0.01)
        viewer.close()
        print("both")
    """
    assert run(code, NUMBA_THREADING_LAYER="workqueue") == "both"


@pytest.mark.parametrize("ending", ["viewer.close()", "pass"])
@pytest.mark.gui
def test_the_process_ends_cleanly_in_a_long_run(ending):
    code = f"""
        import atexit, napari, time
        from qtpy.QtWidgets import QApplication, QLabel, QProgressBar, QPushButton
        from napari_nlmsb.layers._axes import correct_axes
        viewer = napari.Viewer(show=False)
        layer = viewer.add_image(np.broadcast_to(image.astype("f4"), (3000, 300, 300)))
        correct_axes(viewer, layer, "QYX")  # Or the dock would first look at the planes.
        frame, dock = viewer.window.add_plugin_dock_widget("napari-nlmsb", "NLM-SB Denoise")
        next(b for b in frame.findChildren(QPushButton) if b.text() == "Denoise").click()
        bar, labels = frame.findChild(QProgressBar), frame.findChildren(QLabel)
        while not (bar.value() > 0 and "Denoising…" in [label.text() for label in labels]):
            QApplication.processEvents()
            time.sleep(0.01)
        running = dock._worker._running
        atexit.register(lambda: print(running.thread.is_alive(), 0 < running.fraction < 0.5))
        {ending}
    """
    assert run(code) == "False True"  # The run had begun, and was stopped, not finished.


def test_a_worker_that_meets_the_end_of_the_process_is_quiet():
    code = """
        import sys, threading
        from napari_nlmsb.support._parallel import Runner
        from napari_nlmsb.widgets.common._worker import _Run
        sys.stderr = sys.stdout
        def task(progress):
            threading.main_thread().join()  # It is released once Python has begun to exit.
            print("ran")
            with Runner(2) as runner:
                runner.map(abs, range(4))
        _Run(task, print).thread.start()
    """
    assert run(code) == "ran"


def test_one_cache_serves_nodes_of_two_vector_widths(tmp_path):
    """The features that LLVM reports stand in for the two kinds of node."""
    (tmp_path / "probe.py").write_text(
        "from napari_nlmsb.support._jit import kernel\n"
        "from napari_nlmsb.support._simd import LANES\n"
        "@kernel\ndef lanes():\n    return LANES\n"
    )
    code = """
        from llvmlite import binding
        features = binding.get_host_cpu_features()
        features["avx512f"] = {}
        binding.get_host_cpu_features = lambda: features
        from probe import LANES, lanes
        print(LANES == lanes(), sum(lanes.stats.cache_hits.values()))
    """
    shared = {"NUMBA_CPU_NAME": "generic", "PYTHONPATH": str(tmp_path)}
    assert [run(code.format(wide), **shared) for wide in (True, False)] == ["True 0", "True 1"]


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits")
def test_a_cap_on_the_address_space_is_seen():
    code = """
        import psutil, resource
        from napari_nlmsb.support._memory import available_memory
        resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 10**8, -1))
        print(round(available_memory() / 1e8))
    """
    assert run(code) == "1"
