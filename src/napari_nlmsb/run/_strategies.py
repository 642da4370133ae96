"""What the executor does with one block: read it, and denoise it as planes or as a movie."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from napari_nlmsb.block._denoise import BlockArrays, denoise_planes
from napari_nlmsb.movie._cross_fade import cross_fade, window_frames
from napari_nlmsb.movie._window import MovieWindow
from napari_nlmsb.run._lost_light import lost_light_notes
from napari_nlmsb.run._plan import Plan
from napari_nlmsb.support._parallel import AddProgress, Runner, scaled_progress
from napari_nlmsb.support._tiling import Piece, add_halo
from napari_nlmsb.support._types import Array, Region

_FITTING_TIME = 0.3  # Tuned (benchmark `movies`): the low-rank fit's part of the progress bar.
_BROWSED_BYTES = 6e8  # Limit: of the raw windows kept while browsing. Two are kept at any size.


class Strategy(Protocol):
    """Computes the result of one block."""

    def write(
        self,
        unit: Region,
        piece: Piece,
        outs: Sequence[Array],
        runner: Runner,
        add_progress: AddProgress,
    ) -> None:
        """Read `piece.padded` of a unit or batch, and write the result in `piece.core` to `outs`.

        `unit` has a slice for each axis of the user's array, and `piece` one for each joint axis.
        `outs` have the user's axes, and there is one for each of the method's last stages. A
        strategy that denoises also adds to `runner.notes` if the result has lost light.
        """


@dataclass(frozen=True)
class PlaneStrategy:
    """Denoises planes and volumes. Blocks are independent, so nothing is kept between them."""

    plan: Plan
    image: Any

    def write(
        self,
        unit: Region,
        piece: Piece,
        outs: Sequence[Array],
        runner: Runner,
        add_progress: AddProgress,
    ) -> None:
        """See `Strategy.write`."""
        plan, layout, partition = self.plan, self.plan.layout, self.plan.partition
        raw = layout.view(np.asarray(self.image[layout.within(unit, piece.padded)]))
        # A preview may have read a whole block, of which only the core with its halo is filtered.
        shape = raw.shape[-len(piece.core) :]
        needed = add_halo(piece.inner, partition.halo or shape, partition.alignment, shape)
        if raw.ndim > 1 + len(shape):
            needed = needed.stacked(raw.shape[1])
        arrays = BlockArrays(raw, needed, [layout.view(out) for out in outs])
        denoise_planes(plan.spec, plan.models_of(unit), arrays, runner, add_progress)
        runner.notes.update(lost_light_notes(plan.spec, raw[:, *needed.core], arrays.outs[-1]))


class MovieStrategy:
    """Denoises any frames of a movie, from the one or two windows that hold them.

    Fitting a window takes long, so the last ones are kept. A run from start to end needs only the
    latest. While a movie `is_browsed`, at least two are kept, for frames in which they overlap.
    """

    def __init__(self, plan: Plan, image: Any, is_browsed: bool) -> None:
        self._plan, self._image, self._is_browsed = plan, image, is_browsed
        self._windows: dict[str, MovieWindow] = {}  # By their place, with the latest last.

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle without the windows."""
        return type(self), (self._plan, self._image, self._is_browsed)

    def write(
        self,
        unit: Region,
        piece: Piece,
        outs: Sequence[Array],
        runner: Runner,
        add_progress: AddProgress,
    ) -> None:
        """See `Strategy.write`. The frames must lie in one block, and there is one output."""
        partition, wanted, out = (
            self._plan.partition,
            piece.core[0],
            self._plan.layout.view(outs[0]),
        )
        blocks, frame_count = partition.blocks.spans(0), self._plan.spec.geometry.shape[0]
        index = next(k for k, block in enumerate(blocks) if wanted.start < block.stop)

        def write_from(block: slice, target: Array, progress: AddProgress) -> MovieWindow:
            """Fill `target` with the first of the wanted frames, from the window of a block."""
            frames = window_frames(block, partition.fade, frame_count)
            fitting = scaled_progress(progress, _FITTING_TIME)
            window = self._window(unit, (frames, *piece.padded[1:]), runner, fitting)
            first = wanted.start - frames.start
            region = (slice(first, first + target.shape[1]), *piece.inner[1:])
            window.write(region, target, runner, scaled_progress(progress, 1 - _FITTING_TIME))
            return window

        # The window before goes on for `fade` frames into this block. It is asked first, while it
        # is still kept.
        offset, fading_out = wanted.start - blocks[index].start, None
        if index > 0 and offset < partition.fade:
            fading_out = np.empty_like(out[:, : partition.fade - offset])
            write_from(blocks[index - 1], fading_out, runner.check_for_cancel)
        window = write_from(blocks[index], out, add_progress)
        if fading_out is not None:
            cross_fade(fading_out, out, partition.fade, offset)
        if wanted == blocks[index]:  # Only over many frames must the light be conserved.
            raw = window.raw[:, : out.shape[1], *piece.inner[1:]]
            runner.notes.update(lost_light_notes(self._plan.spec, raw, out))

    def _window(
        self, unit: Region, region: Region, runner: Runner, add_progress: AddProgress
    ) -> MovieWindow:
        """Give the fitted window for a region of a unit, which may be one that was kept."""
        plan = self._plan
        place = plan.layout.within(unit, region)
        key = repr(place)  # Slices cannot be hashed before Python 3.12.
        window = self._windows.pop(key, None)
        if window is not None:
            add_progress(1)
        else:
            if not self._is_browsed:
                self._windows.clear()
            raw = plan.layout.view(np.asarray(self._image[place]))
            window = MovieWindow(plan.spec, plan.models_of(unit), raw, runner, add_progress)
        windows = {**self._windows, key: window}
        while len(windows) > 2 and sum(w.raw.nbytes for w in windows.values()) > _BROWSED_BYTES:
            del windows[next(iter(windows))]
        self._windows = windows
        return window


def strategy_for(plan: Plan, image: Any, is_browsed: bool) -> Strategy:
    """Give the strategy that denoises a plan's blocks, in any order if the result `is_browsed`."""
    if plan.spec.is_movie:
        return MovieStrategy(plan, image, is_browsed)
    return PlaneStrategy(plan, image)
