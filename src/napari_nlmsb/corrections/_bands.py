"""Reweighting a result's bands: its weak detail is mostly noise, and its true detail is dimmed.

Let y be the noisy image, x the method's result, r = y - x the residual, and B a band of the
undecimated ("a trous") wavelet transform. Relative to the noise's power in that band, let P be the
local mean of (B x)², and R a wider mean of B x · B r, which is high where the residual repeats the
result's detail. Each band then adds

    ((lift R - damping) / (P + P0) - clearing P / (P + 1)²) · B x  +  giving P / (P + P0) · B r.

So weak detail is damped unless the residual repeats it, and a part of the residual is given back
where there is detail. The clearing acts where P is near 1: on a bright object few patches match, so
that its noise stays. The means are taken on cells of 4 x 4 pixels. Taken pixel by pixel, they
would keep a spot's peak and remove its foot. Colours share them, so that hues do not change.
"""

from collections.abc import Sequence

import numpy as np

from napari_nlmsb.filters._level import Noisy
from napari_nlmsb.support._jit import kernel
from napari_nlmsb.support._resample import CELL, cell_means, halved_shape, resize
from napari_nlmsb.support._smoothing import border_factors, smooth
from napari_nlmsb.support._tiling import Piece, plane_tiles
from napari_nlmsb.support._types import Array

#: Derived: the steps of `smooth` from each band's upper end to its lower end.
_BANDS = ((1,), (2,), (4, 8))
#: Tuned (scorecard): for each method and band, the lift, damping, giving and clearing. They are
#: near a least-squares fit to the truths of real frames, photographs and generated scenes. Greater
#: lifts would ring at edges, and more damping would lower thin lines.
WEIGHTS = {
    "nlm-sb": ((1.4, 0.115, 0.1, 0.45), (1.25, 0.13, 0.17, -0.15), (1.1, 0.27, 0.1, 0.2)),
    "sb-wiener": ((0.6, 0.0, 0.0, 0.3), (0.35, 0.04, 0.1, 0.15), (0.7, 0.21, 0.0, 0.15)),
}
_HALF_POWER = 0.15  # Tuned (scorecard): P0, the power up to which detail counts as weak.
_POWER_POOL, _REPEAT_POOL = (1, 1), (1, 2, 4)  # Tuned (scorecard): the steps, in cells, of P and R.
#: Tuned (benchmark `movies`): the steps, in cells, of a wide area's mean: a sigma of 35 pixels.
_MEAN_STEPS = (1, 2, 4, 8, 8)
#: Limit: the halo of a tile, in pixels. It holds the bands, and nearly all the weight of the pools.
_REACH = 20


@kernel
def _add_products(fine: Array, coarse: Array, slope: Array, scales: Array, out: Array) -> None:
    """Add the means of (B x)² and B x · B r over each cell's rows to `out` (2, planes, rows, X).

    B x and B r are `fine` - `coarse`, both (2, colours, planes, Y, X). `slope` stabilises them, and
    the colours are summed with their `scales`.
    """
    height = slope.shape[2]
    for c, k, y in np.ndindex(slope.shape[:3]):
        share = np.float32(scales[c] / min(CELL, height - y // CELL * CELL))
        powers, repeats = out[0, k, y // CELL], out[1, k, y // CELL]
        for x in range(len(powers)):
            detail = fine[0, c, k, y, x] - coarse[0, c, k, y, x]
            weighted = detail * slope[c, k, y, x] * slope[c, k, y, x] * share
            powers[x] += weighted * detail
            repeats[x] += weighted * (fine[1, c, k, y, x] - coarse[1, c, k, y, x])


@kernel
def _add_band(fine: Array, coarse: Array, gains: Array, out: Array) -> None:
    """Add B x and B r to `out`, times `gains`, which have one row for every two."""
    for c, k, y in np.ndindex(out.shape[:3]):
        target, on_detail, on_residual = out[c, k, y], gains[0, k, y // 2], gains[1, k, y // 2]
        for x in range(len(target)):
            detail = on_detail[x] * (fine[0, c, k, y, x] - coarse[0, c, k, y, x])
            target[x] += detail + on_residual[x] * (fine[1, c, k, y, x] - coarse[1, c, k, y, x])


def reweight_bands(result: Array, noisy: Noisy, weights: Sequence[Sequence[float]]) -> None:
    """Correct each plane of a result by the formula above, with one method's `WEIGHTS`."""
    level, arrays = noisy.level, (result, noisy.values, noisy.slope)
    images = [image.reshape(len(image), -1, *image.shape[-2:]) for image in arrays]

    def corrected(tile: Piece) -> Array:
        x, y, slope = (image[:, *tile.padded] for image in images)
        out, slope, fine = x.copy(), slope.copy(), np.empty((2, *x.shape), np.float32)
        fine[0], cells = out, halved_shape(x.shape[1:], 2)
        np.subtract(y, out, out=fine[1])
        for k, (lift, damping, giving, clearing) in enumerate(weights):
            coarse, sums = smooth(fine, _BANDS[k]), np.zeros((2, *cells[:2], x.shape[3]), "f4")
            band = sum(_BANDS[:k], ()), _BANDS[k]
            variances = np.array([n.correlation.band_statistics(*band)[0] for n in level.noise])
            _add_products(
                fine, coarse, slope, 1 / (variances * max(1, level.strength) ** 2 * len(x)), sums
            )
            # Mirroring raises the noise's power near a border.
            power, repeat = resize(sums, cells, is_map=True) / border_factors(x.shape, *band, CELL)
            power, repeat = smooth(power, _POWER_POOL), smooth(repeat, _REPEAT_POOL)
            gains = np.array([lift * repeat - damping, giving * power]) / (power + _HALF_POWER)
            gains[0] -= clearing * power / (power + 1) ** 2
            # A low strength leaves noise on purpose, which is to be neither lifted nor cleared.
            gains = gains.clip(-1, 1) * min(1, level.strength) ** 2
            gains = resize(gains, halved_shape(x.shape[1:], (1, 0)), is_map=True)
            _add_band(fine, coarse, gains, out)
            fine = coarse
        return out[:, *tile.inner]

    tiles = plane_tiles(images[0].shape[1:], _REACH, CELL)
    parts = level.parallel_map(corrected, tiles)  # No tile may be written while another reads it.
    cores = [images[0][:, *tile.core] for tile in tiles]
    level.parallel_map(lambda k: np.copyto(cores[k], parts[k]), range(len(tiles)))


def restore_means(result: Array, noisy: Noisy) -> None:
    """Give a result the noisy image's means over wide areas.

    Any gain that changes from place to place moves light, and so does stabilising where photons
    are few. The pyramid restores narrower means, but before the corrections.
    """
    threads = noisy.level.parallel_map
    means = threads(lambda image: cell_means(image, threads), (noisy.values, result))
    deficit = smooth(means[0] - means[1], _MEAN_STEPS)
    resize(deficit, result.shape, threads, is_map=True, add_to=result)
