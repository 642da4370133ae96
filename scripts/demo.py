"""Open napari on a sample with noise added, and denoise it."""

from pathlib import Path
from typing import Any

from window import control, ensure_screen, open_dock, photograph, press


def noisy_sample(key: str = "cell", sigma: str = "20") -> Any:
    """Open a viewer on a sample and its noisy copy."""
    import napari

    viewer = napari.Viewer()
    viewer.window.resize(1280, 800)
    viewer.open_sample("napari-nlmsb", key)
    dock = open_dock(viewer, "Add Noise")
    control(dock, "sigma").value = sigma
    press(dock)
    viewer.window.remove_dock_widget(dock.native)
    return viewer


def main() -> None:
    """Run the demonstration."""
    virtual = ensure_screen()
    import napari

    viewer = noisy_sample()
    dock = open_dock(viewer, "NLM-SB Denoise")
    press(dock)
    viewer.reset_view()
    print(control(dock, "status").value)
    if "PSNR" not in viewer.layers:
        raise SystemExit("The demonstration gave no result.")
    if virtual:
        path = Path("build", "demo.png")
        photograph(viewer, path)
        print(f"There is no display, so a screenshot is in {path}.")
        viewer.close()
    else:
        napari.run()


if __name__ == "__main__":
    main()
