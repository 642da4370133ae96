"""Correcting a result band by band, with weights that `_check.py` finds.

In each band of spatial frequency, two things can be added to the result: its own faint detail,
with either sign, and what was removed from the noisy image. Every blur is nearly such a mixture.
Detail that stands above the noise is never touched, so weights from a sample cannot blur an
object that the sample lacked.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from napari_nlmsb._jit import kernel
from napari_nlmsb._types import Array, Map, in_strips
from napari_nlmsb.methods._level import ChannelNoise
from napari_nlmsb.noise._measured import BANDS, Weights
from napari_nlmsb.noise._smooth import as_planes, smooth

STEPS = tuple(2**k for k in range(BANDS))

#: Detail is judged by its power in a neighbourhood, as a judgement pixel by pixel would keep a
#: spot's peak and remove its foot. For the finest band, and for all the others: the band that is
#: read, and the share of the noise's power that is half faint.
#: An object's dim skirt holds much of its light, so the others are left alone well around it.
_JUDGES = ((0, 0.8), (2, 0.2))
_NEIGHBOURHOOD = (2, 4)

REACH = sum(STEPS)


@kernel
def _add_band(
    fine: Array, coarse: Array, faintness: Array, own: float, back: float, out: Array
) -> None:
    """Add a band. `fine` and `coarse` are the result and the residual, on either side of it."""
    result, residual, smooth_result, smooth_residual = fine[0], fine[1], coarse[0], coarse[1]
    for i in range(len(out)):
        out[i] += np.float32(own) * faintness[i] * (result[i] - smooth_result[i])
        out[i] += np.float32(back) * (residual[i] - smooth_residual[i])


@kernel
def _to_faintness(power: Array, precision: Array, half: float) -> None:
    for i in range(len(power)):
        strength = power[i] * precision[i] * np.float32(1 / half)
        power[i] = np.float32(1) / (np.float32(1) + (strength * strength) ** 2)


def smoothings(image: Array) -> list[Array]:
    """Give an image, and ever smoother copies. Each band is the difference of two."""
    return list(itertools.accumulate(STEPS, lambda x, step: smooth(x, (step,)), initial=image))


class Bands:
    """The bands of a result and of its residual. `powers` are the noise's in each."""

    def __init__(
        self, result: Array, noisy: Array, precision: Array, powers: Sequence[float]
    ) -> None:
        both = np.empty((2, *result.shape), np.float32)
        both[0] = result
        np.subtract(noisy, result, out=both[1])
        images = smoothings(both)
        self._images = [image.reshape(2, -1) for image in images]
        self._faintness = []
        for band, share in _JUDGES:
            detail = images[band][0] - images[band + 1][0]
            self._faintness.append(smooth(np.square(detail, out=detail), _NEIGHBOURHOOD).ravel())
            _to_faintness(self._faintness[-1], precision.ravel(), share * powers[band])

    def add(self, band: int, own: float, back: float, out: Array) -> None:
        """Add shares of a band's faint detail, and of its residual, to a vector."""
        fine, coarse = self._images[band : band + 2]
        _add_band(fine, coarse, self._faintness[band > 0], float(own), float(back), out)

    def terms(self) -> Array:
        """Give the images that the weights multiply, two for each band."""
        out = np.zeros((BANDS, 2, len(self._faintness[0])), np.float32)
        for band, (own, back) in enumerate(out):
            self.add(band, 1, 0, own)
            self.add(band, 0, 1, back)
        return out.reshape(2 * BANDS, -1)


def precision(noise: ChannelNoise, pilot: Array, field: Array | None) -> Array:
    """Give 1 / the noise's variance, at the intensities of a smooth image."""
    slope = noise.stabiliser.tangents(pilot)[0]
    return np.asarray(slope**2 if field is None else slope**2 / field)


def mix(
    result: Array,
    noisy: Array,
    noise: ChannelNoise,
    field: Array | None,
    weights: Weights,
    target: Array,
    spread: Map,
) -> None:
    """Write the corrected result of one channel into a contiguous target."""
    planes = [as_planes(image) for image in (result, noisy, field) if image is not None]
    out = as_planes(target)
    if not weights:
        out[...] = planes[0]
        return
    count, height = out.shape[:2]

    def work(part: tuple[slice, slice]) -> None:
        depth, rows = part
        top = max(0, rows.start - REACH)
        own, raw, *factor = (x[depth, top : rows.stop + REACH] for x in planes)
        total, known = own.copy(), precision(noise, own, factor[0] if factor else None)
        bands = Bands(own, raw, known, [power for _, _, power in weights])
        for band, row in enumerate(weights):
            bands.add(band, *row[:2], total.reshape(-1))
        out[depth, rows] = total[:, rows.start - top : rows.stop - top]

    if count > 1:
        in_strips(spread, lambda depth: work((depth, slice(0, height))), count, out.size)
    else:
        strips = max(1, height // (4 * REACH))

        def rows_of(part: slice) -> slice:
            return slice(part.start * height // strips, part.stop * height // strips)

        in_strips(spread, lambda part: work((slice(0, 1), rows_of(part))), strips, out.size)
