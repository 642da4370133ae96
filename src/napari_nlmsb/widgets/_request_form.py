"""The controls that together make a request."""

from dataclasses import replace
from typing import Any

from magicgui.widgets import FloatSlider
from napari.layers import Image
from psygnal import Signal

from napari_nlmsb.methods._level import Geometry
from napari_nlmsb.methods._table import COMMON_DEFAULTS, DEFAULT_STRENGTH, METHODS
from napari_nlmsb.pipeline._inputs import read_layout
from napari_nlmsb.pipeline._plan import Request
from napari_nlmsb.widgets._axes_panel import AxesPanel, read_axes
from napari_nlmsb.widgets._controls import choice, say, text
from napari_nlmsb.widgets._layers import Source
from napari_nlmsb.widgets._noise_panel import NoisePanel
from napari_nlmsb.widgets._settings_panel import SettingsPanel

DOCK_NAMES = {1: "NLM-SB Denoise", 2: "Two-Stage Denoise"}
_STRONGEST = 3.0


class RequestForm:
    """Method, strength, axes, noise and settings. A dock decides where each is shown."""

    edited = Signal()
    noise_edited = Signal()

    def __init__(self, viewer: Any, stages: int) -> None:
        self._viewer, self._stages = viewer, stages
        self._layer: Image | None = None
        methods = [name for name, method in METHODS.items() if len(method.stages) == stages]
        self.method = choice(
            "method", "Method" if stages == 1 else "Scheme", methods, "How to denoise."
        )
        self.summary = text(name="summary")
        self.strength = FloatSlider(
            name="strength",
            label="Strength",
            value=DEFAULT_STRENGTH,
            max=_STRONGEST,
            step=0.05,
            tooltip="1 suits the measured noise. Raising it smooths more, and loses detail.",
        )
        self.axes, self.noise, self.settings = (
            AxesPanel(viewer),
            NoisePanel(),
            SettingsPanel(methods),
        )
        for signal in (self.method.changed, self.settings.edited, self.axes.edited):
            signal.connect(self._show_defaults)
        self.strength.changed.connect(lambda: self.edited.emit())
        for signal in (self.axes.edited, self.noise.changed):
            signal.connect(lambda: self.noise_edited.emit())

    def show_layer(self, layer: Image | None) -> None:
        """Show a layer's axes, and the defaults for it."""
        self._layer = layer
        self.axes.show_layer(layer)
        self._show_defaults()

    def _geometry(self) -> Geometry | None:
        if self._layer is None:
            return None
        axes, settings = self._axes_and_settings(self._layer, self.method.value)
        try:
            layout = read_layout(
                Source.of(self._layer).data, axes, bool(settings.get("along_time"))
            )[1]
        except (TypeError, ValueError):  # The dock's noise estimate reports it.
            return None
        return layout.geometry(settings["voxel_size"])

    def _show_defaults(self) -> None:
        say(self.summary, METHODS[self.method.value].summary)
        self.settings.show_for(self.method.value, self._geometry())
        self.edited.emit()

    def _axes_and_settings(self, layer: Image, method: str) -> tuple[str, dict[str, Any]]:
        reading, shown = read_axes(self._viewer, layer), self.settings.chosen(self.method.value)
        settings = {
            name: shown[name] for name in COMMON_DEFAULTS if name in shown
        } | self.settings.chosen(method)
        settings["voxel_size"] = settings.get("voxel_size") or (
            reading.voxel_size if "Z" in reading.axes else None
        )
        if "T" not in reading.axes:  # A tick that was left from another layer.
            settings.pop("along_time", None)
        return reading.axes, settings

    def request(self, layer: Image, method: str | None = None) -> Request:
        """Read the controls for a layer, with the shown method or another."""
        method = method or self.method.value
        axes, settings = self._axes_and_settings(layer, method)
        return replace(self.recipe(), method=method, axes=axes, settings=settings)

    def recipe(self) -> Request:
        """Read only what the user chose, so that the rest is found anew for each image."""
        strength = round(self.strength.value, 4)
        return Request(
            self.method.value,
            self.axes.correction(),
            self.noise.noise(),
            strength,
            self.settings.chosen(),
        )

    def load(self, recipe: Request) -> None:
        """Set the controls from a checked recipe."""
        stages = len(METHODS[recipe.method].stages)
        if stages != self._stages:
            raise ValueError(f"The recipe is for {recipe.method}. Load it in {DOCK_NAMES[stages]}.")
        if recipe.axes is not None:
            self.axes.correct(recipe.axes)
        self.method.value = recipe.method
        self.strength.max = max(_STRONGEST, recipe.strength)
        self.strength.value = recipe.strength
        self.settings.set_chosen(recipe.settings or {})
        self.noise.set_noise(recipe.noise)
        self.noise_edited.emit()
