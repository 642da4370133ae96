"""A batch does what it says, and says what it did."""

import csv
import io
import json
import os
import re
import shutil
import sys
from concurrent.futures import CancelledError
from pathlib import Path

import mrcfile
import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image
from results import carry, counts, holds, run, tree

from napari_nlmsb import denoise, load_recipe, save_recipe
from napari_nlmsb.batch._find import find
from napari_nlmsb.batch._jobs import Options, list_jobs, run_job
from napari_nlmsb.files._recipe import read_request, recipe_text

PLANE = counts((48, 48))


def write(name, image=PLANE, **options):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    tifffile.imwrite(name, image, **options)


@pytest.mark.parametrize(
    "inputs", ["raw/day1/cell.tif raw/day2/cell.tif", "raw/*/*.tif", "raw/day1 raw/day2", "raw -r"]
)
def test_the_output_mirrors_the_folders(inputs):
    for k in (1, 2):
        write(f"raw/day{k}/cell.tif", counts((20, 24), k))
    assert carry(f"{inputs} -o out") == 0
    assert tree("out") == [f"day{k}/cell_denoised.ome.tif" for k in (1, 2)]
    holds("out/day2/cell_denoised.ome.tif", counts((20, 24), 2))


def test_folders_are_mirrored_only_if_searched_or_needed():
    write("raw/a/deep/x.tif")
    write("raw/b/y.tif")
    Path("raw/b/loop").symlink_to("..")
    assert carry("raw/**/deep/*.tif raw/b -o flat") == carry("raw --recursive -o out") == 0
    assert tree("flat") == ["x_denoised.ome.tif", "y_denoised.ome.tif"]
    assert tree("out") == ["a/deep/x_denoised.ome.tif", "b/y_denoised.ome.tif"]


@pytest.mark.parametrize("output", ["b.ome.tif", "b.tif --format imagej", "b.zarr"])
def test_only_the_same_result_is_skipped(output, capsys):
    write("day1/cell.tif")
    write("day2/cell.tif", counts((48, 48), 1))
    shutil.copytree("day1", "moved")
    assert run(f"day1/cell.tif -o {output} --noise 9") == 0
    assert run(f"moved/cell.tif -o {output} --noise 9 --skip-existing") == 0
    for line, reason in {
        "day2/cell.tif --noise 9": str(Path("day1/cell.tif").resolve()),
        "day1/cell.tif --noise 8": "noise",
        "day1/cell.tif": "noise",
        "day1/cell.tif --noise 9 --dtype input": "float32",
        "day1/cell.tif --noise 9 --set cutoff=.37": "other settings",
    }.items():
        capsys.readouterr()
        assert run(f"{line} -o {output} --skip-existing") == 1
        assert reason in capsys.readouterr().err


def test_a_large_input_is_known_by_its_first_and_last_planes():
    stack = np.zeros((5, 1000, 1000), "u1")
    write("a.tif", stack)
    assert carry("a.tif -o b.tif --dtype input") == 0
    assert carry("a.tif -o b.tif --dtype input --skip-existing") == 0
    stack[-1] = 1
    write("a.tif", stack)
    assert carry("a.tif -o b.tif --dtype input --skip-existing") == 1


def test_a_result_that_records_no_input_is_held_against_the_pixels(capsys):
    """The result is laid out as the first release did: a recipe of version 1, and no more."""
    scene = np.kron(np.eye(4, dtype="u2"), np.full((12, 12), 200, "u2"))
    write("a.tif", PLANE + scene)
    write("other.tif", PLANE + scene[::-1])
    assert run("a.tif -o new.tif") == 0
    recipe = json.loads(
        tifffile.xml2dict(tifffile.tiffcomment("new.tif"))["OME"]["Image"]["Description"]
    )
    del recipe["noise"][0]["measured"], recipe["settings"]["keep_stripes"]
    del recipe["settings"]["keep_flux"]
    old = {"Description": json.dumps(recipe | {"version": 1})}
    write("b.tif", tifffile.imread("new.tif"), ome=True, metadata=old)
    assert run("a.tif -o b.tif --skip-existing") == 0
    for line in (
        "a.tif --noise 10",
        "a.tif --dtype input",
        "a.tif --set keep_flux=true",
        "other.tif",
    ):
        assert run(f"{line} -o b.tif --skip-existing") == 1
    assert "records no input" in capsys.readouterr().err


def test_a_volume_from_before_its_defaults_changed_is_finished(capsys):
    """The result is laid out as the first release did, with another default for the radius."""
    write("a.tif", counts((5, 40, 44)), metadata={"axes": "ZYX"})
    assert run("a.tif -o new.tif --noise 10 --set search_radius=1") == 0
    old = {"Info": recipe_text(read_request(Path("new.tif"))), "axes": "ZYX"}
    write("b.tif", tifffile.imread("new.tif"), imagej=True, metadata=old)
    assert run("a.tif -o b.tif --noise 10 --skip-existing") == 0
    assert "earlier release with search_radius = 1" in capsys.readouterr().err
    assert run("a.tif -o b.tif --noise 10 --skip-existing --set search_radius=2") == 1
    assert run("a.tif -o new.tif --noise 10 --skip-existing") == 1


