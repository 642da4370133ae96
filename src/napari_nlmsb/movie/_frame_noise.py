"""The statistics of the noise in a stabilised movie: its correlations in space and in time.

Stabilising aims at a variance of 1, and all variances here are in those units.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from napari_nlmsb.noise._autocorrelation import Autocorrelation
from napari_nlmsb.support._resample import HALVING_FILTER
from napari_nlmsb.support._smoothing import smooth
from napari_nlmsb.support._types import Array

#: Tuned (benchmark `movies`): the range to which any measured variance is clipped. Where photons
#: are few it often measures next to 0, and the next photon would then pass for an event.
VARIANCE_RANGE = (0.8, 50.0)
#: Tuned (benchmark `movies`): a floor on any fraction of a variance that is divided by.
MIN_FRACTION = 0.03
_BINNING = (0.5**0.5,) * 2  # Derived: the taps of binning, along one axis.

_MAX_LAG = 12  # Limit: the longest lag, in frames, at which the autocorrelation is measured.
#: Tuned (benchmark `movies`): frames count as independent up to this correlation with the next.
_MIN_AUTOCORRELATION = 0.2
#: Limit: the part (T, planes, Y, X) in the middle of a movie on which that is measured.
_SAMPLE_SHAPE = (48, 1, 96, 96)


@dataclass(frozen=True)
class FrameNoise:
    """The noise of stabilised frames."""

    #: The autocorrelation within a frame.
    spatial: Autocorrelation
    #: Whether the variance changes with place or from frame to frame. If not, it is about 1.
    is_uneven: bool = False
    #: The temporal autocorrelation rho(1), rho(2), ... Empty if the frames are independent.
    autocorrelation: tuple[float, ...] = ()

    def with_autocorrelation(self, z: Array) -> Self:
        """Give a copy with the temporal autocorrelation of frames z (T, planes, Y, X).

        A running average leaves one, and so do repeated frames. The finest band d of the frames is
        mostly noise, and its semivariogram g(k) = mean((d[t + k] - d[t])^2) / 2 gives
        rho(k) = 1 - g(k) / v. The band's noise variance v is g at the longest lag, but no more than
        unit noise has in that band: so motion, which only raises g, is not taken for correlation.
        """
        starts = [max(0, n - size) // 2 for n, size in zip(z.shape, _SAMPLE_SHAPE, strict=True)]
        middle = [slice(a, a + size) for a, size in zip(starts, _SAMPLE_SHAPE, strict=True)]
        sample = z[tuple(middle)]
        detail = sample - smooth(sample, (1,))
        time_lags = range(1, min(_MAX_LAG + 1, len(detail)))
        variogram = np.array([np.square(detail[k:] - detail[:-k]).mean() / 2 for k in time_lags])
        variance = min(variogram[-1], self.spatial.band_statistics((), (1,))[0])
        rho = np.minimum.accumulate(1 - variogram / (variance + 1e-30))  # It may only fall.
        if rho[0] > _MIN_AUTOCORRELATION:
            significant = rho[rho > _MIN_AUTOCORRELATION / 4]  # The tail is cut off.
            return replace(self, autocorrelation=tuple(significant.tolist()))
        return replace(self, autocorrelation=())

    @property
    def variance_inflation(self) -> float:
        """The factor 1 + 2 sum(rho) on the noise variance of a slow temporal component."""
        return 1 + 2 * sum(self.autocorrelation)

    @property
    def independent_step(self) -> int:
        """The least distance between frames whose noise is independent."""
        return len(self.autocorrelation) + 1

    def component_variances(self, temporal: Array) -> Array:
        """Give the variance (K,) of the noise's projection on each unit vector u of (K, T).

        It is 1 + 2 sum_k rho(k) sum_t u[t] u[t + k], but is never taken to be below 1.
        """
        variances = np.ones(len(temporal), np.float32)
        for k, rho in enumerate(self.autocorrelation, 1):
            variances += 2 * rho * (temporal[:, k:] * temporal[:, :-k]).sum(axis=1)
        return np.maximum(variances, 1)

    def halved_power(self, steps: tuple[int, ...]) -> float:
        """Give the noise's variance in frames at half size, after `smooth` by some steps."""
        correlation, variance = self.spatial.halved("YX", tuple(HALVING_FILTER))
        return variance * correlation.band_statistics(steps)[0]

    @property
    def is_white(self) -> bool:
        """Whether neighbouring pixels have independent noise."""
        return self.spatial.in_plane.size == 1

    @property
    def binned_variance(self) -> float:
        """The variance of a binned pixel, which is half the sum of 2 x 2. It is 1 if white."""
        return max(self.spatial.halved("YX", _BINNING)[1], MIN_FRACTION)

    @property
    def binned_correlation(self) -> Autocorrelation:
        """Like `spatial`, for binned pixels."""
        return self.spatial.halved("YX", _BINNING)[0]

    @property
    def binned_correlation_area(self) -> float:
        """How many binned pixels count as one independent sample: the sum of squared correlations.

        A variance that is measured on n of them scatters as if it were measured on n / area.
        """
        return self.binned_correlation.band_statistics(())[1]
