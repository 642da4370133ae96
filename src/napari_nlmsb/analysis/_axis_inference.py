"""Inferring whether the planes along an unnamed axis are time (T), depth (Z) or unrelated (Q).

A few planes are read, and each pair is compared. Their *correlation* here is the normalised
cross-correlation of their band-passed images, at the shift that suits them best. It is corrected
for the noise's power, so it is 1 for the same scene however noisy, and 0 for unrelated scenes.

How it falls with the distance between the planes tells the three apart:

- Separate images are uncorrelated, even as neighbours.
- Through depth, structures come and go. The correlation falls slowly at first, as the optics blur
  along Z, and then steadily to nothing.
- In time, a part of the scene stays, in its place or shifted. What changes does so from the very
  next frame.

No benchmark exercises the tuned constants of this file. `test_axis_inference.py` does.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft

from napari_nlmsb.filters._table import METHODS
from napari_nlmsb.run._request import read_layout
from napari_nlmsb.support._arrays import read_together
from napari_nlmsb.support._axes import SEPARATE_PLANES, Layout
from napari_nlmsb.support._smoothing import tukey_window
from napari_nlmsb.support._types import Array, Shape

_AREA_SIDE = 256  # Limit: the side of the area that is read from each plane, in pixels.
_MIN_SIDE = 16  # Limit: nothing is suggested for planes with a shorter side.
_RUNS = 4  # Limit: the planes are read in so many short runs.
_RUN_OFFSETS = (0, 1, 3)  # Derived: the planes of a run, which make pairs 1, 2 and 3 planes apart.
#: Tuned (no benchmark): the planes that the runs spread over. Any scene changes, given long enough.
_MAX_SPAN = 64
MAX_CHANNELS = 4  # Tuned (no benchmark): so few planes may well be channels.

#: Tuned (no benchmark): the fine end of the band, in pixels. Finer detail is mostly noise.
_FINE_SIGMA = 1.5
_COARSE_SIGMA = 6.0  # Tuned (no benchmark): the coarse end of the band. Coarser detail is lighting.
#: Tuned (no benchmark): in radians per pixel. Higher frequencies are taken for pure noise.
_NOISE_FREQUENCY = 2
#: Tuned (no benchmark): the quantile at which a plane is clipped below, its median, and where it is
#: clipped above.
_CLIP_QUANTILES = (0.002, 0.5, 0.998)
#: Tuned (no benchmark): the window fades over one such part of an axis, at each end.
_TAPER_PARTS = 8
_SHIFT_PARTS = 6  # Tuned (no benchmark): shifts are tried up to one such part of the area's side.
#: Tuned (no benchmark): the standard errors from which a power or a peak of correlation is
#: believed. The best of many shifts reaches about 3 by chance.
_SIGNIFICANT = 5.0

#: Tuned (no benchmark): the correlation below which no trace of a scene is left.
_UNRELATED_BELOW = 0.1
#: Tuned (no benchmark): the correlation from which two planes show related scenes.
_RELATED_FROM = 0.25
_SAME_ABOVE = 0.9  # Tuned (no benchmark): the correlation above which they show the same scene.
#: Tuned (no benchmark): a correlation has levelled off if it keeps this fraction of itself at a
#: greater distance.
_LEVELLED_FRACTION = 0.9
#: Tuned (no benchmark): frames differ by less than this factor, and channels seldom do.
_SAME_CONTRAST = 1.25

#: Where to read: an index or a slice for some axes, by their number. The others take their middle.
_Location = Mapping[int, int | slice]


def suits_movies(method: str, operator: str | None) -> bool:
    """Tell whether a method is one that a movie should be given to with `along_time`."""
    return METHODS[method].is_refined and operator == "windowed"


@dataclass(frozen=True)
class _Structure:
    """A plane's detail of middle size: the plane band-passed by a difference of Gaussians."""

    spectrum: Array  # The `rfft2` of that detail.
    #: The sum of |spectrum|^2, less the noise's part. It is 0 if all of it might be noise.
    power: float

    @classmethod
    def of(cls, plane: Array) -> "_Structure":
        """Band-pass a plane, and estimate how much of its power is signal."""
        finite = np.isfinite(plane)
        if not finite.any():
            return cls(np.zeros_like(fft.rfft2(finite)), 0.0)
        # A few hot pixels, which all planes share, must not count as a scene.
        low, median, high = np.quantile(plane[finite], _CLIP_QUANTILES)
        plane = np.where(finite, plane, median).clip(low, high)
        # Nor must the offsets of rows and columns, or the edges of the area.
        plane = plane - plane.mean(axis=0)
        plane -= plane.mean(axis=1, keepdims=True)
        window = np.outer(*(tukey_window(n, n / _TAPER_PARTS) for n in plane.shape))
        spectrum = fft.rfft2(plane * window)

        height, width = plane.shape
        frequency = 2 * np.pi * np.hypot(fft.fftfreq(height)[:, None], fft.rfftfreq(width))
        fine = np.exp(-((_FINE_SIGMA * frequency) ** 2) / 2)
        coarse = np.exp(-((_COARSE_SIGMA * frequency) ** 2) / 2)
        band = fine - coarse
        # The power of noise at a frequency is exponentially distributed. So its mean is its median
        # over ln 2, and its standard deviation equals its mean.
        power = np.abs(spectrum) ** 2
        noise_power = np.median(power[frequency > _NOISE_FREQUENCY]) / np.log(2)
        signal_power = float(np.sum((power - noise_power) * band**2))
        is_significant = signal_power > _SIGNIFICANT * noise_power * np.sqrt(np.sum(band**4))
        return cls(spectrum * band, signal_power if is_significant else 0.0)

    @property
    def signal_fraction(self) -> float:
        """The fraction of the detail's power that is not noise."""
        if self.power == 0:
            return 0.0
        return self.power / float(np.sum(np.abs(self.spectrum) ** 2))


