"""The folders are layers: each imports only from itself and from those listed before it."""

import ast
import subprocess
import sys
from pathlib import Path

import napari_nlmsb

PACKAGE = Path(napari_nlmsb.__file__).parent
LAYERS = """
    support  spectral  noise  noise/artifacts  noise/estimation  filters  corrections
    block  movie  run  analysis
    files/image  files/formats/tiff  files/formats/zarr  files/formats  files  batch  layers  cli
    widgets  widgets/viewer  widgets/common  widgets/tasks  widgets/canvas  widgets/inspection
    widgets/denoise  widgets/spectrum  widgets/batch  widgets/add_noise  .
""".split()  # noqa: SIM905
GUI = {"napari", "magicgui", "qtpy", "pyqtgraph", "PyQt6", "PySide6", "superqt"}


def folder_of(path):
    return path.parent.relative_to(PACKAGE).as_posix()


def imports():
    """Give each import as the importing file, and the parts of the dotted name."""
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                yield from ((path, [*node.module.split("."), name.name]) for name in node.names)
            elif isinstance(node, ast.Import):
                yield from ((path, name.name.split(".")) for name in node.names)


def imported_folder(parts):
    """Give the deepest of our folders that a dotted name goes through."""
    folders = ("/".join(parts[1:end]) or "." for end in range(len(parts), 0, -1))
    return next(folder for folder in folders if folder in LAYERS)


def test_every_folder_is_a_layer_and_says_what_it_is_for():
    assert {folder_of(path) for path in PACKAGE.rglob("*.py")} == set(LAYERS)
    for folder in LAYERS:
        assert ast.get_docstring(ast.parse((PACKAGE / folder / "__init__.py").read_text("utf-8")))


def test_imports_point_down():
    ours = [
        (path, imported_folder(parts))
        for path, parts in imports()
        if parts[0] == "napari_nlmsb" and parts[1] != "_version"  # That module imports nothing.
    ]
    assert len(ours) > 100
    upward = [(str(a), b) for a, b in ours if LAYERS.index(b) > LAYERS.index(folder_of(a))]
    assert upward == []


def test_only_widgets_know_the_gui():
    users = {folder_of(path).split("/")[0] for path, parts in imports() if parts[0] in GUI}
    assert users == {"widgets"}


def test_the_core_runs_without_the_gui():
    code = (
        f"import sys; sys.modules.update(dict.fromkeys({sorted(GUI)}));"
        "import numpy, napari_nlmsb;"
        "print(napari_nlmsb.denoise(numpy.random.default_rng(0).random((40, 40))).shape)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "(40, 40)"
