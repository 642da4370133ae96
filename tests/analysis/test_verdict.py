import csv

import dask.array as da
import numpy as np
import pytest
import tifffile
from scenes import gaussian
from scipy import ndimage

from benchmarks import kinds
from napari_nlmsb import assess, denoise
from napari_nlmsb.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::napari_nlmsb.NoiseWarning")


def photons(mean=10, side=256, seed=0):
    cells = kinds.cells(side, seed)
    return mean * (cells / cells.mean() + 0.2)


def exposed(truth, seed=0):
    return np.random.default_rng(seed).poisson(truth).astype("f4")


def true_gain(truth, noisy, **options):
    before, after = (np.nanmean((x - truth) ** 2) for x in (noisy, denoise(noisy, **options)))
    return 10 * np.log10(before / after)


@pytest.mark.parametrize(
    ("mean", "method"),
    [(1, "nlm-sb"), (10, "nlm-sb"), (100, "nlm-sb"), (10, "sb-wiener"), (10, "nlm")],
)
def test_the_gain_is_right_and_nothing_is_lost_by_default(mean, method):
    truth = photons(mean, seed=mean)
    verdict = assess(noisy := exposed(truth), method)
    assert verdict.gain == pytest.approx(true_gain(truth, noisy, method=method), abs=1.2)
    assert method == "nlm" or verdict.has_lost_structure is False


@pytest.mark.parametrize("options", [{"axes": "ZYX"}, {"axes": "TYX", "along_time": True}])
def test_volumes_and_movies(options):
    first, second = (photons(10, 112, seed) for seed in (0, 1))  # They slide over one another.
    truth = np.array([np.roll(first, k, 0) + np.roll(second, k, 1) for k in range(16)])
    verdict = assess(noisy := exposed(truth), **options)
    assert verdict.gain == pytest.approx(true_gain(truth, noisy, **options), abs=1.5)
    assert not verdict.has_lost_structure
    assert assess(noisy, strength=3, **options).faintest_spot > 2 * verdict.faintest_spot


@pytest.mark.parametrize("options", [{"axes": "ZYX"}, {"axes": "TYX", "along_time": True}])
def test_a_stack_of_unlike_planes_loses_structure_only_at_a_high_strength(options):
    noisy = exposed(np.array([photons(10, 112, seed) for seed in range(16)]))
    assert assess(noisy, **options).has_lost_structure is False
    assert assess(noisy, strength=3, **options).has_lost_structure


@pytest.mark.parametrize(
    "kind", ["scmos", "column_offsets", "flat_fielded", "registered", "doubled_pixels"]
)
def test_other_kinds_of_noise_raise_no_false_alarm(kind):
    _, image, axes = getattr(kinds, kind)(kinds.cells(256, 1), np.random.default_rng(0))
    assert assess(image, axes=axes).has_lost_structure is False
    assert assess(image, axes=axes, strength=3).has_lost_structure


@pytest.mark.parametrize("strength", [1, 2])
def test_spots_of_the_reported_height_keep_nine_tenths(strength):
    truth, points = photons(side=400), np.zeros((400, 400))
    height = assess(exposed(truth), strength=strength).faintest_spot
    points[13::29, 17::29] = 1
    spots = exposed(height * 2 * np.pi * 1.5**2 * ndimage.gaussian_filter(points, 1.5), 2)
    before, after = (denoise(exposed(truth, 1) + x, strength=strength) for x in (0, spots))
    assert 0.85 < (after - before)[points > 0].mean() / height < 0.95


def test_heights_are_in_the_images_units_and_rise_with_the_strength():
    noisy = exposed(photons())
    plain, scaled, strong = assess(noisy), assess(noisy * 1e-20), assess(noisy, strength=3)
    assert scaled.faintest_line * 1e20 == pytest.approx(plain.faintest_line, rel=0.15)
    assert scaled.gain == pytest.approx(plain.gain, abs=0.1)
    assert strong.faintest_line > 2 * plain.faintest_line


