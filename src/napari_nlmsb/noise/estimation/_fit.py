"""One fit of  variance = curve(intensity) · spectrum(frequency) · map(place)  to patches.

The three factors are fitted in turn, each to what the others leave, starting from white and even
noise. A round has these steps:

1. Each patch's power is summed in a fine, a middle and a low band, relative to the spectrum.
   For noise alone the three agree. So their ratios tell how *busy* the patch is with texture.
2. The curve is fitted to the fine band of all patches, with busy ones counting less (`_curve.py`).
3. The map is what neighbouring patches have in common beyond the curve.
4. The spectrum is read in the flattest patches (`_spectrum.py`).

Each factor is shrunk towards the simplest by its own uncertainty: the curve towards a line and a
constant, the map towards 1, and the spectrum towards white. At the end, each doubt about what is
left lowers the noise. Everything is in the units of the patches.
"""

from dataclasses import dataclass

import numpy as np

from napari_nlmsb.noise.estimation._curve import VarianceCurve, bins_for, fit_curve, ramp, shrinkage
from napari_nlmsb.noise.estimation._patches import (
    FX,
    FY,
    PATCH_PIXELS,
    RADIUS,
    SHARE,
    Patches,
    ring,
)
from napari_nlmsb.noise.estimation._spectrum import (
    INNER,
    LOWEST,
    OUTER,
    FlatSpectrum,
    belief_in,
    greatest_steepness,
    noise_spectrum,
    smearing,
    steepness,
)
from napari_nlmsb.support._order import median, quantile
from napari_nlmsb.support._types import Array

_ROUNDS = 3  # Derived: the map needs a spectrum, and the curve must then be fitted under the map.
#: Tuned (scorecard): the weights of the fine, the middle and the low band.
_BANDS = np.array([RADIUS**8 * ring(0.22), ring(0.25, 0.42), ring(0.05, 0.2)]) * SHARE
#: Tuned (scorecard): the first two bands avoid frequencies at which the noise has under about this
#: power, and by these exponents those that the image fills.
_WEAK_POWER, _PURITY_EXPONENTS = 0.5, np.reshape([3, 1, 0], (3, 1, 1))
#: Tuned (scorecard): a patch is busy by 1 for each such step of a logarithmic ratio beyond such a
#: quantile, and such a margin. The first is for its neighbours, and the second for itself.
_BUSY_NEARBY, _BUSY_ITSELF = (0.2, 0.2, 0.0), (0.4, 0.3, 1.2)
_NEARBY_WEIGHT = 1.0  # Tuned (scorecard): what busy neighbours count against a patch, in the curve.

#: Tuned (scorecard): the variance of the map's logarithm below which it changes no result.
_MIN_MAP_VARIANCE = 0.015
#: Tuned (scorecard): a map that changes within a few patches varies so many times more than
#: neighbours show, and its extremes lie this factor beyond theirs.
_MAP_MARGIN, _LIMIT_MARGIN = 1.6, 2.5
#: Tuned (scorecard): the ramp of the map's variance in the middle band, over that in the fine one.
#: Tiles that were shifted apart differ in their finest noise only, and a map would spare the rest.
_IN_MIDDLE_BAND = 0.35, 0.6
#: Tuned (scorecard): the ramp of `bursts` over which a map is believed. Among sparse photons, a
#: patch's power tells only how many it has caught.
_MAP_BURSTS = 1.7, 1.35
#: Tuned (photographs): the ramps of three signs that what changes with place is texture. It changes
#: more in the middle band than in the fine one. It changes by much, and is smeared. Or noise
#: explains only a small share of the flat patches' power.
_TEXTURE_RATIO, _TEXTURE_VARIANCE, _TEXTURE_SMEARING, _TEXTURE_SHARE = (
    (1.4, 2.2),
    (0.3, 0.6),
    (1.2, 1.7),
    (0.7, 0.5),
)

