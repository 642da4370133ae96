"""Fitting the low-rank model to a window's frames, and refining each frame's result with it.

The model (`_low_rank.py`) and the blend (`_blend.py`) work on stabilised frames without their fixed
pattern. This module converts the user's frames to those, and the blend's result back.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from napari_nlmsb.block._block import Block
from napari_nlmsb.block._filtering import FilterInput, filter_block
from napari_nlmsb.block._normalisation import Normalisation
from napari_nlmsb.block._preprocessing import preprocess
from napari_nlmsb.block._spec import FilterSpec
from napari_nlmsb.corrections._bands import band_weights_for
from napari_nlmsb.filters._level import Level
from napari_nlmsb.filters._pyramid import Pyramid
from napari_nlmsb.movie._blend import blend
from napari_nlmsb.movie._fixed_pattern import fixed_pattern
from napari_nlmsb.movie._frame_noise import FrameNoise
from napari_nlmsb.movie._low_rank import LowRankModel, fit_models
from napari_nlmsb.movie._residual import Residual
from napari_nlmsb.noise._autocorrelation import Autocorrelation
from napari_nlmsb.noise._model import NoiseModel, findings_of
from napari_nlmsb.noise._stabilisation import Linearisation, StabilisingTransform
from napari_nlmsb.noise.artifacts._polyphase import PolyphaseComponent
from napari_nlmsb.support._cells import restore_local_means
from napari_nlmsb.support._parallel import AddProgress, Runner, scaled_progress
from napari_nlmsb.support._types import Array, Shape

RUN_VALUES = 2**18  # Tuned (benchmark `speed`): frames are worked on in runs of about this size.
#: Tuned (benchmark `movies`): the smoothing, in cells, over which local means are restored after
#: the blend, since stabilising biases them. It amounts to a sigma of 35 pixels.
_MEAN_STEPS = (1, 2, 4, 8, 8)
_STABILISING_TIME = 0.2  # Tuned (no benchmark): its part of the progress bar, beside the fit.
#: Tuned (benchmark `movies`): a factor on the strength at which spatial components are denoised.
_COMPONENT_STRENGTH = 1.12


def frame_runs(frames: slice, length: int) -> list[slice]:
    """Cut frames into runs of a length, of which the last may be shorter."""
    starts = range(frames.start, frames.stop, length)
    return [slice(start, min(start + length, frames.stop)) for start in starts]


def _by_frame(values: Array) -> Array:
    """Rearrange (colours, T, ..., Y, X) as (T, planes, Y, X): colours and slices are all planes."""
    return values.swapaxes(0, 1).reshape(values.shape[1], -1, *values.shape[-2:])


def _by_colour(values: Array, frame_shape: Sequence[int]) -> Array:
    """Undo `_by_frame`, for frames of a shape (..., Y, X)."""
    return np.ascontiguousarray(values.reshape(len(values), -1, *frame_shape).swapaxes(0, 1))


class Refinement:
    """The low-rank model of one group of colours, in one polyphase component.

    `raw` holds each colour's frames (T, ..., Y, X), and `spec` is that of a single frame. `models`
    are the colours' noise models. The low-rank model is fitted at once, to stabilised frames, whose
    noise has variance 1. If fewer than two frames have good pixels there is none, and `refine` does
    nothing.
    """

    def __init__(
        self,
        spec: FilterSpec,
        raw: Sequence[Array],
        models: Sequence[NoiseModel],
        polyphase: PolyphaseComponent,
        runner: Runner,
        add_progress: AddProgress,
    ) -> None:
        self._spec, self._raw, self._models, self._polyphase = spec, raw, models, polyphase
        self._normalisations = list(map(Normalisation.of, models, raw))  # The same for all frames.
        middle = len(raw[0]) // 2
        middle_frame = self._preprocess(slice(middle, middle + 1), runner)
        self._frame_shape, self._level = middle_frame.values.shape[2:], middle_frame.level
        self.run_length = max(1, RUN_VALUES // middle_frame.values.size)

        planes_shape = _by_frame(middle_frame.values).shape[1:]
        stabilising = scaled_progress(add_progress, _STABILISING_TIME)
        z, self._model_frames = self._stabilise_all(planes_shape, runner, stabilising)
        fitting = scaled_progress(add_progress, 1 - _STABILISING_TIME)
        self._fit: tuple[LowRankModel, Residual] | None = None
        if len(z) < 2:
            fitting(1)
            return
        is_measured = all(model.measured is not None for model in models)
        if is_measured and (pattern := fixed_pattern(spec, z, runner)) is not None:
            z -= pattern
        # All colours are taken to have the strongest spatial correlation that any of them has.
        spatial = max((colour.correlation for colour in middle_frame.noise), key=_total_correlation)
        is_uneven = any(
            findings_of(model).field or findings_of(model).planes_differ for model in models
        )
        noise = FrameNoise(spatial, is_uneven).with_autocorrelation(z)
        denoise_components = partial(self._denoise_spatial_components, runner)
        projection, model = fit_models(z, noise, denoise_components, runner.map, fitting)

        def project(frames: slice) -> tuple[Array, Array]:
            runner.check_for_cancel()
            return projection.predict(np.arange(len(z))[frames], z[frames])

        runs = frame_runs(slice(0, len(z)), self.run_length)
        self._fit = model, Residual(z, project, noise, runs, runner.map)

    def shows_motion(self) -> bool:
        """Tell whether the model misses much that a search would find in the next frame."""
        return self._fit is not None and self._fit[1].shows_motion()

    def refine(
        self, frames: slice, results: Sequence[Array], is_joint: bool, runner: Runner
    ) -> None:
        """Blend the model into each colour's results of some frames, in place. See `blend`."""
        if self._fit is None:
            return
        (model, residual), times = self._fit, self._model_frames[frames]
        block = self._preprocess(frames, runner)
        stabilised = self._stabilise(block)
        per_frame = block.normalise(list(map(self._polyphase.take, results)))
        per_frame_z = _by_frame(stabilised.forward(per_frame))
        blended_z = model.predict(times, per_frame_z)[0]
        blend(blended_z, per_frame_z, residual, times, is_joint)
        blended = stabilised.inverse(_by_colour(blended_z, self._frame_shape))
        # Fringes that move are in no other frame, and too fine for the blend to notice their loss.
        own = replace(block.filter_input, values=per_frame)
        if (patterns := own.lost_patterns(blended)) is not None:
            blended += patterns
        restore_local_means(blended, block.values, _MEAN_STEPS)
        if self._spec.strength < 1:  # The model has no strength of its own, so it is faded out.
            blended = per_frame + self._spec.strength**2 * (blended - per_frame)
        block.restore_component(blended, self._polyphase, results)

    def _preprocess(self, frames: slice, runner: Runner) -> Block:
        """Preprocess frames for the model."""
        return preprocess(
            self._spec,
            [self._polyphase.take(colour[frames]) for colour in self._raw],
            self._models,
            runner,
            normalisations=self._normalisations,
            is_for_low_rank=True,
        )

    def _stabilise(self, block: Block) -> Linearisation:
        """Stabilise without limiting outliers, which would leave the finest octaves less noise."""
        noise = tuple(replace(colour, outlier_sigmas=0) for colour in self._level.noise)
        return replace(self._level, noise=noise).stabilise(block.values)

    def _stabilise_all(
        self, planes_shape: Shape, runner: Runner, add_progress: AddProgress
    ) -> tuple[Array, Array]:
        """Give the stabilised frames (T, planes, Y, X), without those that hold only bad pixels.

        Also give each of the window's frames its index among them. A frame that was left out gets
        that of the one before, or 0 if there is none.
        """
        count = len(self._raw[0])
        z, is_blank = np.empty((count, *planes_shape), np.float32), np.ones(count, bool)

        def stabilise_run(frames: slice) -> None:
            block = self._preprocess(frames, runner)
            z[frames] = _by_frame(self._stabilise(block).z)
            for mask in block.bad_pixels:
                if mask is None:
                    is_blank[frames] = False
                else:
                    is_blank[frames] &= mask.reshape(len(mask), -1).all(axis=1)
            add_progress(len(z[frames]) / count)

        runner.map(stabilise_run, frame_runs(slice(0, count), self.run_length))
        filled = np.flatnonzero(~is_blank)
        if is_blank.any():  # Close the gaps in place, since a copy would double the memory.
            for index, frame in enumerate(filled):
                z[index] = z[frame]
        return z[: len(filled)], np.maximum(np.cumsum(~is_blank) - 1, 0)

    def _denoise_spatial_components(
        self, runner: Runner, images: Array, variance_map: Array | None
    ) -> Array:
        """Denoise the model's spatial components (components, planes, y, x) as a batch of frames.

        They are already stabilised, and their objects can have either sign.
        """
        spec, shape = self._spec, (*self._frame_shape[:-2], *images.shape[-2:])
        unit_noise = StabilisingTransform.for_constant_noise(1)
        noise = tuple(replace(colour, vst=unit_noise) for colour in self._level.noise)
        geometry = replace(self._level.geometry, shape=(len(images), *shape))
        settings = {**spec.settings, "scales": min(spec.settings["scales"], geometry.max_scales())}
        strength = _COMPONENT_STRENGTH * spec.strength
        # It is never soft: with the light of all frames, it has finer detail than any one of them.
        level = Level(geometry, noise, strength, depth_correlation=self._level.depth_correlation)
        noisy = FilterInput(
            spec,
            _by_colour(images, shape),
            None if variance_map is None else _by_colour(variance_map, shape),
            Pyramid(spec.method, settings, level),
            [band_weights_for(spec.at_full_size, model) for model in self._models],
        )
        stages = filter_block(noisy, runner.map, runner.check_for_cancel, signs=(1, -1))
        return _by_frame(stages[-1])


def _total_correlation(correlation: Autocorrelation) -> float:
    return float(correlation.lags("Y").sum() + correlation.lags("X").sum())
