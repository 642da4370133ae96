import dask.array as da
import numpy as np
import pytest
import tifffile
from scenes import Endless, gaussian, rms, scene
from scipy import ndimage
from scipy.signal import lfilter

from napari_nlmsb import denoise, estimate_noise
from napari_nlmsb.cli import main
from napari_nlmsb.run import _windows
from napari_nlmsb.run._denoise import validate
from napari_nlmsb.run._executor import Executor
from napari_nlmsb.run._request import Request
from napari_nlmsb.support._parallel import Runner

SHAPE = (80, 80)
DISC = np.hypot(*(np.indices(SHAPE) - 40.3)) < 5


def light(shape=SHAPE, seed=0):
    return (scene(shape, seed) - 50).clip(0) / 20 + 0.5


def film(photons, seed=0):
    rng = np.random.default_rng(seed)
    return np.float32(rng.poisson(photons) + rng.normal(0, 0.3, photons.shape))


def clean(movie, method="nlm-sb", axes="TYX", **settings):
    return denoise(movie, method, axes=axes, along_time=True, **settings)


def lead(truth, movie, method="nlm-sb", axes="TYX", where=...):
    """Give the dB by which neighbouring frames beat frame by frame."""
    results = denoise(movie, method, axes=axes), clean(movie, method, axes)
    return 20 * np.log10(np.divide(*(rms(result[where], truth[where]) for result in results)))


def still(frames=20, shape=SHAPE):
    return np.tile(light(shape), (frames, 1, 1))


def drifting():
    return np.array([ndimage.shift(light(), (0.4 * t, -t), mode="grid-wrap") for t in range(20)])


def bleaching():
    return still() * np.geomspace(2, 0.25, 20)[:, None, None]


def flash():
    return still() + 60 * (np.arange(20) == 7)[:, None, None]


def jump():
    return np.array([light(seed=int(t > 11)) for t in range(20)])


def unrelated(frames=12):
    return np.array([light(seed=t) for t in range(frames)])


@pytest.mark.parametrize("method", ["nlm-sb", "sb-wiener"])
@pytest.mark.slow
def test_more_frames_give_a_cleaner_movie(method):
    leads = [lead(still(n), film(still(n)), method) for n in (2, 6, 30)]
    assert 0 < leads[0] < leads[1] - 1 < leads[2] - 3


@pytest.mark.parametrize("make", [drifting, bleaching, flash, jump])
def test_accidents_leave_a_gain_and_spoil_no_frame(make):
    truth = make()
    movie = film(truth)
    apart, ours = (
        np.square(result - truth).mean(axis=(1, 2))
        for result in (denoise(movie, axes="TYX"), clean(movie))
    )
    assert ours.mean() < 0.6 * apart.mean()
    assert (ours < 1.1 * apart).all()


def wandering_spots(frames=20, step=0.7):
    rng, (y, x) = np.random.default_rng(0), np.indices(SHAPE)
    paths = rng.uniform(0, 80, (40, 2)) + np.cumsum(rng.normal(0, step, (frames, 40, 2)), axis=0)
    spots = [sum(np.exp(-((y - a) ** 2 + (x - b) ** 2) / 6) for a, b in now) for now in paths]
    return 0.2 + 3 * np.array(spots)


@pytest.mark.parametrize("method", ["nlm-sb", "sb-wiener"])
def test_spots_that_each_move_slowly_come_out_as_clean_as_with_time_called_depth(method):
    truth = wandering_spots()
    movie = film(truth)
    assert lead(truth, movie, method) > 1
    as_depth = denoise(movie, method, axes="ZYX")
    assert rms(clean(movie, method), truth) < 1.03 * rms(as_depth, truth)


@pytest.mark.parametrize("method", ["nlm-sb", "sb-wiener"])
def test_a_flash_among_moving_spots_leaks_under_a_twentieth(method):
    movie, (y, x) = film(wandering_spots()), np.indices(SHAPE)
    places = {t: (12 + 28 * (t % 3), 4 * t) for t in range(3, 17)}
    spots = {t: 8 * np.exp(-((y - a) ** 2 + (x - b) ** 2) / 4.5) for t, (a, b) in places.items()}
    flashing, rng = movie.copy(), np.random.default_rng(1)
    for t, spot in spots.items():
        flashing[t] += rng.poisson(spot)
    change = clean(flashing, method) - clean(movie, method)
    seen = [np.tensordot(change[t - 1 : t + 2], s) / np.sum(s**2) for t, s in spots.items()]
    before, now, after = np.mean(seen, axis=0)
    assert now > 0.8
    assert max(abs(before), abs(after)) < 0.05


def flickering(frames):
    return still(frames) * np.exp(0.25 * np.cos(2.4 * np.arange(frames)))[:, None, None]


def hazy(frames):
    haze = ndimage.gaussian_filter(gaussian((frames, *SHAPE), seed=3), (0, 8, 8))
    return still(frames) + np.exp(0.3 * haze / haze.std())