#: Tuned (benchmark `cameras`): the quantile that measures a tail, and the cap on a tail, since what
#: lies further out is objects. 3.29 is that quantile of an absolute Gaussian.
_TAIL_QUANTILE, _GAUSSIAN_TAIL, _MAX_TAIL = 0.999, 3.29, 2.5
_TAIL_PATCHES = 512  # Limit: their pixels leave some dozens beyond that quantile.
#: Tuned (scorecard): the ramps of `bursts` and of the share of the power that noise explains, over
#: which the noise is lowered by up to this factor. Rare strong events in an image that is full of
#: detail are edges or beads.
_EDGE_BURSTS, _EDGE_SHARE, _EDGE_FACTOR = (1.35, 1.8), (0.7, 0.4), 0.01
#: Tuned (benchmark `movies`): the noise of planes over that of their differences, and the factor on
#: the noise that each ratio stands for. A greater one is more likely a still specimen's grain.
_SHARED = (1.05, 1.2, 3, 5), (1, 1.2, 3, 1)
#: Derived: a small shift is a derivative, which lowers the steepness by (0.25 / 0.14)².
_MOTION_FLATTENING = 3.2
#: Derived: the power gain of the high-pass of `artifacts/_variance_map.py`.
_HIGH_PASS = (4 * np.sin(np.pi * FY) * np.sin(np.pi * FX)) ** 4 / 36


@dataclass(frozen=True)
class NoiseFit:
    """What was fitted to a set of patches."""

    curve: VarianceCurve  # The variance of a pixel against intensity.
    spectrum: Array  # A periodogram with a mean of 1.
    map_limits: tuple[float, ...]  # As `Measured.field`.
    tail: float  # How many times further the outliers reach than those of Gaussian noise.
    confidence: float  # The share of the flat patches' middle frequencies that is taken for noise.
    unlowered: Array  # The spectrum before doubts have lowered it.
    steepness: float  # That of this spectrum, with half of what motion may have hidden.
    flat_power: Array  # All that those patches hold, noise or not.
    flat_intensity: float
    is_grainy: bool  # Whether the planes share far more than was taken for noise.


def _beyond(ratio: Array, step: float, fraction: float, margin: float) -> Array:
    """Give by how many steps each ratio's logarithm lies beyond a quantile of them and a margin."""
    logs = np.log(ratio)
    return np.asarray(((logs - quantile(logs, fraction) - margin) / step).clip(0))


def _busyness(patches: Patches, relative: Array, low: Array) -> Array:
    """Give three measures (3, n) of texture, from the bands' power over the noise's (3, n).

    They are the slope of the neighbours' spectrum, the slope of the patch's own, and its `low`
    power. Only the first is strict, because it says nothing about the patch's own noise.
    """
    fine, middle, low_nearby = patches.around(patches.weight, *relative)
    return np.array(
        [
            _beyond(np.maximum(low_nearby, middle) / fine, *_BUSY_NEARBY),
            _beyond(relative[2] / np.maximum(fine, relative[0]), *_BUSY_ITSELF),
            _beyond(low, *_BUSY_ITSELF),
        ]
    )


def _tails(patches: Patches, flatness: Array, variance: Array) -> tuple[float, float]:
    """Give how far the flat patches' outliers reach, over a Gaussian's, in two high-passes.

    The first, (1, -2, 1) along Y and X, gives the *tail*. But the grid of an interpolation raises
    that, and texture raises the second, (1, 0, -1). Rare strong events raise both, so the lesser of
    the two measures such *bursts*.
    """
    steps = (np.arange(_TAIL_PATCHES) + 0.5) / _TAIL_PATCHES * flatness.sum()
    chosen = np.unique(np.searchsorted(np.cumsum(flatness), steps))
    pixels = np.ascontiguousarray(patches.pixels(chosen)[:, 3:-3, 3:-3].transpose(1, 2, 0))
    pixels /= np.sqrt(variance[chosen])
    wide = pixels[2:] - pixels[:-2]
    tail, bursts = (
        quantile(np.abs(h), _TAIL_QUANTILE) / (_GAUSSIAN_TAIL * float(h.std()) + 1e-30)
        for h in (np.diff(np.diff(pixels, 2, axis=0), 2, axis=1), wide[:, 2:] - wide[:, :-2])
    )
    return min(max(tail, 1), _MAX_TAIL), min(tail, bursts)


@dataclass(frozen=True)
class _Map:
    """How the noise changes with place, beyond what the curve explains."""

    factor: Array  # (n,): at each patch.
    limits: Array  # The logarithms of the lowest and the highest factor in the image.
    quiet_level: float  # The logarithm of the power in the quietest places, over the curve.
    variances: tuple[float, float]  # Of the logarithm, in the fine and in the middle band.


