"""The noise's power spectrum, as the mean power of each DCT coefficient in the flattest patches.

No model is fitted, so the spectrum may fall, rise or form a ring. Two things remain to be done:

- The low frequencies hold some of the image even in flat patches: see `_texture_share.py`.
- Texture that fills the whole image looks like noise that is correlated. An image is smooth in
  every direction, so a high-pass along one axis removes it, and leaves the noise's correlation
  along the other as it was. A spectrum that falls is believed only if it still does after that
  high-pass, and does not end on a floor of white noise. One that rises always is, since no image's
  does.

"Lag k" is the correlation between pixels k apart, and pairs of axes are (Y, X).
"""

from dataclasses import dataclass, replace

import numpy as np

from napari_nlmsb.noise._autocorrelation import Autocorrelation
from napari_nlmsb.noise.estimation._dct_patches import (
    FREQUENCY,
    SIZE,
    DctPatches,
    band_power,
)
from napari_nlmsb.noise.estimation._texture_share import MIN_POWER, without_texture
from napari_nlmsb.noise.estimation._variance import Band, VarianceCurve
from napari_nlmsb.support._order import median, quantile, stable_order
from napari_nlmsb.support._types import Array

# Choosing patches.
#: Tuned (benchmark `cameras`): the fraction of the patches that counts as flat. Even a crowded
#: image has about so much texture-free background.
_FLAT_FRACTION = 0.2
#: Tuned (benchmark `cameras`): but at least so many independent patches do.
_MIN_FLAT_PATCHES = 16
#: Tuned (benchmark `cameras`): noise alone does not give a patch so many times a quiet one's power.
_BUSY_RATIO = 3.0

# The spectrum.
#: Tuned (benchmark `cameras`): the first frequency along an axis that is mostly noise.
_LOWEST = 3
#: Derived: the coefficients that are measured. The others are mostly image.
_MEASURED = (FREQUENCY >= _LOWEST).reshape(SIZE, SIZE)
#: Derived: the others, without the patch's mean; and the lowest of those that are measured.
_LOW, _NEXT_TO_LOW = (
    ~_MEASURED & (FREQUENCY > 0).reshape(SIZE, SIZE),
    (FREQUENCY == _LOWEST).reshape(SIZE, SIZE),
)
#: Derived: the power that a difference of neighbours has at each DCT frequency.
_DIFFERENCE_POWER = 4 * np.sin(np.pi * np.arange(SIZE) / (2 * SIZE)) ** 2
#: Tuned (benchmark `cameras`): the weights of the high-pass, which is a third difference.
_HIGH_PASS = _DIFFERENCE_POWER**3 * (np.arange(SIZE) >= _LOWEST)
#: Derived: the standard error of lag 1 after that high-pass, in one patch of white noise.
_LAG_ERROR = 0.25
#: Tuned (benchmark `spectra`): three rings of frequencies, from low to high.
_RINGS = tuple(np.isin(FREQUENCY, range(*ends)) for ends in ((_LOWEST, 5), (5, 8), (8, 15)))
#: Tuned (benchmark `spectra`): a spectrum rises if a ring has under this fraction of the next one's
#: power.
_RISING_BELOW = 0.85
#: Tuned (benchmark `spectra`): the most that `_selection_bias` can be. More is texture.
_MAX_SELECTION_BIAS = 1.12

