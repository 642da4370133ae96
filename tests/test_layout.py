import ast
import subprocess
import sys
from pathlib import Path

import napari_nlmsb

PACKAGE = Path(napari_nlmsb.__file__).parent
RANKS = {
    "widgets": 7,
    "cli": 7,
    "_api": 7,
    "_samples": 7,
    "layers": 6,
    "files": 5,
    "study": 5,
    "pipeline": 4,
    "movie": 3,
    "methods": 2,
    "noise": 1,
    "spectral": 0,
}
GUI = {"napari", "magicgui", "qtpy", "pyqtgraph", "PyQt6", "PySide6", "superqt"}


def imports():
    for path in PACKAGE.rglob("*.py"):
        place = path.relative_to(PACKAGE).with_suffix("").parts[0]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                yield from ((place, [*node.module.split("."), name.name]) for name in node.names)
            elif isinstance(node, ast.Import):
                yield from ((place, name.name.split(".")) for name in node.names)


def test_imports_point_down():
    ours = [(a, b[1]) for a, b in imports() if b[0] == "napari_nlmsb" and a != "__init__"]
    assert len(ours) > 100
    assert [(a, b) for a, b in ours if RANKS.get(b, -1) > RANKS.get(a, -1)] == []


def test_only_widgets_know_the_gui():
    assert {place for place, name in imports() if name[0] in GUI} == {"widgets"}


def test_the_core_runs_without_the_gui():
    code = (
        f"import sys; sys.modules.update(dict.fromkeys({sorted(GUI)}));"
        "import numpy, napari_nlmsb;"
        "print(napari_nlmsb.denoise(numpy.random.default_rng(0).random((40, 40))).shape)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "(40, 40)"
