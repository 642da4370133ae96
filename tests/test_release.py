"""What each release wrote still opens, and what it offered is still there.

The files in `released/` were written by commit 614a848, and those in each of its subfolders by the
commit that names it. They must never be made again.
"""

import inspect
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
import yaml
from npe2 import PluginManifest
from packaging.version import Version
from scenes import rms

import napari_nlmsb
from napari_nlmsb import denoise, load_recipe
from napari_nlmsb.batch._provenance import _noise_asked
from napari_nlmsb.cli import main
from napari_nlmsb.files.formats._table import open_dataset
from napari_nlmsb.filters._resolve import setting_names
from napari_nlmsb.filters._table import METHODS
from napari_nlmsb.run._denoise import validate
from napari_nlmsb.run._request import Request

FIRST = Path(__file__).with_name("released")
FOLDERS = {"614a848": FIRST, "aa301e4": FIRST / "aa301e4", "d8dff39": FIRST / "d8dff39"}
SURFACES = {key: json.loads((path / "surface.json").read_text()) for key, path in FOLDERS.items()}
RESULTS = ["result.ome.tif", "result.tif", "result.ome.zarr"]
#: The images that d8dff39 denoised, with the command's options.
RUNS = {
    "soft": "--dtype input",
    "enlarged": "--method sb-wiener --strength 1.25",
    "movie": "--set along_time=true --set cutoff=0.5",
}


@pytest.mark.parametrize(
    ("folder", "version"), [(".", 1), ("aa301e4", 2), *((f"d8dff39/{run}", 3) for run in RUNS)]
)
def test_a_recipe_opens_whole(folder, version):
    stored = json.loads((FIRST / folder / "recipe.json").read_text())
    loaded = load_recipe(FIRST / folder / "recipe.json")
    assert stored["version"] == version
    expected = {k: stored[k] for k in ("method", "axes", "noise", "strength")} | stored["settings"]
    assert json.loads(json.dumps(loaded)) == expected  # JSON has lists for tuples.


def test_a_recipe_with_a_measured_model_repeats_its_run():
    folder = FOLDERS["aa301e4"]
    raw, then = tifffile.imread(folder / "raw.tif"), np.load(folder / "recipe_result.npy")
    arguments = load_recipe(folder / "recipe.json")
    assert all(model["measured"]["mixing"] for model in arguments["noise"])
    assert rms(denoise(raw, **arguments), then) < 0.2 * rms(raw, then)


def test_a_given_model_has_the_digest_by_which_a_release_skips_its_results():
    noise = load_recipe(FOLDERS["aa301e4"] / "recipe.json")["noise"]
    _, plan = validate(np.zeros((2, 72, 80)), Request(axes="CYX", noise=noise))
    assert _noise_asked(plan) == "0a6fe74cfc8853fc0e177d6dd76685f6894e63cf4599396c9c2cdb0c658ff5ee"


@pytest.mark.parametrize("name", RESULTS)
@pytest.mark.parametrize("folder", ["aa301e4", *(f"d8dff39/{run}" for run in RUNS)])
def test_a_result_keeps_its_measured_model_whole(folder, name):
    path = FIRST / folder / name
    stored = json.loads(open_dataset(path)[0].recipe)
    assert all(model["measured"]["points"] for model in stored["noise"])
    assert json.loads(json.dumps(load_recipe(path)["noise"])) == stored["noise"]


@pytest.mark.parametrize("name", RESULTS)
@pytest.mark.parametrize("release", ["614a848", "aa301e4"])
def test_a_result_repeats_its_run_and_counts_as_done(release, name, tmp_path):
    """A later release may differ from it by a fifth of what was removed."""
    folder = FOLDERS[release]
    raw, (result,) = tifffile.imread(folder / "raw.tif"), open_dataset(folder / name)
    arguments, then = load_recipe(folder / name), result.data[()]
    assert (arguments["strength"], arguments["cutoff"], len(arguments["noise"])) == (1.25, 0.5, 2)
    assert result.metadata.steps["X"] == (0.25, "µm")
    copy = shutil.copytree(folder, tmp_path / "copy")
    line = ["denoise", str(copy / "raw.tif"), "-o", str(copy / name), "--skip-existing"]
    if (release, name) == ("aa301e4", "result.tif"):
        line += ["--format", "imagej"]
    assert main([*line, "--strength", "1.25", "--set", "cutoff=0.5"]) == 0
    np.testing.assert_array_equal(open_dataset(copy / name)[0].data[()], then)
    assert rms(denoise(raw, **arguments), then) < 0.2 * rms(raw, then)