@pytest.mark.parametrize("make", [flickering, hazy])
@pytest.mark.parametrize(("frames", "least"), [(2, 0.7), (4, 1.5), (9, 2.5)])
def test_a_few_frames_share_their_detail_though_their_light_differs(make, frames, least):
    assert lead(make(frames), film(make(frames))) > least


def test_fringes_that_move_are_kept_as_in_single_frames():
    fringes = np.cos(2 * np.pi * (np.arange(80) / 3.3 + np.arange(3)[:, None, None] / 3))
    truth = 10 * still(3) * (1 + 0.3 * fringes)
    alone = denoise(film(truth), axes="TYX")
    assert np.sum(clean(film(truth)) * fringes) > 0.95 * np.sum(alone * fringes)


@pytest.mark.parametrize("photons", [0.1, 1, 100])
@pytest.mark.parametrize("frames", [2, 12])
def test_unrelated_frames_lose_nothing(frames, photons):
    truth = photons * unrelated(frames)
    assert lead(truth, film(truth)) > (-0.5 if photons < 1 else -0.1)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("second", [light() / 8, np.roll(light(), 10, 1)], ids=["faded", "moved"])
def test_two_very_dim_frames_that_differ_lose_little(second, seed):
    truth = 0.15 * np.tile([light(), second], (1, 2, 2))
    assert lead(truth, film(truth, seed)) > -0.5


def test_a_fast_spot_leaves_no_trail():
    y, x = np.indices(SHAPE)
    spots = np.array(
        [15 * np.exp(-((y - 40) ** 2 + (x - 8 - 6 * t) ** 2) / 4.5) for t in range(12)]
    )
    seen = (clean(film(still(12) + spots)) - light())[:, 39:42]
    peaks = np.array([[frame[:, 7 + 6 * t :][:, :3].mean() for t in range(12)] for frame in seen])
    height = spots[0, 39:42, 7:10].mean()
    assert np.diag(peaks).mean() > 0.7 * height
    assert max(abs(np.diag(peaks, k).mean()) for k in (-2, -1, 1, 2)) < 0.05 * height


@pytest.mark.parametrize("background", [0.5, 30])
def test_an_event_of_one_frame_keeps_its_time_and_its_height(background):
    truth = np.full((30, *SHAPE), float(background))
    truth[13] += 12 * np.sqrt((background + 0.1) / DISC.sum()) * DISC
    movie = film(truth)
    raw, ours = (x[:, DISC].mean(axis=1) - background for x in (movie, clean(movie)))
    assert 0.82 < ours[13] / raw[13] < 1.1
    assert np.abs(ours[[12, 14]] - np.median(ours)).max() < 0.05 * raw[13]


@pytest.mark.parametrize("method", ["nlm-sb", "sb-wiener"])
def test_single_photons_on_no_background_do_not_flicker(method):
    truth = np.tile(0.3 * (scene(SHAPE) - 110).clip(0) / (scene(SHAPE).max() - 110), (40, 1, 1))
    result = clean(np.random.default_rng(0).poisson(truth), method)
    flicker = result - np.median(result, axis=0)
    assert np.mean(np.abs(flicker) > truth.max() / 3) < 0.005
    assert rms(flicker) < 0.05 * truth.max()


@pytest.mark.parametrize("resting", [0.5, 10])
def test_a_dim_cell_keeps_its_resting_level_and_its_rise(resting):
    activity = lfilter([1], [1, -0.85], np.arange(90) % 30 == 10)
    movie = film(0.1 + resting * DISC * (1 + activity[:, None, None]))
    raw, ours = (np.polyfit(activity, x[:, DISC].mean(axis=1), 1) for x in (movie, clean(movie)))
    assert ours[1] == pytest.approx(raw[1], rel=0.1)
    assert ours[0] / ours[1] == pytest.approx(raw[0] / raw[1], rel=0.1)


@pytest.mark.filterwarnings("ignore:More than 2%")  # The last frames hold a photon or two.
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("first", [0.5, 1])
def test_a_sample_that_fades_to_darkness_leaves_no_negative_ghost(first, seed):
    """The late frames have a few hundred photons in all, and keep 60 to 76% within the outline."""
    fading = first * 0.5 ** (np.arange(32) / 4)
    cell = np.hypot(*(np.indices(SHAPE) - 40.3)) < 14
    movie = np.random.default_rng(seed).poisson(fading[:, None, None] * (0.1 + cell))
    assert 0.5 < clean(movie)[12:, cell].sum() / movie[12:, cell].sum() < 1.1


@pytest.mark.parametrize("value", [0, np.nan])
def test_dropped_frames_and_moving_borders_stay_and_cost_little(value):
    truth, movie = still() + 100, film(still()) + 100
    movie[[3, 10]] = value
    for frame, width in zip(movie, np.random.default_rng(0).integers(4, 12, 20), strict=True):
        frame[:width] = value
    is_bad = ~(movie > 0)
    np.testing.assert_array_equal(clean(movie)[is_bad], movie[is_bad])
    assert lead(truth, movie, where=~is_bad) > 3


