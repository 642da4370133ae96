"""What the low-rank model leaves out of a window's frames, and how much of that is only noise.

The *residual* is the stabilised frames less their projection on the model's temporal components,
before anything is denoised. Where the frames share all that they show, it is noise alone, with the
variance 1 - leverage: the *leverage* is the fraction of a frame's noise that went into its own
projection. Any power beyond that is the *excess*, and is the square of what the model misses.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from napari_nlmsb.movie import _octaves
from napari_nlmsb.movie._frame_noise import VARIANCE_RANGE, FrameNoise
from napari_nlmsb.support._parallel import ParallelMap
from napari_nlmsb.support._resample import cell_means, resize
from napari_nlmsb.support._smoothing import smooth
from napari_nlmsb.support._types import Array

#: Limit: a floor on 1 - leverage, which is a divisor. It holds where a frame is its own projection.
_MIN_FREEDOM = 0.1
#: Tuned (benchmark `movies`): no pixel counts with more power, over that of the noise. So a bright
#: event does not decide for all around it, and for the other frames.
_MAX_POWER = 20.0
#: Limit: the frames are summed in so many parts, whatever the number of threads.
_PARTS = 8

#: Tuned (benchmark `live`): the residual is motion if, a little smoothed, it has this excess,
_MOTION_EXCESS = 0.1
#: Tuned (benchmark `live`): and its covariance with the next frame's is this much of the noise's
#: power and the excess together.
_MOTION_PERSISTENCE = 0.05
_COMPARED_PAIRS = 16  # Limit: the pairs of frames on which that is measured.


@dataclass(frozen=True)
class Frames:
    """Some frames of a residual. Lists have octaves 1 to 4, and cells are 4 x 4 pixels."""

    octaves: list[Array]
    noise: list[Array]  # The power of a frame's own noise, at each pixel.
    freedom: list[Array]  # 1 - leverage: the fraction of that which the residual has.

    def relative_power(self, k: int, octave: Array) -> Array:
        """Give the square of any image in entry k of the lists, over the noise's power there."""
        return np.asarray(np.minimum(np.square(octave) / self.noise[k], _MAX_POWER))

    def excess(self, k: int) -> Array:
        """Give each pixel's excess in entry k of the lists, over the noise's power."""
        return np.asarray(self.relative_power(k, self.octaves[k]) - self.freedom[k])


class Residual:
    """The residual of stabilised frames z (T, planes, Y, X), which is kept at half size.

    `project` gives some frames' projection, and their leverage (T, 1, Y, X). It is called for each
    of the `runs` of frames.

    Attributes
    ----------
    half_size : (T, planes, y, x)
        The frames themselves, halved.
    variance : (T, planes, rows, columns)
        The noise variance of the frames in each cell, which is about 1.
    finest_power : float
        The power in octave 0 of noise with the variance 1.
    mean_excess : list of (planes, y, x)
        For octaves 1 to 4, the mean of `Frames.excess` over all frames.
    """

    def __init__(
        self,
        z: Array,
        project: Callable[[slice], tuple[Array, Array]],
        noise: FrameNoise,
        runs: list[slice],
        parallel_map: ParallelMap,
    ) -> None:
        self.noise, (self.finest_power, *powers) = noise, _octaves.noise_powers(noise.spatial)
        profiles = zip(powers, *map(_octaves.border_profiles, z.shape[2:]), strict=True)
        self._powers = [
            np.outer(power * along_y, along_x).astype(np.float32)
            for power, along_y, along_x in profiles
        ]
        self._frame_shape, half_size = z.shape[2:], _octaves.halved(z[:1])
        cells = _octaves.halved(half_size).shape[1:]
        self.half_size, self._values = np.empty((2, len(z), *half_size.shape[1:]), np.float32)
        self.variance = np.empty((len(z), *cells), np.float32)
        self._freedom = np.empty((len(z), 1, *cells[1:]), np.float32)

        def measure(frames: slice) -> None:
            projection, leverage = project(frames)
            residual = np.subtract(z[frames], projection, out=projection)
            self.half_size[frames] = _octaves.halved(z[frames])
            self._values[frames] = _octaves.halved(residual)
            # The variance is measured in octave 0, which is nearly all noise.
            residual -= resize(self._values[frames], residual.shape)
            power = cell_means(np.square(residual, out=residual)) / self.finest_power
            freedom = 1 - cell_means(leverage)
            pooled, pooled_freedom = (smooth(x, _octaves.POOL) for x in (power, freedom))
            # Where there is too little residual to measure, the variance is taken to be 1.
            lacking = np.maximum(_MIN_FREEDOM - pooled_freedom, 0)
            measured = (pooled + lacking) / (pooled_freedom + lacking)
            self.variance[frames] = measured.clip(*VARIANCE_RANGE)
            self._freedom[frames] = np.maximum(freedom, _MIN_FREEDOM)

        def add_up(part: list[slice]) -> list[Array]:
            sums: list[Array] = [np.zeros(1, np.float32)] * _octaves.HALVINGS
            for frames in part:
                measure(frames)
                measured = self.frames(frames)
                sums = [total + measured.excess(k).sum(axis=0) for k, total in enumerate(sums)]
            return sums

        parts = parallel_map(add_up, [runs[k::_PARTS] for k in range(min(_PARTS, len(runs)))])
        self.mean_excess = [np.sum(sums, axis=0) / len(z) for sums in zip(*parts, strict=True)]

    def frames(self, times: Array | slice) -> Frames:
        """Give some frames in octaves."""
        values = self._values[times]
        return Frames(
            _octaves.split(values),
            [p * resize(self.variance[times], p.shape, is_map=True) for p in self._powers],
            [resize(self._freedom[times], p.shape, is_map=True) for p in self._powers],
        )

    def smoothed_power(self, steps: tuple[int, ...]) -> Array:
        """Give the variance (y, x) that unit noise has after halving and `smooth`.

        There is a value for each pixel, since fewer pixels are averaged near a border.
        """
        profiles = (_octaves.border_profiles(n, steps)[0] for n in self._frame_shape)
        return np.asarray(self.noise.halved_power(steps) * np.outer(*profiles), np.float32)

    def shows_motion(self) -> bool:
        """Tell whether the model misses much that moves slowly enough to be in the next frame."""
        if self.noise.autocorrelation:  # Then so is the noise.
            return False
        firsts = np.unique(np.linspace(0, len(self._values) - 2, _COMPARED_PAIRS).astype(int))
        first, second = (smooth(self._values[firsts + lag], (1,)) for lag in (0, 1))
        noise = self.noise.halved_power((1,)) * self.variance[firsts].mean()
        leverage = 1 - self._freedom[firsts].mean()
        excess = np.square(first).mean() / noise - (1 - leverage)
        # Taking out slow components leaves noise with a covariance of about minus the leverage.
        persisting = (first * second).mean() / noise + leverage
        return bool(excess > _MOTION_EXCESS and persisting > _MOTION_PERSISTENCE * (1 + excess))
