"""A drawn window survives whatever is done in it. A crash would end pytest, hence a subprocess."""

import subprocess
import sys
from pathlib import Path

from scenes import noisy


def simulate(*arguments):
    script = Path(__file__).with_name("simulated_user.py")
    done = subprocess.run(
        [sys.executable, script, *arguments], capture_output=True, text=True, timeout=500
    )
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr
    assert "Traceback" not in done.stderr
    return done.stdout.splitlines()


def test_a_drawn_window_survives_the_removal_of_layers_and_then_random_steps():
    ways = ["delete", "again", "close"]
    lines = simulate(*ways, "wander", "--steps", "50")
    assert lines[:3] == [f"survived {way}" for way in ways]
    assert sum(line[0].isdigit() for line in lines) == 50


def test_a_colour_image_is_denoised_in_the_3d_view(viewer, open_dock):
    viewer.add_image(noisy((48, 48, 3)).clip(0, 255).astype("u1"), rgb=True)
    viewer.dims.ndisplay = 3
    assert open_dock().set(residual=True).press().startswith("Added")
    shown = {layer.name: layer.visible for layer in viewer.layers}
    assert (shown["Fast denoised: Image"], shown["Fast removed: Image"]) == (True, True)
    viewer.layers.clear()  # It raises for a layer that has no visual.
