"""What the other frames of a window predict of each frame, and the way into and out of its units.

The low-rank model (`_low_rank.py`) and the blend (`_blend.py`) work on stabilised frames without
their fixed pattern. These are (T, planes, Y, X), where colours and slices are all planes.
"""

from dataclasses import replace

import numpy as np

from napari_nlmsb.block._denoise import corrections, denoise_block
from napari_nlmsb.block._normalisation import Normalisation
from napari_nlmsb.block._preprocessing import Block, preprocess
from napari_nlmsb.block._spec import FilterSpec, Part
from napari_nlmsb.corrections._bands import restore_means
from napari_nlmsb.corrections._objects import refit_objects
from napari_nlmsb.corrections._patterns import restore_patterns
from napari_nlmsb.filters._level import Geometry
from napari_nlmsb.filters._pyramid import Pyramid
from napari_nlmsb.filters._resolve import check_settings
from napari_nlmsb.filters._table import DEFAULT_METHOD, METHODS
from napari_nlmsb.movie._blend import blend
from napari_nlmsb.movie._frame_noise import FrameNoise
from napari_nlmsb.movie._low_rank import LowRankModel, fit_models
from napari_nlmsb.movie._residual import Residual
from napari_nlmsb.noise._model import findings_of
from napari_nlmsb.noise._stabilisation import PILOT_STEPS, StabilisingTransform
from napari_nlmsb.noise.estimation._crops import Sampler
from napari_nlmsb.noise.estimation._estimate import estimate_from_planes
from napari_nlmsb.support._axes import Layout
from napari_nlmsb.support._parallel import AddProgress, Runner, serial_map
from napari_nlmsb.support._smoothing import smooth
from napari_nlmsb.support._types import Array, Shape

RUN_VALUES = 2**19  # Tuned (benchmark `speed`): frames are worked on in runs of about this size.
#: Tuned (benchmark `movies`): a factor on the strength at which spatial components are denoised.
_COMPONENT_STRENGTH = 1.12
#: Tuned (benchmark `movies`): the mean of n frames has a fixed pattern if its noise variance is so
#: many times the 1 / n that independent frames would leave.
_PATTERN_EXCESS = 1.5


def frame_runs(frames: slice, length: int) -> list[slice]:
    """Cut frames into runs of a length, of which the last may be shorter."""
    starts = range(frames.start, frames.stop, length)
    return [slice(start, min(start + length, frames.stop)) for start in starts]


def _by_frame(values: Array) -> Array:
    """Rearrange (colours, T, ..., Y, X) as (T, planes, Y, X)."""
    return values.swapaxes(0, 1).reshape(values.shape[1], -1, *values.shape[-2:])


def _by_colour(values: Array, frame_shape: Shape) -> Array:
    """Undo `_by_frame`, for frames of a shape (..., Y, X)."""
    return np.ascontiguousarray(values.reshape(len(values), -1, *frame_shape).swapaxes(0, 1))


def _fixed_pattern(spec: FilterSpec, z: Array, runner: Runner) -> Array | float:
    """Estimate the noise (planes, Y, X) that all frames of a camera share, in stabilised frames.

    It is what the default method removes from the mean frame, whose noise is measured as any
    image's is. It is 0 if the mean has neither stripes nor more noise than its frames explain, or
    if its noise cannot be told from detail. The spec's strength, `keep_stripes` and
    `remove_hot_pixels` apply, so what the user keeps is no part of the pattern.
    """
    mean = z.mean(axis=0, dtype=float).astype(np.float32)
    crops = Sampler(mean, Layout("QYX", mean.shape), 0).read().crops
    model = estimate_from_planes([crop[0] for crop in crops])
    found, variance = findings_of(model), model.sigma**2
    # A single frame has the variance 1, so more than that in the mean can only be detail.
    if model.measured is None or found.is_doubtful or variance > 1:
        return 0.0
    if variance * len(z) < _PATTERN_EXCESS and not any(found.stripes):
        return 0.0
    method, plane = METHODS[DEFAULT_METHOD], Geometry("YX", mean.shape[1:])
    kept = {name: spec.settings[name] for name in ("keep_stripes", "remove_hot_pixels")}
    spec = FilterSpec.with_defaults(method, check_settings(method, kept), spec.strength, plane, ())
    clean = np.empty_like(mean)
    denoise_block(spec, (model,), mean[None], [clean[None]], runner, runner.check_for_cancel)
    return np.asarray(mean - clean)


