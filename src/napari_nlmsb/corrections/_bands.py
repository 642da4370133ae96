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
from functools import lru_cache

import numpy as np

from napari_nlmsb.filters._level import Noisy
from napari_nlmsb.support._jit import kernel
from napari_nlmsb.support._resample import CELL, cell_means, halved_shape, resize
from napari_nlmsb.support._simd import LANES, evens, load_some, odds, splat, store, store_some
from napari_nlmsb.support._smoothing import border_factors, smooth
from napari_nlmsb.support._tiling import Piece, plane_tiles
from napari_nlmsb.support._types import Array, Shape

#: Derived: the steps of `smooth` from each band's upper end to its lower end.
_BANDS = ((1,), (2,), (4, 8))
_BAND_COUNT = len(_BANDS)  # Derived: as a constant, it lets a kernel unroll its loop.
#: Derived: for each band, all steps to its upper end, and those.
_EDGES = [(sum(_BANDS[:k], ()), steps) for k, steps in enumerate(_BANDS)]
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
def _sum_products(levels: Array, slope: Array, out: Array) -> None:
    """Sum (B x)² and B x · B r over each cell, into `out` (2, bands, colours, planes, y, x).

    `levels` (bands + 1, 2, colours, planes, Y, X) has x and r, and then their smoothings to the
    lower end of each band. `slope` stabilises them. The rows of `out` have a vector to spare.
    """
    colours, planes, height, width = slope.shape
    _, bands, _, _, rows, columns = out.shape
    size, all_rows = slope.size, colours * planes * rows
    for index in range(all_rows * bands):
        row, band = index // bands, index % bands
        top, target = row % rows * CELL, (band * all_rows + row) * columns
        first = (row // rows * height + top) * width
        for x in range(0, width, LANES):
            power = repeat = splat(0)
            for y in range(CELL):
                if top + y < height:
                    at, n = first + y * width + x, width - x
                    unit, at = load_some(slope, at, n), at + 2 * band * size
                    detail = load_some(levels, at, n) - load_some(levels, at + 2 * size, n)
                    residual = load_some(levels, at + size, n) - load_some(levels, at + 3 * size, n)
                    weighted = detail * unit * unit
                    power, repeat = power + weighted * detail, repeat + weighted * residual
            for _ in range(2):  # This leaves the sums of four columns in the first lanes.
                power = evens(power, power) + odds(power, power)
                repeat = evens(repeat, repeat) + odds(repeat, repeat)
            store(out, target + (x >> 2), power)
            store(out, target + (x >> 2) + bands * all_rows * columns, repeat)


@kernel
def _add_bands(levels: Array, gains: Array, out: Array) -> None:
    """Set `out` to x, plus each B x and B r times its gain.

    `gains` (2, bands, planes, rows, X) has a row for each row of cells, and is interpolated.
    """
    colours, planes, height, width = out.shape
    bands, rows = _BAND_COUNT, gains.shape[3]
    size, apart = out.size, planes * rows * width
    for index in range(colours * planes * height):
        upper = (index % height + CELL // 2) // CELL - 1  # The row of cells whose centre is above.
        share = splat(((index % height + CELL // 2) % CELL + 0.5) / CELL)
        first = (index // height % planes * rows + upper + (upper < 0)) * width
        to_lower = width * (0 <= upper < rows - 1)
        for x in range(0, width, LANES):
            at, n = index * width + x, width - x
            total = load_some(levels, at, n)
            for k in range(2 * bands):
                band = load_some(levels, at + k * size, n) - load_some(
                    levels, at + (k + 2) * size, n
                )
                place = first + x + ((k & 1) * bands + (k >> 1)) * apart
                gain = load_some(gains, place, n)
                total += (gain + share * (load_some(gains, place + to_lower, n) - gain)) * band
            store_some(out, at, n, total)


@lru_cache(maxsize=64)
def _cell_units(shape: Shape) -> Array:
    """Give what the sums of unit noise come to in the cells of a plane: (bands, 1, rows, columns).

    The last cells may have fewer pixels, and mirroring raises the noise's power near a border.
    """
    pixels = np.outer(*(np.minimum(CELL, n - np.arange(0, n, CELL)) for n in shape))
    return np.array([[border_factors(shape, *band, CELL) * pixels] for band in _EDGES], np.float32)


def reweight_bands(result: Array, noisy: Noisy, weights: Sequence[Sequence[float]]) -> None:
    """Correct each plane of a result by the formula above, with one method's `WEIGHTS`."""
    level, arrays = noisy.level, (result, noisy.values, noisy.slope)
    images = [image.reshape(len(image), -1, *image.shape[-2:]) for image in arrays]
    lift, damping, giving, clearing = np.array(weights, np.float32).T[..., None, None, None]
    variances = [[n.correlation.band_statistics(*band)[0] for n in level.noise] for band in _EDGES]
    scales = 1 / (np.array(variances, np.float32) * max(1, level.strength) ** 2 * len(result))

    def corrected(tile: Piece) -> Array:
        x, y, slope = (image[:, *tile.padded] for image in images)
        levels = np.empty((len(_BANDS) + 1, 2, *x.shape), np.float32)
        levels[0, 0], cells = x, halved_shape(x.shape[1:], 2)
        np.subtract(y, levels[0, 0], out=levels[0, 1])
        for k, steps in enumerate(_BANDS):
            smooth(levels[k], steps, levels[k + 1])
        sums = np.empty((2, len(_BANDS), len(x), *cells[:2], cells[2] + LANES), np.float32)
        _sum_products(levels, np.ascontiguousarray(slope), sums)
        power, repeat = np.einsum("qbc...,bc->qb...", sums[..., :-LANES], scales) / _cell_units(
            x.shape[2:]
        )
        power, repeat = smooth(power, _POWER_POOL), smooth(repeat, _REPEAT_POOL)
        gains = np.array([lift * repeat - damping, giving * power]) / (power + _HALF_POWER)
        gains[0] -= clearing * power / (power + 1) ** 2
        # A low strength leaves noise on purpose, which is to be neither lifted nor cleared.
        gains = gains.clip(-1, 1) * min(1, level.strength) ** 2
        out = np.empty(x.shape, np.float32)
        _add_bands(levels, resize(gains, x.shape[3:], is_map=True), out)
        return out[:, *tile.inner]

    tiles = plane_tiles(images[0].shape[1:], _REACH, CELL)
    parts = level.parallel_map(corrected, tiles)  # No tile may be written while another reads it.
    level.parallel_map(
        lambda k: np.copyto(images[0][:, *tiles[k].core], parts[k]), range(len(tiles))
    )


def restore_means(result: Array, noisy: Noisy) -> None:
    """Give a result the noisy image's means over wide areas.

    Any gain that changes from place to place moves light, and so does stabilising where photons
    are few. The pyramid restores narrower means, but before the corrections.
    """
    threads = noisy.level.parallel_map
    means = threads(lambda image: cell_means(image, threads), (noisy.values, result))
    resize(
        smooth(means[0] - means[1], _MEAN_STEPS), result.shape, threads, is_map=True, add_to=result
    )