@pytest.mark.parametrize("name", RESULTS)
@pytest.mark.parametrize("run", RUNS)
def test_a_result_of_recipe_version_3_repeats_its_run_and_counts_as_done(run, name, tmp_path):
    """A later release may differ from it by a fifth of what was removed."""
    folder = shutil.copytree(FOLDERS["d8dff39"] / run, tmp_path / run)
    raw, (result,) = tifffile.imread(folder / "raw.tif"), open_dataset(folder / name)
    then = result.data[()]
    assert result.metadata.steps["X"] == (0.25, "µm")
    assert rms(denoise(raw, **load_recipe(folder / name)), then) < 0.2 * rms(raw, then)
    line = ["denoise", str(folder / "raw.tif"), "-o", str(folder / name), "--skip-existing"]
    if name == "result.tif":
        line += ["--format", "imagej"]
    assert main([*line, *RUNS[run].split()]) == 0
    np.testing.assert_array_equal(open_dataset(folder / name)[0].data[()], then)


@pytest.mark.parametrize(
    ("release", "name"), [(key, name) for key in SURFACES for name in SURFACES[key]["callables"]]
)
def test_a_call_still_binds(release, name):
    found, released = napari_nlmsb, SURFACES[release]["callables"][name]
    for part in name.split("."):
        found = getattr(found, part)
    now = list(inspect.signature(found).parameters.values())
    for place, (argument, kind, default) in enumerate(released):
        own = now[place] if kind == "POSITIONAL_OR_KEYWORD" else {p.name: p for p in now}[argument]
        assert (own.name, own.kind.name, repr(own.default)) == (argument, kind, default)
    then = {argument for argument, _, _ in released}
    assert all(p.default is not p.empty for p in now if p.name not in then)


def _instance_of(name):
    if name == "Spectrum":
        return napari_nlmsb.spectrum(np.random.default_rng(0).random((24, 24)), noise=0.3, count=2)
    return getattr(napari_nlmsb, name)()


@pytest.mark.parametrize("release", SURFACES)
def test_names_settings_flags_and_docks_are_still_there(release, capsys):
    surface = SURFACES[release]
    for name, attributes in surface.get("attributes", {}).items():
        assert set(attributes) <= set(dir(_instance_of(name)))
    assert set(surface["names"]) <= set(napari_nlmsb.__all__)
    for method, (settings, presets) in surface["methods"].items():
        assert set(settings) <= set(setting_names(METHODS[method]))
        assert set(presets) <= set(METHODS[method].presets)
    for command, flags in surface["flags"].items():
        with pytest.raises(SystemExit):
            main([command, "--help"])
        assert set(flags) <= set(capsys.readouterr().out.replace(",", " ").split())
    manifest = PluginManifest.from_distribution("napari-nlmsb").contributions
    assert set(surface["docks"]) <= {widget.display_name for widget in manifest.widgets}
    assert set(surface["samples"]) <= {sample.key for sample in manifest.sample_data}
    assert set(surface.get("writers", ())) <= {writer.command for writer in manifest.writers}
    patterns = {pattern for reader in manifest.readers for pattern in reader.filename_patterns}
    assert set(surface.get("read_patterns", ())) <= patterns
    extensions = {ending for writer in manifest.writers for ending in writer.filename_extensions}
    assert set(surface.get("write_extensions", ())) <= extensions


def test_the_version_has_risen_and_the_citation_names_it():
    written_by = json.loads((FOLDERS["d8dff39"] / "soft/recipe.json").read_text())["written_by"]
    assert Version(napari_nlmsb.__version__) > Version(written_by.split()[-1])
    citation = yaml.safe_load((FIRST.parents[1] / "CITATION.cff").read_text())
    assert citation["version"] == napari_nlmsb.__version__
