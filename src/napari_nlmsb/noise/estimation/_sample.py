"""Preparing crops of one channel for measuring noise.

Bad pixels become NaN, and the values are brought to *sample units*, (x - origin) / scale, in which
float32 loses no digit to an offset. Saturation, clipping and JPEG's blocks are detected on the way.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from napari_nlmsb.noise.artifacts._bad_pixels import (
    find_blank,
    find_missing,
    find_spikes,
    may_be_blank,
)
from napari_nlmsb.noise.estimation._dct_patches import SIZE
from napari_nlmsb.support._arrays import finite_values
from napari_nlmsb.support._order import quantile
from napari_nlmsb.support._resample import halve_with_gaps
from napari_nlmsb.support._types import Array

#: Limit: values are clipped to this, in sample units, which keeps their squares within float32.
_MAX_MAGNITUDE = 1e12
#: Limit: from this side of a crop on, one pixel in 16 tells enough about the values.
_MIN_SIDE_TO_SUBSAMPLE = 64
#: Tuned (benchmark `cameras`): a spike stands this many times further out than the largest usual
#: step between pixels.
_SPIKE_STEPS = 3

#: Tuned (benchmark `cameras`): with a greater fraction of the pixels at exactly the largest value,
#: the image is saturated. Noise alone puts hardly any there.
_SATURATED_FRACTION = 0.004
#: Tuned (benchmark `cameras`): the same at the lowest value, for clipping. A smaller pile hardly
#: lowers the variance.
_CLIPPED_FRACTION = 0.05
#: Tuned (benchmark `cameras`): a pile must exceed either fraction by so many pixels.
_PILE_ALLOWANCE = 4
#: Tuned (benchmark `cameras`): the width, in sigmas, of the interval just above a clipped pile.
_NEAR_FLOOR_SIGMAS = 0.3
#: Tuned (benchmark `cameras`): that interval must hold this fraction of what a Gaussian has there.
_MIN_NEAR_FLOOR = 0.2
#: Tuned (benchmark `cameras`): up to so many distinct values, a pile at the top is just a count.
_MIN_DISTINCT_VALUES = 8

#: Format: the side of JPEG's blocks.
_JPEG_BLOCK = 8
#: Tuned (benchmark `cameras`): the mean square root of the steps at the blocks' edges, over that of
#: the usual steps, above which a plane is blocky. Without JPEG it is near 1.
_BLOCKY_RATIO = 1.12
#: Tuned (benchmark `cameras`): the standard errors by which those steps must also stand out.
_BLOCKY_STANDARD_ERRORS = 4.0
#: Limit: a plane is judged only if it has more runs of 8 steps than this.
_MIN_JPEG_RUNS = 200
#: Limit: the crops that are searched for blocks.
_JPEG_CROPS = 3


@dataclass(frozen=True)
class CleanedSample:
    """Crops of one shape in sample units, as float32, with NaN for bad pixels."""

    #: (crops, rows, X). Each crop is followed by at least a patch's height of NaN rows, so that
    #: the stack can be read as one tall plane in which no DCT patch spans two crops.
    stack: Array
    #: The rows of a crop, without those of NaN.
    crop_height: int
    #: The median intensity, in the image's units.
    origin: float
    #: The range from the 1st percentile to the 99th, or the whole range if that is 0.
    scale: float
    #: About how many pixels are usable.
    pixel_count: int
    is_saturated: bool
    #: Whether the crops show JPEG's blocks.
    is_blocky: bool
    #: Some of the pixels that are neither missing nor blank, sorted, in the image's units. Spikes
    #: are still among them.
    sorted_values: Array
    #: The minimum of all usable pixels, in sample units.
    minimum: float

    def is_clipped(self, sigma: float) -> bool:
        """Tell whether pixels pile up at the lowest value as the clipped tail of a Gaussian would.

        Counted photons pile up at zero too, but have next to no values just above it. `sigma` is
        that of the noise in the darkest pixels, in the image's units.
        """
        floor, count = self.sorted_values[0], len(self.sorted_values)
        limits = [floor, floor + _NEAR_FLOOR_SIGMAS * sigma]
        at_floor, up_to_near = np.searchsorted(self.sorted_values, limits, side="right")
        # The pile's size tells at which quantile a Gaussian was cut, and so what lies just above.
        floor_in_sigmas = special.ndtri(at_floor / count)
        expected_near = special.ndtr(floor_in_sigmas + _NEAR_FLOOR_SIGMAS) * count - at_floor
        return bool(
            at_floor > _PILE_ALLOWANCE + _CLIPPED_FRACTION * count
            and up_to_near - at_floor > _MIN_NEAR_FLOOR * expected_near
            # No pixel of the whole sample may lie below the floor, beyond float32's rounding.
            and self.minimum > (floor - self.origin) / self.scale - 1e-5
        )

    @property
    def crops(self) -> Array:
        """A view of the stack without the rows of NaN: (crops, Y, X)."""
        return self.stack[:, : self.crop_height]

    @property
    def rounding_variance(self) -> float:
        """The variance, in sample units, that rounding to the values' smallest step has added."""
        steps = np.diff(self.sorted_values)
        return float(steps[steps > 0].min() / self.scale) ** 2 / 12

    def halved(self, axes: tuple[bool, bool]) -> "CleanedSample":
        """Give the sample with Y, X or both at half size, in the same units."""
        crops = halve_with_gaps(self.crops, axes)
        stack = _empty_stack(*crops.shape).astype(np.float32)
        stack[:, : crops.shape[1]] = crops
        pixel_count = self.pixel_count >> sum(axes)
        return replace(self, stack=stack, crop_height=crops.shape[1], pixel_count=pixel_count)


