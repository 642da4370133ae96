"""A block after preprocessing, and the way from its result back to the user's units."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from napari_nlmsb.block._filtering import FilterInput
from napari_nlmsb.block._normalisation import Normalisation
from napari_nlmsb.block._recorded_size import FullSize
from napari_nlmsb.block._spec import FilterSpec
from napari_nlmsb.corrections._bands import band_weights_for
from napari_nlmsb.filters._level import ColourNoise, Level
from napari_nlmsb.filters._pyramid import Pyramid
from napari_nlmsb.filters._stacks import measure_depth_correlation
from napari_nlmsb.noise._model import NoiseModel
from napari_nlmsb.noise._stabilisation import PILOT_STEPS
from napari_nlmsb.noise.artifacts._polyphase import PolyphaseComponent
from napari_nlmsb.support._parallel import ParallelMap, map_strips, serial_map
from napari_nlmsb.support._smoothing import smooth
from napari_nlmsb.support._types import Array, Region

_NOISE_REACH = 3.0  # Derived: in sigmas. Gaussian noise exceeds it in 0.3% of the pixels.


@dataclass(frozen=True, eq=False)
class Block:
    """The colours of a block that are filtered together, as `preprocess` leaves them.

    `values`, `variance_map` and `set_aside` are float32 of shape (colours, ..., Y, X), and each
    sequence has an entry for each colour. With one axis more than the spec's geometry has, the
    block is a batch of separate planes.
    """

    spec: FilterSpec
    models: Sequence[NoiseModel]
    raw: Sequence[Array]  # The user's pixels, which are never written to.
    normalisations: Sequence[Normalisation]
    noise: tuple[ColourNoise, ...]  # The models, in normalised units.
    values: Array  # Normalised and finite, after inpainting and without stripes or patterns.
    #: Marks the bad pixels that a result keeps as they were: all but the hot pixels that the user
    #: wants removed. None where a colour has none.
    bad_pixels: Sequence[Array | None]
    variance_map: Array | None  # The factor on each pixel's variance, if that changes with place.
    #: What was subtracted and belongs in the result: patterns, and stripes if the user wants them.
    set_aside: Array | None
    depth_correlation: float | None = None  # Set if it was measured before the block was cropped.
    #: Set if the image was enlarged. All arrays here but `raw` then have the recorded size.
    full_size: FullSize | None = None

    @cached_property
    def level(self) -> Level:
        """The block as the finest level of a pyramid."""
        level = self.spec.finest_level(self.noise, self.spec.halves(self.models))
        if self.values.ndim - 1 > len(level.geometry.axes):
            level = level.batched(self.values.shape[1])
        if not self.spec.adapts_to_depth:
            return level
        correlation = self.depth_correlation
        if correlation is None:
            correlation = measure_depth_correlation(self.values, level, self.variance_map)
        return dataclasses.replace(level, depth_correlation=correlation)

    @cached_property
    def filter_input(self) -> FilterInput:
        """What `filter_block` takes."""
        pyramid = Pyramid(self.spec.method, self.spec.settings, self.level)
        weights = [band_weights_for(self.spec, model) for model in self.models]
        return FilterInput(self.spec, self.values, self.variance_map, pyramid, weights)

    def cropped(self, region: Region) -> "Block":
        """Give a region of the block, with all that was estimated from the whole of it."""

        def crop(image: Array | None, index: Region) -> Array | None:
            return None if image is None else np.ascontiguousarray(image[index])

        all_colours = (slice(None), *region)
        return dataclasses.replace(
            self,
            raw=[pixels[region] for pixels in self.raw],
            values=np.ascontiguousarray(self.values[all_colours]),
            bad_pixels=[crop(mask, region) for mask in self.bad_pixels],
            variance_map=crop(self.variance_map, all_colours),
            set_aside=crop(self.set_aside, all_colours),
            depth_correlation=self.level.depth_correlation,
        )

    def restore(
        self,
        result: Array,
        region: Region,
        outs: Sequence[Array],
        parallel_map: ParallelMap = serial_map,
    ) -> None:
        """Undo the preprocessing in a region of a result, and write each colour into its `outs`.

        What was set aside is added, values return to the user's units, and bad pixels
        get their raw values.
        """
        if self.set_aside is not None:
            result = result + self.set_aside
        bad_pixels = self.bad_pixels
        if (full := self.full_size) is not None:
            result = full.resizing.enlarge(result, parallel_map) + full.detail
            bad_pixels = full.bad_pixels
        for colour, out in enumerate(outs):
            restore_rows = partial(
                _restore_rows, self.normalisations[colour], result[colour][region], out
            )
            map_strips(parallel_map, restore_rows, len(out), out.size)
            if (mask := bad_pixels[colour]) is not None:
                np.copyto(out, self.raw[colour][region], where=mask[region], casting="unsafe")

    def restore_component(
        self, result: Array, component: PolyphaseComponent, outs: Sequence[Array] | Array
    ) -> None:
        """Restore a whole result into full-size planes, of which the block is one component."""
        restored = np.empty((len(result), *self.raw[0].shape), outs[0].dtype)
        self.restore(result, (), list(restored))
        for colour, out in zip(restored, outs, strict=True):
            component.put(colour, out)

    def normalise(self, restored: Sequence[Array]) -> Array:
        """Convert a result from the user's units to the block's: the inverse of `restore`.

        At bad pixels the restored result holds raw values, which could be NaN. They get the
        inpainted values instead, smoothed as far as noise explains: an object that was mirrored
        into them must stay, or its loss would spread to the good pixels beside it.
        """
        result = np.empty((len(self.raw), *self.raw[0].shape), np.float32)
        for normalisation, colour, out in zip(self.normalisations, restored, result, strict=True):
            normalisation.normalise(colour, out)
        full, aside = self.full_size, np.float32(0) if self.set_aside is None else self.set_aside
        bad_pixels = self.bad_pixels if full is None else full.bad_pixels
        if any(mask is not None for mask in bad_pixels):
            reach = _NOISE_REACH * np.sqrt(self.filter_input.variance())
            change = np.clip(smooth(self.values, PILOT_STEPS) - self.values, -reach, reach)
            smoothed = self.at_full_size(self.values + change + aside)
            for out, values, mask in zip(result, smoothed, bad_pixels, strict=True):
                np.copyto(out, values, where=False if mask is None else mask)
        if full is not None:
            result = full.resizing.reduce(result)
        if self.set_aside is not None:
            result -= aside
        return result

    def at_full_size(self, image: Array) -> Array:
        """Bring an image of the size of `values` to that of `raw`."""
        return image if self.full_size is None else self.full_size.resizing.enlarge(image)


def _restore_rows(normalisation: Normalisation, values: Array, out: Array, rows: slice) -> None:
    normalisation.restore(values[rows], out[rows])
