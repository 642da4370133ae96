"""Choosing between the low-rank model and each frame's own result, by place and by octave.

Let m be the model's frame, and g the frame's own result as its neighbours have improved it
(`_neighbours.py`). All are stabilised. In each octave (`_octaves.py`),

    result = m + w (g - m),    w = excess / power of g - m.

The excess is the power of what the model misses (`_residual.py`), so w is the weight of least
squared error if the errors of m and g are uncorrelated. It is 0 where the sample stands still.

One frame has too few pixels to show a faint excess, so it is averaged over the whole window. What
is strong and brief would be lost in that mean, and is looked for in each frame: within the outline
of such an *event*, g takes over in all octaves.

To *pool* is to average over a neighbourhood, by the steps of `smooth` in an octave's own pixels.
"""

import numpy as np

from napari_nlmsb.movie import _octaves
from napari_nlmsb.movie._neighbours import improvement, neighbour_means
from napari_nlmsb.movie._residual import Frames, Residual
from napari_nlmsb.support._resample import resize
from napari_nlmsb.support._smoothing import smooth
from napari_nlmsb.support._types import Array

#: Tuned (benchmark `live`): for octaves 1 to 4, the pools of the window's mean excess.
_WINDOW_POOLS: tuple[tuple[int, ...], ...] = ((1, 2), (1, 2, 4), (1, 2, 4), (1, 2))
#: Tuned (benchmark `movies`): in a short series those grow until they hold so many values.
_FEWEST_SAMPLES = 1000
_LONGEST_REACH = 64  # Limit: in pixels. A pool that grows must stay within a block's halo.
#: Tuned (benchmark `movies`): the pools of one frame's excess, for a frame that is unlike the rest.
_FRAME_POOLS = ((1, 2, 4, 8), (1, 2, 4, 4), (1, 2, 4), (1, 2))
#: Tuned (benchmark `movies`): the standard errors that are taken off each of those two excesses.
_WINDOW_SIGMAS, _FRAME_SIGMAS = 2.0, 3.0
#: Tuned (benchmark `live`): real noise has a little more power in some octaves than its model says,
#: so no number of pixels makes the excess more certain than this.
_VARIANCE_ERROR = 0.027
#: Tuned (benchmark `movies`): what moves changes all octaves. So before its own excess is seen, an
#: octave is expected to have the next coarser one's w, with this standard deviation.
_PRIOR_SIGMA = 0.3

#: Tuned (benchmark `live`): for octaves 1 to 4, the local power of g - m, over the noise's, at
#: which half of it is taken. Where the two hardly differ, that is the noise which g has kept.
_HALF_TAKEN = (0.02, 0.05, 0.1, 0.2)
#: Tuned (benchmark `movies`): g takes over fully at this 1 - leverage, and begins to at twice that.
_LEAST_FREEDOM = 0.11

#: Tuned (benchmark `live`): a factor on the excess, since the model has errors that the residual
#: does not show, in the noise of its components.
_EXCESS_FACTOR = 1.3
#: Tuned (benchmark `live`): a factor on what neighbours add to frames that were filtered jointly.
_JOINT_FACTOR = 0.7


def blend(model: Array, own: Array, residual: Residual, times: Array, is_joint: bool) -> None:
    """Blend the frames' own results into the model's frames, in place. Both are (T, planes, Y, X).

    `times` are the indices of those frames in the residual's window. `is_joint` tells whether
    their results have already drawn on the frames beside them.
    """
    frames = residual.frames(times)
    own_half, model_half = _octaves.halved(own), _octaves.halved(model)

    # g - m in each octave. The neighbours leave the last one, which is far above its noise.
    neighbours = neighbour_means(residual.half_size, times, residual.noise.independent_step)
    inputs = map(_octaves.split, (residual.half_size[times], own_half, neighbours))
    changes = _octaves.split(own_half - model_half)
    for change, z, f, u, noise in zip(changes[:-1], *inputs, frames.noise, strict=False):
        change += improvement(z, f, u, noise) * (_JOINT_FACTOR if is_joint else 1)

    weights = _weights(frames, changes, residual)
    events, clear_events = event_masks(frames, residual, residual.variance[times])
    # A frame that the model mostly copies has no residual to check it by, and keeps its result.
    events = np.maximum(events, np.clip(2 - frames.freedom[1] / _LEAST_FREEDOM, 0, 1))
    taken = []
    for k, (w, change) in enumerate(zip(weights, changes, strict=True)):
        power = smooth(frames.relative_power(k, change), (1,))
        taken.append(w * change * power / (power + _HALF_TAKEN[k]))
    blended = _octaves.merge(taken)
    blended += resize(events, blended.shape, is_map=True) * (_octaves.merge(changes) - blended)
    # A frame's own result dims a faint event. In a still place, that can be measured and undone.
    lacking = residual.half_size[times] - model_half - blended
    is_refitted = resize(clear_events * (1 - weights[1]), blended.shape, is_map=True)
    blended += is_refitted * lost_height(blended, lacking)

    # Octave 0 is nearly all noise, and takes the weights of octave 1. In an event both count alike:
    # g lacks the sharp edges of what was there before, and m those of the event.
    finest = own - model - resize(own_half - model_half, own.shape)
    weight = np.maximum(resize(weights[0], events.shape, is_map=True), events / 2)
    model += resize(weight, own.shape, is_map=True) * finest
    resize(blended, model.shape, add_to=model)


