"""The periodograms of small patches, which are all that the fit sees of an image.

A patch is `SIDE` pixels wide, and is tapered by a Hann window w. That leaks far less than a DCT
does, so a bright object does not reach the high frequencies. The periodogram is scaled so that
white noise of variance v has the mean power v at each frequency. Where v follows a line in the
intensity, the power follows the same line in the patch's mean under w², whatever the patch holds.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from napari_nlmsb.noise._autocorrelation import HANN, SIDE
from napari_nlmsb.support._parallel import ParallelMap, map_strips
from napari_nlmsb.support._smoothing import smooth
from napari_nlmsb.support._types import Array

#: Derived: each entry's frequency along Y and X, and their length, in cycles per pixel. Noise is
#: taken to be alike along both diagonals, so a periodogram is folded into one quadrant.
FY, FX = np.meshgrid(*[fft.rfftfreq(SIDE)] * 2, indexing="ij")
RADIUS = np.hypot(FY, FX)
#: Derived: each entry's share of all frequencies. Most stand for their mirror images too.
SHARE = np.where(FY % 0.5, 2, 1) * np.where(FX % 0.5, 2, 1) / SIDE**2

_WINDOW = np.outer(HANN, HANN).astype(np.float32)
_WEIGHTS = _WINDOW**2 / np.square(_WINDOW).sum()
#: Derived: a patch's mean leaks through the window into the coefficients next to frequency 0, by
#: _LEAK times the coefficient at 0, and is subtracted there. White noise has _COVARIANCE between
#: the two, and so keeps the fraction _LEFT of its power, by which the periodogram is divided.
_NEAR_0 = [-1, 0, 1]
_LEAK, _COVARIANCE = (
    (spectrum[_NEAR_0, :2] / spectrum[0, 0]) for spectrum in fft.rfft2([_WINDOW, _WEIGHTS])
)
_LEFT = (1 + np.abs(_LEAK) ** 2 - 2 * np.abs(_LEAK * _COVARIANCE)).clip(0.1)
#: Derived: the number of independent pixels that a mean under w² amounts to, which is 68.
PATCH_PIXELS = float(1 / np.square(_WEIGHTS).sum())
#: Limit: patches start every SIDE / 2 pixels, where their powers are all but independent. They are
#: spread further if there would be more than this.
_MOST_PATCHES = 1300
_FILL_STEPS = (1, 1)  # Derived: of the smoothing that fills gaps. It reaches 2 pixels into them.
_MIN_COVERAGE = 0.5  # Limit: a patch is used if this fraction of its w² lies on measured pixels.


def ring(low: float, high: float = 1.0) -> Array:
    """Mark the entries of a periodogram whose frequency lies in a range."""
    return np.asarray((low <= RADIUS) & (high > RADIUS))


@dataclass(frozen=True)
class Patches:
    """The n usable patches of some crops, in the units of the crops."""

    mean: Array  # (n,): the intensity.
    power: Array  # (n, frequencies): the flattened periodograms, as float32.
    #: (n,): 1 for a whole patch, and less for one with gaps, whose fill is not quite like noise.
    weight: Array
    is_usable: Array  # (crops, rows, columns): which of all patches these n are.
    windows: Array  # (crops, rows, columns, SIDE, SIDE): a view of the pixels of all.

    def in_bands(self, *bands: Array) -> Array:
        """Sum each patch's periodogram with the weights of each band: (bands, n)."""
        weights = np.array(bands, np.float32).reshape(len(bands), -1)
        return np.asarray(np.einsum("bk,nk->bn", weights, self.power), float)

    def total(self, weights: Array) -> Array:
        """Sum the periodograms with a weight (n,) for each."""
        total = np.einsum("n,nk->k", weights.astype(np.float32), self.power)
        return np.asarray(total, float).reshape(RADIUS.shape)

    def around(self, weights: Array, *values: Array) -> Array:
        """Give weighted means of quantities (n,) over each patch's 8 neighbours: (len(values), n).

        These share no noise with the patch, so choosing patches by them does not bias the estimate.
        A patch with no neighbour keeps its own value.
        """
        terms, (places, size) = np.array([np.ones_like(weights), *values]), self._in_padded_grid
        grid, row = np.zeros((len(terms), size)), self.is_usable.shape[2] + 2
        grid[:, places] = weights * terms
        sides = grid[:, :-2] + grid[:, 2:]
        threes = sides + grid[:, 1:-1]
        sums = threes[:, : -2 * row] + sides[:, row:-row] + threes[:, 2 * row :]
        sums = sums.take(places - row - 1, axis=1) + 1e-6 * terms
        return np.asarray(sums[1:] / sums[0])

    @cached_property
    def _in_padded_grid(self) -> tuple[Array, int]:
        """The patches' flat indices when each crop has an empty border, and that grid's size."""
        padded = np.zeros(np.add(self.is_usable.shape, (0, 2, 2)), bool)
        padded[:, 1:-1, 1:-1] = self.is_usable
        return np.flatnonzero(padded), padded.size

    def pixels(self, chosen: Array) -> Array:
        """Give the pixels (len(chosen), SIDE, SIDE) of the usable patches with these indices."""
        return np.asarray(self.windows[tuple(k[chosen] for k in np.nonzero(self.is_usable))])


