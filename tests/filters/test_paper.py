"""Each of the paper's algorithms, through `denoise`, against a dense NumPy reference."""

import numpy as np
import plain
import pytest
from scenes import noisy, rms, scene

from napari_nlmsb import denoise
from napari_nlmsb.filters._table import METHODS

SIGMA = 10
operators = pytest.mark.parametrize("radius", [None, 3])
shapes = pytest.mark.parametrize("shape", [(14, 15), (120,)])


def run(image, method, radius, h, **settings):
    """Denoise on one scale with 3-pixel patches, and with the paper's h in the image's units."""
    width = h / SIGMA / np.sqrt(3**image.ndim)
    shared = {"patch_size": 3, "kernel_width": width, "search_radius": radius, "scales": 1}
    return denoise(image, method, noise=SIGMA, **shared, **settings)


@operators
@shapes
def test_nlm(shape, radius):
    image = noisy(shape)
    expected = plain.filtered(image, 3, 25, lambda x: x, radius)
    np.testing.assert_allclose(run(image, "nlm", radius, 25), expected, atol=2e-3)


@operators
@pytest.mark.parametrize("shape", [(14, 15), (120,), (34, 35)])
def test_algorithm_1(shape, radius):
    image = noisy(shape)
    expected = plain.filtered(image, 3, 45, lambda x: x * (x >= x[-12]), radius)
    np.testing.assert_allclose(run(image, "nlm-eig", radius, 45, rank=12), expected, atol=0.03)


@operators
@shapes
@pytest.mark.parametrize("response", ["slanted-butterworth", "butterworth"])
def test_algorithm_3(shape, radius, response):
    image, slanted = noisy(shape), plain.slanted(0.3, 8)
    gains = slanted if response != "butterworth" else lambda x: slanted(x) / x
    result = run(image, "nlm-sb", radius, 25, cutoff=0.3, order=8, terms=80, response=response)
    np.testing.assert_allclose(result, plain.filtered(image, 3, 25, gains, radius), atol=5e-3)


@operators
@shapes
def test_algorithm_4(shape, radius):
    image = noisy(shape)
    first = plain.filtered(image, 3, 25, plain.slanted(0.3, 8), radius)
    expected = plain.filtered(0.8 * first + 0.2 * image, 3, 10, plain.slanted(0.4, 3), radius)
    second = {
        "kernel_width2": 1 / np.sqrt(3**image.ndim),
        "cutoff2": 0.4,
        "order2": 3,
        "terms2": 60,
    }
    result = run(image, "nlm-sb2", radius, 25, cutoff=0.3, order=8, terms=80, mix=0.2, **second)
    np.testing.assert_allclose(result, expected, atol=5e-3)


def reference_meyer_stage(image, size, neighbours, position_weight, gains):
    """Filter all patches by gains(A) of their nearest-neighbour graph, and average them."""
    rows, places = plain.patches(image, size), np.array(list(np.ndindex(image.shape)))
    distances = plain.squared_distances(np.hstack([rows, position_weight * SIGMA * places]))
    joined = distances <= np.sort(distances, axis=1)[:, [neighbours - 1]]
    z = joined * np.exp(-distances / distances[joined].mean())
    rows = plain.function_of((z + z.T) / 2, gains) @ rows
    votes = [[] for _ in places]
    for place, row in zip(places, rows, strict=True):
        for offset, value in zip(np.ndindex((size,) * image.ndim), row, strict=True):
            target = place + offset - size // 2
            if (target >= 0).all() and (target < image.shape).all():
                votes[np.ravel_multi_index(target, image.shape)].append(value)
    return np.reshape([np.mean(values) for values in votes], image.shape)


def shifted(response):
    """Give the response after ascending eigenvalues x are shifted into [0, 1]."""
    return lambda x: response((x - min(x[0], 0)) / (1 - min(x[0], 0)))


@shapes
@pytest.mark.parametrize(
    ("method", "settings", "first", "second"),
    [
        ("meyer", {"rank": 10, "rank2": 25}, lambda x: x >= x[-10], lambda x: x >= x[-25]),
        (
            "sb-meyer",
            {"preset": "paper-snr-1", "order": 6, "order2": 4},
            shifted(plain.slanted(0.6, 6)),
            shifted(plain.slanted(0.4, 4)),
        ),
    ],
)
def test_meyers_schemes(shape, method, settings, first, second):
    image = noisy(shape)
    mixed = 0.8 * reference_meyer_stage(image, 5, 20, 0.3, first) + 0.2 * image
    graph = {
        "patch_size": 5,
        "neighbours": 20,
        "neighbours2": 12,
        "position_weight": 0.3,
        "position_weight2": 0.1,
    }
    result = denoise(image, method, noise=SIGMA, **graph, **settings)
    np.testing.assert_allclose(result, reference_meyer_stage(mixed, 3, 12, 0.1, second), atol=0.05)


@pytest.mark.parametrize(
    ("method", "operator"),
    [(m.name, operator) for m in METHODS.values() for operator in m.defaults],
)
@pytest.mark.parametrize("shape", [(40, 40), (1000,)])
@pytest.mark.slow
def test_defaults_remove_most_noise(method, operator, shape):
    result = denoise(
        noisy(shape, 25), method, noise=25, **({"operator": operator} if operator else {})
    )
    assert rms(result, scene(shape)) < 15


@pytest.mark.parametrize(
    ("method", "preset"), [(m.name, p) for m in METHODS.values() for p in m.presets]
)
@pytest.mark.slow
def test_presets_suit_their_noise_level(method, preset):
    clean = scene((32, 32))
    sigma = clean.std() / float(preset.split("-")[-1])
    assert (
        rms(denoise(noisy((32, 32), sigma), method, noise=sigma, preset=preset), clean)
        < 0.8 * sigma
    )


@pytest.mark.parametrize(
    ("method", "settings", "error", "message"),
    [
        ("nlm-sb", {"operator": "global"}, MemoryError, r"would need [\d,.]+ TB.*windowed"),
        ("nlm", {"search_radius": None}, MemoryError, "windowed"),
        ("nlm-eig", {"operator": "windowed"}, ValueError, "only a small image.*nlm-sb"),
        ("meyer", {}, ValueError, "200 x 200"),
        ("sb-meyer", {}, ValueError, "256 x 256"),
    ],
)
def test_large_images_are_refused_before_a_pixel_is_read(method, settings, error, message):
    class Unreadable:
        shape, dtype = (2048, 2048), np.dtype("f4")

    with pytest.raises(error, match=message):
        denoise(Unreadable(), method, **settings)