# Telling correlated noise from texture.
#: Tuned (benchmark `cameras`): the weakest lag 1 that counts, where the detail is mostly noise.
_MIN_LAG = 0.1
#: Tuned (benchmark `peers`): the same where it is mostly texture.
_MIN_LAG_IN_TEXTURE = 0.2
#: Tuned (benchmark `cameras`): the standard errors that lag 1 must also exceed.
_STANDARD_ERRORS = 3.5
#: Tuned (benchmark `cameras`): the fraction of lag 1 that must survive the high-pass. Of objects in
#: white noise, under a half does.
_MIN_SURVIVING_FRACTION = 0.6
#: Tuned (benchmark `spectra`): a floor is level if its inner end has under so many times the power
#: of its corner. Demosaiced images have 2.8 or more.
_MAX_FLOOR_SLOPE = 2.0
#: Tuned (benchmark `spectra`): a floor of up to so many times the variance of rounding is that.
_ROUNDING_MARGIN = 4.0
#: Tuned (benchmark `spectra`): it lies at least this factor under the spectrum's top. A camera
#: that smooths its noise before more is added has a floor at about 70.
_MIN_FLOOR_DEPTH = 140.0
#: Tuned (benchmark `cameras`): by how much the fitted variance may exceed that of the quiet pixels,
#: as a fraction, for each unit of lag 1.
_ALLOWED_EXCESS = 0.6
#: Tuned (benchmark `cameras`): lag 2 over lag 1. Interpolation gives less, and optics more.
_OBJECT_LAG_RATIO = 0.1
#: Tuned (benchmark `cameras`): with fewer photons, many pixels are equal by chance and seem quiet.
_FEW_PHOTONS = 3.0
#: Tuned (benchmark `peers`): a ramp or a pattern has a lower `_relative_scatter` than this.
_MIN_SCATTER = 0.2
#: Tuned (benchmark `peers`): texture has a higher one than this.
_MAX_SCATTER = 2.5
#: Tuned (benchmark `peers`): in texture, the noise's variance is at most this factor above all that
#: the flattest patches hold.
_MAX_OVER_FLAT = 1.25
#: Tuned (scorecard): the rings of frequencies that `Correlation.steepness` compares. They lie at
#: about 0.14 and 0.25 cycles per pixel.
_INNER_RING, _OUTER_RING = (
    np.abs(np.hypot(*np.indices((SIZE, SIZE))) - radius) < 0.55 for radius in (2.35, 4.05)
)


@dataclass(frozen=True)
class Correlation:
    """How the noise's power is spread over frequencies."""

    #: (SIZE, SIZE): the power of each DCT coefficient, with a mean of 1. None for white noise.
    powers: Array | None = None
    #: The variance of a pixel, over the band power of the curve that this was measured with.
    variance_factor: float = 1.0
    #: Whether even the flat patches hold more than white noise, and that may be detail.
    is_doubtful: bool = False
    #: (SIZE, SIZE): all that the flat patches hold, whether it was taken for noise or not.
    flat_power: Array | None = None

    @property
    def lag_1(self) -> Array:
        """Lag 1 along Y and X. It is 0 along an axis on which the noise is white."""
        return np.zeros(2) if self.powers is None else _lag_1(_marginals(self.powers)).round(6)

    @property
    def steepness(self) -> float:
        """How many times the power falls through the middle frequencies. White noise has 1."""
        if self.powers is None:
            return 1.0
        return float(self.powers[_INNER_RING].mean() / self.powers[_OUTER_RING].mean())

    @property
    def may_be_texture(self) -> bool:
        """Whether it is doubtful, or falls to a white floor along one axis.

        Noise that was interpolated along one axis does that too, so it is not doubted for it.
        """
        power = self.flat_power
        if self.powers is None or power is None:
            return self.is_doubtful
        return _is_white_floor(power[-1], power) or _is_white_floor(power[:, -1], power)


@dataclass(frozen=True)
class _FlatSpectrum:
    """The power of n flat patches, relative to the variance curve."""

    #: (n,): the curve at each patch's intensity.
    expected: Array
    #: (n,): each patch's mean relative power in the measured coefficients.
    patch_power: Array
    #: (n,): whether a patch is free of edges, and so counts in `power`.
    is_typical: Array
    #: (SIZE, SIZE): the mean relative power of each coefficient.
    power: Array


def flattest_patches(patches: DctPatches, curve: VarianceCurve) -> Array:
    """Give the indices of the patches whose neighbours have the least power over the curve.

    A choice by the neighbours says nothing about a patch's own noise, and so does not bias it.
    """
    count = max(int(_FLAT_FRACTION * len(patches.mean)), _MIN_FLAT_PATCHES * patches.overlap)
    # Among crowded spots, the patches with the flattest neighbours are those that hold a spot. So
    # patches with far more power than the quietest fifth are ruled out first, as are constant ones.
    power = patches.ac_power / curve(patches.mean)
    varying = np.flatnonzero(power > 0) if power.any() else np.arange(len(power))
    fifth = len(varying) // 5
    quiet_power = np.partition(power[varying], fifth)[fifth]
    candidates = varying[power[varying] <= _BUSY_RATIO * quiet_power]
    power_nearby, intensity_nearby = patches.surroundings[:, candidates]
    order = stable_order(power_nearby / curve(intensity_nearby))
    return np.asarray(candidates[order[:count]])


