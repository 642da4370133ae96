"""Brief events and fast spots: what the low-rank model misses in a single frame, and clearly."""

import numpy as np

from napari_nlmsb.movie import _octaves
from napari_nlmsb.movie._residual import Frames, Residual
from napari_nlmsb.support._cells import plain_cell_means
from napari_nlmsb.support._smoothing import smooth
from napari_nlmsb.support._types import Array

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
        power = plain_cell_means(np.square(smooth(values, steps)), 2)
        scores = np.sqrt(power / (residual.smoothed_power(steps) * variance))
        mask = np.clip(np.array([scores - sigmas for sigmas in _EVENT_SIGMAS]), 0, 1)
        # Smoothing, amplifying and clipping widens the mask, and more so for the larger events.
        dilated = _EVENT_DILATION * (len(steps) + 1) * smooth(mask, (1,) * len(steps))
        np.maximum(events, np.minimum(dilated, 1), out=events)
    return events


def lost_height(profile: Array, lacking: Array) -> Array:
    """Give a profile times the local least-squares coefficient on it of what a result lacks."""
    product, power = smooth(np.array([profile * lacking, profile * profile]), (1,))
    return np.asarray(np.clip(product / (power + _EVENT_RIDGE), 0, 1) * profile)
