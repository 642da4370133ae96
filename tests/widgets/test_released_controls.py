"""Scripts reach the docks' controls by name, so each name of a release must stay."""

import json
from pathlib import Path

from scenes import noisy

SURFACE = json.loads((Path(__file__).parents[1] / "released/d8dff39/surface.json").read_text())


def test_every_released_control_is_still_there(viewer, open_dock):
    viewer.add_image(noisy((6, 40, 40)))
    for name, controls in SURFACE["controls"].items():
        dock = open_dock(name).dock
        assert {*controls["inputs"], *controls["others"]} <= set(dir(dock)), name
        dock.update(dict.fromkeys(controls["inputs"]))  # It refuses a name that cannot be set.
