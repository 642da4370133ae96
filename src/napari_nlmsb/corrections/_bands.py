"""The band correction: a result is adjusted in each octave, with weights that SURE has fitted.

Let y be the noisy image, x the method's result, and B_k the k-th octave band of the undecimated
wavelet transform (`smoothing_cascade`). The corrected result is

    x + sum_k (a_k m_k B_k x + b_k B_k (y - x)).

The weight a_k damps or lifts the result's weak detail, and b_k gives back a part of the residual.
Nearly any blur can be written so. `calibration/_sure.py` fits both weights on a sample.

The *weakness* m_k is a map between 0 and 1. With P the local power of the result's detail,
relative to the noise's, it is 1 / (1 + (P / threshold)^4). So detail that stands above the noise
is left alone, and weights from a sample cannot blur a distinct object that the sample lacked. They
can blur a faint one. P is a mean over a neighbourhood: taken pixel by pixel, it would keep a
spot's peak and remove its foot. It is computed on *cells* of 2 x 2 pixels.

A soft image is corrected at half size, which has one band less.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from napari_nlmsb.block._spec import FilterSpec
from napari_nlmsb.block._specimen import specimen_of
from napari_nlmsb.filters._level import ColourNoise
from napari_nlmsb.noise._measured import BANDS, BandWeights
from napari_nlmsb.noise._model import NoiseModel
from napari_nlmsb.support._cells import plain_cell_means
from napari_nlmsb.support._jit import kernel
from napari_nlmsb.support._parallel import ParallelMap, map_strips
from napari_nlmsb.support._smoothing import as_planes, border_factors, smooth, smoothing_cascade
from napari_nlmsb.support._types import Array

#: Derived: each step of the smoothing is twice the last, so the bands are octaves.
_BAND_STEPS = tuple(2**k for k in range(BANDS))

#: Tuned (benchmark `cameras`): the finest band's power, relative to the noise's, at which the
#: weakness of that band is 1/2.
_FINE_THRESHOLD = 0.8
#: Tuned (benchmark `cameras`): the same for the coarsest band, whose weakness serves all bands but
#: the finest. An object's dim skirt holds much of its light, and is thus left alone as far out as
#: the coarsest band reaches.
_COARSE_THRESHOLD = 0.3
#: Tuned (benchmark `cameras`): the steps of `smooth`, in cells, that average the power locally.
_POWER_STEPS = (1, 2)
#: Limit: on P / threshold, so that its fourth power cannot overflow. The weakness is then 1e-8.
_MAX_RELATIVE_POWER = 100
_MIN_BAND_POWER = 1e-6  # Limit: a band's power is divided by, so it is kept above 0.

#: Derived: the pixels that the correction reads to each side, through the bands, the averaging of
#: the power, and the other half of a cell.
_REACH = sum(_BAND_STEPS) + 2 * sum(_POWER_STEPS) + 1
_MIN_STRIP_ROWS = 4 * _REACH  # Limit: in a shorter strip, too much time would go to its halo.


@kernel
def _add_bands(cascade: Array, weakness: Array, weights: Array, top: int, out: Array) -> None:
    """Add sum_k (a_k m_k B_k x + b_k B_k (y - x)) to `out`, by the formula of this module.

    `cascade` and `weakness` are as in `Bands`, and `out` is (planes, rows, X) for their rows from
    `top` on. Row k of `weights` begins with band k's a_k and b_k.
    """
    enlarged = np.empty(2 * weakness.shape[3], np.float32)  # A row of weakness, for each pixel.
    for plane in range(len(out)):
        for row in range(top, top + out.shape[1]):
            for k in range(len(weights)):
                for i in range(weakness.shape[3] if k < 2 else 0):
                    enlarged[2 * i] = enlarged[2 * i + 1] = weakness[k, plane, row // 2, i]
                a, b = weights[k, 0], weights[k, 1]
                for i in range(out.shape[2] if a or b else 0):
                    detail = cascade[k, 0, plane, row, i] - cascade[k + 1, 0, plane, row, i]
                    residual = cascade[k, 1, plane, row, i] - cascade[k + 1, 1, plane, row, i]
                    out[plane, row - top, i] += a * enlarged[i] * detail + b * residual


def band_powers(image: Array, count: int) -> list[float]:
    """Give the mean square of an image's first octave bands, finest first, and never 0."""
    cascade = smoothing_cascade(image, _BAND_STEPS[:count])
    return [
        max(float(np.square(fine - coarse).mean()), _MIN_BAND_POWER)
        for fine, coarse in itertools.pairwise(cascade)
    ]


