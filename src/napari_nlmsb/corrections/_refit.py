"""Giving a blob back its light, by a least-squares fit to the residual around it.

The residual r is the noisy image less the result: what denoising removed. At each blob it is
fitted by two Gaussians, g as wide as the blob and h twice as wide:

    minimise |r - alpha g - beta h|^2,  and add  alpha g + beta h  to the result.

The narrow one returns the light, and the wide one takes it back from where it was spread to. So a
blob gains the noise of two numbers, and not that of all its pixels. Both Gaussians are separable,
and are held as one profile for each axis.
"""

import math

import numpy as np

from napari_nlmsb.corrections._blobs import DEPTH, WIDTH, Y
from napari_nlmsb.support._cells import CELL
from napari_nlmsb.support._jit import kernel
from napari_nlmsb.support._parallel import ParallelMap, serial_map
from napari_nlmsb.support._simd import LANES, load, splat, store, sum_lanes
from napari_nlmsb.support._types import Array, Shape

#: Tuned (benchmark `flux`): the sigma of h over that of g. The light that a blob loses lands
#: within about so many of its widths.
_WIDTH_RATIO = 2
_TRUNCATION = 2.8  # Tuned (benchmark `flux`): where the fit ends, in sigmas of h.
_AT_TRUNCATION = math.exp(-0.5 * _TRUNCATION**2)  # Derived: the value of h there.
#: Tuned (benchmark `flux`): the squared correlation between g and the result from which a blob
#: counts as isolated in part, and in full. It is near 1 for one alone on a level background.
_ISOLATED = (0.6, 0.8)
#: Derived: the sigma along Z of a blob in a single plane. Its profiles end within 0.56 planes.
_MIN_DEPTH = 0.1
#: Limit: a factor on <h, h>, which keeps the normal equations solvable if g and h are nearly alike.
_RIDGE = 1.001
_STRIP_ROWS = 256  # Tuned (benchmark `speed`): a thread's part. It is a multiple of a cell.


