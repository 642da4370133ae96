"""Quantiles and sorting for the noise estimate, which takes dozens of them on short arrays.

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


def stable_order(values: Array) -> Array:
    """Give a stable `argsort` of values (n,), as float32 rounds them. Negative ones count as 0.

    Such floats are ordered as their bits are. So each is joined with its index into one integer,
    and those are sorted, which is ten times as fast.
    """
    bits = np.maximum(values.astype(np.float32).view(np.int32), 0).astype(np.int64)
    return np.sort(bits << 32 | np.arange(len(values))) & 0xFFFFFFFF
