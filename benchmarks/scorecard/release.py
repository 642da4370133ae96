"""The last release, imported from git under another name, so that both run in one process."""

import importlib
import io
import re
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from types import ModuleType

COMMIT = "d8dff39"
_NAME = "released_nlmsb"
_ROOT = Path(__file__).parents[2]
_FOLDER = _ROOT / "build" / f"release-{COMMIT}"  # It stays, and its compiled kernels with it.


def _unpack() -> None:
    packed = subprocess.check_output(["git", "archive", f"{COMMIT}:src/napari_nlmsb"], cwd=_ROOT)
    _FOLDER.parent.mkdir(exist_ok=True)
    partial = Path(tempfile.mkdtemp(dir=_FOLDER.parent))
    with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
        archive.extractall(partial / _NAME, filter="data")
    for path in partial.rglob("*.py"):
        text = path.read_text("utf-8").replace("napari_nlmsb", _NAME)
        # numba tells named tuples apart by name alone, and would slow the version that runs second.
        path.write_text(re.sub(r"\b(SearchWindow|Stream)\b", r"Released\1", text), "utf-8")
    partial.rename(_FOLDER)


def load() -> ModuleType:
    """Give the released package. It needs a git clone that holds the release's commit."""
    if not _FOLDER.exists():
        _unpack()
    if str(_FOLDER) not in sys.path:
        sys.path.append(str(_FOLDER))
    return importlib.import_module(_NAME)
