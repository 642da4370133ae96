"""The one way to carry out a plan. Lazy results, previews and files all come here."""

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from napari_nlmsb.block._denoise import denoise_block
from napari_nlmsb.block._spec import FilterSpec
from napari_nlmsb.movie._window import MovieWindow
from napari_nlmsb.noise._model import findings_of
from napari_nlmsb.noise.artifacts._bad_pixels import find_missing
from napari_nlmsb.run._plan import Plan
from napari_nlmsb.run._windows import cross_fade, fade_length
from napari_nlmsb.support._arrays import result_dtype
from napari_nlmsb.support._parallel import AddProgress, Runner, map_rows, scaled_progress
from napari_nlmsb.support._tiling import Piece, add_halo, crop, overlap, region_shape, whole_region
from napari_nlmsb.support._types import Array, Region

_BROWSED_BYTES = 6e8  # Limit: of the raw windows kept while browsing. Two are kept at any size.


class Executor:
    """Denoises an array by a plan that has its noise models, unit by unit and block by block.

    `denoise` stands in for `denoise_block`, as the map of the noise level does.
    """

    def __init__(
        self, plan: Plan, image: Any, denoise: Callable[..., None] = denoise_block
    ) -> None:
        self.plan, self.dtype = plan, result_dtype(image.dtype)
        self._image, self._denoise = image, denoise
        #: Fitting a window of a movie takes long, so the last are kept: by place, the latest last.
        self._windows: dict[str, MovieWindow] = {}
        self._is_browsed = False

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle without the windows."""
        return Executor, (self.plan, self._image, self._denoise)

    def run(
        self,
        runner: Runner,
        region: Region | None = None,
        stages: int = 1,
        write: Callable[[Region, Array], None] | None = None,
        share: float = 1,
    ) -> list[Array]:
        """Denoise the array, or give what that gives in a region, computing little beyond it.

        Give the results of the last `stages` stages. Or else hand each block's result to
        `write(its region, its values)`, perhaps from several threads. The work counts for a
        `share` of the runner's progress.
        """
        plan, layout, spec = self.plan, self.plan.layout, self.plan.spec
        if spec.is_movie and stages > 1:
            # In a movie only the last stage is blended, so the first is a run of its own.
            first = replace(spec, method=replace(spec.method, stages=spec.method.stages[:1]))
            both = Executor(replace(plan, spec=first), self._image), self
            return [each.run(runner, region, share=1 / 2)[0] for each in both]
        self._is_browsed, region = region is not None, region or whole_region(layout.shape)
        pieces = list(self._pieces(tuple(region[layout.axes.index(a)] for a in layout.joint_axes)))
        size = math.prod(shape := region_shape(region))
        if self._is_browsed:
            block = region_shape(pieces[0].padded)
            plan.check_memory(size * self.dtype.itemsize, runner.threads, block)
        results = [] if write else [np.empty(shape, self.dtype) for _ in range(stages)]

        def do(task: tuple[Region, Piece]) -> None:
            place = layout.within(task[0], task[1].core)
            outs = [result[Piece(place, region).inner] for result in results]
            outs = outs or [np.empty(region_shape(place), self.dtype)]
            progress = scaled_progress(runner.add_progress, share * outs[0].size / size)
            self.run_piece(*task, outs, runner, progress)
            if write:
                write(place, outs[0])

        units = layout.units(region, plan.batch_size)
        tasks = ((unit, piece) for unit in units for piece in pieces)
        lock = threading.Lock()

        def do_in_turn(_: int) -> None:
            while True:
                with lock:
                    if (task := next(tasks, None)) is None:
                        return
                do(task)

        # A stack may have millions of blocks, so each of a few loops takes one after another.
        # Threads that have no loop, or whose loop has ended, help with the others' tiles.
        runner.map(do_in_turn, range(plan.blocks_at_once(runner.threads, write is not None)))
        return results

    def _pieces(self, core: Region) -> Iterator[Piece]:
        """Cut a region of a unit at the borders of the blocks, and give each piece what it needs.

        Usually that is a halo, with which its result differs only slightly from the block's. If
        anything is estimated from a whole block, it is all of the block.
        """
        spec, blocks = self.plan.spec, self.plan.blocks
        needs_block = spec.adapts_to_depth or spec.is_movie
        needs_block |= any(
            any(f.stripes) or f.field or f.signature for f in map(findings_of, self.plan.models)
        )
        # Each area of a movie goes from its first frame to its last, as windows overlap.
        for block in sorted(blocks.pieces(), key=lambda piece: piece.core[spec.is_movie :]):
            if min(region_shape(shared := overlap(core, block.core))) > 0:
                with_halo = add_halo(shared, blocks.halo, blocks.align, blocks.shape)
                yield Piece(shared, block.padded) if needs_block else with_halo

    def run_piece(
        self,
        unit: Region,
        piece: Piece,
        outs: Sequence[Array],
        runner: Runner,
        add_progress: AddProgress,
        fades: bool = True,
    ) -> None:
        """Read `piece.padded` of a unit or a batch, and write the result in `piece.core` to `outs`.

        `unit` has a slice for each axis of the user's array, as `outs` have those axes. `piece` has
        one for each joint axis. Unless it `fades`, a movie's piece comes from one window alone.
        """
        plan, layout, blocks = self.plan, self.plan.layout, self.plan.blocks
        outs = [layout.view(out) for out in outs]
        if plan.spec.is_movie:
            self._run_frames(unit, piece, outs[0], runner, add_progress, fades)
            return
        raw = layout.view(np.asarray(self._image[layout.within(unit, piece.padded)]))
        # A preview may have read a whole block, of which only the core with its halo is filtered.
        needed = add_halo(piece.inner, blocks.halo, blocks.align, region_shape(piece.padded)).padded
        has_halo = piece.core != piece.padded
        padded = [np.empty(raw.shape, self.dtype) if has_halo else out for out in outs]
        self._denoise(plan.spec, plan.models_of(unit), raw, padded, runner, add_progress, needed)
        if has_halo:
            for out, result in zip(outs, padded, strict=True):
                map_rows(runner.map, np.copyto, out, crop(result, piece.inner))
        if self._denoise is denoise_block:
            note_lost_light(plan.spec, crop(raw, piece.inner), outs[-1], runner)

    def _run_frames(
        self,
        unit: Region,
        piece: Piece,
        out: Array,
        runner: Runner,
        add_progress: AddProgress,
        fades: bool,
    ) -> None:
        """Write some frames of a movie's block, from the one or two windows that hold them."""
        plan, wanted, block = self.plan, piece.core[0], piece.padded[0]

        def write_from(block: slice, target: Array, progress: AddProgress) -> Array:
            """Fill `target` with the first of the wanted frames, and give their raw values."""
            progress = scaled_progress(progress, 1 / 2)  # Fitting takes about as long as writing.
            place = plan.window_of(block), *piece.padded[1:]
            window = self._window(unit, place, runner, progress)
            first = wanted.start - block.start
            region = (slice(first, first + target.shape[1]), *piece.inner[1:])
            window.write(region, target, runner, progress)
            return window.raw[:, *region]

        # The window before goes on into this block. It is asked first, while it is still kept.
        fade, offset = fade_length(plan.layout), wanted.start - block.start
        old = np.empty_like(out[:, : max(0, fade - offset) if fades and block.start else 0])
        if old.size:
            before = next(span for span in plan.blocks.spans(0) if span.stop == block.start)
            write_from(before, old, runner.check_for_cancel)
        raw = write_from(block, out, add_progress)
        cross_fade(old, out, fade, offset)
        if out.shape[1] >= block.stop - block.start:  # Only many frames conserve their light.
            note_lost_light(plan.spec, raw, out, runner)

    def _window(
        self, unit: Region, region: Region, runner: Runner, add_progress: AddProgress
    ) -> MovieWindow:
        """Give the fitted window for a region of a unit, which may be one that was kept.

        A run from start to end needs only the latest. While a movie is browsed, at least two are
        kept, for the frames in which they overlap.
        """
        plan, place = self.plan, self.plan.layout.within(unit, region)
        window = self._windows.pop(repr(place), None)  # Slices cannot be hashed before Python 3.12.
        if window is None:
            if not self._is_browsed:
                self._windows.clear()
            raw = plan.layout.view(np.asarray(self._image[place]))
            window = MovieWindow(plan.spec, plan.models_of(unit), raw, runner, add_progress)
        windows = {**self._windows, repr(place): window}
        while len(windows) > 2 and sum(w.raw.nbytes for w in windows.values()) > _BROWSED_BYTES:
            del windows[next(iter(windows))]
        self._windows = windows
        return window


