"""Reweighting a result's bands: its weak detail is mostly noise, and its true detail is dimmed.

Let y be the noisy image, x the method's result, r = y - x the residual, and B a band of the
undecimated ("a trous") wavelet transform. Relative to the noise's power in that band, let P be the
local mean of (B x)², and R a wider mean of B x · B r, which is high where the residual repeats the
result's detail. Each band then adds

    ((lift R - damping) / (P + P0) - clearing P / (P + 1)²) · B x  +  giving P / (P + P0) · B r.

So weak detail is damped unless the residual repeats it, and a part of the residual is given back
where there is detail. The clearing acts where P is near 1: on a bright object few patches match, so
that its noise stays. The means are taken on cells of 4 x 4 pixels. Taken pixel by pixel, they
would keep a spot's peak and remove its foot.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from napari_nlmsb.filters._level import Noisy
from napari_nlmsb.noise._autocorrelation import Autocorrelation
from napari_nlmsb.support._jit import kernel
from napari_nlmsb.support._resample import CELL, halved_shape, resize
from napari_nlmsb.support._smoothing import as_planes, smooth
from napari_nlmsb.support._tiling import Piece, plane_tiles
from napari_nlmsb.support._types import Array

#: Derived: the steps of `smooth` from each band's upper end to its lower end.
_BANDS = ((1,), (2,), (4, 8))
#: Tuned (scorecard): for each method and band, the lift, damping, giving and clearing. They are a
#: least-squares fit to the truths of real frames, photographs and generated scenes, with a term
#: that rewards the height of thin lines.
WEIGHTS = {
    "nlm-sb": ((2.8, 0.19, 0.0, 0.9), (0.95, 0.11, 0.14, -0.75), (1.1, 0.27, 0.12, 0.3)),
    "sb-wiener": ((0.73, 0.0, 0.0, 0.3), (0.35, 0.04, 0.1, 0.15), (0.7, 0.21, 0.0, 0.15)),
}
_HALF_POWER = 0.15  # Tuned (scorecard): P0, the power up to which detail counts as weak.
_POWER_POOL, _REPEAT_POOL = (1, 1), (1, 2, 4)  # Tuned (scorecard): the steps, in cells, of P and R.
_REACH = sum(map(sum, _BANDS)) + CELL * (sum(_REPEAT_POOL) + 1)  # Derived: in pixels.


@kernel
def _add_products(fine: Array, coarse: Array, slope: Array, out: Array) -> None:
    """Add the means of (B x)² and B x · B r over each cell's rows to `out` (2, planes, rows, X).

    B x and B r are `fine` - `coarse`, both (2, planes, Y, X), and `slope` stabilises them.
    """
    height = slope.shape[1]
    for k in range(len(slope)):
        for y in range(height):
            share = np.float32(1 / min(CELL, height - y // CELL * CELL))
            powers, repeats = out[0, k, y // CELL], out[1, k, y // CELL]
            for x in range(len(powers)):
                detail = fine[0, k, y, x] - coarse[0, k, y, x]
                weighted = detail * slope[k, y, x] * slope[k, y, x] * share
                powers[x] += weighted * detail
                repeats[x] += weighted * (fine[1, k, y, x] - coarse[1, k, y, x])


@kernel
def _add_band(fine: Array, coarse: Array, gains: Array, out: Array) -> None:
    """Add B x and B r to `out`, times `gains`, which have one row for every two."""
    for k in range(len(out)):
        for y in range(out.shape[1]):
            for x in range(out.shape[2]):
                detail = fine[0, k, y, x] - coarse[0, k, y, x]
                residual = fine[1, k, y, x] - coarse[1, k, y, x]
                out[k, y, x] += gains[0, k, y // 2, x] * detail + gains[1, k, y // 2, x] * residual


def reweight_bands(result: Array, noisy: Noisy, weights: Sequence[Sequence[float]]) -> None:
    """Correct each plane of a result by the formula above, with one method's `WEIGHTS`."""

    def corrected(arrays: list[Array], correlation: Autocorrelation, tile: Piece) -> Array:
        x, y, slope = (image[tile.padded] for image in arrays)
        fine, slope, out = np.array([x, y - x]), np.ascontiguousarray(slope), x.copy()
        cells = halved_shape(fine.shape, 2)
        for k, (lift, damping, giving, clearing) in enumerate(weights):
            coarse, products = smooth(fine, _BANDS[k]), np.zeros((*cells[:-1], x.shape[2]), "f4")
            _add_products(fine, coarse, slope, products)
            noise = correlation.band_statistics(sum(_BANDS[:k], ()), _BANDS[k])[0]
            products = resize(products, cells, is_map=True) / (noise * noisy.level.strength**2)
            power, repeat = smooth(products[0], _POWER_POOL), smooth(products[1], _REPEAT_POOL)
            gains = np.array([lift * repeat - damping, giving * power]) / (power + _HALF_POWER)
            gains[0] -= clearing * power / (power + 1) ** 2
            gains = resize(gains.clip(-1, 1), halved_shape(fine.shape, (1, 0)), is_map=True)
            _add_band(fine, coarse, gains, out)
            fine = coarse
        return out[tile.inner]

    for colour, noise in enumerate(noisy.level.noise):
        arrays = [as_planes(image[colour]) for image in (result, noisy.values, noisy.slope)]
        tiles = plane_tiles(arrays[0].shape, _REACH, CELL)
        parts = noisy.parallel_map(partial(corrected, arrays, noise.correlation), tiles)
        for tile, part in zip(tiles, parts, strict=True):
            arrays[0][tile.core] = part