def _fit_map(patches: Patches, relative: Array, weights: Array, belief: float) -> _Map:
    """Fit the map, as far as it exceeds chance and has the given `belief`.

    `relative` (2, n) is the fine and the middle band's power over the curve. Neighbouring patches
    share no noise, and nor do two bands. So without texture, every covariance between their
    logarithms is the variance of the map's. Texture raises some, and so the least one is taken.
    """
    nearby, w = patches.around(weights, *relative), weights / weights.sum()
    logs = np.log(np.vstack([relative, nearby]) + 0.1)  # So that no empty patch rules them.
    logs -= (logs @ w)[:, None]
    covariance = np.einsum("an,bn->ab", logs * w, logs)
    across = min(covariance[0, 2], covariance[1, 3], (covariance[0, 3] + covariance[1, 2]) / 2)
    variance = min(covariance[0, 1], _MAP_MARGIN * across)
    chance = np.std(logs[1] * logs[2]) * np.sqrt(w @ w)
    kept = belief * shrinkage(variance, _MIN_MAP_VARIANCE + chance)
    kept *= ramp(covariance[1, 3] / max(covariance[0, 2], _MIN_MAP_VARIANCE), _IN_MIDDLE_BAND)

    # The map is the Wiener estimate from a patch's neighbours.
    log_map = np.log(nearby[0]) - np.log(nearby[0]) @ w
    plain = log_map[weights > weights.max() / 2]
    lowest, quiet, highest = (quantile(plain, q) for q in (0.01, 0.1, 0.99))
    gain = np.clip(variance / (covariance[2, 2] + 1e-30), 0, 1)
    return _Map(
        np.exp(kept * gain * log_map),
        kept * np.array([lowest - np.log(_LIMIT_MARGIN), highest + np.log(_LIMIT_MARGIN)]),
        kept * min(0, quiet + np.log(nearby[0]) @ w),
        (covariance[0, 2], covariance[1, 3]),
    )


def _flat_spectrum(patches: Patches, w: Array, expected: Array, scatter: float) -> FlatSpectrum:
    """Average the patches with the weights `w`, relative to their `expected` variances."""
    x, total = patches.mean, w @ expected
    power = patches.total(w) / total
    # A patch's mean is its power at frequency 0. That of noise has this variance, relative to 1.
    of_means = power[LOWEST & (RADIUS > 0)].mean() / PATCH_PIXELS + 1e-30
    # The geometric mean of squared Gaussians is 0.28 of their variance.
    steps = np.square(x - patches.around(patches.weight, x)[0]) / expected
    growth = np.exp(np.average(np.log(steps + 1e-12), weights=w)) / 0.28 / of_means
    order = np.argsort(x, kind="stable")
    quartiles = np.interp((0.25, 0.75), np.cumsum(w[order]) / w.sum(), x[order])
    spread = np.ptp(quartiles) ** 2 / (total / w.sum()) / of_means
    return FlatSpectrum(power, float(np.linalg.norm(w * expected) / total), scatter, growth, spread)


def _in_planes(planes: Patches, curve: VarianceCurve, flat: Array) -> tuple[float, float]:
    """Give the steepness of the planes' calm patches, and their noise over that of `flat`.

    If what the planes share has the spectrum of their noise, it is noise: a fixed pattern, or the
    mark of averaging. Texture has more at the middle frequencies, so that excess is taken off.
    """
    bands = [band / band.sum() for band in (INNER, OUTER, _BANDS[1], _BANDS[0])]
    relative = planes.in_bands(*bands) / curve(planes.mean) + 1e-30
    (nearby,) = planes.around(planes.weight, relative[0])
    inner, outer, middle, fine = relative[:, nearby <= quantile(nearby, 0.3)]
    middle, high = middle.mean() / (flat * bands[2]).sum(), fine.mean() / (flat * bands[3]).sum()
    return median(inner) / median(outer), float(high - max(middle - high, 0))


