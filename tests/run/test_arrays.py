"""Whatever a microscope or a pipeline makes of pixels."""

import numpy as np
import pytest
from scenes import gaussian, noisy, rms, scene, smeared

from napari_nlmsb import NoiseWarning, add_noise, denoise, estimate_noise

SIGMA = 10


@pytest.fixture(params=["nlm", "nlm-sb", "nlm-sb2", "sb-wiener"])
def run(request):
    return lambda image, **arguments: denoise(image, request.param, **arguments)


def assert_same(a, b):
    """Equal, but for rounding and for the odd patch that it moves between groups."""
    assert rms(a, b) < 0.003 * SIGMA
    assert np.abs(a - b).max() < 0.1 * SIGMA


def test_one_image_in_any_units(run):
    image = noisy().round().astype(np.uint8)
    expected = run(image)
    assert rms(expected, scene()) < 0.4 * SIGMA
    for copy, unit in [
        (image.astype("u2") * 257, 257),
        (image / 255, 1 / 255),
        (image * np.float32(1e-9), 1e-9),
    ]:
        assert_same(run(copy) / unit, expected)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.filterwarnings("ignore:The image is too small, thin")
@pytest.mark.slow
def test_any_type_shape_offset_and_scale(run, seed):
    rng = np.random.default_rng(seed)
    dtype, scale, offset = [
        ("u2", 3, 50000), ("i2", 40, -20000), ("i4", 1000, 10**9), ("i8", 7, -(10**14)),
        ("f4", 2.0**-70, 0), ("f8", 1e30, 1e36), ("u4", 1, 4 * 10**9), (">f4", 2.0**60, 0),
    ][seed % 8]  # fmt: skip
    shape = (*rng.integers(1, 4, rng.integers(2)), *rng.integers(9, 70, 2))
    image = add_noise(scene(shape, seed), gain=seed % 2, sigma=6, seed=seed).round()
    result = run((image * scale + offset).astype(dtype))
    assert result.dtype == (np.float32 if dtype[-2:] in ("u2", "i2", "f4") else np.float64)
    assert_same((result.astype(float) - offset) / scale, run(image))


def test_a_small_step_on_a_large_offset(run):
    clean = np.repeat([[30000, 30040]], 48, axis=1).repeat(96, axis=0)
    result = run((clean + gaussian(clean.shape, 8)).round().astype(np.uint16))
    assert result[:, 49].mean() - result[:, 46].mean() == pytest.approx(40, abs=2)
    assert rms(result, clean) < 2.5


@pytest.mark.slow
def test_a_long_strip_is_no_worse_at_its_far_end(run):
    strip = (60000 + gaussian((64, 8192), SIGMA)).astype(np.float32)
    result = run(strip)
    assert_same(result, run(strip.astype(float)))
    assert rms(result[:, -1024:], 60000) < 1.15 * rms(result[:, :1024], 60000) < 0.25 * SIGMA


@pytest.mark.slow
def test_any_memory_layout(run, tmp_path):
    image = noisy().astype(np.float16).astype(np.float32)
    np.save(tmp_path / "image.npy", image)
    copies = [
        image.astype(">f4"), np.asfortranarray(image), image.repeat(2, axis=1)[:, ::2],
        image.astype(np.float16), np.load(tmp_path / "image.npy", mmap_mode="r"),
    ]  # fmt: skip
    for copy in copies:
        copy.flags.writeable = False
        np.testing.assert_array_equal(run(copy), run(image))


def test_a_few_missing_pixels(run):
    image = noisy()
    holes = ([0, 20, 50, 51, 95], [0, 30, 50, 50, 7])
    spoiled = image.copy()
    spoiled[holes] = [np.nan, np.inf, np.nan, -np.inf, np.nan]
    result = run(spoiled)
    np.testing.assert_array_equal(result[holes], spoiled[holes])
    assert np.count_nonzero(~np.isfinite(result)) == 5
    assert np.abs(result - run(image))[np.isfinite(result)].max() < 0.8 * SIGMA


@pytest.mark.parametrize("value", [np.nan, 0, np.finfo("f4").min])
@pytest.mark.parametrize("edge", ["half", "slanted", "thin"])
@pytest.mark.slow
def test_padding_stays_and_spoils_nothing(run, value, edge):
    y, x = np.indices((128, 128))
    padding = {"half": x < 64, "slanted": x + 0.4 * y < 50, "thin": (x < 3) | (y > 125)}[edge]
    image = np.where(padding, value, noisy(y.shape)).astype(np.float32)
    result = run(image)
    assert estimate_noise(image).sigma == pytest.approx(SIGMA, rel=0.08)
    np.testing.assert_array_equal(result[padding], image[padding])
    error, beside = result - scene(y.shape), ~padding & np.roll(padding, 3, axis=1)
    assert rms(error[~padding]) < 0.4 * SIGMA
    assert abs(error[beside].mean()) < 0.15 * SIGMA


