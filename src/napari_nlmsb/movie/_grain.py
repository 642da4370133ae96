"""What is known of the noise in a stabilised movie."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from napari_nlmsb._types import Array

#: The variance is read anew in the finest detail. Cutting outliers can halve that reading and
#: leave the coarser bands as they were, and detail can raise it. So even noise is only ever
#: taken to be a little stronger than the model says, or much weaker.
_MOST, _WEAKER = 1.3, 0.45
_UNEVEN_FACTOR, _UNEVEN_LIMITS = 1.1, (0.02, 50.0)


@dataclass(frozen=True)
class Grain:
    """Noise whose variance is about 1, or, if it `is_uneven`, changes with place and frame."""

    lags: tuple[Array, ...]  # Its correlations along Y and X.
    is_uneven: bool = False

    def believed(self, variance: Array) -> Array:
        """Limit a variance that was read from the frames."""
        if not self.is_uneven:
            variance = np.minimum(variance / _WEAKER, np.clip(variance, 1, _MOST))
        return np.asarray(np.clip(variance * _UNEVEN_FACTOR**self.is_uneven, *_UNEVEN_LIMITS))

    @property
    def is_white(self) -> bool:
        """Whether neighbours' noise is independent."""
        return not any(map(len, self.lags))

    def _pairs(self) -> list[tuple[float, float]]:
        """Give each axis's variance of pairs of pixels, and their correlation with the next."""
        lags = [np.append(along, (0, 0, 0))[:3] for along in self.lags]
        return [(total, r @ (0.5, 1, 0.5) / total) for r in lags for total in [max(1 + r[0], 0.05)]]

    @cached_property
    def binned(self) -> tuple[float, float]:
        """The variance of half the sum of 2 x 2 pixels, and how many of those share one value."""
        (down, below), (along, beside) = self._pairs()
        return down * along, (1 + 2 * below**2) * (1 + 2 * beside**2)

    @cached_property
    def binned_lags(self) -> tuple[Array, ...]:
        """The correlations of those sums."""
        return tuple(np.array([lag]) for _, lag in self._pairs())
