"""Estimating a noise model from sample planes of one channel.

The model gives the noise's variance as a function v(x) of intensity. The steps are:

1. Repeated pixels and colour mosaics are split into polyphase components, so that each pixel is one
   measurement (`artifacts/_polyphase.py`).
2. Bad pixels are masked and the values are normalised (`_sample.py`).
3. Regular patterns (`_peaks.py`) and stripes (`artifacts/_stripes.py`) are taken out.
4. The crops are cut into 8 x 8 DCT patches (`_dct_patches.py`). Each gives an intensity x, which
   is its mean, and a power P, which is the mean square of its high-frequency coefficients.
5. The quiet patches are binned by x, and P(x) is fitted to them: a line, which bends only on strong
   evidence (`_variance.py`).
6. The noise's spectrum is measured in the flattest patches (`_correlation.py`). Correlated noise
   has too little power at high frequencies, so steps 5 and 6 are repeated in a better band. The
   spectrum gives the factor c from that band's power to a pixel's variance. White noise has 1, or
   less where texture has lifted P.
7. The texture-free patches show how heavy the noise's tail is, and whether the variance also
   changes with place (`_homogeneity.py`). If it does, the median factor on P is k, and otherwise
   k = 1. `_fit.py` runs steps 5 to 7, whose result is

       v(x) = c · k · P(x),   which for a line is   gain · x + base

8. In a stack with a still scene, steps 4 to 7 are run on the differences of adjacent planes, where
   texture cancels (`_frame_pairs.py`).
9. If the noise has next to nothing in its top octave, the image may have been enlarged
   (`_enlargement.py`). The sample is then halved, and steps 3 to 9 are tried on that. If the image
   has next to nothing there, it is soft (`_softness.py`).
10. A spectrum that falls as steeply as a specimen's is lowered to its white floor (`_fit.py`). The
    fit is converted to the image's units and size, and reasons for doubt are added as notes.

Where too few patches fit, as in a 1-D signal, steps 4 to 9 give way to one constant sigma from the
second differences of pixels. The noise that neighbouring planes share is measured apart from all
this, by `_shared_noise.py`.

A pixel's own sigma is found only when its plane is denoised. At full size it is sqrt(v(p) · m),
where p is the smoothed intensity there, and m the plane's variance map, or 1: see
`noise/_stabilisation.py`.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from napari_nlmsb.noise import _notes
from napari_nlmsb.noise._autocorrelation import WHITE, Autocorrelation
from napari_nlmsb.noise._measured import MAX_HALVINGS, Measured, Pairs
from napari_nlmsb.noise._model import Lags, NoiseModel, with_findings
from napari_nlmsb.noise.artifacts import _polyphase
from napari_nlmsb.noise.artifacts._stripes import find_stripes, stripe_offsets
from napari_nlmsb.noise.estimation._dct_patches import SIZE, DctPatches, transform_patches
from napari_nlmsb.noise.estimation._enlargement import (
    STEEPNESS_WITH_GRID,
    Enlargement,
    confirmed_enlargement,
    limits_by_grid,
    noise_after_halving,
    oversampled_axes,
)
from napari_nlmsb.noise.estimation._fit import NoiseFit, fit_noise, without_smooth_detail
from napari_nlmsb.noise.estimation._frame_pairs import fit_frame_pairs
from napari_nlmsb.noise.estimation._peaks import has_slow_wave, remove_peaks
from napari_nlmsb.noise.estimation._sample import CleanedSample, take_sample
from napari_nlmsb.noise.estimation._softness import has_soft_detail
from napari_nlmsb.support._arrays import finite_values
from napari_nlmsb.support._order import median
from napari_nlmsb.support._parallel import ParallelMap, serial_map
from napari_nlmsb.support._types import Array

#: Limit: in a plane with fewer pixels, detail cannot be told from noise.
_MIN_PIXELS = 48
#: Limit: among fewer independent patches, there are no quieter ones to choose.
_MIN_PATCHES = 4
#: Limit: the fraction of the usable pixels that patches must cover. Scattered NaN leaves only
#: untypical patches.
_MIN_COVERAGE = 0.15
#: Limit: the spread of fewer second differences says next to nothing.
_MIN_DIFFERENCES = 8
#: Limit: a 1-D signal with more second differences than this gets no warning of being small.
_RELIABLE_DIFFERENCES = 100
#: Limit: noise under this fraction of `Sample.scale` is float32's own rounding.
_ROUNDING = 1e-6
#: Derived: the median of an absolute Gaussian, in sigmas.
_MAD_PER_SIGMA = 0.6745
#: Limit: a weaker correlation is within the error of its estimate.
_NOTABLE_LAG = 0.02
#: Tuned (wording only, so no benchmark): a sigma under this fraction of `Sample.scale` is about one
#: step of a display's contrast that can be seen.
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
    is_long_signal = sample.crop_height == 1 and differences.size > _RELIABLE_DIFFERENCES
    notes = () if is_long_signal else (_notes.SMALL,)
    return NoiseModel(base=(sigma * sample.scale) ** 2, intensity=sample.origin, notes=notes)


@dataclass(frozen=True)
class _Findings:
    """What steps 3 to 9 find, in the sample's units. All but the last is at the recorded size."""

    fit: NoiseFit
    median_intensity: float
    stripes: tuple[bool, bool]
    has_patterns: bool
    is_soft: bool
    enlargement: Enlargement = field(default_factory=Enlargement)


