"""The controls that together make a request."""

from typing import Any

from magicgui.widgets import FloatSlider
from napari.layers import Image
from psygnal import Signal

from napari_nlmsb.methods._level import Geometry
from napari_nlmsb.methods._resolve import check_settings, setting_names
from napari_nlmsb.methods._settings import SETTINGS
from napari_nlmsb.methods._table import COMMON_DEFAULTS, DEFAULT_STRENGTH, METHODS
from napari_nlmsb.pipeline._inputs import read_layout
from napari_nlmsb.pipeline._plan import Request
from napari_nlmsb.pipeline._succession import suits_movies
from napari_nlmsb.widgets._axes_panel import AxesPanel
from napari_nlmsb.widgets._axes_reading import correct_axes, is_corrected, read_axes
from napari_nlmsb.widgets._controls import choice, say, text
from napari_nlmsb.widgets._layers import Source
from napari_nlmsb.widgets._noise_panel import NoisePanel
from napari_nlmsb.widgets._settings_panel import SettingsPanel, control_for
from napari_nlmsb.widgets._stack_question import StackQuestion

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
        self.question = StackQuestion(viewer)
        self.along_time = control_for(SETTINGS["along_time"])
        self._ticks: dict[str, bool] = {}  # For each method, if the user or a recipe set it.
        self.along_time.changed.connect(self._ticked)
        for signal in (self.method.changed, self.settings.edited):
            signal.connect(self._show_defaults)
        self.strength.changed.connect(lambda: self.edited.emit())
        self.noise.changed.connect(lambda: self.noise_edited.emit())

    def show_layer(self, layer: Image | None) -> None:
        """Show a layer's axes, and the defaults for it."""
        self._layer = layer
        self.axes.show_layer(layer)
        self.question.show_layer(layer)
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
        self.along_time.visible = self._is_movie(self._layer)
        with self.along_time.changed.blocked():
            self.along_time.value = self.uses_neighbouring_frames()
        self.settings.show_for(self.method.value, self._geometry())
        self.edited.emit()

    def _tick(self) -> bool:
        """Tell whether the shown method is to use neighbouring frames, if it is given a movie."""
        method = self.method.value
        return self._ticks.get(method, self._suits_movies(method))

    def _suits_movies(self, method: str) -> bool:
        chosen = check_settings(METHODS[method], self.settings.chosen(method))
        return suits_movies(method, chosen.get("operator"))

    def _ticked(self, value: bool) -> None:
        self._ticks[self.method.value] = value
        self._show_defaults()

    def _is_movie(self, layer: Image | None) -> bool:
        if layer is None:
            return False
        axes = read_axes(self._viewer, layer).axes
        return "T" in axes and Source.of(layer).data.shape[axes.index("T")] > 1

    def uses_neighbouring_frames(self) -> bool:
        """Tell whether a run of the shown layer, with the shown method, joins its frames."""
        return self._is_movie(self._layer) and self._tick()

    def _axes_and_settings(self, layer: Image, method: str) -> tuple[str, dict[str, Any]]:
        reading, shown = read_axes(self._viewer, layer), self.settings.chosen(self.method.value)
        shared = {*COMMON_DEFAULTS, "keep_flux"}.intersection(setting_names(METHODS[method]))
        settings = {name: shown[name] for name in shown if name in shared} | self.settings.chosen(
            method
        )
        settings["voxel_size"] = settings.get("voxel_size") or (
            reading.voxel_size if "Z" in reading.axes else None
        )
        if self._is_movie(layer):
            # In a comparison, a movie method's tick does not pass to the methods that are not.
            passes = self._suits_movies(method) or not self._suits_movies(self.method.value)
            settings["along_time"] = self._tick() and passes
        return reading.axes, settings

    def request(self, layer: Image, method: str | None = None) -> Request:
        """Read the controls for a layer, with the shown method or another."""
        method = method or self.method.value
        axes, settings = self._axes_and_settings(layer, method)
        return Request(method, axes, self.noise.noise(), round(self.strength.value, 4), settings)

    def recipe(self) -> Request:
        """Read what the user chose, and what the command could not find out from the file.

        The rest is found anew for each image.
        """
        layer, method, settings = self._layer, self.method.value, self.settings.chosen()
        axes = None
        if layer is not None:
            reading = read_axes(self._viewer, layer)
            is_news = bool(set(reading.axes) & set("TZC")) and reading.axes != reading.in_file
            axes = reading.axes if is_news or is_corrected(layer) else None
        if self._is_movie(layer) or (layer is None and self._ticks.get(method)):
            settings["along_time"] = self._tick()
        return Request(method, axes, self.noise.noise(), round(self.strength.value, 4), settings)

    def load(self, recipe: Request, keep_tick: bool = False) -> None:
        """Set the controls from a checked recipe."""
        stages = len(METHODS[recipe.method].stages)
        if stages != self._stages:
            raise ValueError(f"The recipe is for {recipe.method}. Load it in {DOCK_NAMES[stages]}.")
        if recipe.axes is not None:
            if self._layer is None or len(recipe.axes) != len(Source.of(self._layer).data.shape):
                raise ValueError(
                    f"The recipe is for images with the axes {recipe.axes}. "
                    "Pick such a layer first."
                )
            correct_axes(self._layer, recipe.axes)
        settings = dict(recipe.settings or {})
        along_time = bool(settings.pop("along_time", None))
        if not keep_tick:
            self._ticks[recipe.method] = along_time
        self.method.value = recipe.method
        self.strength.max = max(_STRONGEST, recipe.strength)
        self.strength.value = recipe.strength
        self.settings.set_chosen(settings)
        self.noise.set_noise(recipe.noise)
        self.noise_edited.emit()