def test_everything_in_a_folder_is_done_or_named(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "bioio", None)
    for name in ("x.tif", "x_denoised_by_n2v.tif", "sub/y.tif"):
        write(f"raw/{name}")
    Image.fromarray(PLANE.astype("u1")).save("raw/photo.jpg")
    mrcfile.write("raw/em.mrc", PLANE)
    Path("raw/scan.oir").touch()
    assert carry("raw -o out") == 0
    assert tree("out") == [
        f"{n}_denoised.ome.tif" for n in ("em", "photo", "x", "x_denoised_by_n2v")
    ]
    lines = capsys.readouterr().err.splitlines()
    skipped = [line.split(": ")[1] for line in lines if line.startswith("skipped")]
    assert skipped == [str(Path("raw/scan.oir")), str(Path("raw/sub"))]
    assert lines[-1].strip() == "4 done, 2 skipped, 0 failed."


@pytest.mark.parametrize("form", ["ome-tiff", "imagej", "ome-zarr"])
def test_our_own_results_are_known_by_their_recipe(form):
    write("raw/a.tif")
    assert carry(f"raw -r -o raw/clean --format {form}") == 0
    (result,) = Path("raw/clean").iterdir()
    shutil.copytree(result, "raw/z.zarr") if result.is_dir() else shutil.copy(result, "raw/z.tif")
    before = tree("raw")
    for inputs in ("raw -r", "raw/**/*", f"raw/a.tif {result}"):
        assert carry(f"{inputs} -o raw/clean --format {form} --skip-existing") == 0
    assert tree("raw") == before
    assert carry(f"{result} -o again.tif") == 0


@pytest.mark.parametrize(
    "pattern", ["exp [1]/*.tif", "exp [1]/[ab].tif", "exp*/a.tif", "*[[]1]/?.tif"]
)
def test_brackets_in_a_pattern(pattern):
    write("exp [1]/a.tif")
    assert carry(f"'{pattern}' -o out") == 0
    assert tree("out") == ["a_denoised.ome.tif"]


def stack(name, axes, spacing=1):
    metadata = {"axes": axes, "unit": "um", "spacing": spacing}
    write(name, counts((3, 40, 44)), imagej=True, metadata=metadata)


def test_a_files_own_axes_and_voxel_size_win_over_a_results(capsys):
    stack("z.tif", "ZYX", 2)
    stack("c.tif", "CYX")
    stack("deep.tif", "ZYX", 9)
    write("flat.tif")
    assert run("z.tif -o first.tif --noise 10") == 0
    assert run("c.tif deep.tif flat.tif -o out --recipe first.tif") == 0
    assert "Its own axes, CYX, are used" in capsys.readouterr().err
    recipes = [load_recipe(f"out/{name}") for name in tree("out")]
    assert [(r["axes"], r["voxel_size"]) for r in recipes] == [
        ("CYX", [1, 1]),
        ("ZYX", [9, 1, 1]),
        ("YX", None),
    ]


def test_a_correction_of_the_axes_is_repeated_but_channels_are_not_lost_unasked(capsys):
    stack("z.tif", "ZYX")
    stack("c.tif", "CYX")
    save_recipe("r.json", axes="TYX")
    assert carry("z.tif -o a.tif --recipe r.json") == run("z.tif -o b.tif --recipe a.tif") == 0
    assert load_recipe("b.tif")["axes"] == "TYX"
    assert carry("c.tif -o d.tif --recipe r.json") == 1
    assert "--axes TYX" in capsys.readouterr().err
    assert carry("c.tif -o d.tif --recipe r.json --axes TYX") == 0


def test_numbers_as_people_type_them(capsys):
    stack("z.tif", "ZYX")
    stack("c.tif", "CYX")
    assert run("z.tif -o a.tif --noise 9 --set cutoff=.5 --set voxel_size=0.5,0.1,.1") == 0
    assert [load_recipe("a.tif")[key] for key in ("cutoff", "voxel_size")] == [0.5, [0.5, 0.1, 0.1]]
    write("two.tif", counts((2, 40, 44)), metadata={"axes": "CYX"})
    assert run("two.tif -o b.tif --noise 9,5 --quiet") == 0
    assert "each channel a sigma: 9 and 5" in capsys.readouterr().err


