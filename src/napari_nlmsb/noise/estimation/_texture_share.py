"""Taking a specimen's texture out of a spectrum of correlated noise.

Where texture fills the image, even the flattest patches hold it at their low frequencies. Taking it
for noise would blur the specimen. Two things tell how much there is, and neither does so alone:

- Towards frequency 0 the spectrum of noise levels off, about as a Gaussian does. What lies above a
  Gaussian that is fitted further out may be texture. But some cameras' noise has such a peak too.
- In the next two octaves down, noise stays level and texture grows. But there the objects count
  too, which the flat patches lie between.

So the second gives a range, within which the first decides. Spectra are (SIZE, SIZE) DCT powers.
"""

from collections.abc import Sequence

import numpy as np

from napari_nlmsb.noise.estimation._dct_patches import SIZE
from napari_nlmsb.support._types import Array

MIN_POWER = 1e-5  # Limit: the least power of a coefficient, over the mean. It must be positive.

_INDICES = np.indices((SIZE, SIZE))
_RADIUS = np.hypot(*_INDICES)  # Derived: each coefficient's frequency, in steps of the DCT.
#: Tuned (benchmark `spectra`): the frequencies where the excess over the Gaussian is read, those
#: that are mostly texture, and those to which the Gaussian is fitted.
_INNERMOST, _LOW, _ANCHORS = (
    np.logical_and(start <= _RADIUS, stop > _RADIUS)
    for start, stop in ((1, 1.5), (1, 2.5), (2.5, 4.5))
)
#: Derived: the terms of a Gaussian's logarithm, a + b u² + c v².
_TERMS = np.dstack([np.ones((SIZE, SIZE)), *_INDICES**2])
#: Derived: least squares. It turns logarithms at the anchors into those of the fit, everywhere.
_GAUSSIAN_FIT = _TERMS @ np.linalg.pinv(_TERMS[_ANCHORS])
#: Tuned (benchmark `spectra`): the spectrum of texture, with a mean of 1 at the low frequencies.
_TEXTURE = (1 + _RADIUS**2 / 4) ** -3
_TEXTURE /= _TEXTURE[_LOW].mean()
#: Tuned (benchmark `spectra`): outside the low frequencies, at least this share is noise.
_MIN_NOISE_SHARE = 0.5
#: Tuned (benchmark `spectra`): within them, the noise has at least this share of the Gaussian.
_MIN_OF_GAUSSIAN = 0.6
#: Tuned (benchmark `spectra`): the factors by which the texture's power may be under its lower
#: estimate, and over its final one.
_LEAST_FACTOR, _MOST_FACTOR = 0.8, 1.5
#: Tuned (benchmark `spectra`): the coarser sizes alone prove no greater share to be texture. Their
#: patches may find no room between the objects.
_MAX_LEAST_SHARE = 0.3
#: Tuned (benchmark `cameras`): the most power of a patch's mean, over that of the next frequencies.
#: It falls as the texture's share of the low frequencies rises: these are (shares, factors).
_MAX_MEAN_POWER = (0.05, 0.11), (2.0, 1.0)
#: Tuned (benchmark `cameras`): the most that noise grows by in an octave. FMD's widefield has 2.8.
_MAX_NOISE_GROWTH = 3.2
_ROUNDS = 8  # Limit: the texture's power has settled by then.


def _texture_range(by_size: Sequence[Array]) -> tuple[float, float]:
    """Give the least and the most power of texture at the low frequencies of the first spectrum.

    Those frequencies lie an octave lower at half size, and two at a quarter. If texture has the
    power s and grows by a factor g in each octave, the two steps are d1 = s (g - 1) and d2 = g d1,
    so s = d1² / (d2 - d1). That is too little if the noise falls towards frequency 0. The most is
    what the slowest growth of any image gives, g = 4: s = (d2 - d1) / 9. Fibres stop growing in
    the second octave, so what the first has grown by beyond any noise counts too.
    """
    if len(by_size) < 3:
        return 0.0, 0.0
    powers = [4**k * power[_LOW].mean() for k, power in enumerate(by_size)]
    first, second = np.diff(powers).clip(0)
    most = max(0, (second - first) / 9, powers[1] - _MAX_NOISE_GROWTH * powers[0])
    by_growth = first**2 / (second - first) if second > first else 0.0
    return min(_LEAST_FACTOR * min(by_growth, most), _MAX_LEAST_SHARE * powers[0]), most


def without_texture(power: Array, coarser: Sequence[Array]) -> Array:
    """Give the noise's share of the flat patches' `power`.

    `coarser` holds the same at half and at a quarter of the size. The texture that is found reaches
    the anchors too, so it is taken off there before the Gaussian is fitted again.
    """
    least, most = _texture_range([power, *coarser])
    texture = least
    for _ in range(_ROUNDS):
        rest = power - texture * _TEXTURE
        noise = np.maximum(rest, _MIN_NOISE_SHARE * power)
        gaussian = np.exp(_GAUSSIAN_FIT @ np.log(noise[_ANCHORS]))
        excess = (power - gaussian)[_INNERMOST].mean() / _TEXTURE[_INNERMOST].mean()
        texture = float(np.clip(excess, least, most))
    # Where texture prevails, the difference says little, and the Gaussian bounds it on both sides.
    at_least = np.minimum(power, _MIN_OF_GAUSSIAN * np.minimum(gaussian, noise[_ANCHORS].max()))
    at_most = np.maximum(gaussian, power - _MOST_FACTOR * texture * _TEXTURE)
    noise[_LOW] = np.clip(rest, at_least, at_most)[_LOW]
    # The power of the patch's mean cannot be measured. It follows from a product of the two axes.
    share = texture / power[_LOW].mean()
    limit = max(noise[0, 1], noise[1, 0]) * np.interp(share, *_MAX_MEAN_POWER)
    noise[0, 0] = min(noise[0, 1] * noise[1, 0] / noise[1, 1], limit)
    return np.asarray(np.maximum(noise, MIN_POWER * noise.mean()))
