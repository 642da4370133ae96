"""The low-rank model of one patch: frame t is the sum over k of temporal[k, t] spatial[k].

1. The patch stays in place, or tracks the specimen (`_tracking.py`) if that clearly lowers the
   eigenvalues that stand above noise (`PatchPCA.cost`).
2. Its temporal components are the static one, the principal ones above the Marchenko-Pastur edge
   (`_patch_pca.py`), and the traces of small places that still change by more than noise.
3. Projecting the frames on a temporal component gives its spatial component: an image with the
   signal of all frames and the noise of only one.
4. `_low_rank.py` has those images denoised, and the temporal components are fitted to them again.

Nothing is smoothed in time. Below, K counts the components and (h, w) is the patch's shape.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import ndimage

from napari_nlmsb.movie._frame_noise import FrameNoise
from napari_nlmsb.movie._patch_pca import (
    MAX_COMPONENTS,
    THRESHOLD_MARGIN,
    PatchPCA,
    bin_pixels,
)
from napari_nlmsb.movie._tracking import track
from napari_nlmsb.support._smoothing import smooth
from napari_nlmsb.support._types import Array, Shape

#: Tuned (benchmark `movies`): in pixels. A patch holds a few biological cells, so its rank is low.
PATCH_SIDE = 48
#: Tuned (benchmark `movies`): in pixels. Patches overlap by a quarter, so they join without seams.
PATCH_STRIDE = 36

#: Tuned (benchmark `movies`): tracking is used if it lowers `PatchPCA.cost` to this fraction.
_TRACKED_COST = 0.8
#: Tuned (benchmark `movies`): in pixels. A narrower patch leaves the search too little to compare.
_MIN_TRACKED_SIDE = 24

#: Tuned (benchmark `movies`): the smoothing of binned pixels that matches a spot 10 pixels wide.
_SPOT_STEPS = (1, 2)
#: Tuned (benchmark `movies`): the test for a fast local component, as the frames over which a trace
#: is averaged and the `sigmas` of `_local_components`. That is high because a patch has hundreds of
#: places, and a movie hundreds of patches.
_FAST_TEST = (1, 6.5)
_SLOW_TEST = (4, 3.0)  # Tuned (benchmark `movies`): the same for a slow one.
#: Tuned (benchmark `movies`): the degrees of freedom in time that each local component needs.
_MIN_DEGREES = 4
_MIN_AVERAGES = 6  # Tuned (benchmark `live`): the independent averages that the slow test needs.
#: Tuned (benchmark `movies`): the frames that a patch must have for each of its components. With
#: fewer, the model would copy the frames, and leave no residual by which to check it.
_MIN_FRAMES_PER_COMPONENT = 3
_GAIN_SIGMAS = 2.5  # Tuned (benchmark `movies`): the z-score from which a frame's gain counts.

#: Tuned (benchmark `movies`): the power of a spatial component's detail, relative to the noise's,
#: at which half of what denoising removed is added back.
_HALF_RESTORED_POWER = 0.1
#: Tuned (benchmark `movies`): that adds back noise too, which costs little only if there are so
#: many frames for each component. With fewer, less is added back.
_FRAMES_PER_COMPONENT = 10
#: Tuned (benchmark `movies`): what this smoothing leaves, such as a flash, is not detail.
_BACKGROUND_STEPS = (2, 4, 8)
#: Tuned (benchmark `movies`): the ridge penalty of the refit. A spatial component with less energy
#: (sum of squares) is too faint to change its temporal component much.
_RIDGE = 10.0


@dataclass(frozen=True)
class Patch:
    """A fitted patch."""

    corners: Array  # (T, 2): where it lies in each frame, as (top, left).
    temporal: Array  # (K, T). The first is constant.
    spatial: Array  # (K, planes, h, w). Until denoised, their noise has variance 1, or else:
    variance_map: Array | None  # The variance of each value of `spatial`.
    leverage: Array  # (T,): the fraction of a frame's noise that its own fitted values hold.
    #: (T,), or None: how much more of the static component's detail each frame has.
    gains: Array | None
    #: (T, planes, h // 2, w // 2): the binned frames in the units of z, for the refit, less the
    #: static component, which is not their plain mean if some are noisier than others.
    binned: Array
    #: From 0 to 1: the greatest weight with which detail that denoising removed is added back.
    restoring_weight: float

    def with_denoised(self, spatial: Array) -> Self:
        """Give the patch with denoised spatial components, and undo the dimming that they suffered.

        Some detail is added back to `spatial`, in place, and the temporal components are refitted.
        """
        temporal = self.temporal.copy()
        if len(spatial) > 1:
            self._restore_detail(spatial)
            temporal[1:] += self._temporal_correction(spatial)
        return replace(self, temporal=temporal, spatial=spatial)

    def finished(self) -> Self:
        """Give the patch with its gains as one more component, and without what only fits need."""
        temporal, spatial = self.temporal, self.spatial
        if self.gains is not None:
            temporal = np.vstack([temporal, self.gains])
            spatial = np.vstack([spatial, _detail(spatial[:1])])
        return replace(
            self,
            temporal=temporal,
            spatial=spatial,
            variance_map=None,
            gains=None,
            binned=np.empty(0),
        )

    def _restore_detail(self, denoised: Array) -> None:
        """Add back, slightly smoothed, what denoising removed where a component has detail.

        The weight is proportional to p / (p + p0), for the detail's local power p. The static
        component gets the greatest weight of the others, so that a cell's resting level is
        restored along with its rise.
        """
        changing = denoised[1:]
        power = smooth(np.square(_detail(changing)), (1, 1))
        weights = self.restoring_weight * power / (power + _HALF_RESTORED_POWER)
        weights = np.vstack([weights.max(axis=0)[None], weights])
        denoised += weights * smooth(self.spatial - denoised, (1,))

    def _temporal_correction(self, spatial: Array) -> Array:
        """Refit all temporal components C but the static one, and give the change (K - 1, T).

        With the binned spatial components as rows of S and the binned frames as columns of B, this
        is the ridge regression (S S' + ridge I)^-1 (S B - S S' C), which shrinks towards C.
        """
        regressors = bin_pixels(spatial[1:])[0].reshape(len(spatial) - 1, -1)
        gram = regressors.astype(float) @ regressors.T
        frames = self.binned.reshape(len(self.binned), -1).T
        misfit = regressors @ frames - gram @ self.temporal[1:]
        return np.linalg.solve(gram + _RIDGE * np.eye(len(gram)), misfit)


def fit_patch(z: Array, guide: Array, corner: Shape, noise: FrameNoise) -> Patch:
    """Fit the patch at a corner of the stabilised frames z (T, planes, Y, X): steps 1 to 3.

    Tracking looks at `guide` (T, Y, X), and starts from the corner in the middle frame.
    """
    shape = tuple(min(PATCH_SIDE, n) for n in z.shape[2:])
    pca = PatchPCA(z, np.tile(corner, (len(z), 1)), shape, noise)
    if pca.cost > 0 and min(shape) >= _MIN_TRACKED_SIDE:
        corners = track(guide, corner, shape, PATCH_STRIDE)
        if (corners != corner).any():
            tracked = PatchPCA(z, corners, shape, noise)
            if tracked.cost < _TRACKED_COST * pca.cost:
                pca = tracked
    basis, max_rank = _temporal_basis(pca), max(1, len(z) // _MIN_FRAMES_PER_COMPONENT)
    return _project(pca, basis[:max_rank], fits_gains=len(basis) > max_rank)


def _detail(images: Array) -> Array:
    """Give images less their smooth background."""
    return np.asarray(images - smooth(images, _BACKGROUND_STEPS))


def _temporal_basis(pca: PatchPCA) -> Array:
    """Choose the orthonormal temporal components (K, T): step 2."""
    is_signal = pca.eigenvalues > pca.edge * pca.bulk_ratio() ** 2
    basis = np.vstack([pca.static_component, pca.eigenvectors[is_signal]])
    return np.vstack([basis, _local_components(pca, basis.astype(np.float32))], dtype=np.float32)


def _local_components(pca: PatchPCA, basis: Array) -> Array:
    """Find temporal components (count, T) that `basis` lacks and that only a small place shows.

    Among all pixels of a patch, a dim cell's eigenvalue stays under the edge, though its trace (the
    smoothed residual at its place, over time) clearly exceeds noise. So the strongest trace becomes
    a component and is projected out of all others, until none exceeds the threshold.

    The mean power of n independent values of unit noise has a scaled chi-squared distribution, and
    seldom exceeds 1 + d + d^2 / 2, with d = sigmas / sqrt(n). The threshold is that factor on the
    power to be expected of noise, or on the median trace's if that is greater. It is further
    multiplied by `THRESHOLD_MARGIN` and by the square of `PatchPCA.bulk_ratio`.
    """
    degrees = len(pca.binned) - len(basis)  # The residual's degrees of freedom in time.
    traces = pca.z_scores(pca.residual(basis), _SPOT_STEPS)
    traces = traces.reshape(len(traces), -1)
    tests = [_FAST_TEST]
    if degrees >= _MIN_AVERAGES * _SLOW_TEST[0]:
        tests.append(_SLOW_TEST)
    max_count = min(MAX_COMPONENTS, degrees // _MIN_DEGREES)
    components: list[Array] = []
    for length, sigmas in tests:
        d = sigmas / math.sqrt(max(1, degrees // length))
        threshold = THRESHOLD_MARGIN * (1 + d + d**2 / 2) * pca.bulk_ratio() ** 2
        # Clipping is slow, and is spared in the many patches that stay below the threshold anyway.
        if _trace_powers(traces, length, degrees).max() <= threshold:
            continue
        powers = _trace_powers(_clipped(traces), length, degrees)
        threshold *= max(pca.noise.variance_inflation, np.median(powers))
        while len(components) < max_count and powers.max() > threshold:
            strongest = traces[:, powers.argmax()]
            component = strongest / np.linalg.norm(strongest)
            components.append(component)
            traces -= np.outer(component, component @ traces)
            powers = _trace_powers(_clipped(traces), length, degrees)
    return np.reshape(components, (-1, len(traces)))


def _clipped(traces: Array) -> Array:
    """Clip each trace's largest magnitude to its second, so that one event makes no component."""
    second_largest = np.partition(np.abs(traces), -2, axis=0)[-2]
    return np.asarray(traces.clip(-second_largest, second_largest))


