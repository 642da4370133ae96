"""A plane keeps its light, or the user is told that it has not, and how to keep it."""

import warnings

import dask.array as da
import numpy as np
import pytest
import tifffile
from results import run

from napari_nlmsb import NoiseWarning, denoise

LOST = "More than 2% of the light"


def spiky(shape, ground, share, height, seed=0):
    rng = np.random.default_rng(seed)
    spikes = (rng.random(shape) < share) * rng.exponential(height, shape)
    return (rng.poisson(ground, shape) + spikes).round().astype("u2")


def denoised(image, **arguments):
    """Give the largest share of its light that a plane has lost, and the warning about it."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = np.asarray(denoise(image, **arguments))
    raw = np.asarray(image, float)
    light = np.nansum(raw - np.nanmin(raw, (-2, -1), keepdims=True), (-2, -1))
    lost = np.nansum(raw - result, (-2, -1)) / np.maximum(light, 1)
    return lost.max(), " ".join(str(w.message) for w in caught if LOST in str(w.message))


@pytest.mark.parametrize("method", ["nlm-sb", "sb-wiener"])
@pytest.mark.parametrize("side", [12, 16, 23])
def test_planes_too_small_for_a_pyramid_keep_the_light_of_their_spikes(side, method):
    lost, said = denoised(spiky((50, side, side), 0.5, 0.02, 100), method=method)
    assert lost < 0.02
    assert not said


@pytest.mark.parametrize("shape", [(40, 16, 16), (8, 32, 32), (128, 128)])
def test_a_warning_comes_exactly_when_light_is_lost(shape):
    outcomes = [
        denoised(spiky(shape, ground, share, 300, seed), scales=scales)
        for seed, (ground, share) in enumerate([(0, 0.003), (0, 0.02), (0.1, 0.02), (2, 0.08)])
        for scales in (1, 3)
    ]
    assert [bool(said) for _, said in outcomes] == [lost > 0.02 for lost, _ in outcomes]
    assert {bool(said) for _, said in outcomes} == {True, False}


@pytest.mark.parametrize("form", ["plain", "offset", "gaps", "lazy", "volume", "movie"])
def test_hot_pixels_that_held_the_light_are_named(form):
    image = spiky((4, 64, 64), 1, 0.002, 3000).astype("f4") + 30000 * (form == "offset")
    if form == "gaps":
        image[:, 5, 5] = np.nan
    axes = {"volume": {"axes": "ZYX"}, "movie": {"axes": "TYX", "along_time": True}}.get(form, {})
    image = da.from_array(image) if form == "lazy" else image
    lost, said = denoised(image, remove_hot_pixels=True, **axes)
    assert lost > 0.5
    assert "turn remove_hot_pixels off" in said
    assert not denoised(image, **axes)[1]


def test_the_other_remedies_work():
    image = spiky((8, 48, 48), 0.2, 0.08, 30)
    assert "set scales to 3" in denoised(image, scales=1)[1]
    assert not denoised(image, scales=3)[1]
    image = spiky((40, 16, 16), 0, 0.02, 300)
    assert "give a lower noise level" in denoised(image)[1]
    assert not denoised(image, noise=0.1)[1]


def test_the_command_says_it_too(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("a.tif", spiky((64, 64), 1, 0.002, 3000))
    assert run("a.tif -o b.tif --set remove_hot_pixels=true --report r.csv") == 0
    assert LOST in capsys.readouterr().err
    assert LOST in (tmp_path / "r.csv").read_text("utf-8")


def test_noise_around_zero_and_a_constant_plane_lose_nothing():
    image = np.random.default_rng(0).normal(0, 1, (20, 32, 32)).astype("f4")
    image[3] = 0.1
    with warnings.catch_warnings(action="error", category=NoiseWarning):
        assert denoise(image, noise=1).std() < 0.5
