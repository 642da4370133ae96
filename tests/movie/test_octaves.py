import numpy as np
import pytest
from scenes import gaussian, rms
from scipy import ndimage
from scipy.signal import lfilter

from napari_nlmsb.movie import _octaves
from napari_nlmsb.movie._frame_noise import FrameNoise
from napari_nlmsb.movie._neighbours import improvement, neighbour_means
from napari_nlmsb.movie._residual import Residual
from napari_nlmsb.noise._autocorrelation import WHITE, Autocorrelation
from napari_nlmsb.support._parallel import serial_map
from napari_nlmsb.support._resample import resize
from napari_nlmsb.support._smoothing import smooth


def frames(shape, seed=0):
    return np.float32(gaussian((shape[0], 1, *shape[1:]), seed=seed))


@pytest.mark.parametrize("shape", [(2, 64, 64), (1, 37, 90), (3, 4, 5)])
def test_octaves_add_up_to_their_frames(shape):
    values = frames(shape)
    np.testing.assert_allclose(_octaves.merge(_octaves.split(values)), values, atol=1e-5)


@pytest.mark.parametrize("correlation", [WHITE, Autocorrelation.separable((0.5,), (0.6, 0.2))])
def test_the_power_of_noise_in_each_octave_is_the_simulated_one(correlation):
    noise = correlation.correlate(frames((8, 384, 384)))
    half_size = _octaves.halved(noise)
    octaves = [noise - resize(half_size, noise.shape), *_octaves.split(half_size)]
    simulated = [octave[..., 2:-2, 2:-2].var() for octave in octaves]
    np.testing.assert_allclose(_octaves.noise_powers(correlation), simulated, rtol=0.06)


@pytest.mark.parametrize("length", [37, 150, 401])
def test_the_noise_at_the_borders_of_the_last_octave_is_the_simulated_one(length):
    variances = _octaves.split(_octaves.halved(frames((1500, 32, length))))[-1].var(axis=(0, 1, 2))
    expected = _octaves.border_profiles(length)[-1]
    np.testing.assert_allclose(variances / variances.mean(), expected / expected.mean(), rtol=0.1)
    assert np.ptp(expected) > 0.2


@pytest.mark.parametrize("steps", [(1,), (1, 2)])
@pytest.mark.parametrize("length", [37, 150, 401])
def test_the_noise_at_the_borders_of_a_smoothed_half_size_is_the_simulated_one(length, steps):
    variances = smooth(_octaves.halved(frames((1500, 32, length))), steps).var(axis=(0, 1, 2))
    expected = _octaves.border_profiles(length, steps)[0]
    np.testing.assert_allclose(variances / variances.mean(), expected / expected.mean(), rtol=0.1)


def test_neighbours_are_other_frames_beyond_the_step_with_weights_that_sum_to_1():
    impulses = np.eye(9, dtype=np.float32)[:, None, None]
    for step in (1, 2):
        weights = neighbour_means(impulses, np.arange(9), step)[:, 0, 0]
        np.testing.assert_allclose(weights.sum(axis=1), 1, rtol=1e-6)
        lags = abs(np.subtract(*np.nonzero(weights)))
        assert set(lags) == {step, 2 * step, 3 * step}


@pytest.mark.parametrize(("correlation", "share"), [(0, 0), (0.6, 0.6), (0.9, 0.6)])
def test_neighbours_bring_most_of_what_the_dense_wiener_filter_gains(correlation, share):
    """The signal has the power of the noise, so each frame's own Wiener filter halves it."""
    scale = np.sqrt(1 - correlation**2)
    truth = np.float32(lfilter([scale], [1, -correlation], frames((60, 64, 64)), axis=0)[40:])
    z = truth + frames((20, 64, 64), seed=1)
    covariance = correlation ** np.abs(np.subtract.outer(range(20), range(20)))
    dense = np.tensordot(covariance @ np.linalg.inv(covariance + np.eye(20)), z, 1)
    ours = z / 2 + improvement(z, z / 2, neighbour_means(z, np.arange(20), 1), np.ones_like(z))
    alone, ours, best = (rms(x, truth) ** 2 for x in (z / 2, ours, dense))
    assert alone - ours > share * (alone - best) - 0.002


def residual_about_the_mean(z):
    def project(run):
        mean = np.broadcast_to(z.mean(axis=0), z[run].shape)
        return mean.copy(), np.full(mean.shape, 1 / len(z), np.float32)

    runs = [slice(t, t + 1) for t in range(len(z))]
    return Residual(z, project, FrameNoise(WHITE), runs, serial_map)


@pytest.mark.parametrize("count", [2, 5, 30])
@pytest.mark.parametrize("sigma", [0.95, 1])
def test_a_still_sample_leaves_no_excess_though_its_noise_is_a_little_weaker(count, sigma):
    residual = residual_about_the_mean(
        20 * frames((1, 256, 256), 5) + sigma * frames((count, 256, 256))
    )
    assert residual.variance.mean() == pytest.approx(sigma**2, rel=0.03)
    assert max(abs(excess.mean()) for excess in residual.mean_excess[:3]) < 0.06
    assert not residual.shows_motion()


@pytest.mark.parametrize(("smoothing", "is_motion"), [(0, False), (1.5, True)])
def test_only_an_excess_that_lasts_is_motion(smoothing, is_motion):
    changes = ndimage.gaussian_filter(frames((30, 96, 96), 1), (smoothing, 0, 3, 3))
    residual = residual_about_the_mean(0.4 * changes / changes.std() + frames((30, 96, 96)))
    assert residual.mean_excess[2].mean() > 1
    assert residual.shows_motion() == is_motion
