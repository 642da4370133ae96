import numpy as np
import pytest
import xarray
from scenes import gaussian, noisy, rms, scene

from napari_nlmsb import denoise, estimate_noise
from napari_nlmsb.filters._level import Geometry
from napari_nlmsb.support._axes import axes_from_names

methods = pytest.mark.parametrize("method", ["nlm", "nlm-sb", "nlm-sb2", "sb-wiener"])


@methods
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_any_order_of_axes(method, seed):
    stack = noisy((2, 4, 2, 30, 34, 3)).astype(np.float32)
    order = np.random.default_rng(seed).permutation(6)
    result = denoise(stack.transpose(order), method, axes="".join("TZCYXS"[k] for k in order))
    np.testing.assert_array_equal(result, denoise(stack, method, axes="TZCYXS").transpose(order))


@methods
@pytest.mark.parametrize("axes", [None, "TCZYX"])
def test_axes_of_length_one(method, axes):
    stack = noisy((5, 64, 64))
    result = denoise(stack[None, None], method, axes=axes)
    np.testing.assert_array_equal(result, denoise(stack, method, axes=axes and "ZYX")[None, None])


@pytest.mark.parametrize("axes", [None, "TYX"])
def test_planes_share_a_model_and_nothing_else(axes):
    stack = noisy((9, 48, 48))
    model = estimate_noise(stack)
    np.testing.assert_array_equal(
        denoise(stack, axes=axes), [denoise(plane, noise=model) for plane in stack]
    )


@methods
@pytest.mark.parametrize("axes", [None, "ZYX", "CYX"])
def test_each_plane_keeps_its_mean(method, axes):
    stack = np.reshape([100, 1000, 100], (3, 1, 1)) + gaussian((3, 64, 64), 10)
    result = denoise(stack, method, axes=axes)
    np.testing.assert_allclose(result.mean(axis=(1, 2)), stack.mean(axis=(1, 2)), atol=0.3)


@methods
def test_each_colour_has_its_own_noise_and_alpha_is_untouched(method):
    clean, sigmas = scene()[..., None] * [1, 0.8, 1.2], np.array([2, 10, 30])
    rgb = clean + gaussian(clean.shape) * sigmas
    result = denoise(np.dstack([rgb, noisy()]), method, axes="YXS")
    np.testing.assert_array_equal(result[..., 3], noisy())
    np.testing.assert_array_equal(result[..., :3], denoise(rgb, method, axes="YXS"))
    assert ((result[..., :3] - clean).std(axis=(0, 1)) < [1.5, 4, 10]).all()


@methods
def test_colours_are_filtered_together(method):
    # One hue throughout. Filtered apart, the faint colours' edges would blur sooner.
    rgb = scene((128, 128))[..., None] * [1, 0.2, 0.2]

    def fringes(axes):
        result = denoise(rgb, method, axes=axes, noise=10)
        return rms(result[..., 1], 0.2 * result[..., 0])

    assert fringes("YXS") < 0.05 * fringes("YXC")


def test_an_empty_colour_is_left_out():
    rgb = np.dstack([noisy(), noisy(seed=4), np.zeros((96, 96))])
    with pytest.warns(UserWarning, match="Channel 2"):
        result = denoise(rgb, axes="YXS")
    assert not result[..., 2].any()
    assert rms(result[..., 0], scene()) < 5


@methods
@pytest.mark.slow
def test_depth_and_time_help_when_they_join(method):
    clean, volume = scene((16, 64, 64)), noisy((16, 64, 64), 25)
    apart = rms(denoise(volume, method, axes="TYX"), clean)
    assert rms(denoise(volume, method, axes="ZYX"), clean) < 0.94 * apart
    assert rms(denoise(volume, method, axes="TYX", along_time=True), clean) < 0.94 * apart


def test_time_and_depth_together():
    clean, stack = scene((4, 5, 32, 32)), noisy((4, 5, 32, 32), 25)
    joined = denoise(stack, axes="TZYX", along_time=True)
    assert rms(joined, clean) < rms(denoise(stack, axes="TZYX"), clean)


def test_the_voxel_size_shapes_the_neighbourhood():
    near, far = (Geometry("ZYX", (64, 64, 64), z) for z in (0.5, 10.0))
    assert near.radius(4)[0] > far.radius(4)[0] == 1
    assert near.patch(3)[0] > far.patch(3)[0] == 1
    assert (near.halved().shape, far.halved().shape) == ((32, 32, 32), (64, 32, 32))
    volume = noisy((8, 32, 32))
    in_metres, in_pixels = (
        denoise(volume, axes="ZYX", voxel_size=v) for v in ((8e-7, 1e-7, 1e-7), (8, 1, 1))
    )
    np.testing.assert_array_equal(in_metres, in_pixels)
    assert rms(in_pixels, denoise(volume, axes="ZYX")) > 0.1


@pytest.mark.filterwarnings("ignore:The image is too small, thin")
def test_an_xarray_names_its_own_axes():
    stack = noisy((32, 34, 2))
    labelled = xarray.DataArray(stack, dims=("y", "x", "channel"))
    np.testing.assert_array_equal(denoise(labelled), denoise(stack, axes="YXC"))


@pytest.mark.parametrize(
    ("names", "axes"),
    [
        (("Time", "-2", "-1"), "TYX"),
        (("well", "z", "row", "col"), "QZYX"),
        (("-2", "-1"), None),
        (("x", "x"), None),
    ],
)
def test_axes_from_names(names, axes):
    assert axes_from_names(names) == axes


def test_each_channel_in_colour_gets_its_own_three_models():
    image, sigmas = noisy((2, 40, 40, 3)), [4, 5, 6, 14, 15, 16]
    result = denoise(image, axes="CYXS", noise=sigmas)
    np.testing.assert_allclose(
        result[1], denoise(image[1], axes="YXS", noise=sigmas[3:]), atol=1e-3
    )