def _spectrum_of_flat_patches(
    patches: DctPatches, flat: Array, curve: VarianceCurve
) -> _FlatSpectrum:
    """Average the power of the patches with the indices `flat`, relative to the curve."""
    expected = curve(patches.mean[flat]).astype(np.float32)
    powers = patches.power[flat] / expected[:, None]
    # An edge through a patch with flat neighbours would outweigh many flat patches. So a patch is
    # left out if it has over 3 times the median power at the measured frequencies, or over 6 times
    # the 30th percentile at the low ones.
    fitted, low = band_power(powers, _MEASURED.ravel()), band_power(powers, ~_MEASURED.ravel())
    is_typical = (fitted <= 3 * median(fitted)) & (low <= 6 * quantile(low, 0.3))
    total = powers[is_typical].sum(axis=0, dtype=float).reshape(SIZE, SIZE)
    return _FlatSpectrum(expected, fitted, is_typical, total / max(1, is_typical.sum()))


def flat_power(patches: DctPatches, curve: VarianceCurve) -> Array:
    """Give the mean power (SIZE, SIZE) of the flattest patches, relative to the curve."""
    return _spectrum_of_flat_patches(patches, flattest_patches(patches, curve), curve).power


def _marginals(power: Array, weights: Array | None = None) -> Array:
    """Give the spectra (2, SIZE) along Y and X, as means over the other axis with `weights`."""
    weights = np.ones(SIZE) if weights is None else weights
    return np.asarray(np.array([power @ weights, weights @ power]) / weights.sum())


def _lag_1(spectra: Array) -> Array:
    """Give lag 1 for 1-D DCT spectra (..., SIZE).

    For noise of variance v, the powers add up to SIZE · v. The SIZE - 1 squared differences of
    neighbours add up to 2 v (1 - lag 1) each, and the DCT diagonalises that sum.
    """
    differences = spectra @ _DIFFERENCE_POWER / (SIZE - 1)
    return np.asarray(1 - differences / (2 * spectra.mean(axis=-1)))


def _with_low_frequencies(power: Array) -> Array:
    """Limit the powers at the lowest frequencies to about the most that noise could have.

    Near frequency 0 any smooth spectrum is about a product of one function for each axis. That
    bounds them from above, and gives the power of the patch's mean, which is unknown.
    """
    rows, columns = power[_LOWEST:], power[:, _LOWEST:]
    product = np.outer(columns.sum(axis=1), rows.sum(axis=0)) / rows[:, _LOWEST:].sum()
    limit = np.maximum(product, power[_NEXT_TO_LOW].mean())
    filled = np.where(_MEASURED, power, np.minimum(power, limit))
    filled[0, 0] = min(product[0, 0], filled[0, 1] * filled[1, 0] / filled[1, 1])
    return np.asarray(np.maximum(filled, MIN_POWER * filled.mean()))


def _coarser_powers(patches: DctPatches, curve: VarianceCurve) -> list[Array]:
    """Give `flat_power` at half and at a quarter of the size, as far as patches are enough."""
    powers: list[Array] = []
    while len(powers) < 2 and min(patches.sources[0].shape) >= 2 * SIZE:
        patches = patches.halved
        if len(patches.mean) < _MIN_FLAT_PATCHES:
            break
        powers.append(flat_power(patches, curve))
    return powers


def _is_white_floor(edge: Array, power: Array) -> bool:
    """Tell whether an outer edge (SIZE,) of a spectrum is level, and far below its top.

    Whatever has smoothed noise has done so at all frequencies. So this is bright texture or a
    pattern, and the floor is the noise of the detector, or of rounding.
    """
    is_level = edge[_LOWEST] < _MAX_FLOOR_SLOPE * edge[-2:].mean()
    return bool(is_level and power.flat[1:].max() > _MIN_FLOOR_DEPTH * edge[_LOWEST:].mean())


