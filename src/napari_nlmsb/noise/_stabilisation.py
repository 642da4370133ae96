"""The variance-stabilising transform (VST), which brings the noise of every pixel to variance 1.

This is where a pixel gets its noise sigma. For noisy values y:

1. The noise model gives the variance as a function of intensity, v(x). It is measured for each
   colour of a channel (`estimation/_estimate.py`), or given by the user. A group of planes, or a
   block, whose noise differs can get a v of its own (`noise/estimation/_channel.py`).
2. The true intensity of a pixel is unknown, so v is read at the *pilot* p, which is y smoothed
   by nearly a Gaussian of sigma 1.7 pixels. That averages an area of some 40 pixels.
3. Two factors follow. The *variance fraction* f is what halving the image has left of the
   variance: it is 1 at full size. The *variance map* m (`artifacts/_variance_map.py`) is 1 unless
   the noise also changes with place. So

       sigma² = v(p) · f · m

   Where it is dark, v has a floor: see `_FEWEST_PHOTONS` in `block/_normalisation.py`.

4. The classical VST is the antiderivative F of 1 / √v. Where v is a line, that is the generalised
   Anscombe transform, up to its constants. F(y) would have uniform noise, but a dark outlier would
   land far out on F's steep end and find no similar patch. So only the pilot goes through F, and
   y - p goes through F's tangent there. With f = m = 1:

       z = F(p) + (y - p) / sigma

5. In general z = slope · y + offset at each pixel, with slope = 1 / sigma. Being a straight
   line, that has an exact inverse.

Intensities are in whatever units v takes. A run uses a block's normalised units.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from napari_nlmsb.support import _simd as simd
from napari_nlmsb.support._jit import kernel
from napari_nlmsb.support._simd import LANES, load, load_some, maximum, minimum, splat
from napari_nlmsb.support._smoothing import as_planes, smooth
from napari_nlmsb.support._types import Array

#: Tuned (benchmark `cameras`): the steps of `smooth` that make the pilot. They amount to a Gaussian
#: of sigma 1.7 pixels, which averages an area of 4π sigma², or some 40 pixels.
PILOT_STEPS = (1, 1, 2)
#: Tuned (benchmark `cameras`): the further steps that make the background from the pilot. They are
#: wider than a patch, which then sees a level background.
_BACKGROUND_STEPS = (4, 8)
#: Derived: the pixels that stabilising reads to each side. It smooths for the pilot, compares
#: outliers with their neighbours, and smooths what it cuts from them, or else for the background.
STABILISING_REACH = sum(PILOT_STEPS) + sum(_BACKGROUND_STEPS)

# F is tabulated against u = 1 + (the distance from the origin, in the origin's sigmas). Each
# octave of u is cut into equal rows, so the leading bits of u as a float32 are its row's number.
_ROW_BITS = 6  # Limit: 64 rows in an octave. Sigma changes by under 1% within one.
_TABLE_ROWS = 26 << _ROW_BITS  # Limit: the last row ends 2^26 = 67 million sigmas from the origin.
_ROW_SHIFT = 23 - _ROW_BITS  # Format: a float32 has 23 bits after its exponent.
_FIRST_ROW_BITS = 127 << _ROW_BITS  # Format: the leading bits of 1.0.
#: Derived: u - 1 where each row begins and ends.
_ROW_EDGES = (
    (np.arange(_TABLE_ROWS + 1, dtype=np.int32) + _FIRST_ROW_BITS << _ROW_SHIFT).view(np.float32)
).astype(float) - 1
_LARGEST_U = _ROW_EDGES[-2:].mean()  # Derived: it lies in the last row.

#: Tuned (benchmark `cameras`): how many sigmas a pixel may stand from its neighbours before it is
#: limited as an outlier.
OUTLIER_THRESHOLD = 2.5
#: Derived: a spot as narrow as sigma 0.7 pixels stands 3 times as far above its neighbours as they
#: do above the pilot. So a pixel is allowed so many sigmas more for each sigma, after the first,
#: by which its neighbours stand out, up or down.
_SPOT_ALLOWANCE = 3.0
#: Tuned (scorecard): where a neighbour stands out by so many sigmas, the pixel is on an object,
#: and nothing is cut. The cut fades out from half of that.
_OBJECT_RISE = 12.0


@kernel
def _look_up_tangents(
    pilot: Array, origin: float, divisor: float, table: Array, out: Array, bits: Array
) -> None:
    """Write the slope and the offset of F's tangent at each of n intensities into `out` (2, n).

    The first loop parks u in the slopes, which keeps the arithmetic apart from the scattered reads.
    `bits` views those same floats as unsigned integers.
    """
    f32, slopes, offsets = np.float32, out[0], out[1]
    for i in range(len(pilot)):
        u = f32(1) + (pilot[i] - f32(origin)) * f32(1 / divisor)
        slopes[i] = (u if u < f32(_LARGEST_U) else f32(_LARGEST_U)) if u > f32(1) else f32(1)
    for i in range(len(pilot)):
        row = np.uint64((bits[i] >> _ROW_SHIFT) - _FIRST_ROW_BITS)
        slopes[i], offsets[i] = table[row, 0], table[row, 1]


@kernel
def _outlier_excess(
    residual: Array, threshold: float, max_cut: float, line: Array, out: Array
) -> None:
    """Write into `out` the signed amount to cut from each pixel of `residual` (planes, Y, X).

    The residual is the image less its pilot, in sigmas. A pixel may lie `threshold` from the median
    of its 4 neighbours, and further on a spot. What lies beyond that is cut, up to `max_cut`.
    Further out a pixel is less and less taken for noise: the cut falls again, and is 0 once the
    excess reaches twice `max_cut`. Borders are mirrored. `line` is scratch for a padded row.
    """
    count, height, width = residual.shape
    zero, half, one = splat(0), splat(0.5), splat(1)
    for index in range(count * height):
        y, row, step = index % height, index * width, width * (height > 1)
        up, down = row - step if y else row + step, row + step if y < height - 1 else row - step
        for x in range(0, width, LANES):
            simd.store(line, 1 + x, load_some(residual, row + x, width - x))
        line[0], line[width + 1] = line[1 + (width > 1)], line[width - (width > 1)]
        for x in range(0, width, LANES):
            a, b = load_some(residual, up + x, width - x), load_some(residual, down + x, width - x)
            c, d = load(line, x), load(line, x + 2)
            a, b, c, d = minimum(a, b), maximum(a, b), minimum(c, d), maximum(c, d)
            # These are the two middle values of the four neighbours, in either order.
            low, high = maximum(a, c), minimum(b, d)
            median = (low + high) * half
            # It shows structure if their median lies over a sigma from the pilot, or if they lie
            # over a sigma from their median.
            rise = maximum(maximum(median, zero - median), maximum(high - low, low - high) * half)
            allowed = splat(threshold) + splat(_SPOT_ALLOWANCE) * maximum(rise - one, zero)
            deviation = load(line, x + 1) - median
            excess = maximum(deviation, zero - deviation) - allowed
            cut = maximum(minimum(excess, splat(2 * max_cut) - excess), zero)
            highest = maximum(maximum(b, d), zero - minimum(a, c))
            cut = cut * minimum(maximum(splat(2) - highest * splat(2 / _OBJECT_RISE), zero), one)
            # The cut is less than the deviation, so clipping gives it that one's sign.
            simd.store_some(out, row + x, width - x, maximum(minimum(deviation, cut), zero - cut))


@dataclass(frozen=True, eq=False)
class StabilisingTransform:
    """The VST F of one colour, as a table of its tangents."""

    #: The intensity at which the table starts. The variance is taken as constant before it.
    origin: float
    #: The table's unit of intensity, which is the sigma at the origin. It is negative if the table
    #: runs towards lower intensities.
    divisor: float
    #: float32 (rows, 2): each tangent's slope, and its offset (its value at intensity 0). There is
    #: one row if F is straight.
    table: Array

    @classmethod
    def for_constant_noise(cls, sigma: float) -> Self:
        """Make F(x) = x / sigma, for noise that is equal at all intensities."""
        return cls(0.0, 1.0, np.array([[1 / sigma, 0]], np.float32))

    @classmethod
    def from_variance(
        cls, variance: Callable[[Array], Array], origin: float, direction: int = 1
    ) -> Self:
        """Tabulate F for a positive function `variance` of intensity, by the midpoint rule.

        The table runs up from `origin` if `direction` is 1. It runs down if that is -1, which suits
        a variance that falls with intensity.
        """
        divisor = direction * float(np.sqrt(variance(np.array(origin))))
        edges = origin + divisor * _ROW_EDGES
        slopes = variance((edges[1:] + edges[:-1]) / 2) ** -0.5
        at_edges = np.append(0, np.cumsum(slopes * np.diff(edges)))
        offsets = at_edges[:-1] - slopes * edges[:-1]
        # The constant of integration makes F(0) = 0, which spares float32's digits.
        row_of_zero = np.clip(
            np.searchsorted(_ROW_EDGES, -origin / divisor) - 1, 0, _TABLE_ROWS - 1
        )
        offsets -= offsets[row_of_zero]
        return cls(origin, divisor, np.stack([slopes, offsets], axis=1).astype(np.float32))

    @property
    def is_linear(self) -> bool:
        """Whether the noise is equal at all intensities."""
        return len(self.table) == 1

    def tangents(self, pilot: Array) -> Array:
        """Give the slope 1 / √v and the offset of F's tangent at each intensity.

        The result is float32, of shape (2, *pilot.shape).
        """
        tangents = np.empty((2, pilot.size), np.float32)
        if self.is_linear:
            tangents[...] = self.table.T
        else:
            intensities = as_planes(pilot).reshape(-1)
            bits = tangents[0].view(np.uint32)
            _look_up_tangents(intensities, self.origin, self.divisor, self.table, tangents, bits)
        return tangents.reshape(2, *pilot.shape)

    def linearise(
        self,
        values: Array,
        variance_fraction: float,
        variance_map: Array | None,
        outliers: tuple[float, float] | None,
    ) -> tuple[Array, Array, Array]:
        """Stabilise an image, by steps 2 to 5 of the module's docstring. Give z, slope and offset.

        Parameters
        ----------
        values : array
            The noisy image y, as float32 (..., Y, X).
        variance_fraction : float
            The factor f on the variance of all pixels.
        variance_map : array or None
            The factor m on the variance of each pixel. None stands for 1.
        outliers : pair of float, or None
            A threshold and the largest cut, in sigmas. Lone pixels are limited to the threshold,
            and what is cut is spread around them. A patch with an outlier resembles no other, so
            the outlier would otherwise stay as a dot. The inverse does not undo this.
        """
        scale = np.float32(variance_fraction**-0.5)
        if self.is_linear and variance_map is None and outliers is None:
            slope = self.table[0, 0] * scale
            return values * slope, np.full_like(values, slope), np.zeros_like(values)
        pilot = smooth(values, PILOT_STEPS)
        tangents = self.tangents(pilot)
        if variance_fraction != 1:
            tangents *= scale
        slope, offset = tangents
        if variance_map is not None:
            # z / √m would print the map on the image as structure. So z is scaled about its local
            # background b instead, to b + (z - b) / √m.
            background = smooth(pilot * slope + offset, _BACKGROUND_STEPS)
            factor = variance_map**-0.5
            slope *= factor
            offset += (offset - background) * (factor - 1)
        z = values * slope
        if outliers is not None:
            threshold, max_cut = outliers
            pilot *= slope
            residual = as_planes(np.subtract(z, pilot, out=pilot))
            cut, line = np.empty_like(z), np.zeros(z.shape[-1] + LANES + 2, np.float32)
            _outlier_excess(residual, threshold, max_cut, line, as_planes(cut))
            z -= cut
            z += smooth(cut, PILOT_STEPS, out=pilot)
        z += offset
        return z, slope, offset
