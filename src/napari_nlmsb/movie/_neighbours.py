"""Improving a frame's own result with the frames beside it, where the sample moves slowly.

This is done in each octave. Let z be the noisy frame, f its own result, and u a weighted mean of
the noisy frames before and after it.

1. The *prediction* is p = b u, where b is the local least-squares coefficient of z on u. The noise
   of u is independent of that of z, so b is also the best coefficient for the truth, and no noise
   model is needed. It is 0 where frames share nothing, and it absorbs bleaching and flicker.
2. The part of p that f already has is e f, where e is the local coefficient of p on f. The rest
   is what the neighbours know and the frame does not.
3. The improved result is f + c (p - e f), with c = c0 / (1 + D / D0). D is the local power of
   f - p over that of the noise.

For a Gaussian signal and a linear f, that is exactly the Wiener filter over all these frames, if c
is N / (N + E) for the noise power N and the power E of the prediction's error. D stands in for E,
which is too noisy to measure in a few pixels. Where something is in only one of f and p, as a fast
spot or a brief event is, D is large and the frame keeps its own result.
"""

import numpy as np

from napari_nlmsb.movie._octaves import POOL, sample_count
from napari_nlmsb.support._smoothing import smooth
from napari_nlmsb.support._types import Array

#: Tuned (benchmark `live`): the weights in u of the frames 1, 2 and 3 steps away.
_WEIGHTS = (1.0, 0.4, 0.25)
_POOL = (1, 2)  # Tuned (benchmark `live`): the steps of `smooth` over which e and D are found.
#: Tuned (benchmark `live`): the ridge penalty in fitting e, relative to the noise's power.
_OVERLAP_RIDGE = 0.3
_GREATEST_WEIGHT = 0.75  # Tuned (benchmark `live`): c0.
_HALVING_DISAGREEMENT = 1.5  # Tuned (benchmark `live`): D0.


def neighbour_means(frames: Array, times: Array, step: int) -> Array:
    """Give u for the frames with the indices `times`. It is 0 for a frame with no neighbour.

    Neighbours are a multiple of `step` away, which must be beyond the noise's own correlation.
    """
    means = np.zeros((len(times), *frames.shape[1:]), np.float32)
    for t, mean in zip(times.tolist(), means, strict=True):
        weights = {
            other: weight
            for lag, weight in enumerate(_WEIGHTS, 1)
            for other in (t - lag * step, t + lag * step)
            if 0 <= other < len(frames)
        }
        for other, weight in weights.items():
            mean += np.float32(weight / sum(weights.values())) * frames[other]
    return means


def _prediction(z: Array, u: Array, noise: Array) -> Array:
    """Give p = b u, with b >= 0 shrunk by the garrote 1 - (its standard error / b)^2."""
    uu, uz, zz = smooth(np.array([u * u, u * z, z * z]), POOL)
    b = np.maximum(uz, 0) / (uu + 1e-6 * noise)
    explained = b * uz
    by_chance = np.maximum(zz - explained, noise) / sample_count(POOL, z)
    return np.asarray(b * u * (1 - by_chance / np.maximum(explained, by_chance)))


def improvement(z: Array, f: Array, u: Array, noise: Array) -> Array:
    """Give c (p - e f) in one octave. `noise` is the power of the noise of z, at each pixel."""
    p = _prediction(z, u, noise)
    pf, ff = smooth(np.array([p * f, f * f]), _POOL)
    overlap = np.clip(pf / (ff + _OVERLAP_RIDGE * noise), 0, 1)
    disagreement = smooth(np.square(f - p), _POOL) / noise
    weight = _GREATEST_WEIGHT / (1 + disagreement / _HALVING_DISAGREEMENT)
    return np.asarray(weight * (p - overlap * f))