def _standard_error(freedom: Array, count: float) -> Array:
    """Give that of the mean power of `count` independent values of noise, of power `freedom`."""
    return np.asarray(np.sqrt(np.square(freedom) * (2 / count) + _VARIANCE_ERROR**2))


def _window_pool(k: int, frame_count: int) -> tuple[int, ...]:
    """Give the pool of the mean excess in an octave, which is wider in a short series."""
    steps = _WINDOW_POOLS[k]
    while frame_count * _octaves.sample_count(steps) < _FEWEST_SAMPLES:
        wider, pixel_size = (*steps, 2 * steps[-1]), 2 ** (k + 1)
        if sum(wider) * pixel_size > _LONGEST_REACH:
            break
        steps = wider
    return steps


def _weights(frames: Frames, changes: list[Array], residual: Residual) -> list[Array]:
    """Give w for octaves 1 to 4, whose `changes` are g - m. They are found from coarse to fine.

    The raised excess, x, measures w D with a standard error s. D is the power of g - m.
    With a Gaussian prior of mean w0 and deviation t, the posterior mean is

        w = (x D + (s / t)^2 w0) / (D^2 + (s / t)^2).

    So an octave decides for itself where it can. Flicker and coarse noise do not keep frames from
    sharing their fine detail, while a fine octave that is too faint to tell follows a coarser one.
    """
    weights: list[Array] = []
    frame_count = len(residual.half_size)
    for k in reversed(range(len(changes))):
        change, freedom = changes[k], frames.freedom[k]
        # The last octave changes with the background, which says nothing of the detail.
        prior = resize(weights[0], change.shape, is_map=True) if len(weights) > 1 else 0
        window_pool, frame_pool = _window_pool(k, frame_count), _FRAME_POOLS[k]
        window_count = _octaves.sample_count(window_pool, change) * frame_count
        error = _standard_error(freedom, window_count)
        frame_error = _standard_error(freedom, _octaves.sample_count(frame_pool, change))
        # Noise must not pass for an excess in a still sample, but may where motion is expected.
        excess = np.maximum(
            smooth(residual.mean_excess[k], window_pool) - _WINDOW_SIGMAS * error * (1 - prior),
            smooth(frames.excess(k), frame_pool) - _FRAME_SIGMAS * frame_error,
        )
        power = smooth(frames.relative_power(k, change), window_pool)
        ridge = np.square(error / _PRIOR_SIGMA)
        w = (_EXCESS_FACTOR * excess * power + ridge * prior) / (np.square(power) + ridge)
        weights.insert(0, np.clip(w, 0, 1))
    return weights


#: Tuned (benchmark `movies`): the smoothings of the half-size residual that match spots and cells,
_EVENT_STEPS = ((1,), (1, 2))
#: Tuned (benchmark `movies`): the z-scores from which they show an event, and one that is clear
#: enough to be refitted,
_EVENT_SIGMAS = (2.9, 3.7)
_EVENT_DILATION = 3.0  # Tuned (benchmark `movies`): and how far its outline is widened.
_EVENT_RIDGE = 0.01  # Tuned (benchmark `movies`): a profile of less power is too faint to refit.
#: Tuned (benchmark `movies`): the steps that average the excess of the last octave, in its pixels.
_BACKGROUND_POOL = (1, 2)


def event_masks(frames: Frames, residual: Residual, variance: Array) -> Array:
    """Give 1 in and around the cells where the smoothed residual stands far out of its noise.

    There is a mask for each of `_EVENT_SIGMAS`. If the background changes all the time, that would
    make events everywhere, so the last octave is divided by its mean excess where that is over 1.
    The frames' octaves are overwritten.
    """
    background = np.maximum(smooth(residual.mean_excess[-1], _BACKGROUND_POOL), 1)
    values = _octaves.merge([*frames.octaves[:-1], frames.octaves[-1] / background])
    events = np.zeros((len(_EVENT_SIGMAS), *variance.shape), np.float32)
    for steps in _EVENT_STEPS:
        power = np.square(smooth(values, steps)) / residual.smoothed_power(steps)
        scores = np.sqrt(resize(power, variance.shape, is_map=True) / variance)
        mask = np.clip(np.array([scores - sigmas for sigmas in _EVENT_SIGMAS]), 0, 1)
        # Smoothing, amplifying and clipping widens the mask, and more so for the larger events.
        dilated = _EVENT_DILATION * (len(steps) + 1) * smooth(mask, (1,) * len(steps))
        np.maximum(events, np.minimum(dilated, 1), out=events)
    return events


def lost_height(profile: Array, lacking: Array) -> Array:
    """Give a profile times the local least-squares coefficient on it of what a result lacks."""
    product, power = smooth(np.array([profile * lacking, profile * profile]), (1,))
    return np.asarray(np.clip(product / (power + _EVENT_RIDGE), 0, 1) * profile)
