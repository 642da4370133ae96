"""Keeping fringes, gratings, lattices and displaced scan lines, which filters take for noise.

A wave of half the noise's amplitude is lost in a patch of 3 x 3 pixels, but stands 40 times above
the noise in the spectrum of a window of 32 x 32. So a pattern is estimated by a Wiener filter in
the short-time Fourier domain. With P the power over that of the noise, the frequencies at which P
is beyond chance get the gain 1 - 1 / P, and all others 0. That is used in two ways:

- If the mean spectrum of a block has a peak, `find_patterns` takes the pattern out before any
  filtering. The rest is an ordinary image, in which patches match whatever their phase.
- That can miss a pattern that covers only a part of the block. So `restore_patterns` checks that
  the residual of every result looks like the noise, and gives back what plainly does not.
"""

import math

import numpy as np
from scipy import ndimage

from napari_nlmsb.filters._level import ColourNoise, Level, Noisy
from napari_nlmsb.noise._stabilisation import PILOT_STEPS
from napari_nlmsb.noise.artifacts._peaks import peak_heights, tile_spectra
from napari_nlmsb.support import _short_time_fourier as stft
from napari_nlmsb.support._parallel import ParallelMap, map_strips
from napari_nlmsb.support._short_time_fourier import FREQUENCIES, SIDE, STEP
from napari_nlmsb.support._smoothing import as_planes, frequency_response, smooth
from napari_nlmsb.support._tiling import Piece, plane_tiles
from napari_nlmsb.support._types import Array

#: Limit: the mean spectrum of fewer tiles has peaks by chance.
_FEWEST_TILES = 16
#: Derived: the pixels that matter to each side: a window, and those that are pooled with it.
PATTERN_REACH = SIDE + STEP
#: Tuned (benchmark `spectra`): the screen marks a tile with a frequency of so many times its mean
#: power. Noise alone does that in about one tile of 100,000.
_SCREEN_PEAK = 20.0
#: Tuned (scorecard): it also marks a tile whose mean power is so many times the noise's.
_SCREEN_POWER = 1.6
#: Tuned (benchmark `spectra`): the P that is beyond chance in its mean over 3 x 3 windows, and in
#: the mean of that over 3 x 3 frequencies.
_PLACES_LIMIT, _BROAD_LIMIT = 4.8, 2.2
#: Limit: the least power of the noise at any frequency, where white noise has 1. A window's own
#: leakage is about as much.
_MIN_NOISE_POWER = 0.02
#: Tuned (benchmark `spectra`): frequencies of which the pilot holds a greater fraction, those with
#: a period over 9 pixels, are mostly the shapes of objects. Filters keep them anyway.
_MAX_IN_PILOT = 0.5


