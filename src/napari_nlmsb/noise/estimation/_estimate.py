"""Estimating a noise model from sample planes of one channel.

1. The grid on which the pixels were measured is found. Repeated pixels and colour mosaics are split
   into polyphase components (`artifacts/_polyphase.py`).
2. Pixels that hold no measurement are masked, and the values are normalised (`_sample.py`).
3. Regular patterns (`artifacts/_peaks.py`) and stripes (`artifacts/_stripes.py`) are taken out.
4. The crops are cut into patches, each with an intensity and a periodogram (`_patches.py`). In a
   stack these are of the differences of adjacent planes, in which a still specimen cancels.
5. variance = curve(intensity) · spectrum(frequency) · map(place) is fitted to them (`_fit.py`).
6. If the top octave is empty, the image may have been enlarged. Steps 3 to 5 are then tried at
   half or a quarter of the size (`_enlargement.py`).
7. The fit is converted to the image's units and size, and its doubts are put into words.

Where no patches fit, as in a 1-D signal, steps 3 to 6 give way to one constant sigma. The noise
that neighbouring planes share is measured apart from all this, by `_signature.py`. A pixel's own
sigma is found only when its plane is denoised: see `noise/_stabilisation.py`.
"""

from dataclasses import dataclass, replace

import numpy as np

from napari_nlmsb.noise import _describe
from napari_nlmsb.noise._autocorrelation import SIDE, WHITE, Autocorrelation
from napari_nlmsb.noise._measured import Measured, Pairs
from napari_nlmsb.noise._model import Lags, NoiseModel, findings_of, with_findings
from napari_nlmsb.noise.artifacts._peaks import without_peaks
from napari_nlmsb.noise.artifacts._polyphase import find_repeats, is_mosaic, split_into_components
from napari_nlmsb.noise.artifacts._stripes import find_stripes, stripe_offsets
from napari_nlmsb.noise.estimation._enlargement import at_recorded_size, empty_axes, lost_by_halving
from napari_nlmsb.noise.estimation._fit import NoiseFit, fit_noise
from napari_nlmsb.noise.estimation._patches import take_patches
from napari_nlmsb.noise.estimation._sample import CleanedSample, clipping_notes, take_sample
from napari_nlmsb.support._arrays import finite_values, median
from napari_nlmsb.support._parallel import ParallelMap, serial_map
from napari_nlmsb.support._types import Array

#: Limit: in a plane with fewer pixels, detail cannot be told from noise.
_MIN_PIXELS = 48
#: Limit: fewer patches give sigma to a few percent at best, and get a warning.
_RELIABLE_PATCHES = 16
#: Limit: the spread of fewer second differences says next to nothing.
_MIN_DIFFERENCES = 8
#: Limit: a 1-D signal with more second differences than this gets no warning of being small.
_RELIABLE_DIFFERENCES = 100
#: Limit: noise under this fraction of `CleanedSample.scale` is float32's own rounding.
_ROUNDING = 1e-6
#: Derived: the median of an absolute Gaussian, in sigmas.
_MAD_PER_SIGMA = 0.6745
#: Limit: a weaker correlation is within the error of its estimate. An axis counts as white unless
#: some lag along it has the second.
_NOTABLE_LAG, _CORRELATED_LAG = 0.02, 0.06
#: Tuned (scorecard): the confidence that a fit needs to overrule the one at full size.
_SURE_ABOVE = 0.65
#: Tuned (benchmark `spectra`): noise of up to so many times the variance of rounding is that.
_ROUNDING_MARGIN = 4.0
#: Tuned (wording only, so no benchmark): a sigma under this fraction of `CleanedSample.scale` is
#: about one step of a display's contrast that can be seen.
_NEGLIGIBLE_SIGMA = 0.01


def _from_second_differences(sample: CleanedSample) -> NoiseModel:
    """Estimate white Gaussian noise where no patches fit, such as in a 1-D signal.

    The second difference (1, -2, 1) of such noise has 6 times its variance, so that
    sigma = median |second difference| / (0.6745 √6). With too few differences, the model is
    noiseless.
    """
    by_axis = [np.diff(sample.crops, 2, axis=axis).ravel() for axis in (1, 2)]
    differences = finite_values(np.concatenate(by_axis))
    if differences.size < _MIN_DIFFERENCES:
        return NoiseModel(intensity=sample.origin)
    sigma = float(np.median(np.abs(differences))) / (_MAD_PER_SIGMA * np.sqrt(6))
    is_long_signal = sample.crops.shape[1] == 1 and differences.size > _RELIABLE_DIFFERENCES
    notes = () if is_long_signal else (_describe.SMALL,)
    return NoiseModel(base=(sigma * sample.scale) ** 2, intensity=sample.origin, notes=notes)


