import numpy as np
import pytest

from napari_nlmsb.support._arrays import median, quantile


@pytest.mark.parametrize("count", [1, 2, 7, 1000])
def test_they_are_numpys(count):
    values = np.random.default_rng(count).poisson(3, count) * 0.7
    for fraction in (0, 0.3, 0.9, 1):
        assert quantile(values, fraction) == pytest.approx(np.quantile(values, fraction))
    assert median(values) == pytest.approx(np.median(values))