class Prediction:
    """The low-rank model of one part of a window (S, T, ..., Y, X), and what it leaves out.

    `spec` is that of a single frame. The model is fitted at once. If fewer than two frames have
    good pixels there is none, and `blend` does nothing.
    """

    def __init__(
        self, spec: FilterSpec, part: Part, raw: Array, runner: Runner, add_progress: AddProgress
    ) -> None:
        self._spec, count = spec, raw.shape[1]
        self._units = list(map(Normalisation.of, part.models, part.take(raw)))
        middle = preprocess(spec, part, raw[:, count // 2, None], runner, self._units)
        self.frame_shape = middle.values.shape[2:]
        # Outliers are not limited, as that would leave the finest octaves less noise.
        plain = tuple(replace(colour, outlier_sigmas=0) for colour in middle.level.noise)
        self._level = replace(middle.stabilised().level, noise=plain, parallel_map=serial_map)
        self._run_length = max(1, RUN_VALUES // middle.values.size)
        z = np.empty((count, *_by_frame(middle.values).shape[1:]), np.float32)
        is_blank = np.empty(count, bool)

        def stabilise(frames: slice) -> None:
            block = preprocess(spec, part, raw[:, frames], runner, self._units)
            z[frames] = _by_frame(self._level.stabilise(block.values).z)
            is_blank[frames] = _by_frame(block.is_bad).all(axis=(1, 2, 3))

        runner.map(stabilise, frame_runs(slice(0, count), self._run_length))
        #: Each frame's index in the model. A blank one is left out, and gets that of another.
        self._times, filled = np.maximum(np.cumsum(~is_blank) - 1, 0), np.flatnonzero(~is_blank)
        for index in np.flatnonzero(filled != range(len(filled))):
            z[index] = z[filled[index]]  # In place, since a copy would double the memory.
        self._fit: tuple[LowRankModel, Residual] | None = None
        if len(z := z[: len(filled)]) < 2:
            return
        if all(model.measured is not None for model in part.models):
            z -= _fixed_pattern(spec, z, runner)
        # All colours are taken to have the strongest spatial correlation that any of them has.
        spatial = max((colour.correlation for colour in plain), key=lambda c: c.in_plane.sum())
        is_uneven = any(f.field or f.planes_differ for f in map(findings_of, part.models))
        noise = FrameNoise(spatial, is_uneven).with_autocorrelation(z)
        projection, model = fit_models(z, noise, self._denoise_components, runner.map, add_progress)

        def project(frames: slice) -> tuple[Array, Array]:
            runner.check_for_cancel()
            return projection.predict(np.arange(len(z))[frames], z[frames])

        runs = frame_runs(slice(0, len(z)), self._run_length)
        self._fit = model, Residual(z, project, noise, runs, runner.map)

    def _denoise_components(self, images: Array, variance_map: Array | None) -> Array:
        """Denoise the model's spatial components (components, planes, y, x) as a batch of frames.

        They are already stabilised.
        """
        spec, level, shape = self._spec, self._level, (*self.frame_shape[:-2], *images.shape[-2:])
        unit_noise = StabilisingTransform.for_constant_noise(1)
        level = replace(
            level,
            geometry=replace(level.geometry, shape=(len(images), *shape)),
            noise=tuple(replace(colour, vst=unit_noise) for colour in level.noise),
            strength=_COMPONENT_STRENGTH * spec.strength,
        )
        factors = None if variance_map is None else _by_colour(variance_map, shape)
        noisy = level.stabilise(_by_colour(images, shape), factors)
        # With the light of all frames, they have finer detail than any one of them.
        pyramid = Pyramid(spec.method, {**spec.settings, "full_size": True}, level)
        result = pyramid.run(noisy, lambda _: None)[-1]
        for correct in corrections(spec):
            correct(result, noisy)
        if corrections(spec):  # A component's objects can be dark as well.
            refit_objects(result, replace(noisy, z=-noisy.z), spec.settings["keep_flux"])
        return _by_frame(result)

    def shows_motion(self) -> bool:
        """Tell whether the model misses much that a search would find in the next frame."""
        return self._fit is not None and self._fit[1].shows_motion()

    def blend(self, result: Array, block: Block, frames: slice, first: int, is_joint: bool) -> None:
        """Blend the model into the result of a block's `frames`, in place. See `_blend.py`.

        The block holds the window's frames from `first` on.
        """
        if self._fit is None:
            return
        model, residual = self._fit
        # The block has normalised units of its own. The model's are scale · those + shift.
        pairs = zip(block.normalisations, self._units, strict=True)
        lines = [(a.divisor / b.divisor, (a.centre - b.centre) / b.divisor) for a, b in pairs]
        scale, shift = np.array(lines, "f4").T.reshape(2, -1, 1, *[1] * len(self.frame_shape))
        results, values = (x.reshape(len(x), -1, *self.frame_shape) for x in (result, block.values))

        def blend_run(run: slice) -> None:
            block.runner.check_for_cancel()
            noisy = self._level.stabilise(values[:, run] * scale + shift)
            own = results[:, run] * scale + shift
            times, own_z = self._times[first:][run], _by_frame(noisy.forward(own))
            blended_z = _by_colour(model.predict(times, own_z)[0], self.frame_shape)
            # The frame's line touches F at its noisy pilot, and so lies above F at the model: a
            # lone photon would leave a dark hole. The gap between the two is made up for.
            exact = self._level.stabilise(noisy.inverse(blended_z))
            pilot = smooth(exact.values, PILOT_STEPS)
            gap = noisy.forward(pilot) - exact.forward(pilot)
            blended_z = _by_frame(blended_z + gap * np.minimum(noisy.slope / exact.slope, 1))
            blend(blended_z, own_z, residual, times, is_joint)
            blended = noisy.inverse(_by_colour(blended_z, self.frame_shape))
            # Moving fringes are in no other frame, and too fine for the blend to notice their loss.
            restore_patterns(blended, replace(noisy, values=own))
            restore_means(blended, noisy)
            # The model has no strength of its own, so a low one fades it out.
            results[:, run] += (blended - own) * (min(1, self._spec.strength) ** 2 / scale)

        block.runner.map(blend_run, frame_runs(frames, self._run_length))