def _trace_powers(traces: Array, length: int, degrees: int) -> Array:
    """Give the power of each trace (T, places) after a running mean, scaled to be 1 for noise."""
    means = traces
    if length > 1:
        means = ndimage.uniform_filter1d(traces, length, axis=0, mode="constant")
    return np.asarray(np.einsum("tk,tk->k", means, means) * length / max(degrees, 1))


def _project(pca: PatchPCA, basis: Array, fits_gains: bool) -> Patch:
    """Project the frames, at full resolution, on orthonormal temporal components: step 3.

    The basis (K, T) applies to frames that are divided by their noise levels. It is overwritten.
    """
    spatial = np.tensordot((basis / pca.sigmas).astype(np.float32), pca.centred, 1)
    spatial[0] += pca.mean * np.linalg.norm(1 / pca.sigmas)  # The projection of the mean.

    gains = _gains(pca, spatial[:1], pca.residual(basis)) if fits_gains else None

    # Temporal autocorrelation raises the noise of a projection. Scale it back to variance 1.
    component_sigmas = np.sqrt(pca.noise.component_variances(basis))[:, None]
    spatial /= component_sigmas[..., None, None]
    basis *= component_sigmas

    leverage = np.square(basis).sum(axis=0)  # The diagonal of the hat matrix U' U.
    changing = pca.residual(pca.static_component[None].astype(np.float32))
    binned_sigmas = (pca.sigmas * pca.noise.binned_variance**0.5).astype(np.float32)
    # Less detail is added back with few frames for each component, or with a raised bulk ratio.
    frames_per_component = basis.shape[1] / np.square(component_sigmas).sum()
    restoring_weight = min(1, frames_per_component / _FRAMES_PER_COMPONENT) ** 2
    return Patch(
        corners=pca.corners,
        temporal=(basis * pca.sigmas).astype(np.float32),
        spatial=spatial,
        variance_map=_spatial_variance_map(pca, spatial),
        leverage=np.minimum(leverage, 1),
        gains=None if gains is None else (gains * component_sigmas[0]).astype(np.float32),
        binned=changing * binned_sigmas[:, None, None, None],
        restoring_weight=restoring_weight / pca.bulk_ratio() ** 4,
    )


