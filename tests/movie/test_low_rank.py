import numpy as np
import pytest
from scenes import gaussian, rms, scene
from scipy import ndimage
from scipy.signal import lfilter

from napari_nlmsb.movie._frame_noise import FrameNoise
from napari_nlmsb.movie._low_rank import fit_models
from napari_nlmsb.movie._patch_fit import PATCH_STRIDE, fit_patch
from napari_nlmsb.movie._patch_pca import _noise_eigenvalue
from napari_nlmsb.movie._tracking import MAX_DRIFT, track
from napari_nlmsb.noise._autocorrelation import Autocorrelation
from napari_nlmsb.support._parallel import ignore_progress, serial_map

WHITE = FrameNoise(Autocorrelation.separable())


def planes(movie):
    return np.ascontiguousarray(movie[:, None], np.float32)


def low_rank(rank, frames=40, shape=(48, 48), seed=0):
    images = np.array([(scene(shape, seed + k) - 120) / 12 for k in range(rank + 1)])
    temporal = np.vstack([np.ones(frames), gaussian((rank, frames), seed=seed + 9)])
    return np.tensordot(temporal.T, images, 1) + gaussian((frames, *shape), seed=seed + 20)


def projected(movie):
    """Give the frames' projection on their temporal components, and its leverage."""
    z = planes(movie)
    model, _ = fit_models(z, WHITE, lambda images, _: images, serial_map, ignore_progress)
    return model.predict(np.arange(len(z)), np.full_like(z, np.nan))


@pytest.mark.parametrize("rank", [0, 1, 4])
def test_a_patch_is_the_dense_projection_on_its_temporal_components(rank):
    movie = low_rank(rank)
    changes = movie - movie.mean(axis=0)
    binned = changes.reshape(40, 24, 2, 24, 2).sum(axis=(2, 4)).reshape(40, -1)
    temporal = np.linalg.svd(binned, full_matrices=False)[0][:, :rank]
    dense = movie.mean(axis=0) + np.tensordot(temporal @ temporal.T, changes, 1)
    values, leverage = projected(movie)
    assert rms(values[:, 0], dense) < 0.02
    hat_diagonal = 1 / 40 + np.square(temporal).sum(axis=1)
    np.testing.assert_allclose(leverage[:, 0, 0, 0], hat_diagonal, rtol=0.1)


@pytest.mark.parametrize("frames", [2, 7, 60, 240])
def test_noise_alone_gives_only_the_static_component(frames):
    movies = (planes(gaussian((frames, 48, 48), seed=seed)) for seed in range(6))
    assert sum(len(fit_patch(z, z[:, 0], (0, 0), WHITE).temporal) - 1 for z in movies) <= 1


@pytest.mark.parametrize(("frames", "samples"), [(40, 576), (200, 576), (200, 64)])
def test_the_spectrum_of_noise_is_the_simulated_one(frames, samples):
    rows = gaussian((frames, samples))
    values = np.linalg.eigvalsh(rows @ rows.T / samples)[::-1]
    for rank in (5, 20):
        assert _noise_eigenvalue(rank, frames, samples) == pytest.approx(values[rank], rel=0.1)


@pytest.mark.parametrize("shape", [(49, 130), (97, 85), (9, 50)])
def test_patches_add_up_to_the_frame(shape):
    movie = scene(shape) + gaussian((6, *shape), 0.8)
    np.testing.assert_allclose(projected(movie)[0][2, 0], movie.mean(axis=0), atol=0.15)


@pytest.mark.parametrize("seed", range(3))
def test_a_patch_tracks_a_wandering_sample(seed):
    path = np.cumsum(np.random.default_rng(seed).integers(-3, 4, (21, 2)), axis=0)
    movie = np.array([np.roll(scene((144, 144), seed), step, (0, 1)) for step in path])
    corners = track(np.float32(movie + gaussian(movie.shape, 10)), (48, 48), (48, 48), PATCH_STRIDE)
    np.testing.assert_allclose(corners, 48 + path - path[10], atol=1)


def test_a_long_drift_leaves_patches_near_their_grid_and_the_middle_covered():
    movie = np.array([np.roll(scene((144, 144)), 3 * t, 1) for t in range(60)]) / 10
    movie += gaussian(movie.shape)
    corners = track(np.float32(movie), (48, 48), (48, 48), PATCH_STRIDE)
    assert MAX_DRIFT / 2 < np.abs(corners - 48).max() <= MAX_DRIFT
    assert np.isfinite(projected(movie)[0][..., 36:-36]).all()


def test_the_autocorrelation_is_that_of_a_running_average():
    noise = lfilter([0.8], [1, -0.6], gaussian((60, 64, 64)), axis=0)[10:]
    measured = WHITE.with_autocorrelation(planes(scene((64, 64)) + noise))
    np.testing.assert_allclose(measured.autocorrelation[:4], 0.6 ** np.arange(1, 5), atol=0.03)
    static = np.full((1, 50), 50**-0.5)
    assert measured.component_variances(static) == pytest.approx(
        np.tensordot(static, noise, 1).var(), rel=0.15
    )


@pytest.mark.parametrize("speed", [0, 0.1, 1])
def test_motion_is_not_taken_for_autocorrelation(speed):
    movie = np.array([ndimage.shift(scene(), speed * t, mode="wrap") for t in range(20)])
    assert WHITE.with_autocorrelation(planes(movie + gaussian(movie.shape))).autocorrelation == ()
