"""Open napari on a generated, dim image, denoise it, and draw the curtain."""

from pathlib import Path
from typing import Any

from window import control, ensure_screen, open_dock, photograph, press, settle


def under_the_curtain() -> tuple[Any, Any]:
    """Give a viewer with the sample half raw and half denoised, and its dock."""
    import napari

    viewer = napari.Viewer()
    viewer.window.resize(1366, 768)
    viewer.open_sample("napari-nlmsb", "filaments_and_spots")
    dock = open_dock(viewer, "NLM-SB Denoise")
    press(dock)
    if "Added" not in control(dock, "status").value:
        raise SystemExit(f"The demonstration gave no result. {control(dock, 'status').value}")
    control(dock, "curtain").value = True
    settle()
    viewer.reset_view()
    viewer.scene.camera.zoom *= 1.7
    return viewer, dock


def main() -> None:
    """Run the demonstration."""
    virtual = ensure_screen()
    import napari

    viewer, dock = under_the_curtain()
    print(control(dock, "status").value)
    if virtual:
        path = Path("build", "demo.png")
        photograph(viewer, path)
        print(f"There is no display, so a screenshot is in {path}.")
        viewer.close()
    else:
        napari.run()


if __name__ == "__main__":
    main()
