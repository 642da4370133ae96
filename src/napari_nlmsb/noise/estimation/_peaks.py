"""Finding a regular pattern in a sample, and taking it out before the noise is measured.

Fringes, gratings, lattices and displaced scan lines put peaks into the sample's power spectrum.
Noise has none. Its spectrum is one of three smooth kinds:

- It falls away from frequency 0, as after any smoothing. So does the rest of the image's.
- It is the same in all directions, as after sharpening or a Fourier reconstruction.
- It is level along one axis, as with stripes, or after filtering along the other axis.

The *background* at a frequency is the most power that any of the three could have there, given the
rest of the spectrum. What stands well above the background is a pattern.
"""

from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from napari_nlmsb.support import _short_time_fourier as stft
from napari_nlmsb.support._short_time_fourier import FREQUENCIES, SIDE
from napari_nlmsb.support._smoothing import smooth
from napari_nlmsb.support._types import Array

_MAX_TILES = 128  # Limit: their mean spectrum is good to a tenth.
#: Tuned (benchmark `spectra`): a peak has so many times the power of its background,
_PEAK_RATIO = 2.0
#: Tuned (benchmark `spectra`): and more by so many standard errors of the mean spectrum.
_STANDARD_ERRORS = 8.0
#: Tuned (benchmark `spectra`): in cycles per pixel. Below it, the ratio grows in proportion to the
#: period, since fibres that lie mostly one way make low peaks there.
_FIBRE_FREQUENCY = 0.25
#: Tuned (benchmark `spectra`): in cycles per pixel. Lower frequencies are ruled by the shapes of
#: single objects, and do not disturb the estimate.
_LOWEST_FREQUENCY = 0.11
#: Tuned (benchmark `spectra`): the steps of the smoothing that is subtracted before peaks are
#: removed, so that a crop's border is no edge.
_LOW_PASS_STEPS = (1, 2, 4, 8)

#: Tuned (benchmark `spectra`): the level of a row or a column of the spectrum is this quantile.
_LEVEL_QUANTILE = 0.2
#: Tuned (benchmark `spectra`): a pattern is broad if its peaks take this fraction of the spectrum.
_BROAD_FRACTION = 0.15
#: Tuned (benchmark `spectra`): the noise is then read at about this fraction of the frequencies.
_FLOOR_QUANTILE = 0.1
#: Derived: interpolation leaves side lobes, with up to 1.2% of the power at low frequencies. A peak
#: must have more than this fraction, which leaves a margin.
_SIDE_LOBE = 0.04
#: Tuned (benchmark `spectra`): the most power that fills a pattern's frequencies, over the mean of
#: the fine detail. Where the background has more, it is mostly image.
_MAX_FILL = 3.0

_LARGE_SIDE, _LARGE_SQUARES = 128, 2  # Limit: the squares that are searched for slow waves.
_SLOW_BAND = 0.1, 0.21  # Tuned (benchmark `spectra`): their frequencies, in cycles per pixel.
#: Tuned (benchmark `spectra`): their peaks have so many times the power of all sides around them.
_SLOW_PEAK_RATIO = 20.0

_RADIUS = np.hypot(FREQUENCIES[0][:, None], FREQUENCIES[1])
_IS_SEARCHED = _RADIUS > _LOWEST_FREQUENCY
_IS_ON_AXIS = np.minimum(np.abs(FREQUENCIES[0])[:, None], FREQUENCIES[1]) <= 1 / SIDE
_PEAK_RATIOS = _PEAK_RATIO * np.maximum(
    1, _FIBRE_FREQUENCY / np.maximum(_RADIUS, _LOWEST_FREQUENCY)
)
_RING = np.rint(_RADIUS * SIDE).astype(int)
#: Limit: every fifth frequency is enough for a window's median.
_SOME = np.flatnonzero(_IS_SEARCHED)[::5]