def test_a_volume_with_planes_of_nan(run):
    volume = noisy((6, 48, 48))
    volume[[0, 3]] = np.nan
    result = run(volume, axes="ZYX")
    np.testing.assert_array_equal(np.isnan(result), np.isnan(volume))
    assert rms(result[[1, 2, 4, 5]], scene((6, 48, 48))[[1, 2, 4, 5]]) < 0.5 * SIGMA


def test_saturation_is_left_out_and_has_no_halo(run):
    radius = np.hypot(*(np.indices((160, 160)) - 80))
    image = np.where(radius < 40, 4095, 1000 + gaussian(radius.shape, SIGMA)).round().astype("u2")
    with pytest.warns(NoiseWarning, match="brightest pixels are clipped"):
        result = run(image)
    assert estimate_noise(image).sigma == pytest.approx(SIGMA, rel=0.05)
    assert (result[radius < 40] == 4095).all()
    for ring in range(40, 60, 2):
        assert result[(radius >= ring) & (radius < ring + 2)].mean() == pytest.approx(
            1000, abs=0.15 * SIGMA
        )


def test_hot_pixels(run):
    image = (noisy() + 70).round().astype(np.uint16)
    hot = ([0, 20, 50, 70, 90], [5, 30, 50, 11, 95])
    spoiled = image.copy()
    spoiled[hot] = 65535
    assert estimate_noise(spoiled).sigma == pytest.approx(estimate_noise(image).sigma, rel=0.02)
    expected, kept = run(image), run(spoiled)
    assert (kept[hot] == 65535).all()
    assert np.abs(kept - expected)[spoiled != 65535].max() < 0.5 * SIGMA
    with pytest.warns(NoiseWarning, match="with their hot pixels"):
        removed = run(spoiled, remove_hot_pixels=True)
    assert np.abs(removed - expected).max() < 1.5 * SIGMA


@pytest.mark.parametrize(
    ("image", "note"),
    [
        (np.full((40, 40), 7, np.uint8), "single value"),
        (np.full((40, 40), np.nan), "single value, or none"),
        (np.ones((1, 1)), "too small"),
        (np.array([[1.0, 5], [2, 9]]), "too small"),
        (
            np.add.outer(np.arange(64.0), np.arange(64.0)) * 0
            + np.kron(np.eye(2), np.ones((32, 32))),
            "No noise",
        ),
        (np.kron(np.eye(2), np.ones((32, 32))).astype(bool), "No noise"),
    ],
)
def test_nothing_to_remove(run, image, note):
    with pytest.warns(UserWarning, match=note):
        np.testing.assert_array_equal(run(image), image)
    assert run(image, noise=1).shape == image.shape


@pytest.mark.filterwarnings("ignore:No noise", "ignore:There is next to no noise")
def test_a_noise_free_picture_hardly_changes(run):
    for clean in (scene(), np.add.outer(np.arange(64.0), np.arange(64.0))):
        assert np.abs(run(clean) - clean).max() < 0.005 * np.ptp(clean)


@pytest.mark.parametrize("shape", [(2, 300), (300, 2), (1, 300), (7, 9)])
@pytest.mark.filterwarnings("ignore:The image is too small, thin")
def test_thin_images(run, shape):
    image = 100 + gaussian(shape, SIGMA)
    assert rms(run(image), 100) < 0.6 * SIGMA


def test_noise_smeared_along_rows_and_its_transpose(run):
    clean = scene((128, 160))
    image = clean + smeared(clean.shape, (0, 0.8))
    result = run(image)
    assert rms(result, clean) < 0.55 * SIGMA
    assert_same(run(image.T).T, result)


@pytest.mark.parametrize(
    ("peak", "ground", "allowed"), [(5, 0.2, 0.1), (10, 2, 0.1), (30, 20, 0.035), (300, 100, 0.03)]
)
@pytest.mark.parametrize("apart", [32, 64])
@pytest.mark.slow
def test_spots_keep_their_flux(run, peak, ground, allowed, apart):
    rng = np.random.default_rng(0)
    y, x = np.indices((10 * apart,) * 2)
    centres = apart / 2 + rng.uniform(-5, 5, (2, 10, 10))[:, y // apart, x // apart]
    radius = np.hypot(y % apart - centres[0], x % apart - centres[1])
    counts = rng.poisson(ground + peak * np.exp(-(radius**2) / (2 * 1.5**2)))
    result = run(counts)
    before, after = (
        image[radius < 4.5].mean() - image[radius > 9].mean() for image in (counts, result)
    )
    assert result.mean() == pytest.approx(counts.mean(), rel=0.003 if ground > 1 else 0.015)
    assert after == pytest.approx(before, rel=allowed)
    assert result[radius > 9].std() < 0.4 * counts[radius > 9].std()


@pytest.mark.parametrize("photons", [0.02, 0.2, 1])
def test_very_low_counts_keep_their_mean(run, photons):
    counts = np.random.default_rng(0).poisson(photons, (256, 256))
    assert run(counts).mean() == pytest.approx(counts.mean(), rel=0.02)
