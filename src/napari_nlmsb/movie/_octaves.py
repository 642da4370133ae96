"""A movie's frames as octaves of detail: a Laplacian pyramid (Burt and Adelson, 1983).

Octave k is the frame after k halvings, less the same halved once more and doubled again. The last
one is all that is coarser. Each has the size of its own level, so a neighbourhood of so many
pixels holds about as many independent values in all of them.

Octave 0, at full size, has three quarters of the pixels and little of the signal. So most work
starts from frames that have been halved once, and lists of octaves hold 1 to 4. All arrays are
float32 (T, planes, y, x).
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from napari_nlmsb.noise._autocorrelation import Autocorrelation
from napari_nlmsb.support._resample import HALVING_FILTER, frequency_responses, halved_shape, resize
from napari_nlmsb.support._smoothing import smooth
from napari_nlmsb.support._types import Array

#: Tuned (benchmark `movies`): the last octave has the waves that are longer than some 40 pixels.
HALVINGS = 4
#: Tuned (benchmark `live`): the steps of `smooth`, in an octave's own pixels or in cells, over
#: which a local power is averaged.
POOL = (1, 2, 4)
_FREQUENCIES = (np.arange(64) + 0.5) / 128  # Limit: where a spectrum is summed, in cycles a pixel.
#: Derived: so many pixels of an octave of white noise count as one independent sample.
_CORRELATION_AREA = 1.3
_PROFILED_LENGTH = 256  # Limit: in pixels. The middle of such an axis is far from both borders.


def halved(frames: Array) -> Array:
    """Halve Y and X."""
    return resize(frames, halved_shape(frames.shape))


def split(half_size: Array) -> list[Array]:
    """Give octaves 1 to 4 of frames that have been halved once."""
    octaves = [half_size]
    for _ in range(1, HALVINGS):
        coarser = halved(level := octaves.pop())
        octaves += [level - resize(coarser, level.shape), coarser]
    return octaves


def merge(octaves: Sequence[Array]) -> Array:
    """Undo `split`. The octaves are overwritten."""
    for coarse, fine in zip(octaves[:0:-1], octaves[-2::-1], strict=True):
        resize(coarse, fine.shape, add_to=fine)
    return octaves[0]


def sample_count(steps: Sequence[int], octave: Array) -> float:
    """Count the independent values of an octave that `smooth` by `steps` averages.

    That smoothing is nearly a Gaussian, whose effective area is 4 pi sigma^2, unless a plane of the
    `octave` is smaller.
    """
    side = math.sqrt(2 * math.pi * sum(step**2 for step in steps))
    return math.prod(min(side, n) for n in octave.shape[-2:]) / _CORRELATION_AREA


@lru_cache(maxsize=16)
def noise_powers(correlation: Autocorrelation) -> tuple[float, ...]:
    """Give the variance in each of octaves 0 to 4 of noise whose pixels have variance 1.

    It is the mean of the level's power spectrum times the squared gain 1 - h(fy) h(fx), where h is
    the gain of halving and doubling along one axis. Aliasing adds about 1%, and is left out.
    """
    kept = np.prod(frequency_responses(_FREQUENCIES), axis=0)
    squared_gain = (1 - np.outer(kept, kept)) ** 2
    powers, variance = [], 1.0
    for _ in range(HALVINGS):
        spectrum = correlation.spectrum(_FREQUENCIES, _FREQUENCIES)
        powers.append(variance * float((squared_gain * spectrum).mean()))
        correlation, factor = correlation.halved("YX", tuple(HALVING_FILTER))
        variance *= factor
    return (*powers, variance)


@lru_cache(maxsize=32)
def border_profiles(length: int, steps: tuple[int, ...] = ()) -> list[Array]:
    """Give the factor on the noise's power along an axis of this length, for octaves 1 to 4.

    Halving mirrors the borders and pads an odd axis, so the pixels there average fewer values. The
    factor is the sum of a pixel's squared weights, which come from halving an identity matrix. A
    long axis is first shortened by whole pixels of the last octave, in its middle. With `steps`,
    the factors are those of each level after `smooth`.
    """
    left_out = max(0, length - _PROFILED_LENGTH) >> HALVINGS << HALVINGS
    weights, profiles = np.eye(length - left_out, dtype=np.float32)[:, None], []
    for k in range(1, HALVINGS + 1):
        weights = halved(weights)
        power = np.square(smooth(weights, steps)).sum(axis=(0, 1))
        middle = len(power) // 2
        profiles.append(np.insert(power / power[middle], middle, np.ones(left_out >> k)))
    return profiles