def fit_noise(patches: Patches, planes: Patches | None = None) -> NoiseFit:
    """Fit the noise of patches. If they are of differences, `planes` are those of the planes."""
    x, usable, bins = patches.mean, patches.weight, bins_for(patches.mean)
    spectrum = purity = np.ones(RADIUS.shape)
    factor, expected = np.ones_like(x), None
    for k in range(_ROUNDS):
        bands = _BANDS * purity**_PURITY_EXPONENTS
        bands[:2] *= spectrum / (spectrum + _WEAK_POWER)
        bands /= (bands * spectrum).sum(axis=(1, 2), keepdims=True)
        powers = patches.in_bands(*bands) + 1e-30
        # The mean of m squared Gaussians errs by √(2 / m) of itself.
        errors = np.sqrt(2 / PATCH_PIXELS * (np.square(bands * spectrum) / SHARE).sum(axis=(1, 2)))

        if expected is None:  # With no curve yet, the power nearby stands for it.
            busy = _busyness(
                patches, powers / (powers[0] + patches.around(usable, powers[0])), powers[2]
            )
        else:
            busy = _busyness(patches, powers / expected, powers[2] / expected)
        flatness = usable * np.exp(-np.square(busy).sum(axis=0)) + 1e-30
        if not k:  # With no spectrum yet, that of the flat patches stands for it.
            powers *= (powers[0] @ flatness / (powers @ flatness))[:, None]

        weights = usable / (1 + np.square(_NEARBY_WEIGHT * busy[0] + busy[1]))
        curve = fit_curve(bins, weights, x, powers / factor, errors[0])
        expected = curve(x)

        if k == 1:
            (nearby,) = patches.around(usable, powers[0])
            tail, bursts = _tails(patches, flatness, np.maximum(expected, nearby))
        if k:
            # An edge is far stronger than any map, and than the last round's.
            relative = np.minimum(powers[:2] / expected, 8 * factor)
            weights = usable / (1 + np.square(np.square(busy[:2]).sum(axis=0) / 4)) + 1e-12
            places = _fit_map(patches, relative, weights, ramp(bursts, _MAP_BURSTS))
            factor = places.factor
            expected = expected * factor

        # Patches count by the inverse of their variance, but the darkest not without bound.
        w = flatness / (expected + 0.1 * np.average(expected, weights=flatness))
        logs = np.log(powers[1] / expected)  # Those quantiles of a Gaussian are 1.53 sigmas apart.
        scatter = (quantile(logs, 0.6) - quantile(logs, 0.1)) / (1.53 * errors[1])
        flat = _flat_spectrum(patches, w, expected, scatter)
        # The flat patches give the spectrum's shape. Its level is the curve's, which all patches
        # have given: among sparse photons, the flat ones are those that have caught few.
        level = (flat.power * bands[0]).sum() + 1e-30
        noise, seen = noise_spectrum(flat) / level, flat.power / level
        purity = noise / (patches.total(usable / (expected + 0.1 * expected.mean())) + 1e-30)
        purity = np.minimum(purity / quantile(purity[_BANDS[0] > 0], 0.6), 1)
        variance = (noise * SHARE).sum()
        spectrum, expected = noise / variance, expected * variance
        if k and not places.limits.any():  # With no map, another round would change little.
            break

    fall, growth, shared = greatest_steepness(noise), flat.growth, 1.0
    if planes is not None:
        # A smooth specimen that moves is less steep in the differences, but not in the planes.
        in_planes, shared = _in_planes(planes, curve, seen)
        fall, growth = fall * np.clip(in_planes / steepness(seen), 1, _MOTION_FLATTENING), 1.0
    explained = noise[OUTER].mean() / seen[OUTER].mean()
    believed = belief_in(noise, fall, explained, growth, bursts, scatter)
    # Where the map may be texture, there is no map, and the noise is that of the quietest places.
    in_fine, in_middle = np.maximum(places.variances, _MIN_MAP_VARIANCE)
    is_texture = max(
        ramp(in_middle / in_fine, _TEXTURE_RATIO),
        ramp(in_fine, _TEXTURE_VARIANCE) * ramp(smearing(noise)[0], _TEXTURE_SMEARING),
        ramp(explained, _TEXTURE_SHARE),
    )
    believed *= np.exp(is_texture * places.quiet_level)
    share, confidence = (
        min(1.0, float(believed[k].mean() / seen[k].mean())) for k in (OUTER, _BANDS[1] > 0)
    )
    believed *= _EDGE_FACTOR ** (ramp(bursts, _EDGE_BURSTS) * ramp(share, _EDGE_SHARE))
    believed_variance = float((believed * SHARE).sum())
    spectrum = believed / believed_variance

    limits = (
        np.exp(places.limits * (1 - is_texture) * min(1, believed_variance / variance))
        .clip(1e-3, 1e3)
        .round(2)
    )
    unit_power = max(1e-6, float((_HIGH_PASS * SHARE * spectrum).sum()))
    return NoiseFit(
        curve=curve.times(believed_variance * float(np.interp(shared, *_SHARED))),
        spectrum=spectrum,
        map_limits=(*limits.clip(1e-3).tolist(), unit_power)
        if np.ptp(limits) > _MIN_MAP_VARIANCE**0.5
        else (),
        tail=tail,
        confidence=confidence,
        unlowered=noise,
        steepness=(fall * greatest_steepness(noise)) ** 0.5,
        flat_power=patches.total(w) / w.sum(),
        flat_intensity=float(w @ x / w.sum()),
        is_grainy=shared > _SHARED[0][-1],
    )
