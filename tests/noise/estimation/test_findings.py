"""What an estimate finds beyond a line, and how it is put into words."""

from dataclasses import asdict, replace

import numpy as np
import pytest
from scenes import gaussian, noisy, scene, soft_frame
from scipy import ndimage, signal
from skimage import data

from benchmarks import kinds
from napari_nlmsb import NoiseModel, estimate_noise
from napari_nlmsb.noise._describe import describe_noise
from napari_nlmsb.noise._model import findings_of
from napari_nlmsb.run._denoise import measure_noise, validate
from napari_nlmsb.run._request import Request
from napari_nlmsb.support._parallel import Runner

SHAPE = (320, 320)
seeds = pytest.mark.parametrize("seed", range(3))


def description(image, axes=None):
    with Runner(1) as runner:
        plan = measure_noise(*validate(image, Request(axes=axes)), runner)
    return " ".join(describe_noise(plan.models))


@seeds
@pytest.mark.parametrize(
    "curve",
    [
        lambda x: (x / 12) ** 2,
        lambda x: 220 - x,
        lambda x: 20 + 120 * np.exp(-(((x - 140) / 40) ** 2)),
    ],
    ids=["square", "falling", "hump"],
)
def test_any_curve_of_intensity(curve, seed):
    clean = ndimage.gaussian_filter(scene(SHAPE, seed), 2)
    model = estimate_noise(clean + curve(clean) ** 0.5 * gaussian(SHAPE, seed=seed + 9))
    levels = np.quantile(clean, [0.1, 0.5, 0.9])
    np.testing.assert_allclose(model.variance(levels), curve(levels), rtol=0.15)
    assert not findings_of(model).field


@seeds
@pytest.mark.parametrize("side", [128, 256, 700])
@pytest.mark.slow
def test_a_plain_camera_has_a_line_and_nothing_else(side, seed):
    image = kinds.plain_camera(kinds.cells(side, seed), np.random.default_rng(seed))[1]
    model = estimate_noise(image)
    assert (findings_of(model).curve, model.notes) == ((), ())
    assert describe_noise([model])[-1].endswith("more where it is brighter.")


@pytest.mark.parametrize(
    ("kind", "expected"),
    [
        (kinds.scmos, "lone outliers"),
        (kinds.column_offsets, "Whole columns have offsets"),
        (kinds.resonant_scanner, "smeared along rows"),
        (kinds.flat_fielded, "stronger in some places"),
        (kinds.unlike_planes, "Planes differ"),
        (kinds.inverted, "less where it is brighter"),
        (kinds.doubled_pixels, "Pixels are repeated"),
        (kinds.grey_saved_as_rgb, "grey saved as RGB"),
        (kinds.bayer, "colour mosaic"),
    ],
)
def test_findings_are_put_into_words(kind, expected):
    assert expected in description(*kind(kinds.cells(), np.random.default_rng(1))[1:])


@pytest.mark.parametrize("name", ["camera", "brick", "grass", "coins"])
@pytest.mark.parametrize("sigma", [0, 5, 10, 25])
def test_texture_is_no_variance_map_stripes_or_mosaic(name, sigma):
    clean = getattr(data, name)()
    measured = estimate_noise(clean + gaussian(clean.shape, sigma)).measured
    assert (measured.stripes, measured.is_mosaic) == ((False, False), False)
    assert all(0.85 < limit < 1.15 for limit in measured.field[:2])


@pytest.mark.parametrize("decay", [0.4, 0.6, 0.8])
def test_a_long_correlation_along_one_axis(decay):
    noise = signal.lfilter([1], [1, -decay], gaussian(SHAPE, 10), axis=0)
    model = estimate_noise(scene(SHAPE) + noise)
    assert model.correlation[1] == ()
    np.testing.assert_allclose(model.correlation[0][:3], decay ** np.arange(1, 4), atol=0.05)
    assert model.sigma == pytest.approx(noise.std(), rel=0.05)


def test_sharpened_noise():
    image = ndimage.correlate1d(noisy(SHAPE), [-0.3, 1.6, -0.3], axis=1)
    assert "sharpened along rows" in description(image)
    assert estimate_noise(image).sigma == pytest.approx(10 * 2.74**0.5, rel=0.05)


@pytest.mark.parametrize("axes", ["TYX", "ZYX"])
@pytest.mark.parametrize("frames", [2, 5, 40])
@pytest.mark.slow
def test_frames_tell_noise_from_texture_that_one_plane_cannot(frames, axes):
    texture = ndimage.gaussian_filter(gaussian((160, 160), 60), 0.7)
    stack = texture + gaussian((frames, 160, 160), 4, seed=2)
    assert estimate_noise(stack[0]).sigma > 6
    model = estimate_noise(stack, axes=axes)
    assert model.sigma == pytest.approx(4, rel=0.07)
    assert model.correlation == ((), ())


def test_noise_that_frames_share():
    changing, shape = gaussian((8, 128, 128), 6), (128, 128)
    pattern = estimate_noise(scene(shape) + gaussian(shape, 6, seed=5) + changing)
    assert (pattern.sigma, pattern.notes) == (pytest.approx(72**0.5, rel=0.07), ())
    averaged = estimate_noise(scene(shape) + gaussian(shape, 20, seed=5) + changing)
    assert "share most of their grain" in averaged.notes[0]
    assert estimate_noise([noisy(shape)] * 4).sigma == pytest.approx(10, rel=0.07)


def test_other_numbers_drop_what_was_measured():
    model = estimate_noise(kinds.inverted(kinds.cells(), np.random.default_rng(0))[1])
    assert NoiseModel(**asdict(model)) == model
    assert hash(NoiseModel(**asdict(model))) == hash(model)
    assert replace(model, notes=("a",)).measured == model.measured
    assert replace(model, base=4).variance([0, 200, 300]).tolist() == [4, 4, 4]


@pytest.mark.parametrize("fields", [2, 16])
def test_a_mosaic_of_like_fields_has_their_gain(fields):
    model = estimate_noise(np.tile(soft_frame((512, 512))[1].astype("u1"), (fields, fields)))
    assert model.gain == pytest.approx(1, rel=0.1)
