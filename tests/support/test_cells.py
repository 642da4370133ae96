import numpy as np
import pytest
from scenes import gaussian
from scipy import ndimage

from napari_nlmsb.support._cells import add_weighted, cell_means, plain_cell_means


@pytest.mark.parametrize("shape", [(16, 24), (9, 14)])
def test_cells_and_their_weights_are_the_dense_ones(shape):
    a, b = np.float32(gaussian((2, 1, *shape)))
    padded = np.pad((a - b)[0] ** 2, [(0, -n % 4) for n in shape], mode="edge")
    cells = cell_means(a, b)
    dense = padded.reshape(len(padded) // 4, 4, -1, 4).mean(axis=(1, 3))
    np.testing.assert_allclose(cells[0], dense, rtol=1e-5)
    np.testing.assert_allclose(plain_cell_means((a - b) ** 2)[0], dense, rtol=1e-5)
    out = np.ones_like(a)
    add_weighted(cells, a, b, 0.5, out)
    weights = ndimage.map_coordinates(dense, (np.indices(shape) - 1.5) / 4, order=1, mode="nearest")
    np.testing.assert_allclose(out, 1 + weights * (a - b / 2), atol=1e-4)
