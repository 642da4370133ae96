"""Quantiles for the noise estimate, which takes dozens of them on short arrays.

NumPy's own spend most of their time there on preparing the call.
"""

import numpy as np

from napari_nlmsb.support._types import Array


def quantile(values: Array, fraction: float) -> float:
    """Give `np.quantile` of all the values, which must be finite."""
    position = fraction * (values.size - 1)
    ordered, below = np.sort(values, axis=None), int(position)
    low, high = float(ordered[below]), float(ordered[min(below + 1, values.size - 1)])
    return low + (position - below) * (high - low)


def median(values: Array) -> float:
    """Give `np.median` of all the values, which must be finite."""
    return quantile(values, 0.5)