def _correlations(first: _Structure, second: _Structure, shape: Shape) -> tuple[float, float]:
    """Give the correlation of two planes of some shape at their best shift, and with no shift.

    If the best shift does no better than chance, both are the correlation with no shift.
    """
    if min(first.power, second.power) <= 0:
        return 0.0, 0.0
    # The cross-correlation, in the units of `power`: that sums only half of the full spectrum.
    by_shift = fft.irfft2(first.spectrum * second.spectrum.conj(), shape) * np.prod(shape) / 2
    max_shifts = [length // _SHIFT_PARTS for length in shape]
    peak = by_shift[np.ix_(*(np.arange(-shift, shift + 1) for shift in max_shifts))].max()
    unshifted = by_shift[0, 0]
    best = peak if peak > _SIGNIFICANT * by_shift.std() else unshifted
    scale = np.sqrt(first.power * second.power)
    return float(best / scale), float(unshifted / scale)


def _plane_indices(length: int) -> list[int]:
    """Choose the planes to read about the middle of an axis, with pairs both near and far apart."""
    if length <= _RUNS * len(_RUN_OFFSETS):
        return list(range(length))
    span = min(length, _MAX_SPAN)
    starts = (length - span) // 2 + np.linspace(0, span - 1 - _RUN_OFFSETS[-1], _RUNS).round()
    return sorted({int(start) + offset for start in starts for offset in _RUN_OFFSETS})


def _infer_letter(planes: Sequence[Array], indices: Sequence[int]) -> str:
    """Give T, Z or Q for an axis, from the planes at some rising indices along it."""
    if all(np.array_equal(planes[0], plane, equal_nan=True) for plane in planes[1:]):
        # Copies have the same noise, so filtering them together gains nothing.
        return SEPARATE_PLANES
    structures = [_Structure.of(plane) for plane in planes]
    # An empty plane, such as one beyond the specimen or with the shutter closed, tells nothing.
    non_empty = [k for k, structure in enumerate(structures) if structure.power > 0]
    pairs = list(itertools.combinations(non_empty, 2))
    distances = np.array([indices[j] - indices[i] for i, j in pairs])
    if 1 not in distances:
        return SEPARATE_PLANES
    aligned, unshifted = np.transpose(
        [_correlations(structures[i], structures[j], planes[0].shape) for i, j in pairs]
    )
    contrasts = np.sqrt([structure.power for structure in structures])
    if len(planes) <= MAX_CHANNELS:  # Only nearly equal planes are surely not channels.
        is_same_scene = aligned.min() > _SAME_ABOVE
        is_same_contrast = contrasts.max() < _SAME_CONTRAST * contrasts.min()
        return "T" if is_same_scene and is_same_contrast else SEPARATE_PLANES
    return _letter_from_decay(distances, aligned, unshifted, contrasts)


def _letter_from_decay(distances: Array, aligned: Array, unshifted: Array, contrasts: Array) -> str:
    """Give T, Z or Q, by how the correlation falls with the distance between two planes.

    The first three arrays have an entry for each pair of planes: its distance, and its correlations
    at the best shift and at none. `contrasts` has the amplitude of each plane's structure.
    """

    def median_between(correlations: Array, low: float, high: float) -> float:
        in_range = correlations[(low <= distances) & (distances <= high)]
        return float(np.median(in_range)) if in_range.size else 0.0

    span = distances.max()
    adjacent = median_between(aligned, 1, 1)
    two_apart = median_between(aligned, 2, 2)
    midway = median_between(aligned, span / 4, span / 2)
    far = median_between(aligned, (span + 1) / 2, span)
    far_unshifted = median_between(unshifted, (span + 1) / 2, span)
    if adjacent < _RELATED_FROM:
        return SEPARATE_PLANES
    # In a volume of one body, any two planes resemble each other at some shift. But the body fades
    # above and below, here to under half its usual contrast.
    fades_at_ends = max(contrasts[0], contrasts[-1]) < np.median(contrasts) / 2
    if far < _UNRELATED_BELOW or (fades_at_ends and far_unshifted < _RELATED_FROM):
        return "Z"
    has_drifted = far > _RELATED_FROM and far_unshifted < far / 2
    has_levelled_off = far > _LEVELLED_FRACTION * min(midway, 1)
    falls_at_once = 1 - adjacent > adjacent - two_apart  # The first step is the larger.
    return "T" if has_drifted or has_levelled_off or falls_at_once else "Z"


def _candidate_areas(layout: Layout) -> list[dict[str, slice]]:
    """Give up to four areas of a plane, at about one and two thirds of its height and width.

    In a large plane they start on multiples of their side, so that each is likely to lie within one
    chunk of a file. An axis with room for only one area has it in the middle.
    """
    spans_by_axis = []
    for length in map(layout.size, "YX"):
        count = length // _AREA_SIDE
        offset = length % _AREA_SIDE // 2 if count == 1 else 0
        starts = sorted({offset + thirds * count // 3 * _AREA_SIDE for thirds in (1, 2)})
        spans_by_axis.append([slice(start, min(length, start + _AREA_SIDE)) for start in starts])
    return [dict(zip("YX", area, strict=True)) for area in itertools.product(*spans_by_axis)]


class _AreaReader:
    """Reads small areas of an array's planes, as grey float64 images."""

    def __init__(self, image: Any, layout: Layout, check_for_cancel: Callable[[], object]) -> None:
        self._image = image
        self._layout = layout
        self._check_for_cancel = check_for_cancel

    def _read(self, locations: Sequence[_Location]) -> list[Array]:
        """Read an area at each location, and average its colours."""
        parts = []
        for location in locations:
            self._check_for_cancel()
            index = tuple(location.get(axis, n // 2) for axis, n in enumerate(self._layout.shape))
            parts.append(self._image[index])
        areas = [part.astype(float) for part in read_together(parts)]
        area_axes = [letter for letter in self._layout.axes if letter in "YXS"]
        if "S" in area_axes:
            return [area.mean(axis=area_axes.index("S")) for area in areas]
        return areas

    def best_location(self) -> _Location:
        """Find the area and the channel with the most structure, relative to their noise."""
        layout = self._layout
        locations = []
        for area in _candidate_areas(layout):
            for channel in range(min(layout.size("C"), MAX_CHANNELS)):
                by_letter: dict[str, int | slice] = {"C": channel, "S": slice(0, layout.colours)}
                by_letter.update(area)
                present = [letter for letter in by_letter if letter in layout.axes]
                locations.append({layout.axes.index(a): by_letter[a] for a in present})
        if len(locations) == 1:
            return locations[0]
        fractions = [_Structure.of(area).signal_fraction for area in self._read(locations)]
        return locations[int(np.argmax(fractions))]

    def read_along(self, axis: int, indices: Sequence[int], location: _Location) -> list[Array]:
        """Read one location in the planes at some indices along an axis."""
        return self._read([{**location, axis: index} for index in indices])


def unnamed_stack_axes(axes: str, shape: Shape) -> list[int]:
    """List the Q axes that could be time or depth.

    There are none if both T and Z are named already, or if the planes are too small to compare.
    """
    if "Y" not in axes or "X" not in axes or ("T" in axes and "Z" in axes):
        return []
    if min(shape[axes.index(letter)] for letter in "YX") < _MIN_SIDE:
        return []
    return [
        axis for axis, letter in enumerate(axes) if letter == SEPARATE_PLANES and shape[axis] > 1
    ]


def suggest_axes(image: Any, axes: str, check: Callable[[], object] = lambda: None) -> str:
    """Give `axes` with T or Z for each Q whose planes look like time or depth.

    It reads up to 12 areas of 256 x 256 for each such axis, and up to 4 for each channel to
    choose where. `check` is called between reads, and may raise to stop.
    """
    image, layout = read_layout(image, axes)
    unnamed = unnamed_stack_axes(layout.axes, layout.shape)
    if not unnamed:
        return layout.axes
    reader = _AreaReader(image, layout, check)
    location = reader.best_location()
    inferred = {}
    for axis in unnamed:
        indices = _plane_indices(layout.shape[axis])
        inferred[axis] = _infer_letter(reader.read_along(axis, indices, location), indices)
    # Each letter is given once. By custom, time is the outer axis and depth the inner.
    letters = list(layout.axes)
    for letter, by_preference in (("T", unnamed), ("Z", unnamed[::-1])):
        matching = [axis for axis in by_preference if inferred[axis] == letter]
        if matching and letter not in letters:
            letters[matching[0]] = letter
    return "".join(letters)
