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
   moves, runs of frames are denoised jointly instead, with a search that spans them, if they
   are planes and not volumes, and share their noise model.
3. The frames beside it predict what moves slowly, and improve that result: `_neighbours.py`.
4. The model replaces the result wherever it misses no more than noise: `_blend.py`.

Step 2 is `denoise_block`, which calls steps 3 and 4 before it restores a result. `_prediction.py`
prepares the frames for steps 1, 3 and 4. It also subtracts a camera's fixed pattern, which is noise
and is not added back. A longer movie has several windows, which fade into one another:
`run/_windows.py`.
"""

from typing import Any

import numpy as np

from napari_nlmsb.block._denoise import denoise_block
from napari_nlmsb.block._preprocessing import Block
from napari_nlmsb.block._spec import FilterSpec, parts_of
from napari_nlmsb.filters._stacks import FRAMES_SEARCHED
from napari_nlmsb.movie._prediction import RUN_VALUES, Prediction, frame_runs
from napari_nlmsb.noise._model import Models, findings_of
from napari_nlmsb.support._arrays import result_dtype
from napari_nlmsb.support._parallel import AddProgress, Runner, scaled_progress
from napari_nlmsb.support._types import Array, Region

#: Limit: in frames with a shorter side, a temporal component cannot be told from noise, and there
#: is no low-rank model.
_SHORTEST_SIDE = 8
JOINT_FRAMES = 16  # Limit: the frames in a run that is denoised jointly.


class MovieWindow:
    """A window with a prediction for each of its parts. `raw` is (S, T, ..., Y, X), as given."""

    def __init__(
        self,
        spec: FilterSpec,
        models: Models,
        raw: Array,
        runner: Runner,
        add_progress: AddProgress,
    ) -> None:
        self._spec, self._models, self.raw = spec, models, raw
        parts = parts_of(spec, models, raw)
        progress = scaled_progress(add_progress, 1 / max(1, len(parts)))
        self._predictions = {
            part.name: Prediction(spec.per_frame, part, raw, runner, progress)
            for part in parts
            if min(part.take(raw[:, 0])[0].shape[-2:]) >= _SHORTEST_SIDE
        }
        self._is_joint = (
            spec.unit.axes == "TYX"
            and not any(findings_of(model).planes_differ for model in models)
            and any(prediction.shows_motion() for prediction in self._predictions.values())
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
            if (result := leftover.get(frames.start)) is None:
                result = self._denoise_run(frames, runner, progress)
            if frames.stop > wanted.stop:
                self._leftover_run = {frames.start: result}
            start, stop = max(frames.start, wanted.start), min(frames.stop, wanted.stop)
            in_run = slice(start - frames.start, stop - frames.start)
            out[:, start - wanted.start : stop - wanted.start] = result[:, in_run, *region[1:]]

        runner.map(write_run, runs)

    def _denoise_run(self, frames: slice, runner: Runner, add_progress: AddProgress) -> Array:
        """Give the final result of a run of frames: steps 2 to 4."""
        margin = FRAMES_SEARCHED if self._is_joint else 0
        first = max(0, frames.start - margin)
        raw = self.raw[:, first : frames.stop + margin]
        wanted = slice(frames.start - first, frames.stop - first)

        def blend(result: Array, block: Block, planes: Any) -> None:
            """`planes` says which of the run's frames the block holds, if they differ in noise."""
            held = np.arange(raw.shape[1])[planes].reshape(-1)
            prediction = self._predictions.get(block.part.name)
            # A frame with a noise model of its own may be split, or sized, unlike the others.
            if prediction and prediction.frame_shape[-2:] == result.shape[-2:]:
                some = wanted if self._is_joint else slice(0, len(held))
                prediction.blend(result, block, some, first + held[0], self._is_joint)

        result = np.empty(raw.shape, result_dtype(raw.dtype))
        spec = self._spec if self._is_joint else self._spec.per_frame
        denoise_block(spec, self._models, raw, [result], runner, add_progress, blend=blend)
        return result[:, wanted]
