import csv

import dask.array as da
import numpy as np
import pytest
from qtpy.QtWidgets import QTableWidget
from scenes import gaussian, noisy, smeared

from napari_nlmsb import denoise


@pytest.fixture
def measure(save_as):
    def rows(dock):
        dock.noise_text()
        assert dock.press("measure_objects") == "Measured the objects."
        path = save_as("objects.csv")
        dock.click("export_objects")
        with path.open(encoding="utf-8-sig") as file:
            return {row["Object"]: row for row in csv.DictReader(file)}

    return rows


def numbers(row):
    return [float(row[k]) for k in ("Area (pixels)", "Raw mean", "Denoised mean", "Denoised sum")]


def plainly(raw, result, mask):
    return pytest.approx([mask.sum(), raw[mask].mean(), result[mask].mean(), result[mask].sum()])


def test_labels_are_measured_in_the_latest_result(viewer, open_dock, measure):
    image, labels = noisy(), np.zeros((96, 96), np.int64)
    labels[5:15, 5:25], labels[40:44, 50:60], image[41, 51] = 2**40, 3, np.nan
    viewer.add_image(image, name="a")
    dock = open_dock()
    dock.noise_text()
    assert "There are no objects" in dock.press("measure_objects")
    viewer.add_labels(labels)
    assert "no result yet" in dock.press("measure_objects")
    dock.press()
    dock.set(keep_flux=True).press()
    rows, result = measure(dock), denoise(image, keep_flux=True)
    assert list(rows) == ["3", str(2**40)]
    for name, row in rows.items():
        assert numbers(row) == plainly(image, result, (labels == int(name)) & np.isfinite(image))
    assert "0 of 2" in dock["objects_summary"].value


@pytest.mark.parametrize("noise", [gaussian((240, 240), 10), smeared((240, 240), 0.7)])
def test_only_a_change_beyond_the_noise_is_marked(viewer, open_dock, measure, noise):
    labels = np.kron(np.arange(1, 101).reshape(10, 10), np.ones((24, 24), int))
    viewer.add_image(100 - 9.0 * (labels == 57), name="other tool")
    viewer.add_labels(labels)
    viewer.add_image(100 + noise, name="raw")
    dock = open_dock().set(measured=viewer.layers["other tool"])
    rows = measure(dock)
    assert [name for name, row in rows.items() if row.pop("Changed") == "True"] == ["57"]
    del rows["57"]
    assert 0.75 < np.std([float(row["Change (sigmas)"]) for row in rows.values()]) < 1.25
    assert dock.dock.native.findChildren(QTableWidget)[-1].item(0, 0).text() == "57"


def test_shapes_may_overlap_on_a_cropped_scaled_result(viewer, open_dock, measure):
    image, (y, x) = noisy(), np.indices((96, 96))
    viewer.add_image(image, name="a", scale=(2, 2), translate=(10, 0))
    viewer.add_shapes([np.array([[50, 40], [170, 160]])], shape_type="rectangle")
    dock = open_dock().set(scope="Shapes rectangle")
    dock.press()
    result = np.full((96, 96), np.nan)
    result[20:81, 20:81] = viewer.layers["Fast denoised: a"].data
    drawn = [
        [[29.5, 29.5], [50.5, 40.5]],
        [[45, 40], [7.5, 7.5]],
        [[60, 10], [60, 30]],
        [[0, 0], [5, 5]],
    ]
    kinds = ["rectangle", "ellipse", "line", "rectangle"]
    shapes = viewer.add_shapes(np.array(drawn), shape_type=kinds, scale=(2, 2), translate=(10, 0))
    masks = [
        (abs(y - 40) < 10.5) & (abs(x - 35) < 5.5),
        np.hypot(y - 45, x - 40) < 7.5,
        (y == 60) & (abs(x - 25) <= 5),
    ]
    rows = measure(dock.set(objects=shapes))
    assert [numbers(row) for row in rows.values()] == [plainly(image, result, m) for m in masks]


def test_a_stack_is_measured_at_the_sliders_and_through_depth(viewer, open_dock, measure):
    image, labels = noisy((2, 5, 40, 40)), np.zeros((5, 40, 40), np.uint8)
    labels[1:4, 10:20, 12:18] = 7
    viewer.add_image(da.from_array(image), name="a", axis_labels=("c", "z", "y", "x"))
    result = viewer.add_image(image / 2).data
    volume, coarse = viewer.add_labels(labels), viewer.add_labels(labels[1, ::2, ::2], scale=(2, 2))
    coarse.translate = (0.5, 0.5)
    dock = open_dock().set(image=viewer.layers["a"], measured=viewer.layers[1])
    viewer.dims.set_point((0, 1), (1, 4))
    assert numbers(measure(dock.set(objects=volume))["7"]) == plainly(
        image[1], result[1], labels > 0
    )
    expected = plainly(image[1, 4], result[1, 4], labels[1] > 0)
    assert numbers(measure(dock.set(objects=coarse))["7"]) == expected


def test_each_colour_has_its_row(viewer, open_dock, measure):
    image = np.uint8(noisy((64, 64, 3)).clip(0, 255))
    viewer.add_image(image, name="a", rgb=True)
    viewer.add_labels(np.eye(64, dtype=int))
    dock = open_dock()
    dock.press()
    rows, result = measure(dock), np.float64(viewer.layers["Fast denoised: a"].data)
    assert list(rows) == ["1 red", "1 green", "1 blue"]
    assert numbers(rows["1 blue"]) == plainly(image[..., 2], result[..., 2], np.eye(64) > 0)
