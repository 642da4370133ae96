"""Running a method's stages over the levels of an image pyramid, in tiles.

`Pyramid.run` first halves a block to every level, and stabilises each for its own noise. Then, for
each stage of the method:

1. Each tile of each level is filtered, and transformed back. By default the finest level runs only
   where it has detail, and fades into the next elsewhere (`_detail.py`).
2. `Pyramid.merge` merges the levels' bands, so that coarse results supply the low frequencies of
   fine ones. If there are several levels, it also restores the noisy image's local means at the
   coarsest.

Levels are merged in the block's own units. Coarse levels hold many photons in a pixel, so they set
the brightness without the bias that stabilising has at low counts.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from itertools import compress
from typing import Any

import numpy as np

from napari_nlmsb.filters._detail import boxes_with_detail, detail_weights
from napari_nlmsb.filters._level import Level, Noisy
from napari_nlmsb.filters._table import Method
from napari_nlmsb.filters._tiles import TileFilter, alignment, tiling
from napari_nlmsb.support._parallel import AddProgress, map_rows, scaled_progress, serial_map
from napari_nlmsb.support._resample import halved_shape, resize
from napari_nlmsb.support._smoothing import smooth
from napari_nlmsb.support._tiling import Piece
from napari_nlmsb.support._types import Array, Shape

_RESAMPLING_REACH = 6  # Derived: half the taps of `_resample.py`'s filters, in coarse pixels.
#: Tuned (benchmark `flux`): the steps of the smoothing that defines a local mean. Together they
#: have a sigma of 3.9 pixels of the coarsest level.
_LOCAL_MEAN_STEPS = (1, 2, 3, 4)
#: Tuned (scorecard): for a first and a second stage, the weight of the next coarser result in a
#: level's low band. The two have different errors, so a blend beats either. A fine level takes
#: correlated noise for detail, so the weight rises to 1 between these correlations of neighbours.
_COARSE_WEIGHTS, _CORRELATIONS = (0.6, 0.3), (0.0, 0.5)
#: Limit: a lower strength is meant to keep some fine grain, which only the finest level has.
_LEAST_FADING_STRENGTH = 0.8


def _filter_tile(
    stage: Sequence[TileFilter],
    images: Sequence[Noisy],
    guides: Sequence[Array],
    results: Sequence[Array],
    add_progress: AddProgress,
    task: tuple[int, Piece],
    cells: Array | None = None,
) -> None:
    """Filter a tile at level k, and write its core to `results`.

    The sequences go by level. `guides` are the results of the stage before, if there is one. With
    the weights of `cells`, only the tile's boxes with detail are filtered, and are mixed in.
    """
    (k, tile), noisy = task, images[task[0]]
    boxes = [(tile, None)] if cells is None else boxes_with_detail(cells, tile, stage[k])
    work = stage[k].cost * results[k][:, *tile.core].size
    for box, weights in boxes:
        padded, core = (slice(None), *box.padded), (slice(None), *box.core)
        z, out = noisy.z[padded], results[k][core]
        guide = noisy.forward(guides[k][padded], padded) if guides else z
        filtered = stage[k].run(z, guide, scaled_progress(add_progress, stage[k].cost * out.size))
        result = noisy.inverse(filtered[:, *box.inner], core)
        out[...] = result if weights is None else out + weights * (result - out)
        work -= stage[k].cost * out.size
    add_progress(work)  # What was skipped is done too.


def _move_towards(weight: float, other: Array, image: Array) -> None:
    image += weight * (other - image)


class Pyramid:
    """A method's tile filters at every level, for one set of colours that are filtered together.

    `levels` runs from the finest to the coarsest, and so does every list of images here.
    ``stages[s][k]`` is the `TileFilter` of stage s at level k.
    """

    def __init__(self, method: Method, settings: Mapping[str, Any], finest: Level) -> None:
        self.levels, geometry = [finest], finest.geometry
        # Smeared noise gets one level more.
        scales = settings["scales"] + (settings["scales"] > 1 and finest.is_spatially_correlated())
        while len(self.levels) < min(scales, geometry.max_scales()):
            self.levels.append(self.levels[-1].halved())
        self.stages = [[stage(level, settings) for level in self.levels] for stage in method.stages]
        #: Whether the finest level runs only where it has detail. That is measured within planes,
        #: so it says nothing of halving Z.
        self._fades = (
            not settings.get("full_size", True)
            and len(self.levels) > 2
            and finest.strength >= _LEAST_FADING_STRENGTH
            and list(compress(geometry.axes, geometry.halved_axes())) == ["Y", "X"]
        )

    def run(self, noisy: Noisy, add_progress: AddProgress) -> list[Array]:
        """Denoise a block, and give each stage's result."""
        images, threads, cells = self.downsample(noisy), noisy.level.parallel_map, None
        work = sum(f.cost * x.z.size for s in self.stages for f, x in zip(s, images, strict=True))
        progress = scaled_progress(add_progress, 1 / work)
        # By stage and then by level. The first stage has none before it.
        results: list[list[Array]] = [[]]
        for stage in self.stages:
            guides, own = results[-1], [np.empty_like(image.z) for image in images]
            cuts = [tiling(f, x.z.shape[1:]) for f, x in zip(stage, images, strict=True)]
            run_tile = partial(_filter_tile, stage, images, guides, own, progress)
            # Levels that cannot be cut run one at a time: each may need much of the memory, and
            # BLAS already uses the cores.
            tile_map = serial_map if stage[0].halo is None else threads
            whole = range(self._fades, len(own))
            tile_map(run_tile, [(k, tile) for k in whole for tile in cuts[k].pieces()])
            if self._fades:
                cells = detail_weights(images[1], own[1]) if cells is None else cells
                own[0] = resize(own[1], noisy.z.shape, threads)
                threads(partial(run_tile, cells=cells), [(0, tile) for tile in cuts[0].pieces()])
            self.merge(own, images[-1], len(results) - 1)
            results.append(own)
        return [own[0] for own in results[1:]]

    def downsample(self, noisy: Noisy) -> list[Noisy]:
        """Give a block at every level, finest first."""
        images, threads = [noisy], noisy.level.parallel_map
        for level, shape in zip(self.levels[1:], self._shapes(noisy.z.shape[1:])[1:], strict=True):
            values, factors = resize(images[-1].values, shape, threads), images[-1].variance_map
            factors = None if factors is None else resize(factors, shape, threads, is_map=True)
            images.append(level.stabilise(values, factors))
        return images

    def merge(self, results: list[Array], coarsest: Noisy, stage: int = 0) -> None:
        """Merge a stage's results at all levels, in place, so that results[0] is the final one.

        `coarsest` is the noisy image at the last level. A result's *low band* is that result,
        halved. There are three steps:

        1. From fine to coarse, each result is blended with the low band of the one before it.
        2. The coarsest result gets the local means of the noisy image. A lone level gets them only
           if the image is too small to halve, and has no coarse level to undo the bias of a
           nonlinear stabilisation. That bias is large where a few pixels hold most of the light.
        3. From coarse to fine, each result's low band is replaced by the result after it.
        """
        low_bands, threads = [], coarsest.level.parallel_map
        for k, level in enumerate(self.levels[:-1]):
            low_bands.append(resize(results[k], results[k + 1].shape, threads))
            weight = float(
                np.interp(level.correlation(), _CORRELATIONS, (_COARSE_WEIGHTS[stage], 1))
            )
            map_rows(threads, partial(_move_towards, 1 - weight), low_bands[k], results[k + 1])

        is_nonlinear = not all(noise.vst.is_linear for noise in coarsest.level.noise)
        if len(self.levels) > 1 or (is_nonlinear and coarsest.level.geometry.max_scales() == 1):
            residual = coarsest.values - results[-1]
            is_signal = "Y" not in coarsest.level.geometry.axes  # A plane of one row.
            planes = residual[..., None, :] if is_signal else residual
            results[-1] += smooth(planes, _LOCAL_MEAN_STEPS).reshape(residual.shape)

        for k in reversed(range(len(low_bands))):
            map_rows(threads, np.subtract, results[k + 1], low_bands[k], low_bands[k])
            resize(low_bands[k], results[k].shape, threads, add_to=results[k])

    @cached_property
    def halo(self) -> Shape | None:
        """Give the overlap that blocks need along each axis, in full-size pixels.

        It is the largest reach of one stage's filter at one level, with that level's resampling.
        The reaches of successive stages are not added up. None means that the image cannot be cut.

        The reach of the smoothing in `merge` is added only for an image too small
        to halve. With several levels it is not counted, so blocks agree with the whole image only
        approximately.

        The result is at least `alignment`: a block overlaps by one step or more of the grid on
        which blocks start. So it is never 0, even along an axis that no filter reaches across.
        """
        pixel_sizes = self._pixel_sizes()
        reaches = []
        for tile_filters in self.stages:
            for tile_filter, pixel_size in zip(tile_filters, pixel_sizes, strict=True):
                if tile_filter.halo is None:
                    return None
                resampling = np.where(pixel_size > 1, _RESAMPLING_REACH, 0)
                reaches.append((tile_filter.halo + resampling) * pixel_size)
        if self.levels[0].geometry.max_scales() == 1:
            axes = self.levels[0].geometry.axes
            smoothing = [sum(_LOCAL_MEAN_STEPS) if axis in "YX" else 0 for axis in axes]
            reaches.append(np.max(reaches, axis=0) + smoothing)
        return tuple(np.max([*reaches, self.alignment], axis=0).tolist())

    @cached_property
    def alignment(self) -> Shape:
        """Give the multiples on which a block must start, along each axis.

        Its coarse pixels, and the grids of its tile filters, then match the whole image's.
        """
        pixel_sizes = self._pixel_sizes()
        alignments = [
            pixel_size * alignment(tile_filter, len(pixel_size))
            for tile_filters in self.stages
            for tile_filter, pixel_size in zip(tile_filters, pixel_sizes, strict=True)
        ]
        return tuple(np.lcm.reduce(alignments).tolist())

    def peak_tile_memory(self, shape: Shape) -> tuple[float, str]:
        """Give the most bytes that any tile of a block takes, and advice on how to lower them."""
        return max(
            (
                tile_filter.memory(tiling(tile_filter, level_shape).largest_padded_shape()),
                tile_filter.remedy,
            )
            for tile_filters in self.stages
            for tile_filter, level_shape in zip(tile_filters, self._shapes(shape), strict=True)
        )

    def _pixel_sizes(self) -> Array:
        """Give each level's pixel size in full-size pixels, with shape (levels, axes)."""
        ratios = [np.where(level.geometry.halved_axes(), 2, 1) for level in self.levels[:-1]]
        return np.cumprod([[1] * len(self.levels[0].geometry.shape), *ratios], axis=0)

    def _shapes(self, shape: Shape) -> list[Shape]:
        """Give the shape at every level of a block whose full-size shape is `shape`."""
        shapes = [shape]
        for level in self.levels[:-1]:
            shapes.append(halved_shape(shapes[-1], level.geometry.halved_axes()))
        return shapes
