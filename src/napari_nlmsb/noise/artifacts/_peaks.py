"""Regular patterns: fringes, gratings, lattices and displaced scan lines.

They put peaks into the mean power spectrum of a sample's tiles. Noise has none. Its spectrum is one
of three smooth kinds:

- It falls away from frequency 0, as after any smoothing. So does the rest of the image's.
- It is the same in all directions, as after sharpening or a Fourier reconstruction.
- It is level along one axis, as with stripes, or after filtering along the other axis.

The *background* at a frequency is the most power that any of the three could have there, given the
rest of the spectrum. What stands well above the background is a pattern.
"""

import numpy as np
from scipy import fft

from napari_nlmsb.support import _short_time_fourier as stft
from napari_nlmsb.support._arrays import median
from napari_nlmsb.support._short_time_fourier import FREQUENCIES, SIDE
from napari_nlmsb.support._types import Array

#: Tuned (benchmark `spectra`): a peak has so many times the power of its background, and more by so
#: many standard errors of the mean spectrum.
_PEAK_RATIO, _STANDARD_ERRORS = 1.6, 6.0
#: Tuned (benchmark `spectra`): in cycles per pixel. Slower waves are mostly the shapes of objects.
_LOWEST_FREQUENCY = 0.11
#: Tuned (FMD's widefield frames): a peak must have this fraction of the power at 1/8 cycle per
#: pixel. Demosaicing leaves side lobes with up to 0.06 of it, and interpolation with less.
_SIDE_LOBE = 0.08
_MIN_COVERAGE = 0.9  # Limit: a tile is used if this fraction of its pixels was measured.
_MOST_TILES = 64  # Limit: their mean spectrum is good to an eighth.

RADIUS = np.hypot(FREQUENCIES[0][:, None], FREQUENCIES[1])
_IS_ON_AXIS = np.minimum(np.abs(FREQUENCIES[0])[:, None], FREQUENCIES[1]) <= 1 / SIDE
#: Derived: the ring of each frequency. The corners, whose own would be too short, form one.
_RING = np.rint(RADIUS * SIDE).astype(int).clip(max=SIDE // 2 + 2)
#: Derived: the rows and the columns (steps, *spectrum) on each frequency's straight line to 0.
_PATHS_TO_ZERO = tuple(
    np.rint(np.multiply.outer(np.linspace(0, SIDE, SIDE // 2 + 1), f)).astype(int)
    for f in np.meshgrid(*FREQUENCIES, indexing="ij")
)


def tile_spectra(crops: Array) -> Array:
    """Give the power spectra (n, *spectrum) of some tiles of float32 (crops, Y, X), without NaN."""
    if min(crops.shape[1:]) < SIDE:
        return np.empty((0, *RADIUS.shape), np.float32)
    grid = stft.tiles(crops)
    count = grid[..., 0, 0].size
    chosen = np.linspace(0, count - 1, min(count, _MOST_TILES)).astype(int)
    tiles = grid[np.unravel_index(chosen, grid.shape[:3])]
    if (is_gap := np.isnan(tiles)).any():  # A few missing pixels get the mean of the others.
        is_usable = is_gap.mean(axis=(1, 2)) < 1 - _MIN_COVERAGE
        tiles, is_gap = tiles[is_usable], is_gap[is_usable]
        tiles = np.where(is_gap, np.nanmean(tiles, axis=(1, 2), keepdims=True), tiles)
    tiles -= tiles[:, SIDE // 2, SIDE // 2, None, None].copy()  # That makes a constant tile 0.
    tiles = tiles[tiles.any(axis=(1, 2))]
    tiles -= np.einsum("nyx->n", tiles)[:, None, None] / SIDE**2
    return stft.power_of(stft.spectra(tiles))


def _background(power: Array) -> Array:
    """Give the greatest of the three kinds of smooth spectrum that lie under `power`."""
    in_column, in_row = (length // 5 for length in power.shape)
    level = np.maximum(np.sort(power, axis=1)[:, in_row, None], np.sort(power, axis=0)[in_column])

    # The least power on the way to frequency 0. That way is a straight line for the ridge that an
    # edge leaves, and any other in the same half of the rows for a smoothing along the axes.
    falling = np.where(_RING > 1, power, power.max())
    along_line = falling[_PATHS_TO_ZERO].min(axis=0)
    for rows in (np.arange(SIDE // 2 + 1), -np.arange(SIDE // 2)):
        falling[rows] = np.minimum.accumulate(np.minimum.accumulate(falling[rows], 0), 1)

    order = np.lexsort((power.ravel(), _RING.ravel()))
    counts = np.bincount(_RING.ravel())
    ring_medians = power.ravel()[order[np.cumsum(counts) - counts + counts // 2]]
    return np.asarray(np.max([level, falling, along_line, ring_medians[_RING]], axis=0))


def peak_heights(spectra: Array) -> tuple[Array, Array]:
    """Give the tiles' power over its background, and the evidence, which is over 1 at a peak.

    Their amplitudes are averaged, each relative to its own fine detail, so that no bright object
    decides.
    """
    if not len(spectra):
        return np.ones(RADIUS.shape), np.zeros(RADIUS.shape)
    amplitudes = np.sqrt(spectra)
    fine = np.einsum("nyx,yx->n", amplitudes, np.float32(RADIUS > 2 * _LOWEST_FREQUENCY))
    power = np.square(np.einsum("nyx,n->yx", amplitudes, 1 / (fine + 1e-30)), dtype=float) + 1e-30
    # All tiles of a column share its stripes, so on the axes only √n tiles are independent.
    error = len(spectra) ** np.where(_IS_ON_AXIS, -0.25, -0.5)
    heights = power / _background(power)
    over_lobes = power / (_SIDE_LOBE * median(power[_RING == 4]))
    evidence = np.minimum(heights / (_PEAK_RATIO + _STANDARD_ERRORS * error), over_lobes)
    return heights, evidence * (RADIUS > _LOWEST_FREQUENCY)


def without_peaks(crops: Array) -> Array:
    """Filter float32 (crops, Y, X) so that each peak is level with its background. NaN stays."""
    heights, evidence = peak_heights(tile_spectra(crops))
    if evidence.max() <= 1:
        return crops
    belief = (evidence - 1).clip(0, 1)
    for _ in range(2):  # A peak's flanks reach so many frequencies further.
        belief = stft.over_frequencies(np.maximum, belief)
    gains = np.maximum(heights, 1) ** (-belief / 2)
    shape = crops.shape[1:]
    rows, columns = (
        np.rint(f(n) * SIDE).astype(int)
        for f, n in zip((fft.fftfreq, fft.rfftfreq), shape, strict=True)
    )
    waves = fft.rfft2(np.nan_to_num(crops)) * (1 - gains[rows[:, None], columns]).astype(np.float32)
    return np.asarray(crops - fft.irfft2(waves, shape))