def test_a_name_that_the_terminal_cannot_show(monkeypatch):
    write("5μM.tif")
    for name in ("stdout", "stderr"):
        monkeypatch.setattr(sys, name, io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert run("5μM.tif -o out --noise 9") == 0
    assert tree("out") == ["5μM_denoised.ome.tif"]
    assert b"5\\u03bcM_denoised" in sys.stdout.buffer.getvalue()


@pytest.mark.parametrize("name", ["b.ome.tif", "b.zarr"])
def test_a_result_that_cannot_replace_an_open_file_is_kept(name, monkeypatch, capsys):
    """A refusal to rename stands in for Windows."""

    def unless_open(move):
        def moved(source, target):
            if name in (source.name, target.name):
                raise PermissionError(13, "Access is denied")
            return move(source, target)

        return moved

    def read(path):
        return zarr.open_array(f"{path}/0") if "zarr" in path else tifffile.imread(path)

    write("a.tif")
    assert carry(f"a.tif -o {name}") == 0
    for method in ("replace", "rename"):
        monkeypatch.setattr(Path, method, unless_open(getattr(Path, method)))
    assert run(f"a.tif -o {name} --overwrite --noise 9") == 1
    spare = name.replace("b", "b_new")
    assert f"kept as {spare}" in capsys.readouterr().err
    assert sorted(os.listdir()) == ["a.tif", name, spare]
    np.testing.assert_array_equal(read(spare), denoise(PLANE, noise=9))
    np.testing.assert_array_equal(read(name), PLANE)


def test_a_dry_run_lists_and_writes_nothing(capsys):
    stack("raw/a.tif", "ZYX", 2)
    Path("raw/junk.tif").write_text("junk")
    assert run("raw -o out --dry-run") == 1
    printed = capsys.readouterr()
    assert "axes ZYX, 3 x 40 x 44 uint16, Z 2 µm" in printed.out
    assert printed.out.endswith(f"-> {Path('out/a_denoised.ome.tif')}\n")
    assert "1 to do, 0 to skip, 1 would fail." in printed.err
    assert os.listdir() == ["raw"]


def test_the_report():
    write("=a.tif", counts((128, 128)).clip(None, 112))
    write("b.tif")
    Path("junk.tif").write_text("junk")
    assert run("b.tif -o out") == 0
    line = "=a.tif b.tif junk.tif -o out --skip-existing --report out/report.csv"
    assert run(line) == 1
    with open("out/report.csv", encoding="utf-8-sig", newline="") as file:
        rows = {row["input"]: row for row in csv.DictReader(file)}
    statuses = {name: row["status"] for name, row in rows.items()}
    assert statuses == {"'=a.tif": "done", "b.tif": "skipped", "junk.tif": "failed"}
    done = rows["'=a.tif"]
    assert float(done["sigma"]) == pytest.approx(10, rel=0.25)
    assert "clipped" in done["warnings"]
    assert float(done["seconds"]) > 0
    assert "damaged" in rows["junk.tif"]["message"]
    assert run(line) == 2  # A report is not overwritten unasked either.


def test_a_batch_runs_and_is_cancelled_without_the_command(capsys):
    def cancel(share):
        if list(Path("out").glob(".nlmsb-partial-*")) and not list(Path("out").glob("b_*")):
            raise CancelledError

    write("a.tif")
    write("b.tif")
    (first, second), others = list_jobs(find(["."]), Options(Path("out")))
    shares = []
    assert (run_job(first, shares.append).status, others) == ("done", [])
    assert (shares[0], shares[-1]) == (0, 1)
    with pytest.MonkeyPatch.context() as patch, pytest.raises(CancelledError):  # noqa: PT012
        patch.setattr("napari_nlmsb.support._parallel._REPORT_EVERY", 0)
        run_job(second, cancel)
    assert os.listdir("out") == ["a_denoised.ome.tif"]
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("form", ["ome-tiff", "imagej", "ome-zarr"])
@pytest.mark.slow
def test_a_dry_run_foresees_each_failure_of_the_real_one(form, capsys):
    kinds = [("YX", (9, 9), dtype) for dtype in ("?", "i1", "u4", "i8", "u8", "f2", "f8", "c8")]
    kinds += [("CYXS", (2, 9, 9, 3), dtype) for dtype in ("u1", "u2")]
    kinds += [("YXS", (9, 9, 4), "u1"), ("QQQYXS", (2, 2, 2, 9, 9, 3), "u2")]
    kinds += [("TZQYXS", (2, 2, 2, 9, 9, 3), "u1"), ("ZCQYX", (2, 2, 2, 9, 9), "f4")]
    statuses = set()
    for k, (axes, shape, dtype) in enumerate(kinds):
        colour = "rgb" if "S" in axes else "minisblack"
        pixels = np.ones(shape, dtype)
        tifffile.imwrite(f"{k}.tif", pixels, photometric=colour, metadata={"axes": axes})
        line = f"{k}.tif -o out --format {form} --dtype input"
        foreseen = carry(f"{line} --dry-run"), re.findall("error: .*", capsys.readouterr().err)
        assert (carry(line), re.findall("error: .*", capsys.readouterr().err)) == foreseen
        statuses.add(foreseen[0])
    assert statuses == {0, 1}


def test_a_dry_run_foresees_that_a_file_stands_where_a_folder_is_needed(capsys):
    write("a.tif")
    Path("notes").write_text("precious")
    assert carry("a.tif -o notes/clean --dry-run") == 1
    assert "notes is a file" in capsys.readouterr().err