def _paths_to_zero() -> Array:
    """Give the flat indices (steps, *spectrum) of the frequencies on each one's line to 0."""
    fractions = np.linspace(0, 1, SIDE // 2 + 1)[:, None, None]
    rows = np.rint(fractions * FREQUENCIES[0][:, None] * SIDE).astype(int) % SIDE
    columns = np.rint(fractions * FREQUENCIES[1] * SIDE).astype(int)
    return np.asarray(rows * len(FREQUENCIES[1]) + columns)


_PATHS_TO_ZERO = _paths_to_zero()


def _background(power: Array) -> Array:
    """Give the greatest of the three kinds of smooth spectrum that lie under `power`."""
    in_column, in_row = (int(_LEVEL_QUANTILE * (length - 1)) for length in power.shape)
    level = np.maximum(np.sort(power, axis=1)[:, in_row, None], np.sort(power, axis=0)[in_column])

    # The least power on the way to frequency 0. That way is a straight line for the ridge that an
    # edge leaves, and any other in the same half of the rows for a smoothing along the axes.
    falling = np.where(_RING > 1, power, power.max())
    along_line = falling.ravel()[_PATHS_TO_ZERO].min(axis=0)
    for rows in (np.arange(SIDE // 2 + 1), -np.arange(SIDE // 2)):
        falling[rows] = np.minimum.accumulate(np.minimum.accumulate(falling[rows], 0), 1)
    falling = np.maximum(falling, along_line)

    order = np.lexsort((power.ravel(), _RING.ravel()))
    counts = np.bincount(_RING.ravel())
    ring_medians = power.ravel()[order[np.cumsum(counts) - counts + counts // 2]]
    return np.asarray(np.maximum(np.maximum(level, falling), ring_medians[_RING]))


def _some_of(grid: Array, most: int) -> Array:
    """Copy evenly spaced squares (n, side, side) from a grid (crops, rows, columns, side, side)."""
    count = grid[..., 0, 0].size
    chosen = np.linspace(0, count - 1, min(count, most)).astype(int)
    return np.asarray(grid[np.unravel_index(chosen, grid.shape[:3])])


def _tile_spectra(crops: Array) -> Array:
    """Give the power spectra (n, *spectrum) of some tiles, each relative to its own median."""
    tiles = _some_of(stft.tiles(crops), _MAX_TILES)
    is_usable = np.isfinite(tiles)
    tiles[~is_usable] = 0
    counts = is_usable.sum(axis=(1, 2), keepdims=True, dtype=np.float32)
    tiles -= is_usable * (tiles.sum(axis=(1, 2), keepdims=True) / np.maximum(counts, 1))
    power = stft.power_of(stft.spectra(tiles[counts.ravel() > SIDE**2 / 2]))
    some = power.reshape(len(power), _RADIUS.size)[:, _SOME]
    medians = np.partition(some, len(_SOME) // 2)[:, len(_SOME) // 2]
    has_noise = medians > 0
    return np.asarray(power[has_noise] / medians[has_noise, None, None])


def _find_peaks(crops: Array, is_broad: bool = False) -> tuple[Array, Array] | None:
    """Give a mask of the frequencies that a pattern takes up, and the noise's power at each."""
    if min(crops.shape[1:]) < SIDE or not len(spectra := _tile_spectra(crops)):
        return None
    power = spectra.mean(axis=0)
    # All tiles of a column share its stripes, so on the axes only √n tiles are independent.
    background, error = _background(power), len(spectra) ** np.where(_IS_ON_AXIS, -0.25, -0.5)
    is_peak = _IS_SEARCHED & (power > (_PEAK_RATIOS + _STANDARD_ERRORS * error) * background)
    if not is_peak.any():
        return None
    # The lower quartile over the tiles holds less of the image than their mean does.
    quiet = stft.over_frequencies(np.add, np.quantile(spectra, 0.25, axis=0)) / (9 * stft.QUARTILE)
    is_peak &= power > _SIDE_LOBE * np.median(quiet[_RING == 2])
    if not is_peak.any():
        return None
    is_taken = stft.over_frequencies(np.maximum, is_peak)
    if not is_broad and is_taken.mean() < _BROAD_FRACTION:
        return stft.over_frequencies(np.maximum, is_taken), _background(quiet)
    # The flanks of so broad a pattern would pass for correlated noise. So the noise is taken to be
    # white, and is read only where the spectrum is lowest.
    smoothed = stft.over_frequencies(np.add, power) / 9
    floor = np.quantile(smoothed, _FLOOR_QUANTILE)
    return _IS_SEARCHED & (smoothed > floor * (1 + error.min())), np.full_like(power, floor)


@lru_cache(maxsize=8)
def _taper_and_weights(side: int) -> tuple[Array, Array]:
    """Give a square's taper, and weights that level an image's spectrum within `_SLOW_BAND`."""
    taper = np.sin(np.pi * (np.arange(side, dtype=np.float32) + 0.5) / side) ** 2
    radius = np.hypot(fft.fftfreq(side)[:, None], fft.rfftfreq(side))
    return np.outer(taper, taper), radius**3 * (radius > _SLOW_BAND[0]) * (radius < _SLOW_BAND[1])


def has_slow_wave(crops: Array) -> bool:
    """Tell whether crops hold fringes so coarse that `remove_peaks` takes them for objects' shapes.

    They leave the noise's measure alone, but filters weaken them. In a larger square their peak
    stands higher, and is narrow. That of an edge or a fibre is a ridge that points to frequency 0.
    """
    side = min(_LARGE_SIDE, *crops.shape[1:])
    if side < 2 * SIDE:
        return False
    grid = sliding_window_view(crops, (side, side), axis=(1, 2))[:, ::side, ::side]
    squares = _some_of(grid, _LARGE_SQUARES)
    taper, weights = _taper_and_weights(side)
    for power in stft.power_of(fft.rfft2(np.where(np.isnan(squares), 0, squares) * taper)):
        if not power.any():
            continue
        row, column = np.unravel_index(np.argmax(power * weights), power.shape)
        place = np.array([row - side * (2 * row > side), column])
        along = place / np.hypot(*place)
        across = along[::-1] * (1, -1)
        # The mean power 4 to 6 steps away, in each of the four directions.
        steps = np.multiply.outer([along, -along, across, -across], (4, 5, 6))
        rows, columns = np.rint(place[:, None] + steps).astype(int).swapaxes(0, 1)
        around = power[np.where(columns < 0, -rows, rows), np.abs(columns)].mean(axis=1)
        if power[row, column] > _SLOW_PEAK_RATIO * around.max():
            return True
    return False


def _alternating_columns(crops: Array) -> Array:
    """Give the part (crops, 1, X) of each crop that alternates exactly from column to column.

    The second difference of a (-1)^x is 4 a (-1)^x, if it is indexed by its first pixel.
    """
    signs = np.resize(np.array([1, -1], np.float32), crops.shape[2])
    differences = np.nan_to_num(np.diff(crops, 2)) * signs[:-2]
    return np.asarray(signs * differences.mean(axis=(1, 2), keepdims=True) / 4)


def remove_peaks(crops: Array, is_broad: bool = False) -> bool:
    """Take a pattern out of float32 crops (crops, Y, X) in place, and tell if there was one.

    The frequencies that it takes up are filled with noise like that at the others: their fine
    detail is multiplied by random signs, which makes it white and keeps its strength at each place.
    NaN stays NaN. Lines that alternate exactly are a detector's doing, and are left as stripes.
    If the pattern `is_broad`, it is taken to reach far beyond its peaks, however narrow those are.
    """
    if _find_peaks(crops) is None:
        return False
    alternating_rows = _alternating_columns(crops.swapaxes(1, 2)).swapaxes(1, 2)
    alternations = alternating_rows + _alternating_columns(crops)
    if (found := _find_peaks(crops - alternations, is_broad)) is None:
        return False
    # The masks are enlarged from the frequencies of a window to those of a whole crop.
    shape = crops.shape[1:]
    rows = np.rint(fft.fftfreq(shape[0]) * SIDE).astype(int)
    columns = np.rint(fft.rfftfreq(shape[1]) * SIDE).astype(int)
    is_taken, power, radius = (values[rows[:, None], columns] for values in (*found, _RADIUS))
    is_source = ~is_taken & (radius > 2 * _LOWEST_FREQUENCY)
    if not is_source.any():
        return False
    power = np.minimum(power, _MAX_FILL * power[is_source].mean())
    amplitudes = (is_taken * np.sqrt(power / np.mean(power * is_source))).astype(np.float32)
    signs = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), shape)

    is_usable = np.isfinite(crops)
    values = np.where(is_usable, crops - alternations, 0)
    weights = np.maximum(smooth(is_usable, _LOW_PASS_STEPS), 1e-6)
    waves = fft.rfft2((values - smooth(values, _LOW_PASS_STEPS) / weights) * is_usable)
    white = signs * fft.irfft2(waves * is_source, shape)
    crops += fft.irfft2(fft.rfft2(white) * amplitudes - waves * is_taken, shape)
    return True