@dataclass(frozen=True)
class _Findings:
    """What steps 3 to 6 find, in the sample's units, and at the size that it was recorded at."""

    fit: NoiseFit
    intensity: float  # The median.
    stripes: tuple[bool, bool]
    patch_count: int
    halvings: tuple[int, int] = (0, 0)
    #: The two variances of `lost_by_halving`, over that of the fit.
    removed_variance: float = 0.0
    detail_variance: float = 0.0


def _fit_crops(crops: Array, are_paired: bool, parallel_map: ParallelMap) -> _Findings | None:
    """Run steps 3 to 5. None if no patch fits."""
    if min(crops.shape[1:]) < SIDE // 2:
        return None
    crops = without_peaks(crops)
    if any(stripes := find_stripes(crops)):
        crops = crops - stripe_offsets(crops, np.isfinite(crops), stripes, parallel_map)
    planes = take_patches(crops, crops, parallel_map)
    if not len(planes.mean):
        return None
    found = median(planes.mean), stripes, len(planes.mean)
    if are_paired:
        # (a - b) / √2 has the variance of the noise, at the intensity (a + b) / 2.
        first, second = crops[::2], crops[1::2]
        differences = take_patches((first - second) * 0.5**0.5, (first + second) / 2, parallel_map)
        if 4 * len(differences.mean) >= len(planes.mean):  # Copies of a plane give no patches.
            return _Findings(fit_noise(differences, planes), *found)
    return _Findings(fit_noise(planes), *found)


def _at_recorded_size(
    fine: _Findings,
    sample: CleanedSample,
    are_paired: bool,
    is_colour: bool,
    parallel_map: ParallelMap,
) -> _Findings:
    """Run step 6, given the findings at full size."""
    # A bright, smooth specimen has an empty top octave too, but lies on a floor of white noise.
    # After an interpolation, nothing but rounding adds such a floor.
    is_rounded = fine.fit.curve(np.array(fine.intensity)) < _ROUNDING_MARGIN * sample.step**2 / 12
    power = fine.fit.flat_power if is_rounded else fine.fit.unlowered
    if not any(axes := empty_axes(power, is_colour)):
        return fine
    halved, halvings, most_steepness = at_recorded_size(sample.crops, axes, is_colour)
    coarse = _fit_crops(halved, are_paired, parallel_map)
    if coarse is None or coarse.patch_count < _RELIABLE_PATCHES:
        return fine
    if coarse.fit.confidence < _SURE_ABOVE or coarse.fit.steepness > most_steepness:
        return fine
    variance = coarse.fit.curve(np.array(fine.fit.flat_intensity))
    removed, detail = np.minimum(lost_by_halving(fine.fit.flat_power / variance, halvings), 100)
    return replace(
        coarse, halvings=halvings, removed_variance=float(removed), detail_variance=float(detail)
    )


