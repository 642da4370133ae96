"""Choosing between the low-rank model and each frame's own result, by place and by octave.

Let m be the model's frame, and g the frame's own result as its neighbours have improved it
(`_neighbours.py`). All are stabilised. In each octave (`_octaves.py`),

    result = m + w (g - m),    w = excess / power of g - m.

The excess is the power of what the model misses (`_residual.py`), so w is the weight of least
squared error if the errors of m and g are uncorrelated. It is 0 where the sample stands still.

One frame has too few pixels to show a faint excess, so it is averaged over the whole window. What
is strong and brief would be lost in that mean, and is looked for in each frame: within the outline
of such an *event* (`_events.py`), g takes over in all octaves.

To *pool* is to average over a neighbourhood, by the steps of `smooth` in an octave's own pixels.
"""

import numpy as np

from napari_nlmsb.movie import _octaves
from napari_nlmsb.movie._events import event_masks, lost_height
from napari_nlmsb.movie._neighbours import improvement, neighbour_means, unshared_power
from napari_nlmsb.movie._residual import Frames, Residual
from napari_nlmsb.support._cells import add_weighted, plain_cell_means
from napari_nlmsb.support._smoothing import as_planes, smooth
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
#: Tuned (benchmark `movies`): times the squared leverage, the excess that is inferred from the
#: power of a frame's own detail which its neighbours lack.
_UNSHARED_FACTOR = 2.0

#: Tuned (benchmark `live`): where g is faint in octave 0, that is mostly the noise which NLM leaves
#: on spots. So much of it is removed,
_FINEST_DAMPING = 0.35
#: Tuned (benchmark `live`): and half as much where it has this power, over the noise's.
_FINEST_POWER = 1.0
#: Tuned (benchmark `movies`): g takes over fully at this 1 - leverage, and begins to at twice that.
_LEAST_FREEDOM = 0.11

# The next two are for frames that were denoised one by one, and for those denoised jointly.
#: Tuned (benchmark `live`): a factor on the excess, since the model has errors that the residual
#: does not show, in the noise of its components. They matter the more, the better g is.
_EXCESS_FACTORS = (1.3, 1.9)
_IMPROVEMENT_FACTORS = (1.0, 0.45)  # Tuned (benchmark `live`): on what the neighbours add.


def blend(model: Array, own: Array, residual: Residual, times: Array, is_joint: bool) -> None:
    """Blend the frames' own results into the model's frames, in place. Both are (T, planes, Y, X).

    `times` are the indices of those frames in the residual's window. `is_joint` tells whether
    their results have already drawn on the frames beside them.
    """
    frames = residual.frames(times)
    own_half, model_half = _octaves.halved(own), _octaves.halved(model)
    own_finest, model_finest = _octaves.detail(own, own_half), _octaves.detail(model, model_half)

    # g - m in each octave. The neighbours leave the last one, which is far above its noise.
    neighbours = neighbour_means(residual.half_size, times, residual.noise.independent_step)
    inputs = map(_octaves.split, (residual.half_size[times], own_half, neighbours))
    changes, unshared = _octaves.split(own_half - model_half), []
    for change, z, f, u, noise in zip(changes[:-1], *inputs, frames.noise, strict=False):
        change += improvement(z, f, u, noise) * _IMPROVEMENT_FACTORS[is_joint]
        unshared.append(unshared_power(f, u, noise))

    weights = _weights(frames, changes, unshared, residual, _EXCESS_FACTORS[is_joint])
    events, clear_events = event_masks(frames, residual, residual.variance[times])
    # A frame that the model mostly copies has no residual to check it by, and keeps its result.
    events = np.maximum(events, np.clip(2 - frames.freedom[1] / _LEAST_FREEDOM, 0, 1))
    blended = _octaves.merge([w * change for w, change in zip(weights, changes, strict=True)])
    blended += _octaves.enlarged(events, blended.shape) * (_octaves.merge(changes) - blended)
    # A frame's own result dims a faint event. In a still place, that can be measured and undone.
    lacking = residual.half_size[times] - model_half - blended
    is_refitted = _octaves.enlarged(clear_events * (1 - weights[1]), blended.shape)
    blended += is_refitted * lost_height(blended, lacking)
    _octaves.add_to_finer(blended, model)

    # Octave 0 is nearly all noise, and takes the weights of octave 1. What the frame has there
    # beyond the model's share of that weight is damped where it is faint.
    lasting = plain_cell_means(weights[0], 2)
    _add_weighted(lasting - 1, model_finest, own_finest)
    finest_noise = residual.finest_power * residual.variance[times]
    power = smooth(_octaves.cell_powers(own_finest), (1,)) / finest_noise
    kept, taken = 1 - _FINEST_DAMPING / (1 + power / _FINEST_POWER), np.maximum(lasting, events)
    _add_weighted(taken * kept, own_finest, model)
    _add_weighted(-taken * lasting, model_finest, model)


def _add_weighted(cells: Array, frames: Array, out: Array) -> None:
    """Add full-size frames to others, times a weight for each cell."""
    add_weighted(as_planes(cells), as_planes(frames), as_planes(frames), 0.0, as_planes(out))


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


def _weights(
    frames: Frames, changes: list[Array], unshared: list[Array], residual: Residual, factor: float
) -> list[Array]:
    """Give w for octaves 1 to 4, whose `changes` are g - m. They are found from coarse to fine.

    `unshared` holds the `unshared_power` of octaves 1 to 3.

    The excess times `factor`, x, measures w D with a standard error s. D is the power of g - m.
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
        prior = _octaves.enlarged(weights[0], change.shape) if len(weights) > 1 else 0
        window_pool, frame_pool = _window_pool(k, frame_count), _FRAME_POOLS[k]
        window_count = _octaves.sample_count(window_pool, change) * frame_count
        error = _standard_error(freedom, window_count)
        frame_error = _standard_error(freedom, _octaves.sample_count(frame_pool, change))
        # Noise must not pass for an excess in a still sample, but may where motion is expected.
        excess = np.maximum(
            smooth(residual.mean_excess[k], window_pool) - _WINDOW_SIGMAS * error * (1 - prior),
            smooth(frames.excess(k), frame_pool) - _FRAME_SIGMAS * frame_error,
        )
        if k < len(unshared):  # A few dim frames are too few to show an excess by its power.
            inferred = _UNSHARED_FACTOR * np.square(1 - freedom) * smooth(unshared[k], window_pool)
            excess = np.maximum(excess, inferred)
        power = smooth(frames.relative_power(k, change), window_pool)
        ridge = np.square(error / _PRIOR_SIGMA)
        w = (factor * excess * power + ridge * prior) / (np.square(power) + ridge)
        weights.insert(0, np.clip(w, 0, 1))
    return weights
