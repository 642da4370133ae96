"""Blending the low-rank model with each frame's own result, place by place and band by band.

Three stabilised images meet here: the noisy frame z, the model's prediction m, and the per-frame
result f. Call z - m the *residual*, and f - m the *difference*. In each octave band,

    result = m + w (f - m),    w = (power of the residual - power of its noise) / power of f - m.

Where the model is right, the residual is pure noise and w is 0. Any power beyond that is the
model's squared error, and w is the weight of least squared error if the errors of m and f are
uncorrelated. So a ghost is seen, and replaced, as soon as it would be worse than noise.

The noise has less power in the residual than in z, by about the *leverage*: the fraction of a
frame's noise that went into its own prediction. Powers and weights are held for cells of 4 x 4
pixels, in arrays (T * planes, Y / 4, X / 4). To *pool* them is to smooth over neighbouring cells.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from napari_nlmsb.pipeline.movie._frame_noise import FrameNoise
from napari_nlmsb.pipeline.movie._low_rank import Prediction
from napari_nlmsb.support._cells import CELL, add_weighted, cell_means
from napari_nlmsb.support._smoothing import as_planes, smooth, smoothing_cascade
from napari_nlmsb.support._types import Array

_STEPS = (1, 2, 4, 8)  # Derived: the steps double, so the bands between them are octaves.


class _Band(NamedTuple):
    """How a band's weights are estimated."""

    retained_noise: float  # The fraction of its noise that denoised spatial components still hold.
    near_pool: tuple[int, ...]  # The smoothing of cells that finds strong errors.
    wide_pool: tuple[int, ...]  # The one that finds faint errors which are spread out.


#: Tuned (benchmark `movies`): bands 1 to 4, of which the last is the low-pass remainder. Band 0,
#: the finest, is all noise and takes the weights of band 1.
_BANDS = (
    _Band(0.7, (1, 1), (1, 2, 4, 6)),
    _Band(1.0, (1, 1, 1), (1, 2, 4, 8)),
    _Band(1.0, (1, 1, 1, 2), (1, 2, 4, 8, 10)),
    _Band(1.0, (1, 1, 1, 2), (1, 2, 4, 8, 10)),
)
_FINEST_RETAINED_NOISE = 0.3  # Tuned (benchmark `movies`): `retained_noise` for band 0.
_VARIANCE_POOL = (1, 2, 2)  # Tuned (benchmark `movies`): the pool for the local noise variance.
#: Tuned (benchmark `movies`): an excess of power counts from so many standard errors on, and fully
#: from twice that.
_SIGNIFICANCE = 2.0
#: Tuned (benchmark `movies`): the relative error of the noise variance. An excess of power must
#: exceed it, however many pixels show that excess.
_VARIANCE_ERROR = 0.04
#: Tuned (benchmark `movies`): the test never takes the residual's noise to have less power.
_MIN_NOISE_POWER = 0.3
#: Tuned (benchmark `movies`): a cell whose difference has this power counts half in a wide pool,
#: so that a bright spot does not decide for all around it.
_HALF_COUNTED_POWER = 2.5

#: Tuned (benchmark `movies`): for small and for larger events, the number of `_STEPS` by which the
#: residual is smoothed, and the z-score from which it then shows an event.
_EVENT_TESTS = ((2, 3.2), (3, 3.4))
#: Tuned (benchmark `movies`): the ridge penalty in refitting events. Those of less power are too
#: faint to fit.
_EVENT_RIDGE = 0.01
#: Tuned (benchmark `movies`): the model is dropped where the power of its error over the whole
#: window is this fraction of the difference's power,
_PERSISTENT_ERROR = 0.38
#: Tuned (benchmark `movies`): provided that the difference has no more power than this.
_FAINT_DIFFERENCE = 2.0
#: Tuned (benchmark `movies`): a frame of higher leverage shares next to nothing with the others.
#: The per-frame result starts to take over here, and has done so half way from here to 1.
_HIGH_LEVERAGE = 0.8


