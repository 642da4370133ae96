"""The first stage of Fast and Best: NLM-SB with patches that stay within a plane.

A plane gets the filter of `_nlm.py` as it is. This module adds what stacks need.

A search window through a volume has three times the weights of a plane's, and they fall out of the
cache. So a *slab* of a few planes at a time goes through an orthonormal DCT along Z. That gathers
what they have in common in one plane, and leaves white noise as it is. Each plane of coefficients
is filtered in 2-D, and the slab is transformed back.

What moves recurs in nearby frames, but at another place. So where a movie's frames are filtered
jointly (`movie/_window.py`), the search window spans them instead, with half the radius in each.
The finest level is spared that, as it would take most of the time and gain next to nothing.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import fft

from napari_nlmsb.filters._level import Level
from napari_nlmsb.filters._nlm import (
    filtered_stage,
    kernel_h,
    mirrors_local_mean,
    series_of,
    windowed_filter,
)
from napari_nlmsb.filters._tiles import TileFilter
from napari_nlmsb.noise._autocorrelation import Autocorrelation
from napari_nlmsb.support._parallel import AddProgress, ParallelMap, scaled_progress
from napari_nlmsb.support._smoothing import mix_planes, smooth
from napari_nlmsb.support._types import Array, Shape

#: Tuned (benchmark `peers`): the planes in a slab, the most pixel widths that they may be apart,
#: and the least correlation that their detail must show. The first row that fits is used. Planes
#: with less in common would only add their structures to one another's coefficients.
_SLAB_DEPTHS = ((4, 7.0, 0.7), (2, math.inf, 0.5), (1, math.inf, -math.inf))
#: Tuned (benchmark `peers`): the smoothing steps that bound the band in which planes are compared.
#: It is the band in which a dim image's detail is about as strong as its noise.
_FINE_STEPS = (1, 2)
_COARSE_STEPS = (4,)  # Tuned (benchmark `peers`): the further smoothing, for the band's low end.
#: Tuned (benchmark `peers`): the least power of detail, over that of the noise, for a correlation
#: to be measured. With less, averaging as many planes as possible is best anyway.
_MIN_DETAIL_POWER = 0.5
#: Tuned (benchmark `spectra`): the least variance of a slab's coefficient, for a pixel's of 1. Lags
#: are not measured well enough to tell less.
_MIN_COEFFICIENT_VARIANCE = 0.1
_COMPARED_PIXELS = 2**20  # Limit: about the pixels that are read to measure that correlation.
FRAMES_SEARCHED = 3  # Tuned (benchmark `live`): the frames that are searched either way.
#: Tuned (benchmark `live`): a factor on h there, as more candidates would otherwise blur more.
_FRAMES_WIDTH = 0.9
_TILE_COPIES = 7  # Limit: the arrays of a tile's size that the filter and its caller hold.


def _filter_dct_along_z(
    volumes: Array,
    max_depth: int,
    noise: Autocorrelation,
    plane_filter: TileFilter,
    parallel_map: ParallelMap,
    add_progress: AddProgress,
) -> Array:
    """Filter volumes of shape (colours, count, Z, Y, X) in slabs of up to `max_depth` planes.

    `plane_filter` gets each slab's DCT coefficients as a batch of planes. Slabs overlap by half,
    and their results are averaged under a sine taper. If neighbouring planes share their `noise`,
    the first coefficients hold more of it than the last, and each is divided by its own sigma.
    """
    colours, count, length, *shape = volumes.shape
    depth = min(max_depth, length)
    starts = sorted({*range(0, length - depth, max(1, depth // 2)), length - depth})
    basis = fft.dct(np.eye(depth), axis=0, norm="ortho")
    variances = np.diag(basis @ noise.covariance("Z", (depth,)) @ basis.T)
    sigmas = np.sqrt(np.maximum(variances, _MIN_COEFFICIENT_VARIANCE))[:, None]
    taper = np.sin(np.pi * (np.arange(depth) + 0.5) / depth)
    taper_sums = np.zeros(length)
    for start in starts:
        taper_sums[start : start + depth] += taper
    out = np.zeros(volumes.shape, np.float32)
    progress = scaled_progress(add_progress, 1 / len(starts))

    def filtered_slab(slab: slice) -> Array:
        batch = mix_planes(basis / sigmas, volumes[:, :, slab]).reshape(colours, -1, *shape)
        # Each plane's rough mean, from about 7 pixels of each row, is taken out while it is
        # filtered. The planes' offsets differ widely, and would use up float32's digits.
        means = batch[..., :: 1 + shape[1] // 7].mean(axis=(2, 3), keepdims=True)
        batch -= means
        filtered = plane_filter.run(batch, batch, progress) + means
        # The inverse DCT is the transpose. It carries the averaging weights too.
        inverse = (basis * sigmas * taper / taper_sums[slab]).T
        return mix_planes(inverse, filtered.reshape(colours, count, depth, *shape))

    slabs = [slice(start, start + depth) for start in starts]
    for slab, part in zip(slabs, parallel_map(filtered_slab, slabs), strict=True):
        out[:, :, slab] += part
    return out


def measure_depth_correlation(volumes: Array, level: Level, variance_map: Array | None) -> float:
    """Estimate the correlation between the noise-free detail of neighbouring planes.

    `volumes` has shape (colours, ..., Z, Y, X). Evenly spaced pairs of planes are stabilised and
    band-passed: at least three pairs, if there are so many. For planes a and b the estimate is
    (mean(a b) - the noise that they share) / (mean power - noise power). It is not clipped to
    [-1, 1], and is 1 where there is too little detail to tell.
    """
    length, area = volumes.shape[-3], math.prod(volumes.shape[-2:])
    pair_count = min(length - 1, max(3, _COMPARED_PIXELS // (2 * area)))
    firsts = (2 * np.arange(pair_count) + 1) * (length - 1) // (2 * pair_count)
    pairs = np.s_[..., np.append(firsts, firsts + 1), :, :]
    pair_variances = None if variance_map is None else variance_map[pairs]
    stabilised = level.stabilise(volumes[pairs], pair_variances).z
    fine = smooth(stabilised, _FINE_STEPS)
    detail = fine - smooth(fine, _COARSE_STEPS)
    noise_power = np.mean(
        [n.correlation.band_statistics(_FINE_STEPS, _COARSE_STEPS)[0] for n in level.noise]
    )
    signal_power = np.square(detail).mean() - noise_power
    if signal_power < _MIN_DETAIL_POWER * noise_power:
        return 1.0
    first_planes, next_planes = detail[..., :pair_count, :, :], detail[..., pair_count:, :, :]
    shared_noise = noise_power * np.mean([n.correlation.lag_1("Z") for n in level.noise])
    return float(((first_planes * next_planes).mean() - shared_noise) / signal_power)


def _slab_depth(level: Level) -> int:
    """Count the planes that have enough in common to be filtered together."""
    return next(
        count
        for count, max_step, min_correlation in _SLAB_DEPTHS
        if level.geometry.depth_step <= max_step and level.depth_correlation >= min_correlation
    )


def _volume_filter(level: Level, plane_filter: TileFilter) -> TileFilter:
    """Make the filter for volumes, from one for a batch of planes. Axes before Z are separate."""
    geometry, depth = level.geometry, _slab_depth(level)
    noise = max((colour.correlation for colour in level.noise), key=lambda c: c.lag_1("Z"))
    no_halo = (0,) * (len(geometry.axes) - 3)

    def run(noisy: Array, previous: Array, add_progress: AddProgress) -> Array:
        volumes = noisy.reshape(len(noisy), -1, *noisy.shape[-3:])
        filtered = _filter_dct_along_z(
            volumes, depth, noise, plane_filter, level.parallel_map, add_progress
        )
        return filtered.reshape(noisy.shape)

    def memory(shape: Shape) -> float:
        """Give the bytes of one slab's filter, and of the tile's float32 copies."""
        batch = (depth * math.prod(shape[:-3]), *shape[-2:])
        return plane_filter.memory(batch) + 4 * _TILE_COPIES * geometry.colours * math.prod(shape)

    halo = None if plane_filter.halo is None else (*no_halo, depth, *plane_filter.halo[1:])
    return TileFilter(
        run,
        halo=halo,
        memory=memory,
        alignment=(*(1 for _ in no_halo), max(1, depth // 2), 1, 1),
        is_planar=True,
    )


def stack_stage(level: Level, settings: Mapping[str, Any]) -> TileFilter:
    """Make the NLM-SB filter f(A) y for a signal, a plane, a volume or some frames."""
    geometry = level.geometry
    if settings["operator"] == "global" or not geometry.axes.endswith(("ZYX", "TYX")):
        return filtered_stage(level, settings)
    plane = replace(level, geometry=geometry.without(geometry.axes[:-2]))
    patch, h = plane.geometry.patch(settings["patch_size"]), kernel_h(plane, settings)
    # The filter takes a stack of planes. With a radius of 0 along it, they stay separate.
    radius = (0, *plane.geometry.radius(settings["search_radius"]))
    if "Z" not in geometry.axes and level.halvings:
        radius, h = (FRAMES_SEARCHED, *((r + 1) // 2 for r in radius[1:])), h * _FRAMES_WIDTH
    mirrors_mean = mirrors_local_mean(level, settings)
    tile_filter = windowed_filter((1, *patch), h, radius, series_of(settings), mirrors_mean)
    return _volume_filter(level, tile_filter) if "Z" in geometry.axes else tile_filter
