"""How a unit is filtered, and which of its pixels together: all that a block needs of a run."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from napari_nlmsb.filters._level import Geometry
from napari_nlmsb.filters._resolve import resolve_settings
from napari_nlmsb.filters._table import Method
from napari_nlmsb.noise._model import NoiseModel, findings_of, is_noiseless
from napari_nlmsb.noise.artifacts._polyphase import (
    WHOLE_PLANE,
    PolyphaseComponent,
    polyphase_components,
)
from napari_nlmsb.support._types import Array

#: Limit: below this strength nothing would change, and patch distances would overflow.
_LEAST_STRENGTH = 1e-4
#: Tuned (benchmark `cameras`): colours whose noise differs by more than this factor go apart.
_SIMILAR_NOISE = 2.0


@dataclass(frozen=True)
class FilterSpec:
    """A method with a value for each of its settings, for units of one geometry.

    A unit is a part of an array that is filtered independently of the rest: one channel of one
    plane, volume or movie. The spec knows nothing of the array's other axes or of its blocks.
    """

    method: Method
    settings: Mapping[str, Any]
    strength: float  # The factor on the noise's sigma that is filtered for.
    unit: Geometry  # With the voxel size as it was given. The methods see `geometry`.

    @classmethod
    def with_defaults(
        cls,
        method: Method,
        chosen: Mapping[str, Any],
        strength: float,
        unit: Geometry,
        models: Sequence[NoiseModel],
    ) -> "FilterSpec":
        """Fill in the settings that are not among the `chosen` ones, which must have been checked.

        A movie gets the defaults of one frame, and grey that was saved as RGB those of grey.
        """
        geometry = cls(method, chosen, strength, unit).per_frame.unit
        if models and all(findings_of(model).is_grey or is_noiseless(model) for model in models):
            geometry = replace(geometry, colours=1)
        return cls(method, resolve_settings(method, chosen, geometry), strength, unit)

    @property
    def is_refined(self) -> bool:
        """Whether it is Fast or Best on the windowed operator, and an image and not a signal."""
        is_windowed = self.settings.get("operator") == "windowed"
        return self.method.is_refined and is_windowed and "Y" in self.unit.axes

    @property
    def is_corrected(self) -> bool:
        """Whether results get the corrections. With one scale, the filter is the paper's."""
        return self.is_refined and self.settings["scales"] > 1

    @cached_property
    def geometry(self) -> Geometry:
        """The unit as the pyramid sees it. Fast and Best halve Z only if it is finer than X."""
        return self.unit.with_z_unhalved() if self.is_refined else self.unit

    @property
    def adapts_to_depth(self) -> bool:
        """Whether the correlation of a block's planes decides how far to filter along Z."""
        return self.is_refined and self.unit.axes.endswith("ZYX")

    @property
    def is_movie(self) -> bool:
        """Whether frames are combined by a low-rank model, as `movie/` does it."""
        return self.is_refined and "T" in self.unit.axes

    @cached_property
    def per_frame(self) -> "FilterSpec":
        """For a movie, the same method on each frame by itself. Otherwise the spec itself."""
        return replace(self, unit=self.unit.without("T")) if self.is_movie else self

    def colour_groups(self, models: Sequence[NoiseModel]) -> list[list[int]]:
        """Group the indices of the colours that are to be filtered, which share patch distances.

        A colour with no noise is in no group, and at a strength near 0 there are no groups. A much
        cleaner colour is kept apart, since its faint detail would stop all averaging in the others.
        Every colour is a group of its own if they are copies of one grey image, whose shared noise
        would pass for detail, or if any two differ in being enlarged or a mosaic.
        """
        if self.strength < _LEAST_STRENGTH:
            return []
        # With the gain, a nearly dark colour still has the noise level of one photon.
        levels = {
            colour: math.hypot(model.sigma, model.gain)
            for colour, model in enumerate(models)
            if not is_noiseless(model)
        }
        findings = [findings_of(model) for model in models]
        samplings = {
            (findings[k].repeats, findings[k].is_mosaic, findings[k].halvings) for k in levels
        }
        all_apart = len(samplings) > 1 or any(found.is_grey for found in findings)
        groups: list[list[int]] = []
        for colour in sorted(levels, key=levels.__getitem__):
            if all_apart or not groups or levels[colour] > _SIMILAR_NOISE * levels[groups[-1][0]]:
                groups.append([])
            groups[-1].append(colour)
        return [sorted(group) for group in groups]


@dataclass(frozen=True)
class Part:
    """Pixels of a block that are filtered together: some colours, in one polyphase component."""

    colours: tuple[int, ...]
    models: tuple[NoiseModel, ...]  # One for each of those colours.
    component: PolyphaseComponent

    @property
    def name(self) -> str:
        """What tells it from the other parts of its block."""
        return repr((self.colours, self.component.target))

    def take(self, raw: Array) -> list[Array]:
        """Give each of its colours' pixels (..., Y, X) in a block (colours, ..., Y, X)."""
        return [self.component.take(raw[colour]) for colour in self.colours]


def parts_of(spec: FilterSpec, models: Sequence[NoiseModel], raw: Array) -> list[Part]:
    """Split a block (colours, ..., Y, X) into images whose pixels are separate measurements.

    Most are a single one. A colour mosaic has four, and repeated pixels count once. All colours of
    a group are split as its first is.
    """
    parts = []
    for colours in spec.colour_groups(models):
        found, components = findings_of(models[colours[0]]), [WHOLE_PLANE]
        if "Y" in spec.unit.axes:
            components = polyphase_components(raw[colours[0]], found.repeats, found.is_mosaic)
        parts += [Part(tuple(colours), tuple(models[k] for k in colours), c) for c in components]
    return parts
