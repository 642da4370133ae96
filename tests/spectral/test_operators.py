"""The global and windowed operators, against dense matrices and the paper's Lemma 1."""

import numpy as np
import plain
import pytest
from scenes import gaussian, noisy

from napari_nlmsb import nlm_operator
from napari_nlmsb.spectral._chebyshev import coefficients
from napari_nlmsb.spectral._eigen import leading_eigenpairs
from napari_nlmsb.spectral._operator import GlobalOperator
from napari_nlmsb.spectral._window import WindowedOperator, filter_in_window


def matrix(operator):
    return operator @ np.eye(operator.shape[0])


@pytest.mark.parametrize("radius", [None, 0, 1, 3, 20])
@pytest.mark.parametrize(
    ("shape", "size"),
    [((41,), 5), ((9, 12), 3), ((11, 7), 7), ((2, 9), 5), ((4, 5, 6), 3), ((6, 6), 1)],
)
def test_it_is_definition_1(shape, size, radius):
    image, h = noisy(shape), 12 * np.sqrt(size ** len(shape))
    expected = plain.operator(plain.weights(image, size, h, radius))
    operator = nlm_operator(image, size, h, search_radius=radius)
    np.testing.assert_allclose(matrix(operator), expected, atol=1e-7)
    np.testing.assert_allclose(matrix(operator.T), expected.T, atol=1e-7)


def test_the_global_operator_across_its_blocks():
    image = noisy((47, 50))
    expected = plain.operator(plain.weights(image, 3, 30)) @ image.ravel()
    np.testing.assert_allclose(
        nlm_operator(image + 1e6, 3, 30) @ image.ravel(), expected, rtol=1e-8
    )


@pytest.mark.parametrize("radius", [None, 1, 4])
@pytest.mark.parametrize("h", [1, 30, 1e4])
def test_lemma_1(radius, h):
    a = matrix(nlm_operator(noisy((13, 14)), 3, h, search_radius=radius))
    values = np.linalg.eigvals(a)
    assert np.abs(values.imag).max() < 1e-7
    assert values.real.min() > -1e-7
    assert values.real.max() == pytest.approx(1)
    np.testing.assert_allclose(a.sum(axis=1), 1)


def test_a_hard_window_would_break_lemma_1():
    image = noisy((13, 14))
    hard = plain.weights(image, 3, 1e4) * (plain.weights(image, 3, 1e4, radius=2) > 0)
    assert plain.eigenvalues(hard).min() < -0.05


@pytest.mark.parametrize("side", [12, 36])
@pytest.mark.parametrize("radius", [None, 3])
def test_leading_eigenvalues_match_a_dense_solver(side, radius):
    image = noisy((side, side))
    guide = (image[None] - 100).astype(np.float32)
    operator = (
        WindowedOperator(guide, (3, 3), 30, (radius,) * 2)
        if radius
        else GlobalOperator(guide, (3, 3), 30)
    )
    expected = plain.eigenvalues(plain.weights(image, 3, 30, radius))[:20]
    np.testing.assert_allclose(leading_eigenpairs(operator, 20).values, expected, atol=2e-5)


@pytest.mark.parametrize("terms", [2, 3, 8])
@pytest.mark.parametrize(
    ("shape", "patch", "radius"),
    [
        ((1, 300, 70), (3, 3), (4, 4)),
        ((3, 40, 600), (5, 5), (5, 5)),
        ((2, 50, 20, 21), (3, 1, 3), (1, 3, 2)),
        ((1, 20000), (35,), (40,)),
        ((1, 1, 1), (3, 3), (4, 4)),
    ],
)
def test_one_sweep_equals_the_stored_operator(shape, patch, radius, terms):
    image = gaussian(shape).astype(np.float32)
    h, series = np.sqrt(shape[0] * np.prod(patch)), coefficients(np.square, terms)
    expected = WindowedOperator(image, patch, h, radius).apply(series, image)
    np.testing.assert_allclose(
        filter_in_window(image, patch, h, radius, series), expected, atol=2e-5
    )


def test_a_large_global_operator_is_refused_with_its_size():
    huge = np.broadcast_to(np.float32(0), (4096, 4096))
    with pytest.raises(MemoryError, match=r"1,12\d\.\d TB.*search_radius"):
        nlm_operator(huge, 5, 1.0)


@pytest.mark.parametrize(
    ("image", "size", "h", "message"),
    [(np.eye(4), 4, 1, "odd"), (np.eye(4), 3, 0, "h must be"), ([1, np.nan], 3, 1, "NaN")],
)
def test_bad_arguments(image, size, h, message):
    with pytest.raises(ValueError, match=message):
        nlm_operator(image, size, h)