def _lags_at_full_size(spectrum: tuple[float, ...], found: _Findings) -> tuple[Lags, Lags]:
    """Give a model's `correlation`: the lags along Y and X, up to the last that is notable."""
    if not (spectrum or any(found.halvings)):
        return (), ()
    correlation, by_axis = Autocorrelation.of_patch_powers(spectrum) if spectrum else WHITE, []
    for axis, halvings in zip("YX", found.halvings, strict=True):
        lags = correlation.enlarged_lags(axis, 2**halvings)[: 3 * SIDE // 4 * 2**halvings]
        if halvings:  # What halving removes is about uncorrelated from one pixel to the next.
            lags /= (1 + found.removed_variance) ** (halvings / sum(found.halvings))
        is_white = np.abs(lags).max() < _CORRELATED_LAG
        count = 0 if is_white else np.flatnonzero(np.abs(lags) >= _NOTABLE_LAG)[-1] + 1
        by_axis.append(tuple(lags[:count].round(3).tolist()))
    return by_axis[0], by_axis[1]


def _in_image_units(found: _Findings, sample: CleanedSample) -> NoiseModel:
    """Make a model of the noise at full size, in the image's units.

    An intensity x becomes x · scale + origin, and a variance v becomes v · scale².
    """
    fit, origin, scale = found.fit, sample.origin, sample.scale
    curve = fit.curve.times((1 + found.removed_variance) * scale**2)
    intensities = (curve.intensity * scale + origin).tolist()

    def pairs(variances: Array) -> Pairs:
        return tuple(zip(intensities, variances.tolist(), strict=True))

    powers = fit.spectrum.ravel().clip(1e-9)
    spectrum = tuple(float(f"{p:.4g}") for p in powers) if np.ptp(powers) > 0.01 else ()
    lags, gain = _lags_at_full_size(spectrum, found), curve.gain / scale
    base = curve.base - gain * origin
    # A line is level where it would fall under the least variance that was measured.
    levelling = (curve.fitted.min() - base) / gain if gain and curve.is_line else -np.inf
    measured = Measured(
        line=(gain, base),
        lags=lags,
        confidence=round(fit.confidence, 3),
        points=pairs(curve.measured),
        curve=() if curve.is_line else pairs(curve.fitted),
        darkest=max(intensities[0], float(levelling)),
        tail=round(fit.tail, 2),
        field=fit.map_limits,
        spectrum=spectrum,
        stripes=found.stripes,
        halvings=found.halvings,
        kept_variance=1 / (1 + found.removed_variance),
        detail_variance=found.detail_variance,
    )
    doubts = {
        _describe.SMALL: found.patch_count < _RELIABLE_PATCHES,
        _describe.SHARED_NOISE: fit.is_grainy,
    }
    return NoiseModel(
        gain=gain,
        base=base,
        correlation=lags,
        intensity=max(found.intensity * scale + origin, measured.darkest),
        notes=tuple(note for note, holds in doubts.items() if holds),
        measured=measured,
    )


def _confidence_notes(sample: CleanedSample, model: NoiseModel) -> list[str]:
    """Warn if the fit has little confidence, or if the image is so smooth that little will change.

    In such an image the noise is a tiny part of the range of values. It is also either under one
    grey level, or only the floor under detail that could not be told from noise.
    """
    values, is_doubtful = sample.sorted_values, findings_of(model).is_doubtful
    sigma = np.sqrt(model.variance(values).mean())
    is_under_a_step = sigma < sample.step * sample.scale
    if sigma < _NEGLIGIBLE_SIGMA * sample.scale and (is_doubtful or is_under_a_step):
        return [_describe.NEXT_TO_NO_NOISE]
    return [_describe.MOSTLY_TEXTURE] if is_doubtful and _describe.SMALL not in model.notes else []


def _noiseless_note(planes: list[Array]) -> str:
    """Give the note for planes in which no noise was found, which may be constant."""
    values = np.concatenate([finite_values(plane) for plane in planes])
    return _describe.NO_NOISE if (values != values[:1]).any() else _describe.CONSTANT


def estimate_from_planes(
    planes: list[Array],
    are_paired: bool = False,
    parallel_map: ParallelMap = serial_map,
    is_colour: bool = False,
    may_be_enlarged: bool = True,
) -> NoiseModel:
    """Estimate the one noise model of 2-D planes, or crops, of one shape.

    If they `are_paired`, each at an even index is followed by its neighbour in a stack. Where no
    noise can be measured, the model is noiseless and has a note that says why.
    """
    if planes[0].size < _MIN_PIXELS:
        return NoiseModel(notes=(_describe.TOO_SMALL,))
    repeats = find_repeats(planes)
    sample = take_sample(split_into_components(planes, repeats, False))
    if mosaic := repeats == (1, 1) and sample is not None and is_mosaic(sample.crops):
        sample = take_sample(split_into_components(planes, repeats, True))
    if sample is None:
        return NoiseModel(notes=(_noiseless_note(planes),))

    are_paired = are_paired and len(sample.crops) % 2 == 0
    found = _fit_crops(sample.crops, are_paired, parallel_map)
    if found is not None and may_be_enlarged and repeats == (1, 1) and not mosaic:
        found = _at_recorded_size(found, sample, are_paired, is_colour, parallel_map)
    model = _from_second_differences(sample) if found is None else _in_image_units(found, sample)
    if model.variance(sample.sorted_values).max() < (_ROUNDING * sample.scale) ** 2:
        return NoiseModel(intensity=sample.origin, notes=(_noiseless_note(planes),))
    notes = (*clipping_notes(sample, model), *model.notes, *_confidence_notes(sample, model))
    return replace(with_findings(model, repeats=repeats, is_mosaic=mosaic), notes=notes)