def _gains(pca: PatchPCA, static: Array, residual: Array) -> Array:
    """Fit each frame's residual with the static component's detail.

    A short series has no component to spare for bleaching or flicker, and needs none: that image
    is known, and costs each frame a single number. It is fitted in the finer part of the detail,
    which coarse noise does not reach, and shrunk by the garrote. Give the amplitudes (T,).
    """
    shape = bin_pixels(_detail(static))[0][0] / pca.noise.binned_variance**0.5
    fine = shape - smooth(shape, _SPOT_STEPS)
    products = np.tensordot(residual, fine, 3)
    by_chance = _GAIN_SIGMAS**2 * pca.noise.binned_correlation_area * np.vdot(fine, fine) + 1e-12
    amplitudes = products * (1 - by_chance / np.maximum(products**2, by_chance))
    amplitudes /= np.vdot(shape, fine) + 1e-12
    return np.asarray(amplitudes * pca.sigmas)


def _spatial_variance_map(pca: PatchPCA, spatial: Array) -> Array | None:
    """Give the noise variance of each value of the spatial components, or None if all are 1."""
    frame_count = len(pca.corners)
    if pca.variance_map is None and pca.counts.min() >= frame_count:
        return None
    variances = np.ones_like(spatial)
    if pca.variance_map is not None:
        variances = variances * _unbin(pca.variance_map, pca.counts.shape)
    variances[0] *= frame_count / np.maximum(pca.counts, 1)  # A mean of fewer frames is noisier.
    return variances


def _unbin(binned: Array, shape: Shape) -> Array:
    """Repeat each binned pixel 2 x 2 times, and the last once more along an axis of odd length."""
    rows, columns = (np.minimum(np.arange(n) // 2, n // 2 - 1) for n in shape)
    return np.asarray(binned[..., rows, :][..., columns])
