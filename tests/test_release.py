"""What the first release wrote still opens, and what it offered is still there.

The files in `released/` were written by commit 614a848, and must never be made again.
"""

import inspect
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
from npe2 import PluginManifest
from scenes import rms

import napari_nlmsb
from napari_nlmsb import denoise, load_recipe
from napari_nlmsb.cli import main
from napari_nlmsb.files._formats import open_dataset
from napari_nlmsb.methods._resolve import setting_names
from napari_nlmsb.methods._table import METHODS

FOLDER = Path(__file__).with_name("released")
SURFACE = json.loads((FOLDER / "surface.json").read_text())


def test_a_recipe_opens_whole():
    stored = json.loads((FOLDER / "recipe.json").read_text())
    loaded = load_recipe(FOLDER / "recipe.json")
    assert stored["version"] == 1
    assert (
        loaded
        == {k: stored[k] for k in ("method", "axes", "noise", "strength")} | stored["settings"]
    )


@pytest.mark.parametrize("name", ["result.ome.tif", "result.tif", "result.ome.zarr"])
def test_a_result_repeats_its_run_and_counts_as_done(name, tmp_path):
    raw, (result,) = tifffile.imread(FOLDER / "raw.tif"), open_dataset(FOLDER / name)
    arguments, then = load_recipe(FOLDER / name), result.data[()]
    assert (arguments["strength"], arguments["cutoff"], len(arguments["noise"])) == (1.25, 0.5, 2)
    assert result.metadata.steps["X"] == (0.25, "µm")
    assert rms(denoise(raw, **arguments), then) < 0.2 * rms(raw, then)  # Faint spots differ.
    copy = shutil.copytree(FOLDER, tmp_path / "copy")
    line = ["denoise", str(copy / "raw.tif"), "-o", str(copy / name), "--skip-existing"]
    assert main([*line, "--strength", "1.25", "--set", "cutoff=0.5"]) == 0
    np.testing.assert_array_equal(open_dataset(copy / name)[0].data[()], then)


@pytest.mark.parametrize("name", SURFACE["callables"])
def test_a_call_still_binds(name):
    found = napari_nlmsb
    for part in name.split("."):
        found = getattr(found, part)
    now = list(inspect.signature(found).parameters.values())
    for place, (argument, kind, default) in enumerate(SURFACE["callables"][name]):
        own = now[place] if kind == "POSITIONAL_OR_KEYWORD" else {p.name: p for p in now}[argument]
        assert (own.name, own.kind.name, repr(own.default)) == (argument, kind, default)
    then = {argument for argument, _, _ in SURFACE["callables"][name]}
    assert all(p.default is not p.empty for p in now if p.name not in then)


def test_names_settings_flags_and_docks_are_still_there(capsys):
    assert set(SURFACE["names"]) <= set(napari_nlmsb.__all__)
    for method, (settings, presets) in SURFACE["methods"].items():
        assert set(settings) <= set(setting_names(METHODS[method]))
        assert set(presets) <= set(METHODS[method].presets)
    for command, flags in SURFACE["flags"].items():
        with pytest.raises(SystemExit):
            main([command, "--help"])
        assert set(flags) <= set(capsys.readouterr().out.replace(",", " ").split())
    manifest = PluginManifest.from_distribution("napari-nlmsb").contributions
    assert set(SURFACE["docks"]) <= {widget.display_name for widget in manifest.widgets}
    assert set(SURFACE["samples"]) <= {sample.key for sample in manifest.sample_data}
