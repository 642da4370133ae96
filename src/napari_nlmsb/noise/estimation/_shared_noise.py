"""Measuring the noise that neighbouring planes share, as after deskewing, rotating or resampling.

In the finest band of a plane most places hold only noise. Its correlation between planes k apart
has two parts. One is the same at any k: a fixed pattern, or the texture of a still specimen. The
other fades within a few planes, and is what interpolation or a running mean has spread. So

    lag(k) = (r(k) - r(far)) / (1 - r(far)),

where r is the median correlation over small squares, which objects in a few of them do not move.
"""

from collections.abc import Sequence

import numpy as np

from napari_nlmsb.support._smoothing import smooth
from napari_nlmsb.support._types import Array

RUN_PLANES = 12  # Limit: the consecutive planes on which lags are measured.
_FAR = 7  # Limit: the last lag. Linear interpolation by a factor of 4 reaches that far.
_MIN_PLANES = 4  # Derived: they give two pairs at lag 2, the least that can count as far.
_SQUARE = 16  # Tuned (benchmark `spectra`): its side. It fits between most objects.
#: Tuned (benchmark `spectra`): a weaker lag 1 is ignored. Rotating a volume leaves about 0.25.
_MIN_LAG_1 = 0.12
_MIN_LAG = 0.02  # Limit: a weaker lag is within the error of its estimate.


def _correlations(runs: Sequence[Array], lag_count: int) -> Array:
    """Give r(1), r(2), ... for runs of consecutive planes (planes, Y, X). 0 if none is usable."""
    by_square = []
    for run in runs:
        rows, columns = (n // _SQUARE for n in run.shape[1:])
        if not rows * columns:
            continue
        with np.errstate(all="ignore"):  # A square with NaN, or with one value, is left out.
            values = run[:, : rows * _SQUARE, : columns * _SQUARE].astype(float)
            # `smooth` works in float32, in which a large offset would swamp the noise.
            values -= np.min(values, where=np.isfinite(values), initial=np.inf)
            detail = values - smooth(values, (1,))
            squares = detail.reshape(len(run), rows, _SQUARE, columns, _SQUARE)
            products = np.einsum("aiyjx,biyjx->abij", squares, squares).reshape(*[len(run)] * 2, -1)
            power = np.diagonal(products).T
            by_square.append(
                [
                    2 * np.diagonal(products, k).sum(axis=1) / (power[k:] + power[:-k]).sum(axis=0)
                    for k in range(1, lag_count + 1)
                ]
            )
    correlations = np.hstack([np.empty((lag_count, 0)), *by_square])
    usable = correlations[:, np.isfinite(correlations).all(axis=0)]
    return np.median(usable, axis=1) if usable.size else np.zeros(lag_count)


def may_share_noise(pairs: Sequence[Array]) -> bool:
    """Tell from pairs of neighbouring planes (2, Y, X) whether longer runs are worth reading."""
    return bool(_correlations(pairs, 1)[0] > _MIN_LAG_1)


def shared_noise_lags(runs: Sequence[Array]) -> tuple[float, ...]:
    """Give the noise's correlation between planes 1, 2, ... apart. It is empty if there is none."""
    if len(runs[0]) < _MIN_PLANES:
        return ()
    correlations = _correlations(runs, min(_FAR, len(runs[0]) - 2))
    lasting = max(0, correlations[-1])
    lags = np.minimum.accumulate(correlations - lasting) / max(1 - lasting, 1e-6)
    if lags[0] < _MIN_LAG_1:
        return ()
    return tuple(lags[lags > _MIN_LAG].clip(0, 1).round(3).tolist())