@kernel
def _fit_in_turn(
    result: Array, noisy: Array, boxes: Array, shapes: Array, factors: Array, profiles: Array,
    added: Array,
) -> None:  # fmt: skip
    """Do the work of `refit`. Names of two letters are inner products: rg is <r, g>.

    For each blob and axis, `boxes` holds where its profiles start, their length, and the part of it
    from and to which they are not 0. `shapes` holds h at the start of that part, and the two
    ratios that are explained below. `factors` has each blob's weight and least drop. `profiles`
    (axes, 3, length) is scratch for g, for h, and for the mask of that part.
    """
    height, width, length = result.shape[1], result.shape[2], profiles.shape[2]
    g_x, h_x, mask_x = 6 * length, 7 * length, 8 * length  # Flat indices of profiles[2], along X.
    for n in range(len(boxes)):
        gg = gh = hh = g_total = count = 1.0
        for axis in range(3):
            own_gg = own_gh = own_hh = own_total = 0.0
            # With h(d) = exp(c d^2), the ratio h(d + 1) / h(d) is exp(c (2 d + 1)), and changes by
            # exp(2 c) from one sample to the next. So the loop needs no exponential.
            wide, ratio, change = shapes[n, axis, 0], shapes[n, axis, 1], shapes[n, axis, 2]
            for i in range(boxes[n, axis, 1]):
                g = h = mask = 0.0
                if boxes[n, axis, 2] <= i < boxes[n, axis, 3]:
                    # h is lowered by its value at the truncation, so that it ends with no step.
                    g, h, mask = wide ** (_WIDTH_RATIO**2), wide - _AT_TRUNCATION, 1.0
                    wide, ratio = wide * ratio, ratio * change
                profiles[axis, 0, i], profiles[axis, 1, i], profiles[axis, 2, i] = g, h, mask
                own_gg, own_gh, own_hh = own_gg + g * g, own_gh + g * h, own_hh + h * h
                own_total += g
            gg, gh, hh, g_total = gg * own_gg, gh * own_gh, hh * own_hh, g_total * own_total
            count *= boxes[n, axis, 3] - boxes[n, axis, 2]
        hh *= _RIDGE
        z0, y0, x0 = boxes[n, 0, 0], boxes[n, 1, 0], boxes[n, 2, 0]

        # v is the result less one of its values, so that float32 loses no digits to an offset.
        origin = splat(result[z0, y0, x0 + boxes[n, 2, 2]])
        r_g = r_h = v_g = v_v = v_total = splat(0)
        for k in range(boxes[n, 0, 1]):
            for y in range(boxes[n, 1, 1]):
                row = ((z0 + k) * height + y0 + y) * width + x0
                g_row = splat(profiles[0, 0, k] * profiles[1, 0, y])
                h_row = splat(profiles[0, 1, k] * profiles[1, 1, y])
                for x in range(0, boxes[n, 2, 1], LANES):
                    r = load(noisy, row + x) - load(result, row + x)
                    v = (load(result, row + x) - origin) * load(profiles, mask_x + x)
                    gs = g_row * load(profiles, g_x + x)
                    r_g, r_h = r_g + r * gs, r_h + r * h_row * load(profiles, h_x + x)
                    v_g, v_v, v_total = v_g + v * gs, v_v + v * v, v_total + v

        # Solve the normal equations. The fit lowers the sum of squares by alpha rg + beta rh.
        rg, rh, mean = sum_lanes(r_g), sum_lanes(r_h), sum_lanes(v_total) / count
        alpha = (hh * rg - gh * rh) / (gg * hh - gh * gh)
        beta = (gg * rh - gh * rg) / (gg * hh - gh * gh)
        by_drop = (alpha * rg + beta * rh) / factors[n, 1] - 1 if factors[n, 1] else 1.0
        # R^2 between g and the result. The 1e-30 makes it 0 in a constant box.
        scatters = (gg - g_total * g_total / count) * (sum_lanes(v_v) - mean * mean * count)
        explained = (sum_lanes(v_g) - mean * g_total) ** 2 / (scatters + 1e-30)
        by_isolation = (explained - _ISOLATED[0]) / (_ISOLATED[1] - _ISOLATED[0])
        weight = factors[n, 0] * min(max(by_drop, by_isolation), 1.0)

        for k in range(boxes[n, 0, 1] if weight > 0 else 0):
            for y in range(boxes[n, 1, 1]):
                row = ((z0 + k) * height + y0 + y) * width + x0
                cell_row = ((z0 + k) * added.shape[1] + (y0 + y) // CELL) * added.shape[2] + x0
                g_row = splat(weight * alpha * profiles[0, 0, k] * profiles[1, 0, y])
                h_row = splat(weight * beta * profiles[0, 1, k] * profiles[1, 1, y])
                for x in range(0, boxes[n, 2, 1], LANES):
                    fit = g_row * load(profiles, g_x + x)
                    fit += h_row * load(profiles, h_x + x)
                    store(result, row + x, load(result, row + x) + fit)
                    store(added, cell_row + x, load(added, cell_row + x) + fit)


def _fit_some(
    result: Array, noisy: Array, shape: Shape, blobs: Array, factors: Array, added: Array
) -> None:
    """Lay out the boxes of some blobs in images of a shape, perhaps widened, and fit them."""
    centres = blobs[:, :3]
    sigmas = _WIDTH_RATIO * np.maximum(blobs[:, [DEPTH, WIDTH, WIDTH]], _MIN_DEPTH)
    firsts = np.maximum(np.ceil(centres - _TRUNCATION * sigmas), 0).astype(int)
    stops = np.minimum((centres + _TRUNCATION * sigmas).astype(int) + 1, shape)
    # Along X a profile is whole vectors, which must lie within a row. So it may start early.
    lengths = stops - firsts
    lengths[:, 2] += -lengths[:, 2] % LANES
    starts = np.minimum(firsts, result.shape - lengths)
    boxes = np.stack([starts, lengths, firsts - starts, stops - starts], axis=2)
    c, distances = -0.5 / sigmas**2, firsts - centres
    shapes = np.exp(np.stack([c * distances**2, c * (2 * distances + 1), 2 * c], axis=2))
    profiles = np.empty((3, 3, lengths.max()), np.float32)
    boxes, shapes, factors = map(np.ascontiguousarray, (boxes, shapes, factors))
    _fit_in_turn(result, noisy, boxes, shapes, factors, profiles, added)


def refit(
    result: Array,
    noisy: Array,
    blobs: Array,
    weights: Array,
    min_drops: Array,
    parallel_map: ParallelMap = serial_map,
) -> Array:
    """Fit each blob in turn, and add its fit to `result`, times its weight and its confidence.

    The images are contiguous float32 (planes, Y, X). Give the mean of what was added in each cell
    of 4 x 4 pixels. Later blobs see the fits of earlier ones. Tall planes go to the threads in
    strips, after the blobs that reach into two strips have been fitted.

    The confidence is there because, in a crowd, two Gaussians describe little and only add their
    noise. It rises from 0 to 1 as the fit lowers the sum of squares by one to two times the blob's
    entry in `min_drops`, or as the blob is isolated, whichever gives more. It is 1 if that entry
    is 0.
    """
    count, height, width = result.shape
    reaches = _TRUNCATION * _WIDTH_RATIO * blobs[:, WIDTH] + 1
    longest = math.ceil(min(width, 2 * reaches.max()) / LANES) * LANES
    margin = ((0, 0), (0, 0), (0, max(0, longest - width)))  # A row must hold the longest profile.
    wide, wide_noisy = (np.pad(x, margin) if longest > width else x for x in (result, noisy))
    added = np.zeros((count, -(-height // CELL), -(-wide.shape[2] // CELL) * CELL), np.float32)
    factors = np.column_stack([weights, min_drops])

    def fit(is_chosen: Array) -> None:
        if is_chosen.any():
            _fit_some(wide, wide_noisy, result.shape, blobs[is_chosen], factors[is_chosen], added)

    strips = max(1, height // _STRIP_ROWS)
    top, bottom = ((blobs[:, Y] + r) // _STRIP_ROWS for r in (-reaches, reaches))
    top, bottom = top.clip(0, strips - 1), bottom.clip(0, strips - 1)
    fit(top != bottom)
    parallel_map(lambda strip: fit((top == strip) & (bottom == strip)), range(strips))
    if wide is not result:
        result[...] = wide[..., :width]
    sums = sum(added[..., x::CELL] for x in range(CELL))
    return np.asarray(sums / CELL**2)[..., : -(-width // CELL)]
