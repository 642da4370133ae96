"""Images whose noise is easily misjudged, and results that must not leap."""

import numpy as np
import pytest
from scipy import ndimage

from benchmarks import kinds
from benchmarks.scorecard import harm, scenes
from napari_nlmsb import NoiseModel, denoise, estimate_noise
from napari_nlmsb.noise.artifacts._bad_pixels import find_unmeasured

pytestmark = pytest.mark.filterwarnings("ignore::napari_nlmsb.NoiseWarning")
seeds = pytest.mark.parametrize("seed", range(3))
SHAPE = (256, 256)


def gain(truth, noisy, result=None):
    """Pixels that are NaN in the truth are not scored."""
    result = denoise(noisy) if result is None else result
    return 10 * np.log10(np.nanmean((noisy - truth) ** 2) / np.nanmean((result - truth) ** 2))


def best_blur(truth, noisy):
    shown = np.isfinite(truth)
    pair = np.array([np.where(shown, noisy, 0), shown], float)
    blurs = (ndimage.gaussian_filter(pair, width, axes=(1, 2)) for width in kinds.WIDTHS)
    return max(gain(truth, noisy, sums / (counts + 1e-12)) for sums, counts in blurs)


def camera(seed):
    rng = np.random.default_rng(seed)
    return *kinds.expose(2 + 30 * kinds.cells(seed=seed), rng), rng


@seeds
@pytest.mark.parametrize("width", [0.6, 0.7, 0.9])
@pytest.mark.parametrize(("count", "peak"), [(60, 10_000), (300, 1000)])
def test_narrow_beads(count, peak, width, seed):
    rng = np.random.default_rng(seed)
    assert gain(*kinds.expose(2 + peak * scenes.spots(SHAPE, rng, count, width), rng)) > -0.5


@seeds
@pytest.mark.parametrize("peak", [8, 25, 80])
def test_counted_spots_on_no_background(peak, seed):
    rng = np.random.default_rng(seed)
    photons = peak * scenes.spots(SHAPE, rng, 300, 0.7)
    counts = rng.poisson(photons)
    marks = find_unmeasured(counts[None])
    assert marks is None or marks.mean() < 0.2  # A very wide gap can pass for padding.
    assert gain(photons, counts) > -0.5


@seeds
@pytest.mark.parametrize(("share", "loss"), [(0.003, 1), (0.01, 1), (0.02, 1.5)])
@pytest.mark.parametrize("removes", [False, True])
def test_hot_pixels_cost_next_to_nothing(share, loss, removes, seed):
    """At 2%, a few lie in clusters of three, which pass for objects."""
    truth, frame, rng = camera(seed)
    is_hot = rng.random(SHAPE) < share
    image = frame + is_hot * rng.uniform(250, 750, SHAPE)
    result = denoise(image, remove_hot_pixels=removes)
    assert gain(np.where(is_hot, np.nan, truth), image, result) > gain(truth, frame) - loss
    assert np.mean((result > truth + 100)[is_hot]) == pytest.approx(1 - removes, abs=0.01)


@pytest.mark.parametrize("value", [0, 104, 4095])
@pytest.mark.parametrize("place", [np.s_[:, -1], np.s_[:, 77], np.s_[130], np.s_[40:90, 60:75]])
def test_lines_and_areas_of_one_value_are_like_nan(place, value):
    truth, frame, _ = camera(0)
    filled, with_nan = frame.copy(), frame.copy()
    filled[place], with_nan[place] = value, np.nan
    result, expected = denoise(filled), denoise(with_nan)
    assert (result[place] == value).all()
    assert np.nanmax(np.abs(result - expected)) < 0.3 * np.std(frame - truth)


def test_saturated_areas_hold_no_measurement():
    _, frame, _ = camera(0)
    image = np.minimum(frame + 900 * scenes.spots(SHAPE, np.random.default_rng(0), 30, 2), 300)
    (marks,) = find_unmeasured(image[None])
    assert (image[marks] == 300).all()
    assert marks[image == 300].mean() > 0.9
    assert find_unmeasured(frame.round()[None]) is None


def masked(scene, rng):
    inside = ndimage.binary_opening(ndimage.gaussian_filter(scene, 2) > 0.15, iterations=3)
    truth, frame = kinds.expose(40 + 30 * scene, rng)
    return np.where(inside, truth, np.nan), frame * inside