class Bands:
    """The octave bands of a result x and of its residual y - x, and the weakness of x's detail.

    `result`, `noisy` and `precision` (1 / the noise's variance) have one shape, (..., Y, X).
    `noise_powers` are the `band_powers` of noise with variance 1 and this noise's correlation.
    There is one for each band that is corrected.
    """

    def __init__(
        self, result: Array, noisy: Array, precision: Array, noise_powers: Sequence[float]
    ) -> None:
        steps = _BAND_STEPS[: len(noise_powers)]
        precision = as_planes(precision)
        count, height, width = precision.shape
        # Entry [k, 0] is x after k smoothings, and [k, 1] is y - x. Band k is [k] - [k + 1].
        cascade = np.empty((len(steps) + 1, 2, count, height, width), np.float32)
        cascade[0, 0] = as_planes(result)
        np.subtract(as_planes(noisy), cascade[0, 0], out=cascade[0, 1])
        smoothed = cascade[1:].reshape(len(steps), -1, height, width)
        smoothing_cascade(cascade[0], steps, out=smoothed)
        self._cascade = cascade

        # Entry [0] is for the finest band and [1] for the others, each with a value for each cell.
        powers = np.empty((2, count, (height + 1) // 2, (width + 1) // 2), np.float32)
        sources = ((0, _FINE_THRESHOLD), (len(steps) - 1, _COARSE_THRESHOLD))
        for (band, threshold), cells in zip(sources, powers, strict=True):
            power = cascade[band, 0] - cascade[band + 1, 0]
            power *= power
            power *= precision
            borders = border_factors((height, width), steps[:band], (steps[band],), 2)
            np.divide(plain_cell_means(power, 2), threshold * noise_powers[band] * borders, cells)
        relative_power = np.minimum(smooth(powers, _POWER_STEPS), _MAX_RELATIVE_POWER)
        self._weakness = 1 / (1 + np.square(np.square(relative_power)))

    def add(self, weights: Array, out: Array, top: int = 0) -> None:
        """Add the correction to contiguous planes, which hold the rows from `top` on.

        `weights` has a row for each band, which begins with a_k and b_k.
        """
        _add_bands(self._cascade, self._weakness, np.array(weights, np.float32), top, out)

    def terms(self) -> Array:
        """Give the images that a_0, b_0, a_1, ... multiply, as (2 for each band, pixels)."""
        count = 2 * (len(self._cascade) - 1)
        terms = np.zeros((count, *self._cascade.shape[2:]), np.float32)
        for weights, term in zip(np.eye(count), terms, strict=True):
            self.add(weights.reshape(-1, 2), term)
        return terms.reshape(count, -1)


def band_weights_for(spec: FilterSpec, model: NoiseModel) -> BandWeights:
    """Give the weights that were calibrated for a spec's method, or none.

    They were fitted at strength 1, and must not undo the user's choice of another. So the weight
    on weak detail fades with a lower strength, and that on the residual with a higher one.
    """
    if spec.calibration_key is None:
        return ()
    rows = dict(specimen_of(model).band_weights).get(spec.weights_key(model), ())
    variance_factor = spec.strength**2
    return tuple(
        (detail * min(1, variance_factor), residual / max(1, variance_factor), noise_power)
        for detail, residual, noise_power in rows
    )


def inverse_variance(noise: ColourNoise, pilot: Array, variance_map: Array | None) -> Array:
    """Give 1 / the noise's variance at each pixel, for the intensities of a smooth image."""
    precision = noise.vst.tangents(pilot)[0]  # The VST's slope is 1 / sigma.
    precision *= precision
    if noise.variance_fraction != 1:
        precision /= noise.variance_fraction
    return np.asarray(precision if variance_map is None else precision / variance_map)


def correct_bands(
    result: Array,
    noisy: Array,
    noise: ColourNoise,
    variance_map: Array | None,
    weights: BandWeights,
    target: Array,
    parallel_map: ParallelMap,
) -> None:
    """Write the corrected result of one colour into a contiguous float32 `target`.

    All images are (..., Y, X), and each plane is corrected by itself. With no weights, the result
    is copied. Several planes are divided among the threads whole, and a single one in strips.
    """
    result, noisy, out = as_planes(result), as_planes(noisy), as_planes(target)
    if not weights:
        out[...] = result
        return
    if variance_map is not None:
        variance_map = as_planes(variance_map)
    count, height = out.shape[:2]
    noise_powers = [power for _, _, power in weights]

    def correct(planes: slice, rows: slice) -> None:
        # The halo starts on an even row, so that the cells are those of the whole plane.
        top = max(0, rows.start - _REACH) // 2 * 2
        padded = (planes, slice(top, rows.stop + _REACH))
        padded_map = None if variance_map is None else variance_map[padded]
        precision = inverse_variance(noise, result[padded], padded_map)
        out[planes, rows] = result[planes, rows]
        bands = Bands(result[padded], noisy[padded], precision, noise_powers)
        bands.add(np.array(weights), out[planes, rows], rows.start - top)

    if count > 1:
        map_strips(parallel_map, lambda planes: correct(planes, slice(0, height)), count, out.size)
        return
    strip_count = max(1, height // _MIN_STRIP_ROWS)

    def correct_strips(strips: slice) -> None:
        rows = slice(strips.start * height // strip_count, strips.stop * height // strip_count)
        correct(slice(0, 1), rows)

    map_strips(parallel_map, correct_strips, strip_count, out.size)
