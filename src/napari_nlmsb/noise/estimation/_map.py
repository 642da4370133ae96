"""The map: how the noise's variance changes with place, beyond what the curve explains.

Only its limits are stored. The map of each plane is estimated within them when that is denoised, by
`artifacts/_variance_map.py`.
"""

from dataclasses import dataclass

import numpy as np

from napari_nlmsb.noise.estimation._curve import ramp, shrinkage
from napari_nlmsb.noise.estimation._patches import FX, FY, SHARE, Patches
from napari_nlmsb.noise.estimation._spectrum import smearing
from napari_nlmsb.support._arrays import quantile
from napari_nlmsb.support._types import Array

#: Tuned (scorecard): the variance of the map's logarithm below which it changes no result.
_MIN_MAP_VARIANCE = 0.015
#: Tuned (scorecard): a map that changes within a few patches varies so many times more than
#: neighbours show, and its extremes lie this factor beyond theirs.
_MAP_MARGIN, _LIMIT_MARGIN = 1.6, 2.5
#: Tuned (scorecard): the ramp of the map's variance in the middle band, over that in the fine one.
#: Tiles that were shifted apart differ in their finest noise only, and a map would spare the rest.
_IN_MIDDLE_BAND = 0.35, 0.6
#: Tuned (scorecard): the ramp of `bursts` over which a map is believed. Among sparse photons, a
#: patch's power tells only how many it has caught.
_MAP_BURSTS = 1.7, 1.35
#: Tuned (photographs): the ramp of that ratio of variances over which the map is taken for texture.
_TEXTURE_RATIO = 1.4, 2.2
#: Tuned (photographs): the same for the variance itself, together with the noise's `smearing`.
_TEXTURE_VARIANCE, _TEXTURE_SMEARING = (0.3, 0.6), (1.2, 1.7)
#: Tuned (photographs): the same for the share of the flat patches' power that noise explains.
_TEXTURE_SHARE = 0.7, 0.5
#: Derived: the power gain of the high-pass of `artifacts/_variance_map.py`.
_HIGH_PASS = (4 * np.sin(np.pi * FY) * np.sin(np.pi * FX)) ** 4 / 36


@dataclass(frozen=True)
class Map:
    """The map of n patches."""

    factor: Array  # (n,): at each patch.
    limits: Array  # The logarithms of the lowest and the highest factor in the image.
    quiet_level: float  # The logarithm of the power in the quietest places, over the curve.
    variances: tuple[float, float]  # Of the logarithm, in the fine and in the middle band.

    def is_texture(self, noise: Array, explained: float) -> float:
        """Give from 0 to 1 how much the map looks like texture, beside a spectrum of noise."""
        in_fine, in_middle = np.maximum(self.variances, _MIN_MAP_VARIANCE)
        return max(
            ramp(in_middle / in_fine, _TEXTURE_RATIO),
            ramp(in_fine, _TEXTURE_VARIANCE) * ramp(smearing(noise)[0], _TEXTURE_SMEARING),
            ramp(explained, _TEXTURE_SHARE),
        )

    def stored(self, belief: float, spectrum: Array) -> tuple[float, ...]:
        """Give `Measured.field`, with limits that close in on 1 as the belief falls."""
        limits = np.exp(self.limits * belief).round(2).clip(1e-3, 1e3)
        unit_power = max(1e-6, float((_HIGH_PASS * SHARE * spectrum).sum()))
        return (*limits.tolist(), unit_power) if np.ptp(limits) > _MIN_MAP_VARIANCE**0.5 else ()


def fit_map(patches: Patches, relative: Array, weights: Array, bursts: float) -> Map:
    """Fit the map, as far as it exceeds chance.

    `relative` (2, n) is the fine and the middle band's power over the curve. Neighbouring patches
    share no noise, and nor do two bands. So without texture, every covariance between their
    logarithms is the variance of the map's. Texture raises some, and so the least one is taken.
    """
    nearby, w = patches.around(weights, *relative), weights / weights.sum()
    logs = np.log(np.vstack([relative, nearby]) + 0.1)  # So that no empty patch rules them.
    logs -= (logs @ w)[:, None]
    covariance = np.einsum("an,bn->ab", logs * w, logs)
    across = min(covariance[0, 2], covariance[1, 3], (covariance[0, 3] + covariance[1, 2]) / 2)
    variance = min(covariance[0, 1], _MAP_MARGIN * across)
    chance = np.std(logs[1] * logs[2]) * np.sqrt(w @ w)
    kept = ramp(bursts, _MAP_BURSTS) * shrinkage(variance, _MIN_MAP_VARIANCE + chance)
    kept *= ramp(covariance[1, 3] / max(covariance[0, 2], _MIN_MAP_VARIANCE), _IN_MIDDLE_BAND)

    # The map is the Wiener estimate from a patch's neighbours.
    log_map = np.log(nearby[0]) - np.log(nearby[0]) @ w
    plain = log_map[weights > weights.max() / 2]
    lowest, quiet, highest = (quantile(plain, q) for q in (0.01, 0.1, 0.99))
    gain = np.clip(variance / (covariance[2, 2] + 1e-30), 0, 1)
    return Map(
        np.exp(kept * gain * log_map),
        kept * np.array([lowest - np.log(_LIMIT_MARGIN), highest + np.log(_LIMIT_MARGIN)]),
        kept * min(0, quiet + np.log(nearby[0]) @ w),
        (covariance[0, 2], covariance[1, 3]),
    )
