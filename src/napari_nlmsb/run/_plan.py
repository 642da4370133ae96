"""A request, resolved for one array: its axes, every setting, and in the end its noise models."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from napari_nlmsb._version import __version__
from napari_nlmsb.block._spec import FilterSpec
from napari_nlmsb.filters._level import Geometry
from napari_nlmsb.filters._resolve import find_method
from napari_nlmsb.filters._table import Method
from napari_nlmsb.noise._describe import merge_channel_remarks
from napari_nlmsb.noise._model import NoiseModel, model_as_fields
from napari_nlmsb.run._partition import Partition
from napari_nlmsb.run._request import Request
from napari_nlmsb.support._axes import Layout
from napari_nlmsb.support._types import Region


def unit_geometry(layout: Layout, voxel_size: Sequence[float] | None) -> Geometry:
    """Describe one unit of an array. `voxel_size` is (Y, X) or (Z, Y, X); only ratios count."""
    sizes = dict(zip("XYZ", reversed(voxel_size or ()), strict=False))
    depth_step = sizes["Z"] / min(sizes["Y"], sizes["X"]) if "Z" in sizes else 1.0
    shape = tuple(map(layout.size, layout.joint_axes))
    return Geometry(layout.joint_axes, shape, depth_step, layout.colours)


@dataclass(frozen=True)
class Plan:
    """All that is decided before a run. `validate` makes one, and `calibrate` adds its models."""

    layout: Layout
    method: Method
    settings: Mapping[str, Any]  # Every setting of the method, with the defaults filled in.
    strength: float
    models: tuple[NoiseModel, ...] = ()  # By channel and then by colour. Empty until measured.
    chosen: Mapping[str, Any] = field(default_factory=dict)  # The settings that the user gave.
    axes_notes: tuple[str, ...] = ()  # Doubts about how the axes were read.
    run_notes: tuple[str, ...] = ()  # What was found while the plan was carried out.

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle for a dask worker, without `chosen` and the notes.

        A method holds functions, so only its name is sent.
        """
        return _rebuild, (self.layout, self.method.name, self.settings, self.strength, self.models)

    @cached_property
    def spec(self) -> FilterSpec:
        """How each unit is filtered."""
        unit = unit_geometry(self.layout, self.settings["voxel_size"])
        return FilterSpec(self.method, self.settings, self.strength, unit)

    @cached_property
    def partition(self) -> Partition:
        """How the array is cut into blocks."""
        return Partition(self.layout, self.spec, self.models)

    @cached_property
    def per_frame(self) -> "Plan":
        """For a movie, the same run frame by frame. Otherwise the plan itself."""
        if not self.spec.is_movie:
            return self
        return replace(self, layout=replace(self.layout, along_time=False))

    def with_models(self, models: Sequence[NoiseModel]) -> "Plan":
        """Give the plan with these noise models, and with the defaults that suit them."""
        unit = unit_geometry(self.layout, self.chosen.get("voxel_size"))
        spec = FilterSpec.with_defaults(self.method, self.chosen, self.strength, unit, models)
        return replace(self, settings=spec.settings, models=tuple(models))

    def models_of(self, unit: Region) -> tuple[NoiseModel, ...]:
        """Give the models of a unit's channel, one for each colour."""
        first = self.layout.channel_of(unit) * self.layout.colours
        return self.models[first : first + self.layout.colours]

    def with_run_notes(self, run_notes: Iterable[str]) -> "Plan":
        """Add what was found while the plan was carried out."""
        return replace(self, run_notes=tuple(sorted(run_notes)))

    def notes(self, with_models: bool = True) -> list[str]:
        """List the doubts: about the axes, the noise of the channels concerned, and the run."""
        of_models = (
            merge_channel_remarks([model.notes for model in self.models]) if with_models else []
        )
        return list(dict.fromkeys([*self.axes_notes, *of_models, *self.run_notes]))

    def exact_request(self) -> Request:
        """Give, as plain data, the request that repeats this run whatever the defaults become."""
        noise = [model_as_fields(model) for model in self.models] or None
        return Request(
            self.method.name, self.layout.axes, noise, self.strength, dict(self.settings)
        )

    def record(self) -> dict[str, Any]:
        """Give that request as a layer keeps it, with the package's version."""
        return {"version": __version__, **vars(self.exact_request())}


def _rebuild(layout: Layout, method: str, *other_fields: Any) -> Plan:
    return Plan(layout, find_method(method), *other_fields)