def blend(z: Array, model: Prediction, per_frame: Array, noise: FrameNoise) -> Array:
    """Blend the model with the per-frame results of frames z. All are (T, planes, Y, X).

    The result is written over the model's values.
    """
    # Entry k of a cascade, less entry k + 1, is band k.
    residuals = smoothing_cascade(z - model.values, _STEPS)
    differences = smoothing_cascade(per_frame - model.values, _STEPS)
    out = as_planes(model.values)
    leverage = _cells_of_all_planes(model.leverage, z.shape[1])
    error_power = _cells_of_all_planes(model.error_power, z.shape[1])
    variance = _local_variance(residuals, leverage, noise)

    # In three cases the per-frame result takes over in all bands: at a brief event, where the
    # model is always a little wrong, and in a frame that the model mostly copies.
    events = _event_mask(residuals, variance, noise)
    coarse_noise = noise.band_power(z.shape, _STEPS[:2]) * variance
    misfit = _persistent_error_mask(error_power, cell_means(differences[2]) / coarse_noise)
    copied = np.clip((leverage - _HIGH_LEVERAGE) / (1 - _HIGH_LEVERAGE) * 2, 0, 1)
    min_weights = np.maximum(np.maximum(events, misfit), copied)

    for k, band in enumerate(_BANDS, 1):
        steps = _STEPS[:k], _STEPS[k : k + 1]
        band_noise = noise.band_power(z.shape, *steps) * variance
        weights = _band_weights(
            _band_power(residuals, k) / band_noise,
            _band_power(differences, k) / band_noise,
            leverage,
            band,
            noise.spatial.band_statistics(*steps)[1],
        )
        weights += min_weights * (1 - weights)
        _add_band(weights, differences, k, out)

    # In a still movie, isolated events are refitted, except where the model is always wrong.
    if model.stillness > 0:
        isolation = np.clip(1.5 - 2 * smooth(events, _STEPS), 0, 1)  # 0 if 3 / 4 around are events.
        _refit_events(model.stillness * events * isolation * (1 - misfit), z, differences, out)
    return out.reshape(z.shape)


def _cells_of_all_planes(values: Array, plane_count: int) -> Array:
    """Average values (T, 1, Y, X) over cells, and repeat them for each plane of their frame."""
    return cell_means(values[:, 0], is_squared=False).repeat(plane_count, axis=0)


def _band_power(cascade: Sequence[Array], k: int) -> Array:
    """Give each cell's mean square in band k. The last band is the cascade's last entry."""
    return cell_means(*cascade[k : k + 2])


def _add_band(weights: Array, cascade: Sequence[Array], k: int, out: Array) -> None:
    """Add band k of a cascade to `out`, times the cells' weights. Band 1 brings band 0 with it."""
    if k == len(_STEPS):
        add_weighted(weights, cascade[k], cascade[k], 0.0, out)
    else:
        add_weighted(weights, cascade[0 if k == 1 else k], cascade[k + 1], 1.0, out)


def _local_variance(residuals: Sequence[Array], leverage: Array, noise: FrameNoise) -> Array:
    """Estimate the noise variance of z in each cell, from the residual's finest band."""
    power = _band_power(residuals, 0) / noise.band_power(residuals[0].shape, (), _STEPS[:1])
    variance = power / (1 - _FINEST_RETAINED_NOISE * leverage)
    return noise.plausible_variance(smooth(variance, _VARIANCE_POOL))


def _band_weights(
    residual_power: Array,
    difference_power: Array,
    leverage: Array,
    band: _Band,
    correlation_area: float,
) -> Array:
    """Give a band's weights w: the greater of those from its near pool and from its wide pool.

    The powers are relative to that of the noise in this band of z.
    """
    noise_power = 1 - band.retained_noise * leverage
    powers = (
        residual_power - noise_power,
        difference_power,
        np.maximum(noise_power, _MIN_NOISE_POWER),
    )
    # The cap keeps the square finite, and every cell's weight above 0.
    strength = np.minimum(smooth(difference_power, (1,)) / _HALF_COUNTED_POWER, 1e3)
    robust_weights = 1 / (1 + np.square(strength))
    return np.asarray(
        np.maximum(
            _pooled_weights(powers, np.ones_like(strength), band.near_pool, correlation_area),
            _pooled_weights(powers, robust_weights, band.wide_pool, correlation_area),
        )
    )