def _has_quiet_pixels(pixels: Array, power: Array) -> bool:
    """Tell whether the correlation comes from objects, which leave quiet pixels between them.

    The difference d of pixels 2 apart in `pixels` (n, SIZE, SIZE) is scaled to variance 4. That is
    done for each place in the patch, since interpolation leaves some with less noise than others.
    For Gaussian noise of variance 4 v, the characteristic function gives mean(cos d) = exp(-2 v).
    Large differences average out of that mean, so it measures the v of the quiet pixels. Objects
    must also show in a high ratio of lag 2 to lag 1, by the spectrum `power`.
    """
    mean_cosines = []
    for oriented in (pixels, pixels.swapaxes(1, 2)):
        differences = oriented[:, 2:] - oriented[:, :-2]
        scale = 2 / np.sqrt(np.square(differences).mean(axis=0) + 1e-30)
        mean_cosines.append(np.cos(differences * scale).mean())
    all_over_quiet = -2 / np.log(np.clip(np.mean(mean_cosines), 0.01, 0.99))  # 1 / v
    correlation = Autocorrelation.of_patch_powers(tuple(power.ravel()))
    lag_1, lag_2 = (correlation.lags("Y")[:2] + correlation.lags("X")[:2]) / 2
    return bool(all_over_quiet > 1 + _ALLOWED_EXCESS * lag_1 and lag_2 > _OBJECT_LAG_RATIO * lag_1)


def _relative_scatter(spectrum: _FlatSpectrum) -> float:
    """Give the scatter of power among the patches, over that of Gaussian noise with their spectrum.

    For coefficients of power p, Gaussian noise scatters by √(2 Σp²) / Σp of its mean.
    """
    power = spectrum.power[_MEASURED]
    gaussian = np.sqrt(2 * (power**2).sum()) / power.sum()
    # The outer quantiles lie one sigma from the median.
    lower, middle, upper = (quantile(spectrum.patch_power, q) for q in (0.16, 0.5, 0.84))
    return float((upper - lower) / max(2 * middle * gaussian, 1e-30))


def _along_both_axes(
    patches: DctPatches, flat: Array, spectrum: _FlatSpectrum, power: Array, gain: float, band: Band
) -> Correlation | None:
    """Give the spectrum `power`, which falls along both axes. None if objects explain that."""
    variance = float(power.mean())
    # Single photons that were blurred leave quiet pixels between them, as objects do.
    if median(spectrum.expected) < _FEW_PHOTONS * gain**2 * variance:
        # Such noise comes in bursts, so leaving out untypical patches has left out some of it.
        # The curve has not, but its quiet patches share noise with the neighbours that chose them.
        in_band = float(power[band.measured.reshape(SIZE, SIZE)].mean())
        return Correlation(power / variance, variance / min(1.0, in_band))
    sigmas = np.sqrt(spectrum.expected[spectrum.is_typical])
    if _has_quiet_pixels(patches.pixels(flat[spectrum.is_typical]) / sigmas[:, None, None], power):
        return None
    return Correlation(power / variance, variance)


def _along_one_axis(power: Array, axis: int, band: Band) -> Correlation:
    """Give the spectrum along Y (axis 0) or X after the high-pass, as level along the other."""
    along = _marginals(power, _HIGH_PASS)[axis]
    along = np.maximum(along / along.mean(), MIN_POWER)
    powers = np.broadcast_to(np.expand_dims(along, 1 - axis), (SIZE, SIZE))
    return Correlation(powers, float(1 / powers[band.measured.reshape(SIZE, SIZE)].mean()))


def _has_hump(power: Array, chance: float, is_textured: bool) -> bool:
    """Tell whether a spectrum rises anywhere, or falls less at low frequencies than further out.

    An image's does neither, so this is noise, however small its lag 1 is. Texture can imitate the
    second. `chance` is the least lag 1 that counts, and twice that is the least relative change.
    """
    low, middle, high = (power.ravel()[ring].mean() for ring in _RINGS)
    outer_fall = 1.0 if is_textured else max(1.0, middle / high)
    return bool(min(low / middle / outer_fall, middle / high) < min(_RISING_BELOW, 1 - 2 * chance))


def _selection_bias(patches: DctPatches, curve: VarianceCurve, flat_power: Array) -> float:
    """Give the factor by which choosing flat patches has lowered noise whose spectrum rises.

    Such noise reaches into the neighbours by which a patch is chosen. All patches together have no
    such bias, but they hold the image. So the ring of frequencies that differs least tells it.
    """
    overall = np.einsum("n,nk->k", 1 / curve(patches.mean), patches.power) / len(patches.mean)
    least = min(overall[ring].sum() / flat_power.ravel()[ring].sum() for ring in _RINGS)
    return float(np.clip(least, 1, _MAX_SELECTION_BIAS))


