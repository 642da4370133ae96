"""How a movie's frames are combined. A window is up to about 240 frames of one block.

This is done with `along_time`, for the windowed forms of `nlm-sb` and `sb-wiener`. Other methods
treat T as they treat Z, and without `along_time` each frame is a plane by itself.

The other frames predict a frame in two ways, and each counts as far as the frame's own pixels bear
it out, by place and by octave. Where neither does, the frame keeps its own result.

1. When a window is made, a low-rank model is fitted to all its frames: `_patch_fit.py`. In each
   patch, frame t is a sum of a few images, weighted by their temporal components at t. Those images
   have the signal of all frames and the noise of one, and are denoised like any other image. That
   predicts what stands still or drifts, and changes in brightness.
2. Each frame that is asked for is denoised as it would be without `along_time`. If the sample
   moves, a method with a second stage denoises runs of frames jointly instead, provided that they
   are planes and not volumes, and share their noise model.
3. The frames beside it predict what moves slowly, and improve that result: `_neighbours.py`.
4. The model replaces the result wherever it misses no more than noise: `_blend.py`.

`_refinement.py` prepares the frames for steps 1, 3 and 4, and runs those steps. It also subtracts a
camera's fixed pattern, which is noise and is not added back.
A longer movie has several windows, which fade into one another: `_cross_fade.py`.
"""

from functools import partial

import numpy as np

from napari_nlmsb.block._denoise import BlockArrays, denoise_block, denoise_planes
from napari_nlmsb.block._model_selection import match_channel_models
from napari_nlmsb.block._spec import FilterSpec, colour_groups, components_of
from napari_nlmsb.filters._wiener_stage import FRAMES_SEARCHED
from napari_nlmsb.movie._refinement import RUN_VALUES, Refinement, frame_runs
from napari_nlmsb.sampling._models import Models
from napari_nlmsb.support._arrays import result_dtype
from napari_nlmsb.support._parallel import AddProgress, Runner, scaled_progress
from napari_nlmsb.support._tiling import Piece, whole_region
from napari_nlmsb.support._types import Array, Region

#: Tuned (benchmark `movies`): in frames with a shorter side, a temporal component cannot be told
#: from noise, and there is no low-rank model.
_SHORTEST_SIDE = 8
_PER_FRAME_TIME = 0.7  # Tuned (no benchmark): step 2's part of the progress bar for a run.
JOINT_FRAMES = 16  # Limit: the frames in a run that is denoised jointly.


class MovieWindow:
    """A window with its low-rank models. `raw` is (S, T, ..., Y, X), in the user's type."""

    def __init__(
        self,
        spec: FilterSpec,
        models: Models,
        raw: Array,
        runner: Runner,
        add_progress: AddProgress,
    ) -> None:
        self._spec, self._models, self.raw = spec, models, raw
        fitted = [
            (colours, polyphase)
            for colours in colour_groups(spec, models)
            for polyphase in components_of(spec, raw[colours[0]], models[colours[0]])
            if min(polyphase.take(raw[colours[0], 0]).shape[-2:]) >= _SHORTEST_SIDE
        ]
        #: One for each group of colours and each polyphase component, with those colours.
        self._refinements: list[tuple[list[int], Refinement]] = []
        for colours, polyphase in fitted:
            refinement = Refinement(
                spec.per_frame,
                [raw[k] for k in colours],
                [models[k] for k in colours],
                polyphase,
                runner,
                scaled_progress(add_progress, 1 / len(fitted)),
            )
            self._refinements.append((colours, refinement))
        if not fitted:
            add_progress(1)
        self._is_joint = spec.may_join_frames and any(
            refinement.shows_motion() for _, refinement in self._refinements
        )
        #: Frames are denoised in runs on a fixed grid, so no result depends on what was asked for.
        self._run_length = max(RUN_VALUES // raw[:, 0].size, JOINT_FRAMES if self._is_joint else 1)
        #: The result of the last run that went beyond what was asked for, by its first frame.
        self._leftover_run: dict[int, Array] = {}

    def write(self, region: Region, out: Array, runner: Runner, add_progress: AddProgress) -> None:
        """Write the result in a region (T, ..., Y, X) of the window to `out`, for all of S."""
        wanted, length = region[0], self._run_length
        runs = frame_runs(slice(wanted.start // length * length, self.raw.shape[1]), length)
        runs = [frames for frames in runs if frames.start < wanted.stop]
        progress, leftover = scaled_progress(add_progress, 1 / len(runs)), self._leftover_run

        def write_run(frames: slice) -> None:
            if (result := leftover.get(frames.start)) is not None:
                progress(1)
            else:
                result = self._denoise_run(frames, runner, progress)
            if frames.stop > wanted.stop:
                self._leftover_run = {frames.start: result}
            start, stop = max(frames.start, wanted.start), min(frames.stop, wanted.stop)
            in_run = slice(start - frames.start, stop - frames.start)
            out[:, start - wanted.start : stop - wanted.start] = result[:, in_run, *region[1:]]

        runner.map(write_run, runs)

    def _denoise_run(self, frames: slice, runner: Runner, add_progress: AddProgress) -> Array:
        """Give the final result of a run of frames: steps 2 to 4."""
        result = np.empty(self.raw[:, frames].shape, result_dtype(self.raw.dtype))
        progress = scaled_progress(add_progress, _PER_FRAME_TIME)
        is_joint = self._denoise_frames(frames, result, runner, progress)

        def refine(colours: list[int], refinement: Refinement, part: slice) -> None:
            in_run = slice(part.start - frames.start, part.stop - frames.start)
            refinement.refine(part, [result[k, in_run] for k in colours], is_joint, runner)

        for colours, refinement in self._refinements:
            parts = frame_runs(frames, refinement.run_length)
            runner.map(partial(refine, colours, refinement), parts)
        add_progress(1 - _PER_FRAME_TIME)
        return result

    def _denoise_frames(
        self, frames: slice, out: Array, runner: Runner, add_progress: AddProgress
    ) -> bool:
        """Denoise frames without the low-rank model, and tell whether that was done jointly."""
        first = max(0, frames.start - FRAMES_SEARCHED)
        with_neighbours = self.raw[:, first : frames.stop + FRAMES_SEARCHED]
        if self._is_joint and match_channel_models(self._models, with_neighbours).all():
            padded = whole_region(with_neighbours.shape[1:])
            core = (slice(frames.start - first, frames.stop - first), *padded[1:])
            arrays = BlockArrays(with_neighbours, Piece(core, padded), [out])
            denoise_block(self._spec, self._models, arrays, runner, add_progress)
            return True
        arrays = BlockArrays.whole(self.raw[:, frames], out)
        denoise_planes(self._spec.per_frame, self._models, arrays, runner, add_progress)
        return False
