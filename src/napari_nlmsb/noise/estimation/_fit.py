"""Fitting the variance curve, the correlation, the variance map's limits and the tail together.

These are steps 5 to 7 of `_estimate.py`. Everything is in the units of the patches.
"""

from dataclasses import dataclass, replace

import numpy as np

from napari_nlmsb.noise import _notes
from napari_nlmsb.noise.estimation._correlation import (
    Correlation,
    fit_correlation,
    flattest_patches,
)
from napari_nlmsb.noise.estimation._dct_patches import DctPatches
from napari_nlmsb.noise.estimation._homogeneity import Homogeneity
from napari_nlmsb.noise.estimation._variance import (
    CORRELATED_BAND,
    WHITE_BAND,
    X_CORRELATED_BAND,
    Y_CORRELATED_BAND,
    Band,
    VarianceCurve,
    fit_curve,
)
from napari_nlmsb.support._types import Array

#: Limit: with fewer independent patches, the quiet ones that are used give sigma to a few percent
#: at best.
RELIABLE_PATCHES = 30
#: Tuned (benchmark `cameras`): a smaller fall of `Homogeneity.misfit` is chance.
_MIN_IMPROVEMENT = 0.005
#: Tuned (scorecard): the `Correlation.steepness` up to which a spectrum is all noise, and that from
#: which only its floor is. Real cameras' noise has up to 2.2, and demosaiced noise 2.8.
_NOISE_STEEPNESS, _SPECIMEN_STEEPNESS = 2.8, 4.2


@dataclass(frozen=True)
class NoiseFit:
    """What was fitted to a set of patches."""

    #: The variance of a pixel against intensity. The correlation's factor is already in it.
    curve: VarianceCurve
    correlation: Correlation
    #: As `NoiseStatistics.variance_map_parameters`: empty unless the variance changes with place.
    variance_map_parameters: tuple[float, ...] = ()
    #: How many times further the outliers reach than those of Gaussian noise.
    tail: float = 1.0
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class _BandFit:
    """The curve of the power in one band, and the correlation that goes with it."""

    band: Band
    curve: VarianceCurve
    correlation: Correlation
    #: The indices of the flattest patches.
    flat: Array
    #: None unless the fine detail is clearly noise. Only then are further findings believed.
    homogeneity: Homogeneity | None


def _band_for(lag_1: Array) -> Band:
    """Choose the band in which noise with these correlations along Y and X has enough power."""
    along_y, along_x = lag_1 > 0
    if along_y and along_x:
        return CORRELATED_BAND
    if along_y:
        return Y_CORRELATED_BAND
    if along_x:
        return X_CORRELATED_BAND
    return WHITE_BAND


def _fit_in_band(patches: DctPatches, band: Band) -> _BandFit:
    """Fit the curve in a band, find the texture-free patches by it, and fit the correlation.

    If texture prevails or the correlation is doubtful, the curve is reduced to a line.
    """
    curve = fit_curve(patches, band)
    flat = flattest_patches(patches, curve)
    homogeneity = Homogeneity(patches, flat, curve, band)
    correlation = fit_correlation(patches, flat, curve, band, homogeneity.texture_free)
    if homogeneity.texture_free is not None and not correlation.is_doubtful:
        return _BandFit(band, curve, correlation, flat, homogeneity)
    if not curve.is_line:  # The departure from the line may be that of texture.
        curve = fit_curve(patches, band, may_fall=not correlation.is_doubtful).as_line()
        flat = flattest_patches(patches, curve)
        correlation = fit_correlation(patches, flat, curve, band, None)
    return _BandFit(band, curve, correlation, flat, None)


def _simplest_curve(
    patches: DctPatches, fit: _BandFit, homogeneity: Homogeneity
) -> tuple[VarianceCurve, Homogeneity, bool]:
    """Replace the curve by a line or a constant, if that predicts the patches' power better.

    A variance map also scatters the patches' means, which can pass for a dependence on intensity.
    The simpler curves are tried only if the curve needs a map or is not a rising or level line.
    Give the curve, its homogeneity, and whether it needs a variance map.
    """
    curve, needs_map = fit.curve, homogeneity.needs_variance_map()
    if needs_map or not curve.is_line:
        for simpler in (fit.curve.as_line(), fit.curve.as_constant()):
            candidate = Homogeneity(patches, fit.flat, simpler, fit.band)
            if candidate.misfit() < homogeneity.misfit() - _MIN_IMPROVEMENT:
                curve, homogeneity = simpler, candidate
                needs_map = homogeneity.needs_variance_map()
    return curve, homogeneity, needs_map


def without_smooth_detail(fit: NoiseFit) -> NoiseFit:
    """Lower a spectrum that falls too steeply for noise, towards the white floor that it ends on.

    Optics make a specimen's spectrum fall steeply. Smoothing does the same to noise, but then the
    two cannot be told apart, so both are kept. With b falling from 1 to 0 as the spectrum gets
    steeper, the noise's share of a power p is p^b · floor^(1 - b).
    """
    correlation = fit.correlation
    belief = np.interp(correlation.steepness, (_NOISE_STEEPNESS, _SPECIMEN_STEEPNESS), (1, 0))
    if correlation.powers is None or belief == 1:
        return fit
    floor = correlation.powers[-2:, -2:].mean()
    powers = correlation.powers * np.minimum(floor / correlation.powers, 1) ** (1 - belief)
    is_doubtful = bool(belief < 0.5)
    return NoiseFit(
        (fit.curve.as_line() if is_doubtful else fit.curve).times(float(powers.mean())),
        replace(
            correlation, powers=powers / powers.mean() if belief else None, is_doubtful=is_doubtful
        ),
        notes=(*fit.notes, _notes.MOSTLY_TEXTURE) if is_doubtful else fit.notes,
    )


def fit_noise(patches: DctPatches, is_white: bool) -> NoiseFit:
    """Measure as if the noise were white, and again in a better band if it proves not to be.

    If it `is_white` by assumption, only a line is fitted. That is for images whose detail would
    pass for correlated noise, as fine texture does once JPEG has evened it out.
    """
    if is_white:
        return NoiseFit(fit_curve(patches, WHITE_BAND, may_fall=False).as_line(), Correlation())
    fit = _fit_in_band(patches, WHITE_BAND)
    band = _band_for(fit.correlation.lag_1)
    if band is not WHITE_BAND:
        # That band is lower, so texture may fill it where the first one was free.
        second = _fit_in_band(patches, band)
        fit = second if second.homogeneity or not fit.homogeneity else fit
    curve, correlation = fit.curve, fit.correlation

    notes = []
    if len(patches.mean) < RELIABLE_PATCHES * patches.overlap:
        notes.append(_notes.SMALL)
    if correlation.is_doubtful:
        notes.append(_notes.MOSTLY_TEXTURE)

    median_factor, tail = 1.0, 1.0
    limits: tuple[float, ...] = ()
    if fit.homogeneity is not None:
        curve, homogeneity, needs_map = _simplest_curve(patches, fit, fit.homogeneity)
        if needs_map:
            median_factor, (lowest, highest, unit_power) = homogeneity.variance_map_parameters()
            limits = (lowest, highest, unit_power / correlation.variance_factor)
        tail = homogeneity.tail()
    curve = curve.times(correlation.variance_factor * median_factor)
    return NoiseFit(curve, correlation, limits, tail, tuple(notes))
