"""How an array is cut into blocks that fit in memory, and its small planes gathered into batches.

The cuts depend only on the shape, the settings and the noise models. So neither the number of
threads nor the chunks in which the array is stored can change a result.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from napari_nlmsb.block._spec import FilterSpec
from napari_nlmsb.block._specimen import specimen_of
from napari_nlmsb.corrections._blobs import BLOB_DEPTH_REACH, BLOB_REACH
from napari_nlmsb.corrections._patterns import PATTERN_REACH
from napari_nlmsb.filters._level import ColourNoise, Level
from napari_nlmsb.filters._pyramid import Pyramid
from napari_nlmsb.filters._sharp_places import BOXES
from napari_nlmsb.movie._partition import fade_length, movie_tiling
from napari_nlmsb.noise._autocorrelation import WHITE
from napari_nlmsb.noise._model import NoiseModel, correlation_of, findings_of
from napari_nlmsb.noise._stabilisation import StabilisingTransform
from napari_nlmsb.support._axes import Layout
from napari_nlmsb.support._short_time_fourier import STEP
from napari_nlmsb.support._tiling import Tiling, split_until
from napari_nlmsb.support._types import Shape

_BLOCK_VALUES = 9e6  # Limit: a unit with more values than this is worked on in blocks.
_BATCH_VALUES = 2**18  # Tuned (benchmark `speed`): a batch is as large as a plane of 512 x 512.
_FEWEST_BATCHES = 8  # Tuned (benchmark `speed`): batches shrink to leave so many for the threads.
_LEAST_CORE_HALOS = 2  # Limit: a block's core is at least so many halos long, to bound the overlap.


@dataclass(frozen=True)
class Partition:
    """The blocks of an array's units. Shapes here are along the joint axes."""

    layout: Layout
    spec: FilterSpec
    models: Sequence[NoiseModel]

    @cached_property
    def widest_pyramid(self) -> Pyramid:
        """A pyramid whose halos and memory are enough for every channel. It is never run.

        Spatially correlated noise can add a level to the pyramid, which then reaches further. So
        it is built for the noise of every model at once.
        """
        vst = StabilisingTransform.for_constant_noise(1)
        correlations = [correlation_of(model) for model in self.models] or [WHITE]
        noise = tuple(ColourNoise(vst, correlation) for correlation in correlations)
        level = Level(self.spec.geometry, noise, self.spec.strength)
        return Pyramid(self.spec.method, self.spec.settings, level)

    @cached_property
    def _polyphase_steps(self) -> list[int]:
        """For each axis, the full-size pixels that one pixel of the filtered size spans."""
        steps = dict.fromkeys(self.spec.geometry.axes, 1)
        for model in self.models:
            artifacts = findings_of(model)
            for axis, repeats, halvings in zip(
                "YX", artifacts.repeats, artifacts.halvings, strict=True
            ):
                if axis in steps:
                    period = max(repeats, 2) if artifacts.is_mosaic else repeats
                    steps[axis] = math.lcm(steps[axis], period << halvings)
        return list(steps.values())

    @cached_property
    def halo(self) -> Shape | None:
        """How far other pixels matter to a pixel's result. None if all do: a global operator."""
        halo = self.widest_pyramid.halo()
        if halo is None:
            return None
        if self.spec.refits_objects:
            reach = {"Z": BLOB_DEPTH_REACH, "Y": BLOB_REACH, "X": BLOB_REACH}
            axes = self.spec.geometry.axes
            halo = tuple(max(n, reach.get(axis, 0)) for n, axis in zip(halo, axes, strict=True))
        if self.spec.keeps_patterns and any(specimen_of(m).has_patterns for m in self.models):
            halo = tuple(np.add(halo, self._in_plane(PATTERN_REACH, 0)))
        return tuple(np.multiply(halo, self._polyphase_steps).tolist())

    @cached_property
    def alignment(self) -> Shape:
        """Blocks start on multiples of this, so that all share the grids of the pyramid."""
        alignment = self.widest_pyramid.alignment()
        if self.spec.keeps_patterns:  # And that of the Fourier windows.
            alignment = tuple(np.lcm(alignment, self._in_plane(STEP, 1)))
        may_be_soft = any(specimen_of(m).is_soft or findings_of(m).signature for m in self.models)
        if self.spec.may_halve and may_be_soft:  # And those of half size.
            boxes = [BOXES.get(axis, (1, 0))[0] for axis in self.spec.geometry.axes]
            soft = replace(self.widest_pyramid.levels[0], is_soft=True)
            of_soft = Pyramid(self.spec.method, self.spec.settings, soft).alignment()
            alignment = tuple(np.lcm.reduce([alignment, of_soft, boxes]))
        return tuple(np.multiply(alignment, self._polyphase_steps).tolist())

    def _in_plane(self, value: int, elsewhere: int) -> list[int]:
        """Give one value for Y and X, and another for the other joint axes."""
        return [value if axis in "YX" else elsewhere for axis in self.spec.geometry.axes]

    @cached_property
    def blocks(self) -> Tiling:
        """The cut of one unit. Along a movie's T, each block starts a window of frames."""
        if self.spec.is_movie:
            frame_layout = replace(self.layout, along_time=False)
            frame = Partition(frame_layout, self.spec.per_frame, self.models)
            # With the grid of the Fourier windows too, blocks could start only very far apart.
            steps = frame._polyphase_steps
            alignment = tuple(np.multiply(frame.widest_pyramid.alignment(), steps).tolist())
            return movie_tiling(self.layout, frame.halo, alignment, steps)
        most_pixels = _BLOCK_VALUES / self.layout.colours
        return split_until(
            self.spec.geometry.shape,
            self.halo,
            self.alignment,
            lambda shape: math.prod(shape) <= most_pixels,
            _LEAST_CORE_HALOS,
        )

    @property
    def fade(self) -> int:
        """How many frames two successive windows of a movie share."""
        return fade_length(self.layout)

    @cached_property
    def batch_size(self) -> int:
        """How many separate planes are filtered in one call, which spreads Python's overhead."""
        layout, axis = self.layout, self.layout.batch_axis
        if axis is None or layout.joint_axes != "YX" or self.halo is None:
            return 1
        fitting = _BATCH_VALUES // (self.spec.geometry.pixels * layout.colours)
        return max(1, min(fitting, layout.shape[axis] // _FEWEST_BATCHES))