def _windows(crops: Array) -> Array:
    """View (crops, Y, X) as (crops, rows, columns, SIDE, SIDE), on a centred grid."""
    step = max(SIDE // 2, round((crops.size / _MOST_PATCHES) ** 0.5))
    top, left = ((n - SIDE) % step // 2 for n in crops.shape[1:])
    return sliding_window_view(crops, (SIDE, SIDE), axis=(1, 2))[:, top::step, left::step]


def _means(crops: Array) -> Array:
    """Give the mean under w² of each patch: (crops, rows, columns)."""
    return np.asarray(np.einsum("...yx,yx->...", _windows(crops), _WEIGHTS))


def _filled(crops: Array, is_measured: Array) -> Array:
    """Replace NaN by the mean of the measured pixels nearby, reaching further in each round."""
    for reach in (1, 2, 4):
        steps = [reach * step for step in _FILL_STEPS]
        sums, counts = smooth(np.array([np.where(is_measured, crops, 0), is_measured]), steps)
        crops = np.where(is_measured, crops, sums / np.maximum(counts, 1e-9))
        if (is_measured := is_measured | (counts > 0)).all():
            break
    return crops


def take_patches(crops: Array, intensity: Array, parallel_map: ParallelMap) -> Patches:
    """Transform float32 crops (crops, Y, X), in which NaN marks the pixels with no measurement.

    The patches' means come from `intensity`, which is the crops themselves unless those are
    differences of planes. Patches of one value are left out. Narrow crops are mirrored.
    """
    both = np.array([crops] if intensity is crops else [crops, intensity])
    margins = [(0, 0), (0, 0), *[(-(min(n - SIDE, 0) // 2),) * 2 for n in crops.shape[1:]]]
    both = np.pad(both, margins, "symmetric") if min(crops.shape[1:]) < SIDE else both
    is_measured, coverage = np.isfinite(both), np.ones(1, np.float32)
    if not is_measured.all():
        both, coverage = _filled(both, is_measured), _means(is_measured[0].astype(np.float32))
    windows, mean = _windows(both[0]), _means(both[-1])
    tapered = np.multiply(windows, _WINDOW, order="C").reshape(-1, SIDE, SIDE)
    power = np.empty((len(tapered), *RADIUS.shape), np.float32)

    def transform(some: slice) -> None:
        waves = fft.rfft2(tapered[some])
        waves[:, _NEAR_0, :2] -= waves[:, :1, :1] * _LEAK
        squares = np.square(waves.real) + np.square(waves.imag)
        np.add(squares[:, : len(FY)], squares[:, -np.arange(len(FY))], out=power[some])

    map_strips(parallel_map, transform, len(tapered), tapered.size)
    power[:, :2, :2] /= _LEFT[1:]
    power = power.reshape(*mean.shape, -1)
    varies = np.einsum("...k->...", power) > 1e-9 * np.square(windows[..., SIDE // 2, SIDE // 2])
    is_usable = varies & (coverage > _MIN_COVERAGE)
    coverage = np.broadcast_to(coverage, mean.shape)[is_usable]
    power = power[is_usable]
    power /= (2 * np.square(_WINDOW).sum() * coverage)[:, None]
    weight = np.square((coverage - _MIN_COVERAGE) / (1 - _MIN_COVERAGE), dtype=float)
    return Patches(mean[is_usable].astype(float), power, weight, is_usable, windows)