def test_one_frame_among_blank_ones_is_denoised_alone():
    movie = film(still(4))
    movie[1:] = np.nan
    np.testing.assert_allclose(clean(movie), denoise(movie, axes="TYX"), atol=1e-4)


@pytest.mark.parametrize("pass_on", [lambda x: x[::2].repeat(2, 0), lambda x: x[1:] + x[:-1]])
def test_noise_that_frames_pass_on_is_not_taken_for_signal(pass_on):
    assert lead(pass_on(still(30)), pass_on(film(still(30)))) > 3


@pytest.mark.parametrize("axes", ["TZYX", "ZTYX", "CTYX", "YXTS", "YTCX"])
@pytest.mark.slow
def test_time_works_beside_depth_channels_and_colours(axes):
    truth = np.array([still(12, (40, 52)) * k for k in (1, 1.1, 1.2)])
    order = ["*TYX".index(letter if letter in "TYX" else "*") for letter in axes]
    assert lead(truth.transpose(order), film(truth).transpose(order), axes=axes) > 2


@pytest.mark.filterwarnings("ignore::napari_nlmsb.NoiseWarning")
@pytest.mark.parametrize("shape", [(1, 40, 40), (2, 8, 8), (30, 7, 50), (40, 9, 23), (3, 49, 49)])
def test_any_size_is_denoised_and_left_unwritten(shape):
    movie = gaussian(shape) + 1e9
    movie.flags.writeable = False
    assert rms(clean(movie, noise=1), 1e9) < 0.5


@pytest.fixture
def small_windows(monkeypatch):
    monkeypatch.setattr(_windows, "_WINDOW_FRAMES", (18, 18))


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(_windows, "_WINDOW_VALUES", 1)


@pytest.mark.usefixtures("small_windows")
def test_windows_leave_no_step_in_time():
    result = clean(gaussian((48, 48, 48), 10) + scene((48, 48)), noise=10)
    change = (result[24] - result[5]).ravel()  # From the first window to the second.
    steps = np.diff(result[5:25].reshape(20, -1) @ change) / (change @ change)
    assert steps.max() < 0.4


def test_blocks_leave_no_seam_in_space(monkeypatch):
    movie = gaussian((8, 40, 700), 10) + scene((40, 700))
    whole = clean(movie, noise=10)
    monkeypatch.setattr(_windows, "_WINDOW_VALUES", 1)
    assert 0 < np.abs(clean(movie, noise=10) - whole).max() < 0.05 * 10


@pytest.mark.parametrize(
    ("shape", "axes", "chunks"), [((40, 24, 620), "TYX", (7, 9, 100)), ((2, 30, 41, 30), "CYTX", 9)]
)
@pytest.mark.usefixtures("small_windows", "small_blocks")
@pytest.mark.slow
def test_lazy_runs_previews_and_threads_change_no_value(shape, axes, chunks):
    movie = film(light(shape))
    result = clean(movie, axes=axes, noise=2)
    lazy = clean(da.from_array(movie, chunks), axes=axes, noise=2)
    assert lazy.npartitions > 3
    np.testing.assert_array_equal(lazy.compute(), result)

    plan = validate(movie, Request(axes=axes, noise=2, settings={"along_time": True}))[1]
    executor = Executor(plan, movie)
    for t in (0, 12, 13, 15, 39):
        view = tuple(
            slice(t, t + 1) if a == "T" else slice(1, min(n, 20))
            for a, n in zip(axes, shape, strict=True)
        )
        with Runner(1) as runner:
            np.testing.assert_array_equal(executor.run(runner, view)[0], result[view])


@pytest.mark.usefixtures("small_windows")
def test_the_command_streams_the_same_result(tmp_path):
    movie = film(still(40, (48, 48)))
    tifffile.imwrite(tmp_path / "in.tif", movie, metadata={"axes": "TYX"})
    paths = [str(tmp_path / "in.tif"), "-o", str(tmp_path / "out.tif")]
    assert main(["denoise", *paths, "--set", "along_time=true", "--quiet"]) == 0
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "out.tif"), clean(movie))


def test_one_of_100_000_frames_reads_one_window():
    endless = Endless((100_000, 32, 32))
    noise = estimate_noise(endless, axes="TYX")
    result = clean(endless, noise=noise)
    assert np.isfinite(result[50_100].compute()).all()
    assert sum(endless.reads) < 1500 * 32 * 32


def test_progress_rises_to_1_and_can_stop_a_movie():
    fractions = []
    clean(film(drifting()), progress=fractions.append)
    assert fractions == sorted(fractions)
    assert fractions[-1] == pytest.approx(1)

    def stop(fraction):
        if fraction > 0.1:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        clean(film(drifting()), progress=stop)


def test_a_colour_movie_of_a_single_patch_that_changes():
    cell = np.outer(np.hanning(32), np.hanning(32))[..., None] * np.ones(3)
    truth = 20 + 100 * (np.arange(9) % 2)[:, None, None, None] * cell
    movie = np.random.default_rng(0).poisson(truth)
    assert rms(denoise(movie, axes="TYXS", along_time=True), truth) < 0.4 * rms(movie, truth)
