"""How a unit is filtered, and which of its pixels together: all that a block needs of a run."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

from napari_nlmsb.block._specimen import specimen_of
from napari_nlmsb.filters._level import ColourNoise, Geometry, Level
from napari_nlmsb.filters._resolve import resolve_settings
from napari_nlmsb.filters._table import Method
from napari_nlmsb.noise._model import NoiseModel, findings_of, is_noiseless
from napari_nlmsb.noise.artifacts._polyphase import PolyphaseComponent, polyphase_components
from napari_nlmsb.support._types import Array

#: Limit: below this strength nothing would change, and patch distances would overflow.
_LEAST_STRENGTH = 1e-4
#: Limit: a lower strength is meant to keep some fine grain, which half size does not have.
_LEAST_HALVED_STRENGTH = 0.8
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
    def _has_stack_algorithms(self) -> bool:
        """Whether volumes and movies get algorithms of their own, and not just a 3-D window."""
        is_windowed = self.settings.get("operator") == "windowed"
        return self.method.handles_stacks and is_windowed and "Y" in self.unit.axes

    @cached_property
    def geometry(self) -> Geometry:
        """The unit as the pyramid sees it. The algorithms for stacks seldom halve Z."""
        return self.unit.with_z_unhalved() if self._has_stack_algorithms else self.unit

    @property
    def adapts_to_depth(self) -> bool:
        """Whether the correlation of a block's planes decides how far to filter along Z or T."""
        return self._has_stack_algorithms and self.unit.axes.endswith(("ZYX", "TYX"))

    @property
    def is_movie(self) -> bool:
        """Whether frames are combined by a low-rank model, as `pipeline/movie` does it."""
        return self._has_stack_algorithms and "T" in self.unit.axes

    @property
    def may_join_frames(self) -> bool:
        """Whether runs of a movie's frames are filtered jointly, if its sample moves."""
        return self.is_movie and self.unit.axes == "TYX" and len(self.method.stages) > 1

    @cached_property
    def per_frame(self) -> "FilterSpec":
        """For a movie, the same method on each frame by itself. Otherwise the spec itself."""
        return replace(self, unit=self.unit.without("T")) if self.is_movie else self

    @property
    def refits_objects(self) -> bool:
        """Whether faint objects are fitted again, to give back light that the pyramid spreads."""
        if "keep_flux" not in self.settings or "Y" not in self.unit.axes:
            return False
        return bool(self.settings["keep_flux"] or self.settings["scales"] > 1)

    @property
    def keeps_patterns(self) -> bool:
        """Whether regular patterns are given back. With one scale, the filter is the paper's."""
        return self.calibration_key is not None and self.settings["scales"] > 1

    @property
    def sets_patterns_aside(self) -> bool:
        """Whether a pattern that the sample has shown is taken out while the image is filtered."""
        return self.keeps_patterns and not self.method.learns_patterns

    @property
    def calibration_key(self) -> str | None:
        """The name under which a noise model stores this method's band weights, if it has any."""
        axes = self.per_frame.unit.axes
        if self.method.is_calibrated and self.settings["operator"] == "windowed" and "Y" in axes:
            return f"{self.method.name} {axes}"
        return None

    @property
    def may_halve(self) -> bool:
        """Whether a soft image is filtered from half size down: see `filters/_sharp_places.py`."""
        return (
            self.keeps_patterns
            and not self.settings["full_size"]
            and self.strength >= _LEAST_HALVED_STRENGTH
            and self.settings["scales"] > 2
            # Softness is measured within planes, so it says nothing of halving Z.
            and list(compress(self.geometry.axes, self.geometry.halved_axes())) == ["Y", "X"]
        )

    @property
    def at_full_size(self) -> "FilterSpec":
        """The same spec, but that no image is filtered at half size."""
        return replace(self, settings={**self.settings, "full_size": True})

    def halves(self, models: Sequence[NoiseModel]) -> bool:
        """Tell whether colours with these models are filtered from half size down."""
        return self.may_halve and all(specimen_of(model).is_soft for model in models)

    def weights_key(self, model: NoiseModel) -> str:
        """Give the name of a model's band weights. They are fitted apart for half size."""
        return f"{self.calibration_key}{' at half size' if self.halves([model]) else ''}"

    def finest_level(self, noise: tuple[ColourNoise, ...], is_soft: bool = False) -> Level:
        """Describe the pyramid's full-size level, for the colours that are filtered together."""
        geometry = replace(self.geometry, colours=len(noise))
        return Level(geometry, noise, self.strength, is_soft=is_soft)


def colour_groups(spec: FilterSpec, models: Sequence[NoiseModel]) -> list[list[int]]:
    """Group the indices of the colours that are to be filtered, which share patch distances.

    A colour with no noise is in no group, and at a strength near 0 there are no groups. A much
    cleaner colour is kept apart from the others, since its faint detail would stop all averaging in
    them. Every colour is a group of its own if they are copies of one grey image, whose shared
    noise would pass for detail, or if any two differ in being enlarged or a mosaic.
    """
    if spec.strength < _LEAST_STRENGTH:
        return []
    # With the gain, a nearly dark colour still has the noise level of one photon.
    levels = {
        colour: math.hypot(model.sigma, model.gain)
        for colour, model in enumerate(models)
        if not is_noiseless(model)
    }
    artifacts = [findings_of(model) for model in models]
    samplings = {
        (artifacts[k].repeats, artifacts[k].is_mosaic, artifacts[k].halvings) for k in levels
    }
    all_apart = len(samplings) > 1 or any(found.is_grey for found in artifacts)
    groups: list[list[int]] = []
    for colour in sorted(levels, key=levels.__getitem__):
        if all_apart or not groups or levels[colour] > _SIMILAR_NOISE * levels[groups[-1][0]]:
            groups.append([])
        groups[-1].append(colour)
    return [sorted(group) for group in groups]


def components_of(spec: FilterSpec, raw: Array, model: NoiseModel) -> list[PolyphaseComponent]:
    """Split one colour's planes (..., Y, X) into images whose pixels are separate measurements.

    That is the plane itself, unless it is a colour mosaic or has repeated pixels. All colours of
    a group are split as its first is.
    """
    if "Y" not in spec.geometry.axes:
        return polyphase_components(raw, (1, 1), False)
    artifacts = findings_of(model)
    return polyphase_components(raw, artifacts.repeats, artifacts.is_mosaic)
