"""Where the finest level of the pyramid has detail, and is worth its three quarters of the work.

A camera usually samples more finely than the optics, or the light, can fill, and most images have
some empty background. There the top octave holds only noise, and the next level's result, doubled,
is as good as the finest level's own. Call that u.

So each pixel gets a weight w, which is 0 where there is no sign of detail, and rises to 1 in and
around places where there is. The finest level's result is u + w (f - u), and its filter f
runs only in boxes that hold all the weight. There are two signs of detail:

- A spot, a line or an edge gives u itself power in the *lower band*, which lies about the highest
  frequency that half size can hold. It then has more beyond that.
- A faint texture is lost in u, and gives the residual y - u only a little more power than noise,
  which an error of the noise model could feign. But any image's spectrum falls steeply, so over a
  wide area the residual has more in the lower band than in the *upper band*.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from napari_nlmsb.filters._level import Noisy
from napari_nlmsb.filters._tiles import TileFilter, alignment
from napari_nlmsb.support._resample import CELL, cell_means, halved_shape, resize
from napari_nlmsb.support._smoothing import as_planes, border_factors, smooth
from napari_nlmsb.support._tiling import Piece, add_halo, plane_tiles
from napari_nlmsb.support._types import Array, Region, Shape

#: Derived: the lower and the upper band, each as the steps of `smooth` to its upper end, and the
#: further ones to its lower end.
_LOWER, _UPPER = ((1,), (1,)), ((), (1,))
_EDGE = (
    0.45  # Tuned (benchmark `sharp`): the power of u, over the noise's, from which it is a sign.
)
#: Tuned (scorecard): the steps, in cells, over which a texture's power is averaged, and the excess
#: of the lower band over the upper from which it is a sign. Dim camera frames have up to 0.06.
_TEXTURE = (1, 2, 4, 8), 0.065
#: Tuned (benchmark `sharp`): w rises to 1 as a sign passes its limit by this fraction. It is
#: then spread to the cells around, by two steps of `smooth` and this factor.
_RAMP, _SPREAD = 0.3, 6.0
_DEPTH_SIGMA = 0.8  # Derived: the Gaussian along Z that is nearest to one step of `smooth`.


def _band_powers(noisy: Noisy, doubled: Array) -> Array:
    """Give each cell's power over the noise's, as (3, colours, ..., y, x).

    The three are the lower band of u, and the lower and the upper band of y - u.
    """
    level, u = noisy.level, noisy.forward(doubled)
    residual = noisy.z - u
    if "Z" in level.geometry.axes:
        for colour, noise in zip(residual, level.noise, strict=True):
            colour[...] = noise.correlation.smooth_along_z(colour, _DEPTH_SIGMA)
    planes = as_planes(residual)
    powers = np.empty((3, *halved_shape(planes.shape, 2)), np.float32)

    def measure(tile: Piece) -> None:
        cells = Piece(*(_in_cells(region) for region in (tile.core, tile.padded)))
        once = [smooth(x[tile.padded], (1,)) for x in (as_planes(u), planes)]
        bands = *(x - smooth(x, (1,)) for x in once), planes[tile.padded] - once[1]
        for power, band in zip(powers, bands, strict=True):
            power[cells.core] = cell_means(np.square(band, out=band))[cells.inner]

    noisy.parallel_map(measure, plane_tiles(planes.shape, 2 * CELL, CELL))
    powers = powers.reshape(3, *halved_shape(residual.shape, 2))
    for by_colour, band in zip(powers, (_LOWER, _LOWER, _UPPER), strict=True):
        by_colour /= border_factors(planes.shape, *band, CELL)  # Mirroring raises the noise there.
        for power, noise in zip(by_colour, level.noise, strict=True):
            power /= noise.correlation.band_statistics(*band)[0] * max(1, level.strength) ** 2
    return powers


def _in_cells(region: Region) -> Region:
    """Give the cells that begin in a region of (planes, Y, X)."""
    return (region[0], *(slice(-(-s.start // CELL), -(-s.stop // CELL)) for s in region[1:]))


def detail_weights(noisy: Noisy, doubled: Array) -> Array:
    """Give w for each pixel (..., Y, X), given u. It is the greatest that any colour asks for."""
    of_u, lower, upper = _band_powers(noisy, doubled)
    # The 0.01 keeps a place with next to no noise from showing a texture.
    fall = smooth(lower, _TEXTURE[0]) / (smooth(upper, _TEXTURE[0]) + 0.01)
    signs = [of_u / _EDGE, (fall - 1) / _TEXTURE[1]]
    weights = np.clip((np.max(signs, axis=(0, 1)) - 1) / _RAMP, 0, 1)
    weights = np.minimum(smooth(weights, (1, 1)) * _SPREAD, 1)
    return resize(weights, doubled.shape[1:], noisy.parallel_map, is_map=True)


def _boxes(is_marked: Array, region: Region, gaps: Shape) -> Iterator[Region]:
    """Cover the marks in a region with disjoint boxes, by cutting it at gaps (the X-Y cut).

    Along each axis, a gap is a stretch without marks that is longer than that axis's entry.
    """
    marks = is_marked[region]
    for axis, (span, gap) in enumerate(zip(region, gaps, strict=True)):
        lines = span.start + np.flatnonzero(marks.any(axis=tuple({*range(marks.ndim)} - {axis})))
        runs = np.split(lines, 1 + np.flatnonzero(np.diff(lines) > gap + 1)) if lines.size else []
        spans = [slice(int(run[0]), int(run[-1]) + 1) for run in runs]
        if spans != [span]:
            for part in spans:
                yield from _boxes(is_marked, (*region[:axis], part, *region[axis + 1 :]), gaps)
            return
    yield region


def boxes_with_detail(weights: Array, tiles: Sequence[Piece], of: TileFilter) -> list[Piece]:
    """Shrink tiles to boxes that hold all their weight. Two whose halos would meet are one."""
    is_marked, halo = weights > 0, of.halo or weights.shape
    align, gaps = alignment(of, weights.ndim), tuple(2 * reach for reach in halo)
    boxes = (box for tile in tiles for box in _boxes(is_marked, tile.core, gaps))
    return [add_halo(box, halo, align, weights.shape) for box in boxes]