def _noise_in(
    spectrum: _FlatSpectrum,
    patches: DctPatches,
    flat: Array,
    curve: VarianceCurve,
    band: Band,
    texture_free: Array | None,
) -> Correlation:
    """Decide how much of the flat patches' spectrum is noise. See `fit_correlation`."""
    power = _with_low_frequencies(spectrum.power)
    lag_1, high_pass_lag_1 = _lag_1(_marginals(power)), _lag_1(_marginals(power, _HIGH_PASS))
    chance = _STANDARD_ERRORS * _LAG_ERROR * np.sqrt(patches.overlap / len(flat))
    is_textured = texture_free is None

    # If white noise is chosen although this holds, the model is marked as doubtful.
    looks_correlated = bool(lag_1.max() > _MIN_LAG_IN_TEXTURE and high_pass_lag_1.max() > chance)
    white_variance = min(1.0, _MAX_OVER_FLAT * float(power.mean())) if is_textured else 1.0
    for edge in (power[-1], power[:, -1]):
        if _is_white_floor(edge, spectrum.power):  # White noise has no more than that anywhere.
            white_variance = min(white_variance, _MAX_OVER_FLAT * float(edge[_LOWEST:].mean()))
    white = Correlation(None, white_variance, is_doubtful=looks_correlated)
    if is_textured and not _MIN_SCATTER < _relative_scatter(spectrum) < _MAX_SCATTER:
        return white
    # The correlation must survive the high-pass as a whole, and then along each axis.
    lost = _MIN_SURVIVING_FRACTION * lag_1 - np.maximum(high_pass_lag_1, 0)
    rounding = patches.rounding_variance / median(spectrum.expected)
    is_rounded = power[-2:, -2:].mean() < _ROUNDING_MARGIN * rounding
    has_floor = _is_white_floor((power[-1] + power[:, -1]) / 2, power) and not is_rounded
    if looks_correlated and (lost.sum() > 0 or has_floor):
        return white
    survives = (lost <= 0) | (not looks_correlated)

    min_lag = max(_MIN_LAG_IN_TEXTURE if is_textured else _MIN_LAG, chance)
    counts = (np.abs(high_pass_lag_1) > min_lag) & survives
    falls = high_pass_lag_1.min() > max(_MIN_LAG, chance) and lag_1.max() >= min_lag
    falls &= survives.all()
    unexplained, simplest = power, white
    if counts.sum() == 1 and not falls:
        # Each flat patch was divided by its variance, so dark ones counted as much as bright ones.
        # But their noise is mostly read noise, which is white even where shot noise is correlated.
        undivided = power if texture_free is None else patches.power[texture_free].mean(axis=0)
        axis = int(counts.argmax())
        simplest = _along_one_axis(undivided.reshape(SIZE, SIZE).astype(float), axis, band)
        unexplained = power / _along_one_axis(power, axis, band).powers
    is_sharpened = (high_pass_lag_1 < -min_lag).any() and counts.all()
    if not (falls or is_sharpened or _has_hump(unexplained, chance, is_textured)):
        return simplest

    power = without_texture(spectrum.power, _coarser_powers(patches, curve))
    if falls:
        return _along_both_axes(patches, flat, spectrum, power, curve.gain, band) or white
    bias = _selection_bias(patches, curve, spectrum.power)
    return Correlation(power / power.mean(), float(power.mean()) * bias)


def fit_correlation(
    patches: DctPatches, flat: Array, curve: VarianceCurve, band: Band, texture_free: Array | None
) -> Correlation:
    """Measure the noise's spectrum, given a curve that was measured in `band`.

    `flat` holds the indices of the flattest patches. `texture_free` holds those of the patches with
    noise alone, or is None if texture fills most of the fine detail. Wherever a correlation may
    come from the image, the answer is white noise.
    """
    spectrum = _spectrum_of_flat_patches(patches, flat, curve)
    if not spectrum.power.ravel()[1:].all():
        return Correlation()
    noise = _noise_in(spectrum, patches, flat, curve, band, texture_free)
    return replace(noise, flat_power=spectrum.power)
