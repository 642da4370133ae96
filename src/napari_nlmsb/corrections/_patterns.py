"""Keeping fringes, gratings, lattices and displaced scan lines, which filters take for noise.

A wave of half the noise's amplitude is lost in a patch of 3 x 3 pixels, but stands 40 times above
the noise in the spectrum of a window of 32 x 32. So a pattern is estimated by a Wiener filter in
the short-time Fourier domain. With P the power over that of the noise, the frequencies at which P
is beyond chance get the gain 1 - 1 / P, and all others 0. That is used in two ways:

- If the sample has shown a pattern, `find_patterns` takes it out of the image before any filtering.
  The rest is an ordinary image, in which patches match whatever their phase. A method that learns
  patterns by itself, as the Wiener stage does, gets the image as it is.
- The sample can miss a pattern that covers only a part of the image. So `lost_patterns` checks that
  the residual of every result looks like the noise, and gives back what plainly does not.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np
from scipy import ndimage

from napari_nlmsb.corrections._bands import inverse_variance
from napari_nlmsb.filters._level import ColourNoise
from napari_nlmsb.noise._stabilisation import PILOT_STEPS
from napari_nlmsb.support import _short_time_fourier as stft
from napari_nlmsb.support._parallel import ParallelMap, map_strips
from napari_nlmsb.support._short_time_fourier import FREQUENCIES, SIDE, STEP
from napari_nlmsb.support._smoothing import as_planes, frequency_response, smooth
from napari_nlmsb.support._types import Array

#: Derived: the pixels that matter to each side: a window, and those that are pooled with it.
PATTERN_REACH = SIDE + STEP
#: Tuned (benchmark `spectra`): the screen marks a tile with a frequency of so many times its mean
#: power. Noise alone does that in about one tile of 100,000.
_SCREEN_PEAK = 20.0
#: Tuned (benchmark `spectra`): it also marks a tile whose mean power is so many times the noise's.
_SCREEN_POWER = 1.6
#: Tuned (benchmark `spectra`): the P that is beyond chance at one frequency of one window, in its
#: mean over 3 x 3 windows, and in the mean of that over 3 x 3 frequencies.
_SINGLE_LIMIT, _PLACES_LIMIT, _BROAD_LIMIT = 13.0, 4.8, 2.2
#: Limit: the least power of the noise at any frequency, where white noise has 1. A window's own
#: leakage is about as much.
_MIN_NOISE_POWER = 0.02
#: Tuned (benchmark `cameras`): the same for the screen. Hot pixels are white in any noise.
_MIN_SCREENED_POWER = 0.1
#: Tuned (benchmark `spectra`): frequencies of which the pilot holds a greater fraction, those with
#: a period over 9 pixels, are mostly the shapes of objects. Filters keep them anyway.
_MAX_IN_PILOT = 0.5
_PART = 10 * SIDE  # Limit: the side of a part that is transformed at once, in some 10 MB.

#: Gives the noise's variance at an index into (planes, Y, X).
VarianceAt = Callable[[tuple[int | slice, ...]], Array]


def _noise_level(power: Array) -> Array:
    """Give the noise's power in spectra (..., *spectrum), if it fills a quarter of each or more."""
    some = power.reshape(*power.shape[:-2], math.prod(power.shape[-2:]))[..., ::3]
    return np.asarray(np.sort(some)[..., some.shape[-1] // 4] / stft.QUARTILE)


def _screen(
    noisy: Array, result: Array, variance: Array, spectrum: Array, parallel_map: ParallelMap
) -> Array:
    """Mark the tiles (planes, rows, columns) whose residual does not look like the noise.

    `variance` has a value for each tile. Only every second one is screened, as on a chessboard: the
    tiles around a marked one are searched too.
    """
    tiles, result_tiles = stft.tiles(noisy), stft.tiles(result)
    screened = np.nonzero(np.indices(tiles.shape[:3])[1:].sum(axis=0) % 2 == 0)
    weights = 1 / np.maximum(spectrum, _MIN_SCREENED_POWER)

    def screen_some(some: slice) -> Array:
        index = tuple(along_axis[some] for along_axis in screened)
        power = stft.power_of(stft.spectra(tiles[index] - result_tiles[index]))
        power *= weights
        mean = power.mean(axis=(1, 2))
        has_peak = power.max(axis=(1, 2)) > _SCREEN_PEAK * np.maximum(mean, variance[index])
        is_strong = mean > _SCREEN_POWER * variance[index]
        # Outliers, or more noise than the model has, raise all frequencies alike.
        is_strong[is_strong] = mean[is_strong] > _SCREEN_POWER * _noise_level(power[is_strong])
        return np.asarray(has_peak | is_strong)

    is_marked = np.zeros(tiles.shape[:3], bool)
    strips = map_strips(parallel_map, screen_some, len(screened[0]), noisy.size // 2)
    is_marked[screened] = np.concatenate(strips)
    return is_marked


def _wiener_gains(power: Array) -> Array:
    """Give the gain for P of shape (*spectrum, rows, columns), from the pool that shows most."""
    over_places = stft.mean_over_places(power)
    broad = stft.over_frequencies(np.add, over_places) / 9
    is_narrow = (power > _SINGLE_LIMIT) | (over_places > _PLACES_LIMIT)
    is_narrow = stft.over_frequencies(np.maximum, is_narrow)
    is_broad = stft.over_frequencies(np.maximum, broad > _BROAD_LIMIT)
    # A window's own power follows the pattern's amplitude, and its neighbours' steadies it.
    estimate = np.where(is_narrow, (power + over_places) / 2, is_broad * broad)
    return np.asarray(1 - 1 / np.maximum(estimate, 1))


def _pattern(
    detail: Array, variance: Array, spectrum: Array, is_marked: Array, boost: Array | float
) -> Array:
    """Give the pattern in a plane's detail, with its frequencies multiplied by `boost`.

    `is_marked` has an entry for each of the plane's windows.
    """
    sigma = np.sqrt(variance)
    waves = stft.analyse(detail / sigma)
    power = stft.power_of(waves) / spectrum
    # A window that is mostly noise shows its level, which may be more than the model's.
    level = np.maximum(_noise_level(power), stft.expected_power(np.ones_like(variance)))
    gains = _wiener_gains(np.divide(power.transpose(2, 3, 0, 1), level, order="C")) * is_marked
    waves *= gains.transpose(2, 3, 0, 1) * boost
    return np.asarray(stft.synthesise(waves, detail.shape) * sigma)


def _marked_windows(is_tile_marked: Array, height: int, width: int) -> Array:
    """Mark the windows (planes, rows, columns) in a marked tile, or in one of the 8 around it."""
    near = ndimage.maximum_filter(is_tile_marked, (1, 3, 3))
    rows, columns = (
        np.minimum(np.arange(-(-length // STEP) + 1) // 2, count - 1)
        for length, count in zip((height, width), near.shape[1:], strict=True)
    )
    return np.asarray(near[:, rows[:, None], columns])


def _patterns_in(
    detail: Array,
    variance_at: VarianceAt,
    spectrum: Array,
    is_marked: Array,
    parallel_map: ParallelMap,
    boost: Array | float = 1.0,
) -> Array:
    """Give the patterns of planes (planes, Y, X) around their marked tiles, part by part."""
    count, height, width = detail.shape
    is_marked = _marked_windows(is_marked, height, width)
    patterns = np.zeros_like(detail)

    def find_in_part(place: tuple[int, int, int]) -> None:
        plane, top, left = place
        part = plane, slice(top, top + _PART), slice(left, left + _PART)
        rows, columns = (
            slice(max(0, s.start - PATTERN_REACH), s.stop + PATTERN_REACH) for s in part[1:]
        )
        windows = [slice(s.start // STEP, s.stop // STEP + 1) for s in (rows, columns)]
        if (marks := is_marked[plane, windows[0], windows[1]]).any():
            index = plane, rows, columns
            pattern = _pattern(detail[index], variance_at(index), spectrum, marks, boost)
            inner = pattern[top - rows.start :, left - columns.start :]
            patterns[part] = inner[:_PART, :_PART]

    starts = range(count), range(0, height, _PART), range(0, width, _PART)
    parallel_map(find_in_part, list(itertools.product(*starts)))
    return patterns


def _noise_spectrum(noise: ColourNoise) -> Array:
    """Give the power of the noise at the frequencies of a window, for a variance of 1."""
    spectrum = np.maximum(noise.correlation.spectrum(*FREQUENCIES), _MIN_NOISE_POWER)
    return spectrum.astype(np.float32)


def _variance_at(
    noise: ColourNoise, pilot: Array, variance_map: Array | None, strength: float
) -> VarianceAt:
    """Make the function that gives the variance. A strength above 1 counts as more noise."""
    factors = None if variance_map is None else as_planes(variance_map)

    def variance_at(index: tuple[int | slice, ...]) -> Array:
        factor = None if factors is None else factors[index]
        precision = inverse_variance(noise, pilot[index], factor)
        return np.asarray(np.float32(max(1, strength) ** 2) / precision)

    return variance_at


def find_patterns(
    noisy: Array, noise: ColourNoise, strength: float, parallel_map: ParallelMap
) -> Array:
    """Give the patterns in each plane of one colour's noisy values (..., Y, X)."""
    planes = as_planes(noisy)
    pilot = smooth(planes, PILOT_STEPS)
    everywhere = np.ones((len(planes), 1, 1), bool)
    variance_at = _variance_at(noise, pilot, None, strength)
    spectrum = _noise_spectrum(noise)
    # The pilot holds a part of a wave, the more the longer its period. That part is made up for.
    in_pilot = frequency_response(PILOT_STEPS, *FREQUENCIES)
    boost = 1 / (1 - np.where(in_pilot < _MAX_IN_PILOT, in_pilot, 0).astype(np.float32))
    patterns = _patterns_in(planes - pilot, variance_at, spectrum, everywhere, parallel_map, boost)
    return patterns.reshape(noisy.shape)


def lost_patterns(
    result: Array,
    noisy: Array,
    noise: ColourNoise,
    variance_map: Array | None,
    strength: float,
    parallel_map: ParallelMap,
) -> Array | None:
    """Give the patterns that one colour's result (..., Y, X) lacks, or None if it lacks none.

    A screen transforms tiles of the residual that do not overlap, and marks those with a peak or
    with far too much power. In most images it marks none or few, and only those cost more time.
    """
    rows, columns = (n // SIDE for n in result.shape[-2:])
    if not rows * columns:
        return None
    planes = as_planes(result)
    variance_at = _variance_at(noise, planes, variance_map, strength)
    spectrum = _noise_spectrum(noise)
    # The variance of a tile is the mean at 8 x 8 of its pixels.
    sparse = variance_at(np.s_[:, 2 : rows * SIDE : SIDE // 8, 2 : columns * SIDE : SIDE // 8])
    of_tiles = sparse.reshape(-1, rows, 8, columns, 8).mean(axis=(2, 4))
    is_marked = _screen(as_planes(noisy), planes, of_tiles, spectrum, parallel_map)
    if not is_marked.any():
        return None
    residual = as_planes(noisy) - planes
    patterns = _patterns_in(residual, variance_at, spectrum, is_marked, parallel_map)
    return patterns.reshape(result.shape)
