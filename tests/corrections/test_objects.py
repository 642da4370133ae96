import dask.array as da
import numpy as np
import pytest
import tifffile
from scenes import gaussian, rms, smeared
from scipy import ndimage

from napari_nlmsb import denoise, load_recipe
from napari_nlmsb.cli import main
from napari_nlmsb.corrections import _blobs
from napari_nlmsb.corrections._blobs import EXCESS, WIDTH, find_blobs
from napari_nlmsb.corrections._objects import refit
from napari_nlmsb.noise._autocorrelation import WHITE, Autocorrelation
from napari_nlmsb.support._simd import aligned
from napari_nlmsb.support._smoothing import smooth


def radii(rng, count, apart):
    y, x = np.indices((count * apart,) * 2)
    centres = apart / 2 + rng.uniform(-3, 3, (2, count, count))[:, y // apart, x // apart]
    return np.hypot(y % apart - centres[0], x % apart - centres[1])


def scaled_to_snr(shapes, count, background, snr):
    """Give objects the height at which a matched filter sees each at so many sigmas."""
    height = 1.0
    for _ in range(30):
        squared_snr = np.sum((height * shapes) ** 2 / (background + height * shapes)) / count
        height *= snr / np.sqrt(squared_snr)
    return height * shapes


def flux_error(result, noisy, light, aperture):
    return (result - noisy)[..., aperture].sum() / light[..., aperture].sum()


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.slow
def test_objects_of_any_width_and_count_keep_their_light(seed):
    rng, method = np.random.default_rng(seed), "sb-wiener" if seed % 3 == 0 else "nlm-sb"
    background, (snr, limit) = 0.2 * 1000 ** rng.random(), ((6, 0.1), (12, 0.04))[seed // 6]
    radius, snr = radii(rng, 12, 44), snr * rng.uniform(1, 1.3)
    if seed % 2:
        width = rng.uniform(6, 20)
        shapes, aperture = radius < width / 2, radius < 0.75 * width
    else:
        sigma = rng.uniform(0.8, 3)
        shapes, aperture = np.exp(-0.5 * (radius / sigma) ** 2), radius < 3 * sigma
    light = scaled_to_snr(shapes, 144, background, snr)
    noisy = rng.poisson(background + light)
    default, with_flux = (denoise(noisy, method, keep_flux=keep) for keep in (False, True))
    assert abs(flux_error(with_flux, noisy, light, aperture)) < limit
    assert with_flux.mean() == pytest.approx(noisy.mean(), rel=5e-3)
    assert rms(with_flux, background + light) < 10 ** (1.5 / 20) * rms(default, background + light)


@pytest.mark.parametrize("kind", ["volume", "movie", "inverted", "on cells"])
def test_it_holds_beyond_planes_with_a_level_background(kind):
    rng = np.random.default_rng(1)
    radius, background, settings = radii(rng, 8, 32), 60.0, {}
    shapes, aperture = np.exp(-0.5 * (radius / 1.6) ** 2), radius < 4.8
    if kind == "volume":
        shapes = shapes * np.exp(-0.5 * ((np.arange(9) - 4.3) / 1.2) ** 2)[:, None, None]
        settings = {"axes": "ZYX"}
    elif kind == "movie":
        shapes, settings = np.tile(shapes, (8, 1, 1)), {"axes": "TYX", "along_time": True}
    light = scaled_to_snr(shapes, 64, background, 7)
    if kind in ("inverted", "on cells"):
        background = background + 50 * np.tanh(3 * np.sin(np.arange(256) / 20.37))
        light = light * np.sqrt(background / 60)
    noisy, sign = rng.poisson(background + light), -1 if kind == "inverted" else 1
    with_flux = sign * denoise(sign * noisy, keep_flux=True, **settings)
    assert abs(flux_error(with_flux, noisy, light, aperture)) < 0.1


def test_an_empty_image_gets_under_two_spots_in_a_megapixel():
    count = 0
    for seed, background in enumerate((0.2, 5, 200) * 3):
        noisy = np.random.default_rng(seed).poisson(background, (1000, 1000))
        raw, with_flux = (
            ndimage.gaussian_filter(image - background * 1.0, 1.5, mode="constant")
            for image in (noisy, denoise(noisy, keep_flux=True))
        )
        count += ndimage.label(with_flux > 3 * raw.std())[1]  # Half a spot with a ratio of 6.
    assert count < 2 * 9


@pytest.mark.parametrize("sigma", [0.9, 1.7, 3, 4])
def test_a_blob_is_found_at_its_place_and_width(sigma):
    y, x = np.indices((128, 128))
    z = 20 / sigma * np.exp(-((y - 60.3) ** 2 + (x - 70.6) ** 2) / (2 * sigma**2))
    (blob,) = find_blobs(np.float32([0 * z, z]), WHITE, 0, 1)
    np.testing.assert_allclose(blob[:3], (1, 60.3, 70.6), atol=0.1)
    assert blob[WIDTH] == pytest.approx(sigma, rel=0.15)
    assert blob[EXCESS] + 4 == pytest.approx(20 * np.sqrt(np.pi), rel=0.1)


def test_a_blob_between_the_two_sizes_is_listed_once():
    rng, (y, x) = np.random.default_rng(0), np.indices((64, 64))
    sigmas, centres = np.linspace(1.2, 2.6, 200)[:, None, None], rng.uniform(30, 34, (2, 200, 1, 1))
    z = 8 / sigmas * np.exp(-((y - centres[0]) ** 2 + (x - centres[1]) ** 2) / (2 * sigmas**2))
    planes = find_blobs(np.float32(z + gaussian(z.shape)), WHITE, 4, 1)[:, 0]
    assert set(planes) == set(range(200))
    assert len(planes) < 210  # Noise can move the two estimates of a place apart.


@pytest.mark.parametrize("shape", [(2, 61, 47), (3, 40, 5)])
def test_peaks_are_the_maxima_of_a_plain_scale_space(shape):
    responses = aligned((5, *shape))
    responses[...] = [smooth(gaussian(shape), steps) for steps in _blobs._STEPS[:5]]
    gains = 1 / responses.std(axis=(1, 2, 3)).astype(float)
    scores = responses * gains[:, None, None, None]
    is_peak = (scores == ndimage.maximum_filter(scores, (1, 1, 3, 3))) & (scores > 0.5)
    is_peak &= scores == ndimage.maximum_filter(scores, (3, 1, 1, 1))
    scale, *place = np.nonzero(is_peak[1:-1, :, 1:-1, 1:-1])
    peaks = _blobs._peaks(responses, gains, np.full(5, 0.5), np.ones(5))
    assert len(scale) > 3
    np.testing.assert_allclose(peaks[:4] - [[0], [1], [1], [1]], [*place, scale], atol=0.5)


def test_responses_have_the_variances_that_are_stated():
    responses = _blobs._responses(np.float32(gaussian((24, 400, 400))))
    for seen, stated in zip(responses, _blobs._response_variances(WHITE), strict=True):
        np.testing.assert_allclose(seen[..., 20:-20, 20:-20].var(axis=(1, 2, 3)), stated, rtol=0.06)


@pytest.mark.parametrize("shape", [(1, 2, 30), (2, 30, 1)])
def test_a_plane_with_no_inner_pixel_has_no_blobs(shape):
    assert not len(find_blobs(np.float32(gaussian(shape)), WHITE, -9, 1))


def test_correlated_noise_gives_no_more_blobs_than_white():
    lags = Autocorrelation.separable(*[tuple(np.exp(-(np.arange(1, 5) ** 2) / 4))] * 2)
    noise = np.float32([smeared((400, 400), 1, 1)])
    assert len(find_blobs(noise, lags, 0, 1)) < 25 < len(find_blobs(noise, WHITE, 0, 1))


@pytest.mark.parametrize("blob", [(3.2, 14.5, 20.1, 1.3, 0.9), (0, 1.2, 37.0, 3.0, 0)])
def test_a_fit_is_dense_least_squares(blob):
    noisy, result = np.float32(gaussian((7, 30, 40))), np.zeros((7, 30, 40), np.float32)
    refit(result, noisy, np.array([blob]), np.ones(1), np.zeros(1))
    sigmas = np.array([max(blob[4], 0.1), blob[3], blob[3]])
    far = (np.moveaxis(np.indices(noisy.shape), 0, -1) - blob[:3]) / sigmas
    wide = (np.exp(-(far**2) / 8) - np.exp(-(2.8**2) / 2)).clip(0).prod(axis=-1)
    basis = np.column_stack([np.exp(-(far**2).sum(axis=-1) / 2).ravel(), wide.ravel()])
    dense = basis @ np.linalg.lstsq(basis, noisy.ravel(), rcond=None)[0]
    np.testing.assert_allclose(result.ravel(), dense, atol=0.01 * np.abs(dense).max())


def test_a_tall_plane_fits_each_blob_once():
    noisy = np.float32(gaussian((1, 800, 20)))
    blobs = np.array([(0, y, 9.5, 1.5, 0) for y in (2, 230, 255.6, 280, 500, 520, 770, 798.0)])
    together, singly = np.zeros((2, *noisy.shape), np.float32)
    refit(together, noisy, blobs, np.full(8, 0.5), np.zeros(8))
    for blob in blobs:
        refit(singly, noisy, blob[None], np.full(1, 0.5), np.zeros(1))
    np.testing.assert_array_equal(together, singly)


def test_the_command_recipes_and_lazy_runs_take_it(tmp_path):
    rng = np.random.default_rng(0)
    noisy = np.float32(rng.poisson(20 + 14 * np.exp(-(radii(rng, 3, 32) ** 2) / 4)))
    tifffile.imwrite(tmp_path / "a.tif", noisy)
    paths = [str(tmp_path / "a.tif"), "-o", str(tmp_path / "b.tif")]
    assert main(["denoise", *paths, "--set", "keep_flux=true"]) == 0
    with_flux = denoise(noisy, keep_flux=True)
    assert not np.allclose(with_flux, denoise(noisy))
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "b.tif"), with_flux)
    np.testing.assert_array_equal(denoise(noisy, **load_recipe(tmp_path / "b.tif")), with_flux)
    np.testing.assert_array_equal(denoise(da.from_array(noisy, 20), keep_flux=True), with_flux)


def test_what_cannot_keep_flux_says_so():
    with pytest.raises(ValueError, match="keep_flux needs Y and X"):
        denoise(gaussian(500), keep_flux=True)
    with pytest.raises(TypeError, match="nlm has no setting 'keep_flux'"):
        denoise(gaussian((40, 40)), "nlm", keep_flux=True)


def test_a_mirrored_border_adds_few_blobs():
    blobs = find_blobs(np.float32(gaussian((400, 64, 64))), WHITE, -0.5, 1)
    at_border = (np.abs(blobs[:, 1:3] - 31.5).max(axis=1) > 28).mean()
    assert len(blobs) > 50
    assert at_border < 0.075  # 0.087 if the noise that a mirror adds is not allowed for.