def _empty_stack(count: int, height: int, width: int) -> Array:
    """Give `CleanedSample.stack` for so many crops of one size, filled with NaN."""
    return np.full((count, -(-height // SIZE) * SIZE + SIZE, width), np.nan)


def _stack_with_gaps(crops: list[Array]) -> Array:
    """Lay crops out as `Sample.stack`, in float64, with NaN for missing and blank pixels."""
    stack = _empty_stack(len(crops), *crops[0].shape)
    raw, targets = np.array(crops), stack[:, : len(crops[0])]
    targets[...] = raw
    if (missing := find_missing(raw)) is not None:
        targets[missing] = np.nan
    for k in np.flatnonzero(may_be_blank(raw)):
        if (blank := find_blank(raw[k])) is not None:
            targets[k, blank] = np.nan
    return stack


def _has_block_edges(plane: Array) -> bool | None:
    """Tell whether the steps along X are larger at every eighth pixel. None if one cannot say."""
    width = (plane.shape[1] - 1) // _JPEG_BLOCK * _JPEG_BLOCK + 1
    steps = np.abs(np.diff(np.ascontiguousarray(plane[::4, :width]))).reshape(-1, _JPEG_BLOCK)
    steps = np.ascontiguousarray(steps.T)  # (phases, runs), as sums along short rows are slow.
    steps = steps.compress(np.isfinite(steps.sum(axis=0)), axis=1)
    if (runs := steps.shape[1]) <= _MIN_JPEG_RUNS:
        return None
    # The cap and the square root make the straight edges of objects count little.
    cap = quantile(steps[:, ::5], 0.9)
    roots = np.sqrt(np.minimum(steps, cap))
    by_phase = np.sort(roots.mean(axis=1))
    if not by_phase[0] > 0:
        return None
    usual = by_phase[_JPEG_BLOCK // 2]
    if by_phase[-1] <= _BLOCKY_RATIO * usual:
        return False
    # Among sparse counts most steps are 0, and the phases' means scatter widely by chance.
    standard_error = np.sqrt(roots.var(axis=0, ddof=1).mean() / runs)
    return bool(by_phase[-1] > usual + _BLOCKY_STANDARD_ERRORS * standard_error)


def _is_blocky(stack: Array) -> bool:
    """Tell whether crops show JPEG's blocks, by a vote along Y and X in the first few.

    A direction that cannot be judged does not vote, and a tie means no.
    """
    planes = [plane for crop in stack[:_JPEG_CROPS] for plane in (crop, crop.T)]
    lead = 0  # The votes for, less those against.
    while planes and -len(planes) < lead <= len(planes):  # The rest could still turn the vote.
        lead += {True: 1, False: -1, None: 0}[_has_block_edges(planes.pop())]
    return lead > 0


def _is_saturated(crops: list[Array], step: int, sorted_values: Array) -> bool:
    """Tell whether the pixels at every `step`-th row and column pile up at the largest value."""
    # Saturated areas are blank, and so no longer among the sorted values.
    unmasked = finite_values(np.array([crop[::step, ::step] for crop in crops]))
    at_top = np.count_nonzero(unmasked == unmasked.max())
    return bool(
        at_top > _PILE_ALLOWANCE + _SATURATED_FRACTION * len(unmasked)
        and np.count_nonzero(np.diff(sorted_values)) >= _MIN_DISTINCT_VALUES
    )


def _largest_usual_step(stack: Array) -> float:
    """Give the 99th percentile of the non-zero steps along Y and X, or infinity without any."""
    steps = np.abs(np.concatenate([np.diff(stack, axis=axis).ravel() for axis in (1, 2)]))
    steps = steps[steps > 0]
    if not steps.size:
        return np.inf
    rank = int(0.99 * len(steps))
    return float(np.partition(steps, rank)[rank])


def _subsample(stack: Array, is_large: bool) -> tuple[Array, int] | None:
    """Give the sorted finite values at every 4th row and column, or at every one, and that step.

    All are taken from small crops, or if every 4th shows no variation. None if they show none too.
    """
    steps = (4, 1) if is_large else (1,)
    for step in steps:
        values = np.sort(finite_values(stack[:, ::step, ::step]))
        if values.size and values[0] < values[-1]:
            return values, step
    return None


def take_sample(crops: list[Array]) -> CleanedSample | None:
    """Prepare 2-D crops of one shape. None if they hold fewer than two distinct usable values."""
    stack = _stack_with_gaps(crops)
    subsample = _subsample(stack, is_large=min(crops[0].shape) >= _MIN_SIDE_TO_SUBSAMPLE)
    if subsample is None:
        return None
    values, step = subsample
    low, origin, high = (float(values[int(q * (len(values) - 1))]) for q in (0.01, 0.5, 0.99))
    scale = high - low if high > low else float(values[-1] - values[0])
    stack -= origin
    stack /= scale
    stack = np.clip(stack, -_MAX_MAGNITUDE, _MAX_MAGNITUDE, out=stack).astype(np.float32)

    is_blocky = _is_blocky(stack)
    # The noise is not known yet, so spikes are judged against differences of pixels `step` apart.
    spike_gap = _SPIKE_STEPS * _largest_usual_step(stack[:, ::step, ::step])
    for crop in stack[:, : len(crops[0])]:
        spikes = find_spikes(crop, 0, spike_gap**2)
        if spikes is not None:
            crop[spikes] = np.nan
    return CleanedSample(
        stack=stack,
        crop_height=len(crops[0]),
        origin=origin,
        scale=scale,
        pixel_count=len(values) * step**2,
        is_saturated=_is_saturated(crops, step, values),
        is_blocky=is_blocky,
        sorted_values=values,
        minimum=float(np.fmin.reduce(stack, axis=None)),
    )
