import json
from types import SimpleNamespace

import numpy as np
import pytest
from scenes import noisy

from napari_nlmsb import NoiseModel, denoise, estimate_noise, load_recipe, save_recipe
from napari_nlmsb.files._recipe import python_call
from napari_nlmsb.run._request import Request

# Users keep such files: this text must load in every later release.
VERSION_1 = """{
  "format": "nlmsb-recipe", "version": 1, "written_by": "napari-nlmsb 0.1.0",
  "method": "sb-wiener", "axes": "CYX", "strength": 1.25,
  "noise": [4.0, {"gain": 2.0, "base": -3.0, "correlation": [[0.5, 0.1], []],
                  "intensity": 9.0, "notes": []}],
  "settings": {"cutoff": 0.5, "passes": 2, "voxel_size": null}
}"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le"])
def test_version_1_in_any_encoding(tmp_path, encoding):
    (tmp_path / "r.json").write_bytes(VERSION_1.replace("\n", "\r\n").encode(encoding))
    image = noisy((2, 40, 40))
    model = NoiseModel(gain=2, base=-3, correlation=((0.5, 0.1), ()))
    expected = denoise(
        image, "sb-wiener", axes="CYX", strength=1.25, noise=[4, model], cutoff=0.5, passes=2
    )
    np.testing.assert_array_equal(denoise(image, **load_recipe(tmp_path / "r.json")), expected)


def test_saving_and_loading(tmp_path):
    path = tmp_path / "r.json"
    save_recipe(path, "nlm", noise=np.float32(3), patch_size=np.int64(5), search_radius=None)
    assert load_recipe(path) == {
        "method": "nlm",
        "noise": 3,
        "strength": 1,
        "patch_size": 5,
        "search_radius": None,
    }
    with pytest.raises(FileExistsError):
        save_recipe(path)
    save_recipe(path, overwrite=True)
    assert load_recipe(path) == {"method": "nlm-sb", "strength": 1}
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 5}, "newer.*Upgrade"),
        ({"version": "1"}, "version must be"),
        ({"format": "other"}, "lacks"),
        ({"strenght": 1}, "unknown key 'strenght'"),
        ({"strength": "high"}, "strength must be"),
        ({"method": ["nlm"]}, "Unknown method"),
        ({"axes": 3}, "axes must be"),
        ({"noise": {"sigma": 1}}, "no 'sigma'"),
        ({"noise": [None]}, "noise must be"),
        ({"noise": []}, "noise"),
        ({"settings": []}, "must be an object"),
        ({"settings": {"cutof": 1}}, "no setting 'cutof'"),
        ({"settings": {"cutoff": 7}}, "cutoff must be"),
        ("{,}", "line 1, column 2"),
        ('{"method": "nlm", "method": "meyer"}', "twice"),
    ],
)
def test_bad_recipes(tmp_path, change, message):
    text = change if isinstance(change, str) else json.dumps(json.loads(VERSION_1) | change)
    (tmp_path / "r.json").write_text(text)
    with pytest.raises(ValueError, match=f"r.json.*{message}"):
        load_recipe(tmp_path / "r.json")


def test_the_python_call_keeps_a_name_as_text():
    name, noise = "a'] + \"\n\\", NoiseModel(gain=1, base=2)
    scope = {"viewer": SimpleNamespace(layers={name: SimpleNamespace(data=noisy())})}
    exec(python_call(Request("nlm", "YX", noise, 1.5, {"scales": 2}), name), scope)
    np.testing.assert_array_equal(
        scope["result"], denoise(noisy(), "nlm", noise=noise, strength=1.5, scales=2)
    )


@pytest.mark.parametrize(
    "damage",
    [
        {"line": [1]}, {"curve": [[1, -2]]}, {"field": [1, 2]}, {"repeats": [0, 1]},
        {"stripes": "no"}, {"mixing": [["nlm-sb YX", [[0, 0]] * 4]]}, {"tail": None},
        {"others": [3]}, {"colour": 1}, {"spectrum": [1, 2]}, {"spectrum": [0] * 64},
        {"halvings": [9, 0]}, {"kept_variance": 0}, {"lags": [[2], []]}, {"confidence": 2},
        {"released": "[]"},
    ],
)  # fmt: skip
def test_a_damaged_measurement_is_refused(tmp_path, damage):
    save_recipe(path := tmp_path / "r.json", noise=estimate_noise(noisy()))
    recipe = json.loads(path.read_text())
    assert recipe["version"] == 4
    recipe["noise"]["measured"] |= damage
    path.write_text(json.dumps(recipe))
    with pytest.raises(ValueError, match=r"r.json.*noise model"):
        load_recipe(path)
