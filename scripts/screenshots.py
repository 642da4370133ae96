"""Make the manual's pictures from the real window."""

import sys
from pathlib import Path
from typing import Any

from demo import noisy_sample
from window import control, ensure_screen, open_dock, photograph, press, settle, wait

FOLDER = Path(sys.argv[1] if len(sys.argv) > 1 else "docs/images")


def unfold(dock: Any, title: str) -> None:
    """Open a section of a dock."""
    from qtpy.QtWidgets import QPushButton

    next(b for b in dock.native.findChildren(QPushButton) if b.text().endswith(title)).click()


def finish(viewer: Any, name: str) -> None:
    """Take the picture, and close the window."""
    photograph(viewer, FOLDER / f"{name}.png")
    viewer.close()


def denoise() -> None:
    """Show one press, on a sample with added noise."""
    viewer = noisy_sample()
    dock = open_dock(viewer, "Add Noise")
    viewer.reset_view()
    photograph(viewer, FOLDER / "add-noise.png")
    viewer.window.remove_dock_widget(dock.native)
    press(open_dock(viewer, "NLM-SB Denoise"))
    viewer.window.resize(1500, 720)
    grid = viewer.canvas.grid
    grid.stride, grid.shape, grid.enabled = 2, (1, 2), True  # The noisy layer, then the result.
    settle()
    viewer.reset_view()
    finish(viewer, "denoise")


def noise() -> None:
    """Show what is found in a generated frame with a vignette and column offsets."""
    import napari
    import numpy as np

    sys.path.insert(0, str(Path(__file__).parents[1]))
    from benchmarks.kinds import cells

    rng, (y, x) = np.random.default_rng(0), np.mgrid[-1:1:512j, -1:1:512j]
    light = np.exp(-0.8 * (y**2 + x**2))
    counts = rng.poisson((6 + 60 * cells(512)) * light) / light + rng.normal(0, 2, 512)
    viewer = napari.Viewer()
    viewer.window.resize(1400, 860)
    viewer.add_image(counts, name="flat-fielded")
    dock = open_dock(viewer, "NLM-SB Denoise")
    wait(lambda: "about" in control(dock, "noise").value)
    unfold(dock, "Measured noise")
    press(dock, "noise_level")
    viewer.canvas.grid.enabled = True
    settle()
    viewer.reset_view()
    finish(viewer, "noise")


def volume() -> None:
    """Show the two-stage dock on a stack."""
    import napari

    viewer = napari.Viewer()
    viewer.window.resize(1280, 800)
    viewer.open_sample("napari-nlmsb", "fluorescence_volume")
    dock = open_dock(viewer, "Two-Stage Denoise")
    control(dock, "reference").value = viewer.layers["fluorescence truth"]
    unfold(dock, "Reference and outputs")
    press(dock)
    viewer.reset_view()
    finish(viewer, "volume")


def movie() -> None:
    """Show a movie's question, and its result."""
    import napari

    viewer = napari.Viewer()
    viewer.window.resize(1280, 720)
    viewer.open_sample("napari-nlmsb", "calcium_movie")
    dock = open_dock(viewer, "NLM-SB Denoise")
    wait(lambda: "about" in control(dock, "noise").value)
    press(dock)
    viewer.reset_view()
    finish(viewer, "movie")


def preview() -> None:
    """Show the live preview, beside the advanced settings."""
    viewer = noisy_sample("immunohistochemistry", "25")
    dock = open_dock(viewer, "NLM-SB Denoise")
    unfold(dock, "Advanced settings")
    viewer.scene.camera.zoom *= 2
    control(dock, "live").value = True
    wait(lambda: "preview" in viewer.layers)
    finish(viewer, "preview")


def spectrum(theme: str, reference: str) -> None:
    """Show the Spectrum Viewer."""
    viewer = noisy_sample("camera", "25")
    before, viewer.theme = viewer.theme, theme
    dock = open_dock(viewer, "Spectrum Viewer")
    viewer.window.resize(1280, 960)
    viewer.scene.camera.center, viewer.scene.camera.zoom = (170, 260), 2.6
    control(dock, "reference").value = reference
    press(dock)
    wait(lambda: control(dock, "best").enabled)
    photograph(viewer, FOLDER / f"spectrum-{theme}.png")
    viewer.theme = before
    viewer.close()


def comparison() -> None:
    """Show three methods side by side."""
    viewer = noisy_sample("camera", "25")
    dock = open_dock(viewer, "NLM-SB Denoise")
    unfold(dock, "Compare methods")
    press(dock, "compare")
    finish(viewer, "comparison")


def objects() -> None:
    """Show the table of objects, for generated cells and spots."""
    import napari
    import numpy as np
    from skimage.measure import label

    sys.path.insert(0, str(Path(__file__).parents[1]))
    from benchmarks.kinds import cells

    viewer, light = napari.Viewer(), cells(256)
    viewer.window.resize(1400, 960)
    viewer.add_image(np.random.default_rng(0).poisson(1 + 20 * light), name="cells")
    dock = open_dock(viewer, "NLM-SB Denoise")
    wait(lambda: "about" in control(dock, "noise").value)
    press(dock)
    viewer.add_labels(label(light > 0.25), name="outlines").contour = 1
    unfold(dock, "Compare methods")
    press(dock, "measure_objects")
    finish(viewer, "objects")


if __name__ == "__main__":
    ensure_screen()
    denoise()
    noise()
    volume()
    movie()
    preview()
    spectrum("dark", "remembered")
    spectrum("light", "none")
    comparison()
    objects()
