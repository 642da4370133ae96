"""Keeping the light of faint objects, which denoising spreads over the background around them.

1. Detect the image's blobs: spots and small cells (`_blobs.py`).
2. Weigh each blob, by how surely it is real.
3. Add to the result a weighted fit to the residual at each blob.

With `keep_flux`, every blob that stands out of the noise is refitted. Without it, a blob must stand
out further, and be isolated or have clearly lost light, which gives a lower squared error.

The residual r is the noisy image less the result: what denoising removed. At each blob it is
fitted by two Gaussians, g as wide as the blob and h twice as wide:

    minimise |r - alpha g - beta h|^2,  and add  alpha g + beta h  to the result.

The narrow one returns the light, and the wide one takes it back from where it was spread to. So a
blob gains the noise of two numbers, and not that of all its pixels. Both Gaussians are separable,
and are held as one profile for each axis.
"""

import math
from typing import NamedTuple

import numpy as np

from napari_nlmsb.corrections._blobs import (
    DEPTH,
    EXCESS,
    VARIANCE_FACTOR,
    WIDTH,
    Y,
    search,
)
from napari_nlmsb.filters._level import Noisy
from napari_nlmsb.support._jit import kernel
from napari_nlmsb.support._parallel import ParallelMap, serial_map
from napari_nlmsb.support._simd import LANES, load, splat, store, sum_lanes
from napari_nlmsb.support._types import Array, Shape


class _Sensitivity(NamedTuple):
    """Which blobs are looked for, and how much their fits count.

    A blob's excess is its detection score less the threshold, in sigmas. Its weight rises
    quadratically from 0 at `min_excess` to 1 at `full_excess`, so peaks of noise stay faint.
    """

    min_excess: float
    full_excess: float
    depths: tuple[float, ...]  # The sigmas along Z that are searched, if the volume is deep enough.


#: Tuned (benchmark `flux`): the sensitivity without `keep_flux`.
_DEFAULT = _Sensitivity(min_excess=0.9, full_excess=1.9, depths=(0.8, 2.0))
#: Tuned (benchmark `flux`): the sensitivity with `keep_flux`.
_KEEP_FLUX = _Sensitivity(min_excess=0.0, full_excess=1.6, depths=(0.0, 0.65, 1.3, 2.6))

#: Tuned (benchmark `flux`): two excesses, and the factors on a blob's width at them. A faint blob
#: is fitted wider, as the result has blurred it. A strong one is fitted narrower, as a uniform disc
#: would otherwise get back more light than it lost.
_WIDTH_FACTOR_BY_EXCESS = ((2.5, 6.0), (1.05, 0.8))
#: Tuned (benchmark `flux`): a blob has clearly lost light if its fit lowers the sum of squares by
#: so many noise variances. Fitting two numbers to pure noise lowers it by 2.
_SIGNIFICANT_DROP = 7.0


def refit_objects(result: Array, noisy: Noisy, keep_flux: bool = False) -> None:
    """Give spots and small cells the light that filtering has spread around them.

    They are taken to lie on the side of the stronger noise, as more photons bring more noise.
    """
    sensitivity, level = _KEEP_FLUX if keep_flux else _DEFAULT, noisy.level
    z_length = result.shape[-3] if level.geometry.axes.endswith("ZYX") else 1
    depths = [depth for depth in sensitivity.depths if 2 * depth < z_length - 1] or [0]
    # Each colour is searched in stacks (planes, Y, X): its volumes, or else all its planes.
    shape = (len(result), *((-1, z_length) if any(depths) else (1, -1)), *result.shape[-2:])
    stacks = [x.reshape(shape) for x in (result, noisy.values, noisy.z, noisy.slope)]
    for index in np.ndindex(stacks[0].shape[:2]):
        (out, values, z, slope), noise = (x[index] for x in stacks), level.noise[index[0]]
        z = z if noise.vst.divisor > 0 else -z
        blobs = search(z, noise.correlation, sensitivity.min_excess, depths, noisy.parallel_map)
        if not len(blobs):
            continue
        blobs = blobs[np.argsort(-blobs[:, WIDTH], kind="stable")]  # The widest are fitted first.
        blobs[:, WIDTH] *= np.interp(blobs[:, EXCESS], *_WIDTH_FACTOR_BY_EXCESS)
        weights = np.interp(blobs[:, EXCESS], sensitivity[:2], (0, 1)) ** 2
        variances = blobs[:, VARIANCE_FACTOR] / slope[*blobs[:, :3].round().astype(int).T] ** 2
        least_drops = _SIGNIFICANT_DROP * variances * (not keep_flux)
        refit(out, values, blobs, weights, least_drops, noisy.parallel_map)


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
_STRIP_ROWS = 256  # Tuned (benchmark `speed`): a thread's part.


@kernel
def _fit_in_turn(
    result: Array, noisy: Array, boxes: Array, shapes: Array, factors: Array, profiles: Array
) -> None:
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

        if weight <= 0:
            continue
        for k in range(boxes[n, 0, 1]):
            for y in range(boxes[n, 1, 1]):
                row = ((z0 + k) * height + y0 + y) * width + x0
                g_row = splat(weight * alpha * profiles[0, 0, k] * profiles[1, 0, y])
                h_row = splat(weight * beta * profiles[0, 1, k] * profiles[1, 1, y])
                for x in range(0, boxes[n, 2, 1], LANES):
                    fit = g_row * load(profiles, g_x + x)
                    fit += h_row * load(profiles, h_x + x)
                    store(result, row + x, load(result, row + x) + fit)


def _fit_some(result: Array, noisy: Array, shape: Shape, blobs: Array, factors: Array) -> None:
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
    _fit_in_turn(result, noisy, boxes, shapes, factors, profiles)


def refit(
    result: Array,
    noisy: Array,
    blobs: Array,
    weights: Array,
    min_drops: Array,
    parallel_map: ParallelMap = serial_map,
) -> None:
    """Fit each blob in turn, and add its fit to `result`, times its weight and its confidence.

    The images are contiguous float32 (planes, Y, X). Later blobs see the fits of earlier ones. Tall
    planes go to the threads in strips, after the blobs that reach into two strips have been fitted.

    The confidence is there because, in a crowd, two Gaussians describe little and only add their
    noise. It rises from 0 to 1 as the fit lowers the sum of squares by one to two times the blob's
    entry in `min_drops`, or as the blob is isolated, whichever gives more. It is 1 if that entry
    is 0.
    """
    _, height, width = result.shape
    reaches = _TRUNCATION * _WIDTH_RATIO * blobs[:, WIDTH] + 1
    longest = math.ceil(min(width, 2 * reaches.max()) / LANES) * LANES
    margin = ((0, 0), (0, 0), (0, max(0, longest - width)))  # A row must hold the longest profile.
    wide, wide_noisy = (np.pad(x, margin) if longest > width else x for x in (result, noisy))
    factors = np.column_stack([weights, min_drops])

    def fit(is_chosen: Array) -> None:
        if is_chosen.any():
            _fit_some(wide, wide_noisy, result.shape, blobs[is_chosen], factors[is_chosen])

    strips = max(1, height // _STRIP_ROWS)
    top, bottom = ((blobs[:, Y] + r) // _STRIP_ROWS for r in (-reaches, reaches))
    top, bottom = top.clip(0, strips - 1), bottom.clip(0, strips - 1)
    fit(top != bottom)
    parallel_map(lambda strip: fit((top == strip) & (bottom == strip)), range(strips))
    if wide is not result:
        result[...] = wide[..., :width]