def ratio(scene, rng):
    light, share = 400 * scene, 0.5 + 0.1 * scenes.grain(SHAPE, rng, 6).clip(-3, 3)
    one, other = rng.poisson([light * share, light * (1 - share)])
    return [np.where(light > 15, a, np.nan) for a in (share, one / (one + other).clip(1))]


def uneven_with_fringes(scene, rng):
    y, x = np.indices(SHAPE)
    return np.array(kinds.flat_fielded(scene, rng)[:2]) + 1.5 * np.cos(0.5 * y + 1.1 * x)


def shifted_tiles(scene, rng):
    pair = np.array(kinds.expose(5 + 30 * scene, rng))
    for tile in (pair[:, :128, 128:], pair[:, 128:, :128], pair[:, 128:, 128:]):
        tile[...] = ndimage.shift(tile, (0, *rng.uniform(-0.5, 0.5, 2)), order=1, mode="nearest")
    return pair


@seeds
@pytest.mark.parametrize(
    ("kind", "margin"), [(masked, 1), (uneven_with_fringes, 0), (shifted_tiles, 1)]
)
def test_about_level_with_the_best_blur(kind, margin, seed):
    pair = kind(kinds.cells(seed=seed), np.random.default_rng(seed))
    assert gain(*pair) > best_blur(*pair) - margin


@seeds
def test_a_ratio_gets_its_map(seed):
    """Without one it gains 6 dB. The best blur gains more still, as the truth is so smooth."""
    truth, image = ratio(kinds.cells(seed=seed), np.random.default_rng(seed))
    assert estimate_noise(image).measured.field
    assert gain(truth, image) > 8.5


def test_a_median_filter_gives_alike_results():
    frames = [camera(seed)[:2] for seed in range(5)]
    gains = [gain(truth, ndimage.median_filter(frame, 3)) for truth, frame in frames]
    assert min(gains) > 0
    assert np.ptp(gains) < 1.5


@pytest.mark.parametrize("count", [1, 2, 5])
def test_a_few_bright_straight_lines(count):
    rng, lines = np.random.default_rng(count), np.zeros(SHAPE)
    lines[rng.integers(256, size=count)] += 5000
    lines[:, rng.integers(256, size=count - 1)] += 2000
    assert gain(*kinds.expose(5 + ndimage.gaussian_filter(lines, 0.8), rng)) > 0


@pytest.mark.parametrize("apart", [9, 12, 16])
def test_a_regular_array_of_spots_is_no_enlargement(apart):
    photons = 100 + 300 * np.exp(-((np.indices(SHAPE) % apart - apart / 2) ** 2).sum(0) / 4.5)
    assert gain(photons, np.random.default_rng(0).poisson(photons)) > 2


@seeds
@pytest.mark.parametrize("cut", [0.28, 0.36, 0.44])
@pytest.mark.parametrize("is_rounded", [False, True])
def test_a_background_that_was_cut_off_gets_the_warning(cut, is_rounded, seed):
    frame = camera(seed)[1].round() if is_rounded else camera(seed)[1]
    notes = estimate_noise((frame - np.quantile(frame, cut)).clip(0)).notes
    assert "darkest pixels are clipped" in str(notes)


@pytest.mark.parametrize("photons", [0.1, 1, 3, 30])
def test_counted_photons_are_not_called_clipped(photons):
    counts = np.random.default_rng(0).poisson(photons * (0.02 + kinds.cells()))
    assert "clipped" not in str(estimate_noise(counts).notes)


@pytest.mark.parametrize("method", ["nlm-sb", "sb-wiener"])
def test_the_model_of_a_blank_frame_serves_a_textured_image(method):
    rng = np.random.default_rng(0)
    truth = 100 + 20 * scenes.grain((400, 400), rng, 1)
    blank, image = rng.normal([np.full_like(truth, 100), truth], 10)
    model = estimate_noise(blank)
    assert type(model) is NoiseModel
    own, borrowed = (gain(truth, image, denoise(image, method, noise=n)) for n in (None, model))
    assert borrowed > own - 0.2


@pytest.mark.parametrize("name", ["fringes", "unevenness", "a mosaic"])
@pytest.mark.slow
def test_the_gain_does_not_leap(name):
    assert harm.sweep(name).score(denoise)["leap"] < 1.1