def _noise_level(power: Array) -> Array:
    """Give the noise's power in spectra (..., *spectrum), if it fills a quarter of each or more."""
    some = power.reshape(*power.shape[:-2], math.prod(power.shape[-2:]))[..., ::3]
    return np.asarray(np.sort(some)[..., some.shape[-1] // 4] / stft.QUARTILE)


def _screen(
    noisy: Array, result: Array, slope: Array, spectrum: Array, parallel_map: ParallelMap
) -> Array:
    """Mark the tiles (planes, rows, columns) whose residual does not look like the noise.

    Only every second one is screened, as on a chessboard: the tiles around a marked one are
    searched too. With one in four, rings whose period changes with place lose 3 dB.
    """
    tiles, result_tiles, slopes = map(stft.tiles, (noisy, result, slope))
    screened = np.nonzero(np.indices(tiles.shape[:3])[1:].sum(axis=0) % 2 == 0)

    def screen_some(some: slice) -> Array:
        index = tuple(along_axis[some] for along_axis in screened)
        power = stft.power_of(stft.spectra((tiles[index] - result_tiles[index]) * slopes[index]))
        power /= spectrum
        mean = power.mean(axis=(1, 2))
        has_peak = power.max(axis=(1, 2)) > _SCREEN_PEAK * np.maximum(mean, 1)
        is_strong = mean > _SCREEN_POWER
        # Outliers, or more noise than the model has, raise all frequencies alike.
        is_strong[is_strong] = mean[is_strong] > _SCREEN_POWER * _noise_level(power[is_strong])
        return np.asarray(has_peak | is_strong)

    is_marked = np.zeros(tiles.shape[:3], bool)
    strips = map_strips(parallel_map, screen_some, len(screened[0]), noisy.size)
    is_marked[screened] = np.concatenate(strips)
    return is_marked


def _wiener_gains(power: Array) -> Array:
    """Give the gain for P (*spectrum, planes, rows, columns), from the pool that shows most."""
    over_places = stft.mean_over_places(power)
    broad = stft.over_frequencies(np.add, over_places) / 9
    is_narrow = stft.over_frequencies(np.maximum, over_places > _PLACES_LIMIT)
    is_broad = stft.over_frequencies(np.maximum, broad > _BROAD_LIMIT)
    # A window's own power follows the pattern's amplitude, and its neighbours' steadies it.
    estimate = np.where(is_narrow, (power + over_places) / 2, is_broad * broad)
    return np.asarray(1 - 1 / np.maximum(estimate, 1))


def _marked_windows(is_tile_marked: Array, height: int, width: int) -> Array:
    """Mark the windows (planes, rows, columns) in a marked tile, or in one of the 8 around it."""
    near = ndimage.maximum_filter(is_tile_marked, (1, 3, 3))
    rows, columns = (
        np.minimum(np.arange(-(-length // STEP) + 1) // 2, count - 1)
        for length, count in zip((height, width), near.shape[1:], strict=True)
    )
    return np.asarray(near[:, rows[:, None], columns])


def _add_patterns(
    detail: Array,
    slope: Array,
    spectrum: Array,
    is_marked: Array,
    out: Array,
    parallel_map: ParallelMap,
    boost: Array | float = 1.0,
) -> None:
    """Add to `out` the patterns that planes (planes, Y, X) have around their marked tiles.

    The noise has the power `spectrum` in `detail` times `slope`. The patterns' frequencies are
    multiplied by `boost`.
    """
    is_marked = _marked_windows(is_marked, *detail.shape[1:])

    def add_in_tile(tile: Piece) -> None:
        planes, *spans = tile.padded
        windows = [slice(s.start // STEP, -(-s.stop // STEP) + 1) for s in spans]
        if not (marks := is_marked[planes, *windows]).any():
            return
        values = detail[tile.padded] * slope[tile.padded]
        waves = stft.analyse(values)
        power = stft.power_of(waves) / spectrum
        # A window that is mostly noise shows its level, which may be more than the model's.
        level = np.maximum(_noise_level(power), stft.expected_power(np.ones_like(values[0])))
        gains = _wiener_gains(np.divide(power.transpose(3, 4, 0, 1, 2), level, order="C")) * marks
        waves *= gains.transpose(2, 3, 4, 0, 1) * boost
        out[tile.core] += stft.synthesise(waves, values.shape[1:])[tile.inner] / slope[tile.core]

    parallel_map(add_in_tile, plane_tiles(detail.shape, PATTERN_REACH, STEP))


def _noise_spectrum(noise: ColourNoise, strength: float) -> Array:
    """Give the stabilised noise's power in a window. A strength above 1 counts as more noise."""
    spectrum = np.maximum(noise.correlation.spectrum(*FREQUENCIES), _MIN_NOISE_POWER)
    return np.asarray(spectrum * max(1, strength) ** 2, np.float32)


def find_patterns(values: Array, level: Level) -> Array | None:
    """Give the patterns in noisy values (colours, ..., Y, X), or None if they show no peak."""
    spectra = [tile_spectra(as_planes(colour)) for colour in values]
    has_peak = [len(each) >= _FEWEST_TILES and peak_heights(each)[1].max() > 1 for each in spectra]
    if not any(has_peak):
        return None
    # The pilot holds a part of a wave, the more the longer its period. That part is made up for.
    in_pilot = frequency_response(PILOT_STEPS, *FREQUENCIES)
    boost = 1 / (1 - np.where(in_pilot < _MAX_IN_PILOT, in_pilot, 0).astype(np.float32))
    patterns = np.zeros_like(values)
    for k in np.flatnonzero(has_peak):
        planes, noise = as_planes(values[k]), level.noise[k]
        pilot, everywhere = smooth(planes, PILOT_STEPS), np.ones((len(planes), 1, 1), bool)
        slope, spectrum = noise.vst.tangents(pilot)[0], _noise_spectrum(noise, level.strength)
        out = as_planes(patterns[k])
        _add_patterns(planes - pilot, slope, spectrum, everywhere, out, level.parallel_map, boost)
    return patterns


def restore_patterns(result: Array, noisy: Noisy) -> None:
    """Give a result the patterns that it lacks.

    A screen transforms tiles of the residual that do not overlap, and marks those with a peak or
    with far too much power. In most images it marks none or few, and only those cost more time.
    """
    if min(result.shape[-2:]) < SIDE:
        return
    for noise, *arrays in zip(noisy.level.noise, result, noisy.values, noisy.slope, strict=True):
        out, values, slope = map(as_planes, arrays)
        spectrum = _noise_spectrum(noise, noisy.level.strength)
        is_marked = _screen(values, out, slope, spectrum, noisy.level.parallel_map)
        if is_marked.any():
            _add_patterns(values - out, slope, spectrum, is_marked, out, noisy.level.parallel_map)
