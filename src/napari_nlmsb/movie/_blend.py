"""Choosing between the low-rank model and each frame's own result, by place and by octave.

Let m be the model's frame, and g the frame's own result as its neighbours have improved it
(`_neighbours.py`). All are stabilised. In each octave (`_octaves.py`),

    result = m + w (g - m),    w = excess / power of g - m.

The excess is the power of what the model misses (`_residual.py`), so w is the weight of least
squared error if the errors of m and g are uncorrelated. It is 0 where the sample stands still. Each
octave decides for itself, so flicker and coarse noise do not keep frames from sharing fine detail.

One frame has too few pixels to show a faint excess, so it is averaged over the whole window. What
is strong and brief would be lost in that mean, and is looked for in each frame: within the outline
of such an *event*, g takes over.

To *pool* is to average over a neighbourhood, by the steps of `smooth` in an octave's own pixels.
"""

import numpy as np

from napari_nlmsb.movie import _octaves
from napari_nlmsb.movie._neighbours import improvement, neighbour_means
from napari_nlmsb.movie._octaves import POOL
from napari_nlmsb.movie._residual import Frames, Residual
from napari_nlmsb.support._resample import cell_means, resize
from napari_nlmsb.support._smoothing import smooth
from napari_nlmsb.support._types import Array

# Pairs are for frames that were filtered one by one, and for those that move and were filtered
# jointly. There g is better, and an excess is to be expected.
#: Tuned (benchmark `movies`): the standard errors that are taken off the window's mean excess, and
#: off that of one frame, which may be unlike the rest.
_WINDOW_SIGMAS, _FRAME_SIGMAS = (2.0, 0.0), 3.0
#: Tuned (benchmark `live`): a factor on the excess, since the model has errors that the residual
#: does not show, in the noise of its components.
_EXCESS_FACTORS = 1.3, 1.8
_NEIGHBOUR_FACTORS = 1.0, 0.7  # Tuned (benchmark `live`): on what the neighbours add.
#: Tuned (benchmark `live`): the local power of g - m, over the noise's, at which half of it is
#: taken. Where the two hardly differ, that is the noise which g has kept.
_HALF_TAKEN = 0.05
#: Tuned (benchmark `live`): where g is faint in octave 0, that is mostly the noise which stays on
#: spots. Up to so much of it is removed.
_FINEST_DAMPING = 0.35
#: Tuned (benchmark `movies`): g takes over fully at this 1 - leverage, and begins to at twice that.
_LEAST_FREEDOM = 0.11
#: Tuned (benchmark `movies`): the smoothings of the half-size residual that match spots and cells,
#: and the z-score from which they show an event.
_EVENT_STEPS, _EVENT_SIGMAS = ((1,), (1, 2)), 3.35
_EVENT_DILATION = 3.0  # Tuned (benchmark `movies`): how far its outline is widened.
_EVENT_RIDGE = 0.01  # Tuned (benchmark `movies`): an event of less power is too faint to refit.


def blend(model: Array, own: Array, residual: Residual, times: Array, is_joint: bool) -> None:
    """Blend the frames' own results into the model's frames, in place. Both are (T, planes, Y, X).

    `times` are the indices of those frames in the residual's window. `is_joint` tells whether
    their results have already drawn on the frames beside them.
    """
    frames, raw_half = residual.frames(times), residual.half_size[times]
    own_half, model_half = _octaves.halved(own), _octaves.halved(model)

    # g - m in each octave. The neighbours leave the last one, which is far above its noise.
    neighbours = neighbour_means(residual.half_size, times, residual.noise.independent_step)
    inputs = map(_octaves.split, (raw_half, own_half, neighbours))
    changes = _octaves.split(own_half - model_half)
    for change, z, f, u, noise in zip(changes[:-1], *inputs, frames.noise, strict=False):
        change += improvement(z, f, u, noise) * _NEIGHBOUR_FACTORS[is_joint]

    weights, taken = [], []
    for k, change in enumerate(changes):
        power = smooth(frames.relative_power(k, change), POOL[:1])
        weights.append(_weight(frames, residual, k, smooth(power, POOL[1:]), is_joint))
        taken.append(weights[k] * change * power / (power + _HALF_TAKEN))
    events = _events(frames, residual, residual.variance[times])
    # A frame that the model mostly copies has no residual to check it by, and keeps its result.
    copied = np.clip(2 - frames.freedom[1] / _LEAST_FREEDOM, 0, 1)
    kept, blended = np.maximum(events, copied), _octaves.merge(taken)
    blended += resize(kept, blended.shape, is_map=True) * (_octaves.merge(changes) - blended)

    # A frame's own result dims a faint event. In a still place that can be undone: the event is
    # raised by the local least-squares coefficient on it of what the result lacks.
    lacking = raw_half - model_half - blended
    product, power = smooth(np.array([blended * lacking, blended * blended]), (1,))
    in_still_event = resize(events * (1 - weights[1]), blended.shape, is_map=True)
    blended *= 1 + in_still_event * np.clip(product / (power + _EVENT_RIDGE), 0, 1)

    # Octave 0 is nearly all noise, and takes the weights of octave 1. Events leave it to the model,
    # since g lacks the sharp edges of what was there before.
    finest = own - resize(own_half, own.shape)
    power = smooth(cell_means(finest**2), (1,)) / residual.finest_power
    finest *= resize(1 - _FINEST_DAMPING / (1 + power), own.shape, is_map=True)
    finest -= model - resize(model_half, own.shape)
    weight = np.maximum(resize(weights[0], copied.shape, is_map=True), copied)
    model += resize(weight, own.shape, is_map=True) * finest
    resize(blended, model.shape, add_to=model)


def _weight(frames: Frames, residual: Residual, k: int, power: Array, is_joint: bool) -> Array:
    """Give w in entry k of the octaves, where g - m has the pooled `power`.

    The mean power of n independent values of noise has a standard error of √(2 / n) of itself.
    Noise must not pass for an excess, so some of those are taken off.
    """
    error = frames.freedom[k] * (2 / _octaves.sample_count(POOL, power)) ** 0.5
    lasting = smooth(residual.mean_excess[k], POOL)
    lasting = lasting - _WINDOW_SIGMAS[is_joint] * error / len(residual.half_size) ** 0.5
    excess = np.maximum(lasting, smooth(frames.excess(k), POOL) - _FRAME_SIGMAS * error)
    return np.asarray(np.clip(_EXCESS_FACTORS[is_joint] * excess / (power + 1e-9), 0, 1))


def _events(frames: Frames, residual: Residual, variance: Array) -> Array:
    """Give 1 in and around the cells where the smoothed residual stands far out of its noise.

    If the background changes all the time, that would make events everywhere, so the last octave is
    divided by its mean excess where that is over 1. The frames' octaves are overwritten.
    """
    background = np.maximum(smooth(residual.mean_excess[-1], POOL), 1)
    values = _octaves.merge([*frames.octaves[:-1], frames.octaves[-1] / background])
    events = np.zeros_like(variance)
    for steps in _EVENT_STEPS:
        power = np.square(smooth(values, steps)) / residual.smoothed_power(steps)
        scores = np.sqrt(resize(power, variance.shape, is_map=True) / variance)
        mask = np.clip(scores - _EVENT_SIGMAS, 0, 1)
        # Smoothing, amplifying and clipping widens the mask, and more so for the larger events.
        dilated = _EVENT_DILATION * (len(steps) + 1) * smooth(mask, (1,) * len(steps))
        np.maximum(events, np.minimum(dilated, 1), out=events)
    return events
