"""Layers in and out: what a run takes from a layer, and what its results inherit."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from napari.layers import Image, Layer
from napari.utils.transforms import CompositeAffine

from napari_nlmsb._types import Region

KEY = "nlmsb"  # Of a layer's metadata.

_DISPLAY = (
    "colormap",
    "gamma",
    "blending",
    "opacity",
    "interpolation2d",
    "interpolation3d",
    "rendering",
)

_PASSING = ("preview", "comparison")  # Layers that a dock takes away again.

# Kept beside the layers, so that their metadata stays plain data.
_clean_sources: WeakKeyDictionary[Layer, "Source"] = WeakKeyDictionary()


@dataclass(frozen=True)
class Source:
    """A layer as it was when a run began. It outlives a rename or a deletion."""

    data: Any
    name: str
    identity: str
    rgb: bool
    geometry: Mapping[str, Any]
    display: Mapping[str, Any]
    contrast_range: tuple[float, float]
    levels: tuple[Any, ...]  # Of the whole layer, from fine to coarse.

    @classmethod
    def of(cls, layer: Image) -> "Source":
        """Take a layer's finest data, with its place and looks."""
        geometry = {
            **{
                name: np.array(getattr(layer, name))
                for name in ("scale", "translate", "rotate", "shear")
            },
            "affine": np.array(layer.affine.affine_matrix),
            "units": layer.units,
            "axis_labels": layer.axis_labels,
        }
        display = {name: getattr(layer, name) for name in _DISPLAY}
        return cls(
            layer.data[0] if layer.multiscale else layer.data,
            layer.name,
            str(layer.unique_id),
            bool(layer.rgb),
            geometry,
            {**display, "contrast_limits": tuple(layer.contrast_limits)},
            tuple(layer.contrast_limits_range),
            tuple(layer.data) if layer.multiscale else (layer.data,),
        )

    def moved(self, region: Region) -> "Source":
        """Move the origin to the corner of a region."""
        own = {name: self.geometry[name] for name in ("scale", "translate", "rotate", "shear")}
        ndim = len(own["scale"])
        corner = CompositeAffine(**own, ndim=ndim)([part.start for part in region[:ndim]])
        return replace(self, geometry={**self.geometry, "translate": corner})

    def cropped(self, region: Region) -> "Source":
        """Give part of the data, in the place where it lies."""
        return replace(self.moved(region), data=self.data[region])

    def derive(
        self, data: Any, name: str, role: str, record: Mapping[str, Any], **looks: Any
    ) -> Image:
        """Make a layer that sits on this one and looks like it."""
        metadata = {KEY: {"role": role, "source": self.name, "source_id": self.identity, **record}}
        layer = Image(
            data,
            name=name,
            rgb=self.rgb,
            multiscale=isinstance(data, list),
            metadata=metadata,
            **self.geometry,
            **{**self.display, **looks},
        )
        if "contrast_limits" not in looks:
            layer.contrast_limits_range = self.contrast_range
        return layer


def role_of(layer: Layer) -> str | None:
    """Tell what a layer is to this plugin, if it made it."""
    record = layer.metadata.get(KEY)
    return record.get("role") if isinstance(record, Mapping) else None


def is_output(layer: Layer) -> bool:
    """Tell whether a layer shows a result, as opposed to something to denoise."""
    return role_of(layer) not in (None, "noisy")


def image_layers(viewer: Any) -> list[Image]:
    """List the images that can be worked on."""
    return [
        layer
        for layer in viewer.layers
        if isinstance(layer, Image) and role_of(layer) not in _PASSING
    ]


def origin_of(viewer: Any, layer: Layer) -> Image | None:
    """Give the image that a layer stands for: itself, or the source of a result."""
    if not is_output(layer):
        return layer if isinstance(layer, Image) else None
    wanted = layer.metadata[KEY].get("source_id")
    return next((other for other in image_layers(viewer) if str(other.unique_id) == wanted), None)


def remember_clean(noisy: Layer, clean: Source) -> None:
    """Note which image a layer was made from by adding noise."""
    _clean_sources[noisy] = clean


def clean_source(layer: Layer) -> Source | None:
    """Give the image that a layer was made from by adding noise."""
    return _clean_sources.get(layer)


def hide_if_added(viewer: Any, result: Image) -> None:
    """Hide a result's source and siblings if the canvas would add them to it, noise and all."""
    source = origin_of(viewer, result)
    if (
        source is not None
        and result.blending == "additive"
        and result.data.shape == source.data.shape
    ):
        for layer in image_layers(viewer):
            if layer is not result and origin_of(viewer, layer) is source:
                layer.visible = False


def discard(viewer: Any, layer: Layer | None) -> None:
    """Remove a layer if it is still there, and keep the user's selection."""
    if layer is not None and layer in viewer.layers:
        selected = [other for other in viewer.layers.selection if other is not layer]
        viewer.layers.remove(layer)
        if selected:
            viewer.layers.selection = selected


def add_quietly(viewer: Any, layer: Layer) -> None:
    """Add a layer, and keep the user's selection."""
    selected = list(viewer.layers.selection)
    viewer.add_layer(layer)
    viewer.layers.selection = selected


class Overlay:
    """One reused layer that shows a preview over its source."""

    def __init__(self, viewer: Any, name: str) -> None:
        self._viewer, self._name = viewer, name
        self._layer: Image | None = None

    def is_shown_by(self, layer: Layer) -> bool:
        """Tell whether a layer is the present one."""
        return layer is self._layer

    def show(self, part: Source) -> None:
        """Show a source's data in its place."""
        layer = self._layer
        if (
            layer is None
            or layer not in self._viewer.layers
            or layer.metadata[KEY]["source_id"] != part.identity
        ):
            self.clear()
            # Opaque, or the noise beneath would show through.
            looks = {"blending": "translucent_no_depth", "opacity": 1}
            self._layer = part.derive(part.data, self._name, "preview", {}, **looks)
            add_quietly(self._viewer, self._layer)
            return
        layer.data = part.data
        for name in ("scale", "translate"):
            if not np.array_equal(getattr(layer, name), part.geometry[name]):
                setattr(layer, name, part.geometry[name])
        for name in ("contrast_limits", "gamma"):
            if not np.array_equal(getattr(layer, name), part.display[name]):
                setattr(layer, name, part.display[name])

    def clear(self) -> None:
        """Take the layer away."""
        layer, self._layer = self._layer, None
        discard(self._viewer, layer)