def _pooled_weights(
    powers: tuple[Array, Array, Array],
    cell_weights: Array,
    pool: Sequence[int],
    correlation_area: float,
) -> Array:
    """Give w = excess / difference over a pool, faded to 0 where the excess is not significant.

    `powers` are the residual's excess over its noise, the difference's power, and that noise's.
    The pool is nearly a Gaussian, whose effective area is 4 pi sigma^2. If it holds n independent
    values, each of `correlation_area` pixels, the power of noise has the relative standard error
    sqrt(2 / n). With d = `_SIGNIFICANCE` such errors, an excess must pass d + d^2 / 2 of the
    noise's power. The second term allows for the long tail of the chi-squared distribution.
    `_VARIANCE_ERROR` is added to that threshold, and w fades in from the sum to twice the sum.
    """
    weighted = np.array([*powers, np.ones_like(cell_weights)]) * cell_weights
    excess, difference, noise_power, mean_cell_weight = smooth(weighted, pool)
    area = min(2 * math.pi * sum(step**2 for step in pool), difference[0].size) * CELL**2
    d = _SIGNIFICANCE * np.sqrt(2 * correlation_area / (area + correlation_area) / mean_cell_weight)
    evidence = excess / (noise_power * (d + d**2 / 2 + _VARIANCE_ERROR))
    return np.asarray(np.clip(excess / (difference + 1e-12), 0, 1) * np.clip(evidence - 1, 0, 1))


def _persistent_error_mask(error_power: Array, difference_power: Array) -> Array:
    """Give 1 where the model misses faint things all the time, which no single frame can show.

    Both powers are those of the coarser bands, relative to the noise's. The mask rises from half of
    `_PERSISTENT_ERROR` to all of it. It falls to 0 at twice `_FAINT_DIFFERENCE`, since a strong
    difference is left to the pools.
    """
    difference_power = smooth(difference_power, _STEPS) + 1e-6
    fraction = (smooth(error_power, (1,)) - _VARIANCE_ERROR / 2) / difference_power
    is_wrong = np.clip(2 * fraction / _PERSISTENT_ERROR - 1, 0, 1)
    is_faint = np.clip(2 - difference_power / _FAINT_DIFFERENCE, 0, 1)
    return np.asarray(is_wrong * is_faint)


def _event_mask(residuals: Sequence[Array], variance: Array, noise: FrameNoise) -> Array:
    """Give 1 in and around the cells where the smoothed residual stands far out of its noise."""
    events = np.zeros(variance.shape, np.float32)
    for depth, sigmas in _EVENT_TESTS:
        unit_power = noise.band_power(residuals[0].shape, _STEPS[:depth])
        scores = np.sqrt(cell_means(residuals[depth]) / (unit_power * variance))
        mask = np.clip(scores - sigmas, 0, 1)
        # Smoothing, amplifying and clipping widens the mask, and more so for the larger events.
        dilated = np.minimum(2 * depth * smooth(mask, (1,) * (depth - 1)), 1)
        np.maximum(events, dilated, out=events)
    return events


def _refit_events(weights: Array, z: Array, differences: Sequence[Array], out: Array) -> None:
    """Give faint events back the amplitude that the per-frame result took from them, in place.

    The difference shows an event's profile p. What the result still lacks, z - out, is regressed on
    p around each cell: a = mean(p (z - out)) / (mean(p^2) + ridge). Then a p is added, with a
    clipped to [0, 1] and multiplied by the cells' `weights`.
    """
    # First the event's flux is fitted, and then its edge, which is in bands 1 and 2.
    for profile in (differences[1], differences[1] - differences[3]):
        amplitude = smooth(cell_means(profile * (as_planes(z) - out), is_squared=False), (1,))
        amplitude /= smooth(cell_means(profile), (1,)) + _EVENT_RIDGE
        add_weighted(weights * np.clip(amplitude, 0, 1), profile, profile, 0.0, out)
