import numpy as np
import plain
import pytest
from scenes import noisy, scene, smeared
from scipy import ndimage
from skimage import data

from napari_nlmsb import NoiseModel, add_noise, denoise, psnr, spectrum
from napari_nlmsb.corrections import _blobs


@pytest.mark.parametrize("radius", [None, 3])
@pytest.mark.slow
def test_the_spectrum_matches_a_dense_solver(radius):
    image, clean = noisy((36, 36)), scene((36, 36))
    settings = {"patch_size": 3, "kernel_width": 1, "search_radius": radius}
    study = spectrum(image, noise=10, reference=clean, scales=1, **settings)  # Sets nothing aside.
    pairs = [
        (image, study.eigenvalues, study.density),
        (clean, study.reference_eigenvalues, study.reference_density),
    ]
    for values, leading, density in pairs:
        expected = plain.eigenvalues(plain.weights(values, 3, 30, radius))
        np.testing.assert_allclose(leading, expected[:24], atol=3e-5)
        below = [(expected < edge).mean() for edge in np.linspace(0.02, 1.001, 50)]
        np.testing.assert_allclose(np.cumsum(density), below, atol=0.02)
    w = plain.weights(image, 3, 30, radius)
    vector = study.eigenvectors[5].ravel()
    np.testing.assert_allclose(plain.operator(w) @ vector, study.eigenvalues[5] * vector, atol=1e-3)
    assert study.effective_rank(0.2, 4) == pytest.approx(
        plain.slanted(0.2, 4)(plain.eigenvalues(w)).sum(), rel=0.1
    )


@pytest.mark.parametrize("response", ["slanted-butterworth", "butterworth", "threshold"])
@pytest.mark.parametrize(("shape", "axes"), [((70, 80), None), ((40, 44, 3), "YXS")])
@pytest.mark.filterwarnings("ignore:The image is too small, thin")
@pytest.mark.slow
def test_the_preview_and_the_curve_match_separate_runs(response, shape, axes):
    clean = scene(shape)
    image = add_noise(clean, gain=2, seed=0)
    image[5, 6] = np.nan
    study = spectrum(image, axes=axes, reference=clean, count=2)
    for cutoff in (0.1, 0.8):
        separate = denoise(image, axes=axes, **study.settings(cutoff, 6, response))
        np.testing.assert_allclose(study.denoised(cutoff, 6, response), separate, atol=0.02)
        assert study.psnr(cutoff, 6, response)[0] == pytest.approx(psnr(clean, separate), abs=0.002)


@pytest.mark.parametrize("kind", ["white", "shot", "correlated"])
@pytest.mark.parametrize("name", ["camera", "cell", "brick"])
@pytest.mark.slow
def test_sure_picks_a_cutoff_near_the_best(name, kind):
    clean = getattr(data, name)()[-320:-192, -256:-128].astype(float)
    blur = smeared(clean.shape, 0.6, 15)
    lag = float(np.mean(blur[1:] * blur[:-1]) / 225)
    image, noise = {
        "white": (add_noise(clean, sigma=20, seed=0), 20),
        "shot": (add_noise(clean, gain=4, seed=0), NoiseModel(gain=4)),
        "correlated": (clean + blur, NoiseModel(base=225, correlation=((lag, lag**4),) * 2)),
    }[kind]
    blind, sighted = (spectrum(image, noise=noise, reference=r, count=2) for r in (None, clean))
    assert (blind.is_estimate, sighted.is_estimate) == (True, False)
    picked, best = sighted.psnr([blind.best_cutoff(), sighted.best_cutoff()])
    assert best - 0.2 < picked <= best


@pytest.mark.parametrize("sigma", [10, 25, 50])
@pytest.mark.slow
def test_an_estimated_psnr_is_near_the_true_one(sigma):
    clean = data.camera()[100:228, 200:328].astype(float)
    image = add_noise(clean, sigma=sigma, seed=0)
    blind, sighted = (spectrum(image, noise=sigma, reference=r, count=2) for r in (None, clean))
    cutoffs = [0.1, 0.45, 0.8]
    other_peak = 20 * np.log10(np.ptp(blind.denoised()) / np.ptp(clean))  # It knows no other.
    np.testing.assert_allclose(blind.psnr(cutoffs) - other_peak, sighted.psnr(cutoffs), atol=0.8)


@pytest.mark.parametrize(
    ("image", "arguments", "message"),
    [
        (noisy((2, 20, 20)), {}, "one plane"),
        (noisy((20, 20)), {"reference": np.ones((3, 3))}, "shape"),
        (np.ones((20, 20)), {}, "there is none"),
    ],
)
def test_what_has_no_spectrum(image, arguments, message):
    with pytest.raises(ValueError, match=message):
        spectrum(image, **arguments)


def test_the_estimate_keeps_to_the_blobs_of_the_image_itself(monkeypatch):
    """A blob that only one of the two images has would count 50 times in the estimate."""
    image = np.full((48, 48), 20.0)
    image[8::16, 8::16] = 900
    image = add_noise(ndimage.gaussian_filter(image, 1.5), sigma=8, seed=0)
    find, searches = _blobs.find_blobs, []
    monkeypatch.setattr(_blobs, "find_blobs", lambda *a: searches.append(find(*a)) or find(*a))
    spectrum(image, noise=8, count=1).psnr([0.2, 0.8])
    assert len(searches[0]) >= 9
    assert all(np.array_equal(blobs, searches[0]) for blobs in searches)