_MOST_LOST = 0.02  # Limit: the manual promises a warning from this fraction on.

_LOST = f"More than {_MOST_LOST:.0%} of the light in some planes was taken out"
_AS_HOT_PIXELS = (
    f"{_LOST}, with their hot pixels. If such spikes are signal, turn remove_hot_pixels off."
)
_ON_ONE_SCALE = (
    f"{_LOST}: on a single scale, nothing restores the mean. To keep it, set scales to 3."
)
_AS_NOISE = (
    f"{_LOST} as noise. To keep it, lower the strength, or give a lower noise level yourself."
)


def _has_lost_light(raw: Array, result: Array, axes: tuple[int, ...], runner: Runner) -> bool:
    """Tell whether sum(raw - result) > 2% of sum(raw - min(raw)), over `axes`, in any image.

    Light is counted from the darkest pixel, so that a camera's offset does not hide a loss, and
    data around zero does not feign one.
    """
    if (missing := find_missing(raw)) is not None:  # Such pixels are the same in both.
        stand_in = 0 if missing.all() else raw[~missing].min()
        raw, result = np.where(missing, stand_in, raw), np.where(missing, stand_in, result)
    if raw.strides[-1] != raw.itemsize:  # Interleaved colours are summed faster from a copy.
        raw, result = np.ascontiguousarray(raw), np.ascontiguousarray(result)

    def total(image: Array) -> Any:
        with np.errstate(over="ignore", invalid="ignore"):  # Each thread has its own.
            return image.sum(axes, np.float64)

    before, after = runner.map(total, (raw, result))
    darkest, count = raw.min(axes).astype(float), raw.size // before.size
    # The last term is what rounding to the result's type can take from a plane with no light.
    allowed = _MOST_LOST * (before - count * darkest) + np.finfo(result.dtype).eps * np.abs(before)
    return bool(np.any(before - after > allowed))


def note_lost_light(spec: FilterSpec, raw: Array, result: Array, runner: Runner) -> None:
    """Compare a piece of an image with its result, and add what a user must know to the notes.

    Both have the axes that `Layout.view` gives. Each plane of each colour is judged by itself.
    In a volume or a movie, the planes of the piece are judged together, since they are meant to
    even out each other's noise.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        if not _has_lost_light(raw, result, tuple(range(-len(spec.geometry.axes), 0)), runner):
            return
    is_one_scale = spec.settings["scales"] == 1 and spec.geometry.max_scales() > 1
    note = _ON_ONE_SCALE if is_one_scale else _AS_NOISE
    runner.notes.add(_AS_HOT_PIXELS if spec.settings["remove_hot_pixels"] else note)