def _lags_at_full_size(spectrum: tuple[float, ...], found: _Findings) -> tuple[Lags, Lags]:
    """Give a model's `correlation`: the lags along Y and X, up to the last that is notable."""
    if not (spectrum or any(found.enlargement.halvings)):
        return (), ()
    correlation = Autocorrelation.of_patch_powers(spectrum) if spectrum else WHITE
    enlargement, by_axis = found.enlargement, []
    lags_1 = found.fit.correlation.lag_1
    for axis, halvings, lag_1 in zip("YX", enlargement.halvings, lags_1, strict=True):
        lags = correlation.enlarged_lags(axis, 2**halvings)[: (SIZE << halvings) + SIZE // 2]
        if halvings:  # What halving removes is about uncorrelated from one pixel to the next.
            lags /= (1 + enlargement.removed_variance) ** (halvings / sum(enlargement.halvings))
        notable = np.flatnonzero(np.abs(lags) >= _NOTABLE_LAG)
        count = notable[-1] + 1 if notable.size and (lag_1 or halvings) else 0
        by_axis.append(tuple(lags[:count].round(3).tolist()))
    return by_axis[0], by_axis[1]


def _in_image_units(found: _Findings, sample: CleanedSample) -> NoiseModel:
    """Make a model of the noise at full size, in the image's units.

    An intensity x becomes x · scale + origin, and a variance v becomes v · scale².
    """
    fit, enlargement, origin, scale = found.fit, found.enlargement, sample.origin, sample.scale
    curve = fit.curve.times(1 + enlargement.removed_variance)
    intensities = (curve.intensity * scale + origin).tolist()

    def pairs(variances: Array) -> Pairs:
        return tuple(zip(intensities, (variances * scale**2).tolist(), strict=True))

    powers = fit.correlation.powers
    spectrum = () if powers is None else tuple(float(f"{p:.4g}") for p in powers.ravel())
    lags = _lags_at_full_size(spectrum, found)
    gain = float(curve.gain * scale)
    base = float(curve.base * scale**2 - gain * origin)
    measured = Measured(
        line=(gain, base),
        lags=lags,
        points=pairs(curve.measured),
        curve=() if curve.is_line else pairs(curve.fitted),
        darkest=max(intensities[0], curve.levelling_intensity * scale + origin),
        tail=round(fit.tail, 2),
        field=tuple(map(float, fit.variance_map_parameters)),
        is_doubtful=sample.is_blocky or fit.correlation.is_doubtful,
        spectrum=spectrum,
        is_soft=found.is_soft and not any(enlargement.halvings),
        has_patterns=found.has_patterns,
        stripes=found.stripes,
        halvings=enlargement.halvings,
        kept_variance=1 / (1 + enlargement.removed_variance),
        detail_variance=enlargement.detail_variance,
    )
    return NoiseModel(
        gain=gain,
        base=base,
        correlation=lags,
        intensity=max(found.median_intensity * scale + origin, intensities[0]),
        notes=fit.notes,
        measured=measured,
    )


def _patches_of(sample: CleanedSample, parallel_map: ParallelMap) -> DctPatches | None:
    """Give the DCT patches of all crops. None if too few fit to represent the sample."""
    if min(sample.crops.shape[1:]) < SIZE:
        return None
    tall_plane = sample.stack.reshape(-1, sample.stack.shape[2])
    patches = transform_patches(tall_plane, sample.pixel_count, parallel_map)
    patches = replace(patches, rounding_variance=sample.rounding_variance)
    needed = max(_MIN_PATCHES, _MIN_COVERAGE * sample.pixel_count / SIZE**2)
    return patches if len(patches.mean) >= needed * patches.overlap else None


def _measure(
    sample: CleanedSample,
    are_paired: bool,
    is_colour: bool,
    halvings_left: int,
    parallel_map: ParallelMap,
    has_broad_pattern: bool = False,
) -> _Findings | None:
    """Run steps 3 to 9 on a sample, at the size that it was recorded at. None if no patches fit."""
    cleaned = replace(sample, stack=sample.stack.copy())
    has_patterns = remove_peaks(cleaned.crops, has_broad_pattern)
    stripes = _remove_stripes(cleaned, parallel_map)
    patches = _patches_of(cleaned, parallel_map)
    if patches is None:
        return None
    fit = fit_frame_pairs(cleaned, patches, parallel_map) if are_paired else None
    if fit is None:
        fit = fit_noise(patches, sample.is_blocky)
    if has_patterns and fit.correlation.may_be_texture and not has_broad_pattern:
        # What is left may be the pattern's flanks, so the noise is read further from its peaks.
        return _measure(sample, are_paired, is_colour, 0, parallel_map, has_broad_pattern=True)
    if has_patterns:
        # What is left of a pattern would pass for outliers, and for noise that changes with place.
        notes = tuple(_notes.MOSTLY_PATTERN if n == _notes.MOSTLY_TEXTURE else n for n in fit.notes)
        fit = replace(fit, variance_map_parameters=(), tail=1.0, notes=notes)
    has_patterns = has_patterns or has_slow_wave(cleaned.crops)
    is_soft = not (has_patterns or sample.is_blocky) and has_soft_detail(patches, fit)
    found = _Findings(fit, median(patches.mean), stripes, has_patterns, is_soft)

    axes = oversampled_axes(fit, patches.rounding_variance, found.median_intensity, is_colour)
    if not (halvings_left and any(axes)):
        return found
    halved, is_first = sample.halved(axes), halvings_left == MAX_HALVINGS
    halvings_left, max_steepness = (
        limits_by_grid(sample.crops, halved.crops, axes) if is_first else (0, STEEPNESS_WITH_GRID)
    )
    coarse = _measure(halved, are_paired, False, halvings_left, parallel_map)
    if coarse is None:
        return found
    if not any(coarse.enlargement.halvings):
        noise = noise_after_halving(fit, coarse.fit, found.median_intensity, max_steepness)
        if noise is None:
            return found
        coarse = replace(coarse, fit=noise)
    enlargement = confirmed_enlargement(patches, axes, coarse.fit.curve, coarse.enlargement)
    return found if enlargement is None else replace(coarse, enlargement=enlargement)


def _split_into_components(
    planes: list[Array], repeats: tuple[int, int], is_mosaic: bool
) -> list[Array]:
    """Split planes into polyphase components, cropped to one shape.

    The list holds the first component of every plane, then the second, and so on. So planes that
    were paired give components that are paired, as long as none is dropped for its size.
    """
    by_plane = [
        [c.take(plane) for c in _polyphase.polyphase_components(plane, repeats, is_mosaic)]
        for plane in planes
    ]
    crops = [crop for same_phase in zip(*by_plane, strict=True) for crop in same_phase]
    # A blank area passes for repeats and shrinks its crop. A crop under 9 / 10 of the greatest
    # height or width is dropped, lest all be cut down to it.
    height, width = np.max([crop.shape for crop in crops], axis=0) * 9 // 10
    large = [crop for crop in crops if len(crop) >= height and crop.shape[1] >= width]
    if large:
        crops = large
    height, width = np.min([crop.shape for crop in crops], axis=0)
    return [crop[:height, :width] for crop in crops]


def _sample_components(planes: list[Array]) -> tuple[CleanedSample | None, tuple[int, int], bool]:
    """Give a sample of the planes' polyphase components, the repeats, and if they are a mosaic."""
    repeats = _polyphase.find_repeats(planes)
    if repeats != (1, 1):
        return take_sample(_split_into_components(planes, repeats, False)), repeats, False
    sample = take_sample(planes)
    if sample is not None and _polyphase.is_mosaic(sample.crops):
        return take_sample(_split_into_components(planes, repeats, True)), repeats, True
    return sample, repeats, False


def _remove_stripes(sample: CleanedSample, parallel_map: ParallelMap) -> tuple[bool, bool]:
    """Subtract stripes from the sample in place, and tell whether rows and columns had any."""
    stripes = find_stripes(sample.crops)
    if any(stripes):
        usable = np.isfinite(sample.crops)
        sample.crops[...] -= stripe_offsets(
            sample.crops, None if usable.all() else usable, stripes, parallel_map
        )
    return stripes


def _noiseless_note(planes: list[Array]) -> str:
    """Give the note for planes in which no noise was found, which may be constant."""
    values = np.concatenate([finite_values(plane) for plane in planes])
    return _notes.NO_NOISE if (values != values[:1]).any() else _notes.CONSTANT


def _sample_notes(sample: CleanedSample, model: NoiseModel) -> list[str]:
    """Give the notes on saturation, clipping and compression."""
    notes = []
    if sample.is_saturated:
        notes.append(_notes.SATURATED)
    # Clipping bends the curve, so the darkest variance is read from the line. Its sigma is taken
    # as at least one photon.
    darkest_variance = max(0.0, float(model.gain * sample.sorted_values[0] + model.base))
    if sample.is_clipped(max(model.gain, darkest_variance**0.5)):
        notes.append(_notes.CLIPPED_DARK)
    if sample.is_blocky:
        notes.append(_notes.COMPRESSED)
    return notes


def _fit_notes(sample: CleanedSample, model: NoiseModel) -> list[str]:
    """Give the fit's notes, and say so if the image is so smooth that little will change.

    In such an image the noise is a tiny part of the range of values. It is also either under one
    grey level, or only the floor under detail that could not be told from noise.
    """
    notes, variance = (
        list(model.notes),
        model.variance(sample.sorted_values).mean() / sample.scale**2,
    )
    is_under_a_step = variance < 12 * sample.rounding_variance  # Rounding adds step² / 12.
    if variance < _NEGLIGIBLE_SIGMA**2 and (is_under_a_step or _notes.MOSTLY_TEXTURE in notes):
        return [_notes.NEXT_TO_NO_NOISE, *(n for n in notes if n != _notes.MOSTLY_TEXTURE)]
    return notes


def estimate_from_planes(
    planes: list[Array],
    are_paired: bool = False,
    parallel_map: ParallelMap = serial_map,
    is_colour: bool = False,
) -> NoiseModel:
    """Estimate the one noise model of 2-D planes, or crops, of one shape.

    If they `are_paired`, each at an even index is followed by its neighbour in a stack. Where no
    noise can be measured, the model is noiseless and has a note that says why.
    """
    if planes[0].size < _MIN_PIXELS:
        return NoiseModel(notes=(_notes.TOO_SMALL,))
    sample, repeats, is_mosaic = _sample_components(planes)
    if sample is None:
        return NoiseModel(notes=(_noiseless_note(planes),))
    is_split = repeats != (1, 1) or is_mosaic
    are_paired = are_paired and len(sample.stack) % 2 == 0
    found = _measure(sample, are_paired, is_colour, 0 if is_split else MAX_HALVINGS, parallel_map)
    if found is None:
        model = _from_second_differences(sample)
    else:
        model = _in_image_units(replace(found, fit=without_smooth_detail(found.fit)), sample)
    if model.sigma < _ROUNDING * sample.scale:
        return NoiseModel(intensity=sample.origin, notes=(_noiseless_note(planes),))
    model = with_findings(model, repeats=repeats, is_mosaic=is_mosaic)
    return replace(model, notes=(*_sample_notes(sample, model), *_fit_notes(sample, model)))