def test_the_map_marks_where_structure_was_lost():
    truth = np.full((200, 300), 100.0)
    truth[:, :100] += 40 * (ndimage.gaussian_filter(gaussian((200, 100)), 1.5) > 0.2)
    is_lost = assess(truth + 10 * gaussian(truth.shape), noise=10, strength=3).lost_structure_map()
    assert is_lost[:, :100].mean() > 0.02
    assert is_lost[:, 120:].mean() < 0.001


@pytest.mark.parametrize(
    "image",
    [
        ndimage.gaussian_filter(exposed(photons(100)), 3).round(),
        np.ones((64, 64)),
        np.full((64, 64), np.nan),
        gaussian((20, 20)),
        gaussian(500),
    ],
    ids=["smoothed", "constant", "missing", "tiny", "signal"],
)
def test_where_the_noise_is_in_doubt_there_is_no_figure(image):
    verdict = assess(image)
    assert str(verdict).startswith("Cannot judge")
    assert {verdict.gain, verdict.has_lost_structure, verdict.faintest_spot} == {None}


def test_bad_pixels_and_colours_are_judged_and_the_image_is_left_alone():
    truth = np.stack([photons(mean) for mean in (5, 8, 12)], axis=-1)
    noisy = exposed(truth)
    noisy[:60], noisy[100, 100], truth[100, 100] = np.nan, np.inf, np.nan
    noisy.setflags(write=False)
    verdict = assess(noisy, axes="YXS")
    assert verdict.gain == pytest.approx(true_gain(truth, noisy, axes="YXS"), abs=1.2)
    assert not verdict.lost_structure_map()[:50].any()


def test_each_channel_has_its_verdict_and_the_worst_leads():
    noisy = np.array([exposed(photons(mean)) for mean in (1, 100, 10)])
    verdict = assess(noisy, axes="CYX")
    assert list(verdict.channels) == list(map(assess, noisy))
    assert verdict.gain == verdict.channels[1].gain
    assert [line[:10] for line in str(verdict).splitlines()] == [f"Channel {k}:" for k in "123"]
    assert assess(np.moveaxis(noisy, 0, -1), axes="YXC", threads=1) == verdict


def test_a_huge_lazy_stack_is_only_sampled():
    reads, truth = [], photons()

    def chunk(block_id=None):
        reads.append(block_id)
        return exposed(truth, block_id[0])[None]

    chunks = (1,) * 20, (256,) * 30, (256,) * 30
    assert assess(da.map_blocks(chunk, chunks=chunks, meta=np.empty((0, 0, 0), "f4"))).gain > 5
    assert len(reads) < 150


def test_progress_rises_to_the_end_and_can_stop_it():
    seen = []
    assess(exposed(photons()), progress=seen.append)
    assert seen == sorted(seen)
    assert seen[-1] == 1
    with pytest.raises(ZeroDivisionError):
        assess(exposed(photons()), progress=lambda done: 1 / 0)


def test_the_command_reports_verdicts_on_request(tmp_path, capsys):
    (raw := tmp_path / "raw").mkdir()
    tifffile.imwrite(raw / "a.tif", noisy := exposed(photons()))
    tifffile.imwrite(raw / "b.tif", np.ones((64, 64), "u1"))
    command = ["denoise", str(raw), "-o", str(tmp_path / "out"), "--strength", "3", "--overwrite"]
    for name, options in (("plain.csv", []), ("judged.csv", ["--assess"])) * 2:
        assert main([*command, "--report", str(tmp_path / name), *options]) == 0
    plain, judged = (
        list(csv.DictReader((tmp_path / name).read_text("utf-8-sig").splitlines()))
        for name in ("plain.csv", "judged.csv")
    )
    assert "doubt" not in plain[0]
    gain = float(judged[0]["estimated_gain_db"])
    assert gain == pytest.approx(assess(noisy, strength=3).gain, abs=0.01)
    assert [row["has_lost_structure"] for row in judged] == ["True", ""]
    assert [bool(row["doubt"]) for row in judged] == [False, True]
    assert "Detail lost" in capsys.readouterr().err
