"""Between the user's units and normalised ones, in which values are near 0 and sigma is near 1.

The kernels work in float32. Without this step, a large offset or a tiny scale would use up its
seven digits.

A noise model is converted to the same units, with its variance-stabilising transform.
"""

import math
from dataclasses import dataclass

import numpy as np

from napari_nlmsb.filters._level import ColourNoise
from napari_nlmsb.noise._measured import HEAVY_TAIL
from napari_nlmsb.noise._model import NoiseModel, correlation_of, findings_of
from napari_nlmsb.noise._stabilisation import StabilisingTransform
from napari_nlmsb.noise.artifacts._bad_pixels import find_missing
from napari_nlmsb.support._types import Array

_CENTRE_SAMPLES = 4096  # Limit: pixels that are read. The centre only has to lie among the values.

#: Tuned (benchmark `cameras`): in sigmas, how far the outliers of Gaussian noise are let reach.
_OUTLIER_REACH = 8.0
#: Tuned (benchmark `cameras`): the variance is never taken to be below that of so many photons in
#: a pixel. Where it is dark, the smoothed intensity rests on a photon or two, and may well be 0.
_FEWEST_PHOTONS = 0.05
#: Tuned (benchmark `cameras`): photons that are added in quadrature to the sigma of the spike test.
#: Where it is dark, photon noise has a longer tail than its sigma says.
_SPIKE_PHOTONS = 1.5
#: Limit: the transform's table starts at most so many noise levels below the block's centre. A
#: nearly constant variance reaches 0 so far down that the table would resolve nothing of the data.
#: It is multiplied by `Normalisation.base`, which is near 1 in that case, and smaller only where
#: the centre holds few photons and the variance reaches 0 close by anyway.
_LOWEST_START = 100


@dataclass(frozen=True)
class Normalisation:
    """The map v = (x - centre) / divisor. The noise of v has the variance gain * v + base.

    For a model with a variance curve, that line is an approximation. It meets the curve at the
    centre, and has the model's gain as its slope.
    """

    centre: float
    divisor: float  # The "noise level", which is the unit of v.
    gain: float
    base: float

    @classmethod
    def of(cls, model: NoiseModel, raw: Array) -> "Normalisation":
        """Centre on the median of a sample's distinct values, and divide by the noise there.

        divisor = sqrt(variance(centre) + gain^2). The second term is one photon's, which keeps
        the divisor positive where a block is entirely dark.
        """
        step = max(1, round((raw.size / _CENTRE_SAMPLES) ** (1 / raw.ndim)))
        sample = raw[(slice(None, None, step),) * raw.ndim].ravel()
        missing = find_missing(sample)
        values = np.unique(sample if missing is None else sample[~missing])  # Padding counts once.
        centre = float(values[len(values) // 2]) if values.size else 0.0
        if model.gain:  # Stay above the intensity at which the model's variance reaches 0.
            centre = max(centre, -model.base / model.gain)
        variance = float(model.variance(centre))
        divisor = math.sqrt(variance + model.gain**2)
        return cls(centre, divisor, model.gain / divisor, variance / divisor**2)

    def normalise(self, raw: Array, out: Array) -> None:
        """Convert values of any type into the float32 array `out`."""
        # The centre is subtracted in a type that holds the raw values exactly.
        is_exact = raw.dtype.itemsize <= 2 and raw.dtype.kind != "f"
        centred = out if is_exact else np.empty(raw.shape)
        with np.errstate(over="ignore", invalid="ignore"):
            np.subtract(raw, self.centre, out=centred, dtype=centred.dtype)
            np.divide(centred, self.divisor, out=out, casting="same_kind")

    def restore(self, values: Array, out: Array) -> None:
        """Convert back to the user's units, in the type of `out`."""
        np.multiply(values, self.divisor, out=out, dtype=out.dtype)
        out += self.centre


def stabilising_transform(model: NoiseModel, normalisation: Normalisation) -> StabilisingTransform:
    """Tabulate the transform that brings a model's noise to variance 1, for normalised values.

    It is for the size at which the image is filtered, which has a little less variance if the image
    was enlarged.

    The table runs up from the dark end of the intensities. Only for a curve with a gain of 0 does
    it start at whichever end has less variance. `photon` is the intensity of one photon at the
    start, which is the slope of the variance there. It is 0 if the gain is.
    """
    centre, divisor = normalisation.centre, normalisation.divisor
    kept = findings_of(model).kept_variance
    found, photon, direction = findings_of(model), model.gain, 1
    curve = found.curve
    if curve and not model.gain:  # The variance may fall with intensity, as in an inverted image.
        direction = 1 if curve[0][1] <= curve[-1][1] else -1
        start = curve[0][0] if direction == 1 else curve[-1][0]
    elif curve:  # The slope is that across the curve's first three points.
        start, start_variance = curve[0]
        end, end_variance = curve[:3][-1]
        photon = max(end_variance - start_variance, 0) / (end - start or 1)
    elif model.gain:
        lowest = centre - _LOWEST_START * divisor * normalisation.base
        start = max(found.darkest, -model.base / model.gain, lowest)
    else:
        return StabilisingTransform.for_constant_noise(model.sigma * kept**0.5 / divisor)

    def normalised_variance(values: Array) -> Array:
        variance = model.variance(values * divisor + centre)
        return np.asarray(np.maximum(variance, _FEWEST_PHOTONS * photon**2) * kept / divisor**2)

    return StabilisingTransform.from_variance(
        normalised_variance, (start - centre) / divisor, direction
    )


def colour_noise(
    model: NoiseModel, normalisation: Normalisation, has_depth: bool = False
) -> ColourNoise:
    """Describe one colour's noise to the methods, for a plane or for a volume.

    Outliers are limited before filtering, with two exceptions. Noise of constant variance and with
    no heavy tail has none. And under a doubtful model they may be detail.
    """
    vst, found = stabilising_transform(model, normalisation), findings_of(model)
    is_even = vst.is_linear and not found.field
    is_exempt = found.tail <= HEAVY_TAIL and is_even
    most_cut = 0.0 if is_exempt or found.is_doubtful else _OUTLIER_REACH
    return ColourNoise(vst, correlation_of(model, has_depth), most_cut)


def spike_threshold(model: NoiseModel, normalisation: Normalisation) -> tuple[float, float]:
    """Give a and b for the test gap² > a v + b of `find_spikes`, in normalised units.

    A hot pixel lies beyond the reach of the noise's own outliers. That test takes the variance to
    be a line, and so misses two ways in which it can be higher. Each gives a factor of at least 1:

    - With a variance curve and a gain of 0, the test's variance is constant. The factor is the
      curve's highest variance over `model.sigma` squared.
    - With a variance map, the factor is the map's upper limit.
    """
    found, variance_factor = findings_of(model), 1.0
    if found.curve and not model.gain:
        variance_factor = max(1, max(variance for _, variance in found.curve) / model.sigma**2)
    if found.field:
        variance_factor *= max(1, found.field[1])
    # `tail` is measured at a moderate quantile, and a heavy tail departs ever more from a
    # Gaussian's beyond it. The cube is the tuned extrapolation.
    scale, gain = (_OUTLIER_REACH * found.tail**3) ** 2 * variance_factor, normalisation.gain
    return scale * gain, scale * (normalisation.base + (_SPIKE_PHOTONS * gain) ** 2)
