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

from napari_nlmsb.pipeline.movie import _octaves
from napari_nlmsb.pipeline.movie._frame_noise import FrameNoise
from napari_nlmsb.pipeline.movie._neighbours import improvement, neighbour_means
from napari_nlmsb.pipeline.movie._residual import Frames, Residual
from napari_nlmsb.support._cells import add_weighted, plain_cell_means
from napari_nlmsb.support._smoothing import as_planes, smooth
from napari_nlmsb.support._types import Array

#: Tuned (benchmark `live`): for octaves 1 to 4, the pools of the window's mean excess,
_WINDOW_POOLS: tuple[tuple[int, ...], ...] = ((1, 2), (1, 2, 4), (1, 2, 4), (1, 2, 4))
_FEWEST_SAMPLES = 1000  # Tuned (benchmark `movies`): which grow until they hold so many values,
#: Tuned (benchmark `movies`): and those of one frame's excess, for a frame that is unlike the rest.
_FRAME_POOLS = ((1, 2, 4, 8), (1, 2, 4, 4), (1, 2, 4, 4), (1, 2, 4, 4))
#: Tuned (benchmark `movies`): the standard errors that are taken off those two.
_WINDOW_SIGMAS, _FRAME_SIGMAS = 2.5, 3.0
#: Tuned (benchmark `movies`): the relative error of the noise's power in an octave. No number of
#: pixels makes the excess more certain than this.
_VARIANCE_ERROR = 0.03
#: Tuned (benchmark `live`): a factor on w, since a faint excess is underestimated.
_EXCESS_FACTOR = 1.3
#: Tuned (benchmark `movies`): what moves changes all octaves. So before its own excess is seen, an
#: octave is expected to have the next coarser one's w, with this standard deviation.
_PRIOR_SIGMA = 0.4

#: Tuned (benchmark `live`): octave 0 gets this fraction of octave 1's w where g - m is faint there,
#: since that is mostly noise that the frame's own result has left,
_FINEST_INHERITED = 0.5
#: Tuned (benchmark `live`): and half of the rest where g - m has this power over the noise's.
_FINEST_POWER = 1.0
#: Tuned (benchmark `spectra`): octave 0 is all taken from g where its own excess, pooled over a few
#: cells, is twice this. Fringes that move have no part in any other octave.
_FINEST_EXCESS = 0.6

#: Tuned (benchmark `movies`): the smoothings of the half-size residual that match spots and cells,
_EVENT_STEPS = ((1,), (1, 2))
_EVENT_SIGMAS = 2.9  # Tuned (benchmark `movies`): the z-score from which they show an event,
_EVENT_DILATION = 3.0  # Tuned (benchmark `movies`): and how far its outline is widened.

#: Tuned (benchmark `live`): a factor on what neighbours add to results that have drawn on them.
_JOINT_IMPROVEMENT = 0.45


def blend(model: Array, own: Array, residual: Residual, times: Array, is_joint: bool) -> None:
    """Blend the frames' own results into the model's frames, in place. Both are (T, planes, Y, X).

    `times` are the indices of those frames in the residual's window. `own` is overwritten. It
    `is_joint` if those results have already drawn on the frames beside them.
    """
    frames, noise = residual.frames(times), residual.noise
    own_half = _octaves.halved(own)
    difference = np.subtract(own, model, out=own)
    difference_half = _octaves.halved(difference)

    # g - m in each octave. The neighbours leave the last one, which is far above its noise.
    neighbours = neighbour_means(residual.half_size, times, len(noise.autocorrelation) + 1)
    inputs = map(_octaves.split, (residual.half_size[times], own_half, neighbours))
    changes = _octaves.split(difference_half)
    for change, *arguments in zip(changes[:-1], *inputs, frames.noise, strict=False):
        change += improvement(*arguments) * (_JOINT_IMPROVEMENT if is_joint else 1)

    weights = _weights(frames, changes, residual)
    events = _event_mask(frames, weights[-1], residual.variance[times], noise)
    blended = _octaves.merge([w * change for w, change in zip(weights, changes, strict=True)])
    blended += _octaves.enlarged(events, blended.shape) * (_octaves.merge(changes) - blended)
    _octaves.add_to_finer(blended, model)

    finest = _octaves.detail(difference, difference_half)
    finest_weights = _finest_weights(
        np.maximum(plain_cell_means(weights[0], 2), events),
        _octaves.cell_powers(finest) / (residual.noise_powers[0] * residual.variance[times]),
        residual.finest_excess[times],
    )
    planes = as_planes(finest)
    add_weighted(as_planes(finest_weights), planes, planes, 0.0, as_planes(model))


def _standard_error(freedom: Array, count: float) -> Array:
    """Give that of the mean power of `count` independent values of noise, of power `freedom`."""
    return np.asarray(freedom * np.float32((2 / count + _VARIANCE_ERROR**2) ** 0.5))


def _window_pool(k: int, frame_count: int) -> tuple[int, ...]:
    """Give the pool of the mean excess in an octave, which is wider in a short series."""
    steps = _WINDOW_POOLS[k]
    while frame_count * _octaves.sample_count(steps) < _FEWEST_SAMPLES:
        steps = (*steps, 2 * steps[-1])
    return steps


def _weights(frames: Frames, changes: list[Array], residual: Residual) -> list[Array]:
    """Give w for octaves 1 to 4, whose `changes` are g - m. They are found from coarse to fine.

    The excess x is taken to measure w D, where D is the power of g - m, with a standard error s.
    With a Gaussian prior of mean w0 and deviation t, the posterior mean is

        w = (x D + (s / t)^2 w0) / (D^2 + (s / t)^2).

    So an octave decides for itself where it can. Flicker and coarse noise do not keep frames from
    sharing their fine detail, while a fine octave that is too faint to tell follows a coarser one.
    """
    weights: list[Array] = []
    frame_count = len(residual.half_size)
    for k in reversed(range(len(changes))):
        change, freedom = changes[k], frames.freedom[k]
        prior = _octaves.enlarged(weights[0], change.shape) if weights else 0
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


def _event_mask(frames: Frames, last_weight: Array, variance: Array, noise: FrameNoise) -> Array:
    """Give 1 in and around the cells where the smoothed residual stands far out of its noise.

    The last octave is left out as far as g has taken it over already: a change of the background
    would make events everywhere. The residual's octaves are overwritten.
    """
    residual = _octaves.merge([*frames.octaves[:-1], (1 - last_weight) * frames.octaves[-1]])
    events = np.zeros_like(variance)
    for steps in _EVENT_STEPS:
        power = plain_cell_means(np.square(smooth(residual, steps)), 2)
        scores = np.sqrt(power / (noise.halved_power(steps) * variance))
        mask = np.clip(scores - _EVENT_SIGMAS, 0, 1)
        # Smoothing, amplifying and clipping widens the mask, and more so for the larger events.
        dilated = _EVENT_DILATION * (len(steps) + 1) * smooth(mask, (1,) * len(steps))
        np.maximum(events, np.minimum(dilated, 1), out=events)
    return events


def _finest_weights(inherited: Array, difference_power: Array, excess: Array) -> Array:
    """Give w for octave 0 in each cell, from that of octave 1. Powers are over the noise's."""
    faintness = 1 / (1 + smooth(difference_power, (1,)) / _FINEST_POWER)
    shown = np.clip(smooth(excess, (1, 1)) / _FINEST_EXCESS - 1, 0, 1)
    return np.asarray(np.maximum(inherited * (1 - (1 - _FINEST_INHERITED) * faintness), shown))
