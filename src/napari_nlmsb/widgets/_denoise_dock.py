"""The NLM-SB Denoise and Two-Stage Denoise docks."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import napari
from magicgui.widgets import CheckBox, FloatSlider
from napari.layers import Image

from napari_nlmsb.methods._table import DEFAULT_STRENGTH, METHODS
from napari_nlmsb.noise._describe import describe_channels
from napari_nlmsb.pipeline._denoise import warm_up
from napari_nlmsb.pipeline._plan import Plan, Request, complete_plan, outline_plan
from napari_nlmsb.pipeline._sampling import read_layout
from napari_nlmsb.pipeline._threads import Progress
from napari_nlmsb.widgets._annotation import annotate, summarise
from napari_nlmsb.widgets._axes_panel import AxesPanel, read_axes
from napari_nlmsb.widgets._controls import Section, choice, group, say, text
from napari_nlmsb.widgets._dock import Dock
from napari_nlmsb.widgets._jobs import Order, Outcome, carry_out, part_of
from napari_nlmsb.widgets._layers import Source, hide_if_added, image_layers, is_output, origin_of
from napari_nlmsb.widgets._noise_panel import NoisePanel
from napari_nlmsb.widgets._pickers import chosen_reference, reference_picker
from napari_nlmsb.widgets._regions import current_plane, rectangle_region
from napari_nlmsb.widgets._settings_panel import SettingsPanel
from napari_nlmsb.widgets._worker import explain

_WHOLE, _PLANE, _RECTANGLE, _SELECTED = (
    "Whole layer",
    "Current plane",
    "Shapes rectangle",
    "All selected layers",
)
_STRONGEST = 3.0
_ALREADY_DENOISED = (
    "This layer is itself a result. Pick the noisy layer, unless you mean to filter twice."
)


class MethodDock(Dock):
    """Denoises with any of the methods that have a given number of stages."""

    def __init__(self, viewer: Any, stages: int) -> None:
        super().__init__(viewer, "Denoise")
        self._methods = [name for name, method in METHODS.items() if len(method.stages) == stages]
        self._method = choice(
            "method", "Method" if stages == 1 else "Scheme", self._methods, "How to denoise."
        )
        self._summary = text(name="summary")
        self._strength = FloatSlider(
            name="strength",
            label="Strength",
            value=DEFAULT_STRENGTH,
            max=_STRONGEST,
            step=0.05,
            tooltip="1 suits the measured noise. Raising it smooths more; lowering it keeps more detail.",
        )
        self._noise_text = text(name="noise")
        self._axes = AxesPanel(self._viewer)
        self._scope = choice(
            "scope",
            "Run on",
            [_WHOLE, _PLANE, _RECTANGLE, _SELECTED],
            "A rectangle goes through all planes. Selected layers, such as split channels, "
            "each get their own noise model.",
        )
        self._settings = SettingsPanel(self._methods)
        self._noise = NoisePanel()
        self._reference = reference_picker(self._viewer)
        self._pickers.append(self._reference)
        self._residual = CheckBox(
            name="residual",
            text="Add the residual as a layer",
            tooltip="What was removed, as a hidden layer. It should look like pure noise.",
        )
        self._first_stage = CheckBox(name="first_stage", text="Add the first stage as a layer")
        self._estimator = self._add_worker(lambda message: say(self._noise_text, message))
        self._warmer = self._add_worker(self._show_error)

        method_group = group(group(self._method, labels=True), self._summary)
        self._area = Section("Axes and area", [self._axes, group(self._scope, labels=True)])
        outputs = [group(self._reference, labels=True), self._residual, self._first_stage]
        advanced = [self._noise, self._settings]
        if stages == 1:
            top, advanced = (
                [group(self._image, self._strength, labels=True)],
                [method_group, *advanced],
            )
        else:
            top = [
                group(self._image, self._method, labels=True),
                self._summary,
                group(self._strength, labels=True),
            ]
        sections = [
            self._area,
            Section("Advanced settings", advanced),
            Section("Reference and outputs", outputs),
        ]

        self._first_stage.visible = stages > 1
        self._method.changed.connect(self._method_changed)
        self._axes.edited.connect(self._estimate)
        self._noise.changed.connect(self._estimate)
        self._settings.edited.connect(self._show_defaults)
        self._lay_out([*top, self._noise_text, self._run_group, *sections])
        self._method_changed()

    def _request(self, layer: Image) -> Request:
        """Read the controls."""
        reading = read_axes(self._viewer, layer)
        settings = {"voxel_size": reading.voxel_size, **self._settings.chosen()}
        if "T" not in reading.axes:  # A tick that was left from another layer.
            settings.pop("along_time", None)
        return Request(
            self._method.value, reading.axes, self._noise.noise(), self._strength.value, settings
        )

    def _method_changed(self) -> None:
        method = self._method.value
        say(self._summary, METHODS[method].summary)
        self._show_defaults()
        self._warmer.start(lambda progress: warm_up(method, progress), lambda _: None)

    def _show_defaults(self) -> None:
        geometry = None
        if self._layer is not None:
            reading, chosen = (
                read_axes(self._viewer, self._layer),
                self._settings.chosen(self._method.value),
            )
            try:
                layout = read_layout(
                    Source.of(self._layer).data, reading.axes, bool(chosen.get("along_time"))
                )[1]
                geometry = layout.geometry(chosen.get("voxel_size") or reading.voxel_size)
            except (TypeError, ValueError):  # The estimate reports it.
                geometry = None
        self._settings.show_for(self._method.value, geometry)

    def _layer_changed(self) -> None:
        self._axes.show_layer(self._layer)
        if self._layer is not None and self._layer.ndim > 2:
            self._area.set_open(True)
        self._estimate()

    def _estimate(self) -> None:
        self._estimator.cancel()
        self._show_defaults()
        try:
            layer = self._require_layer()
            # Any method that takes every size will do: the estimate is the same for all.
            request = replace(self._request(layer), method="nlm", settings={})
            data, plan = outline_plan(Source.of(layer).data, request)
        except (TypeError, ValueError) as error:
            say(self._noise_text, explain(error))
            return
        say(self._noise_text, "Measuring the noise…")
        self._estimator.start(lambda progress: complete_plan(data, plan), self._show_noise)

    def _show_noise(self, plan: Plan) -> None:
        twice = [_ALREADY_DENOISED] if self._layer is not None and is_output(self._layer) else []
        doubts = [f"⚠ {note}" for note in (*twice, *plan.notes())]
        say(self._noise_text, "\n".join([*describe_channels(plan.models), *doubts]))

    def _order(self, layer: Image) -> Order:
        find = {_PLANE: current_plane, _RECTANGLE: rectangle_region}.get(self._scope.value)
        return Order(
            Source.of(layer),
            self._request(layer),
            find(self._viewer, layer) if find else None,
            chosen_reference(self._reference, layer),
            self._first_stage.value,
            self._residual.value,
        )

    def _layers_to_run(self) -> list[Image]:
        if self._scope.value != _SELECTED:
            return [self._require_layer()]
        origins = [origin_of(self._viewer, layer) for layer in self._viewer.layers.selection]
        layers = [layer for layer in image_layers(self._viewer) if layer in origins]
        if not layers:
            raise ValueError("No image layer is selected. Select some in the layer list.")
        return layers

    def _begin(self) -> None:
        orders = [self._order(layer) for layer in self._layers_to_run()]

        def task(progress: Progress) -> list[Outcome]:
            share = 1 / len(orders)
            return [
                carry_out(order, part_of(progress, k * share, share))
                for k, order in enumerate(orders)
            ]

        self._start("Denoising…", task, self._show_outcomes)

    def _show_outcomes(self, outcomes: Sequence[Outcome]) -> str:
        lines, results = [], []
        for outcome in outcomes:
            for layer in outcome.layers():
                self._viewer.add_layer(layer)
            results.append(layer)
            hide_if_added(self._viewer, layer)
            lines += [
                f'Added "{layer.name}" in {outcome.seconds:.1f} s.',
                summarise(outcome.scores),
            ]
            if len(outcomes) > 1:
                lines += [f"⚠ {note}" for note in outcome.plan.notes()]
        self._viewer.layers.selection = results
        annotate(self._viewer, outcomes[-1].order.source, outcomes[-1].scores)
        return "\n".join(lines)


class DenoiseDock(MethodDock):
    """The one-stage methods."""

    def __init__(self, viewer: "napari.viewer.Viewer") -> None:
        super().__init__(viewer, stages=1)


class TwoStageDock(MethodDock):
    """The two-stage schemes."""

    def __init__(self, viewer: "napari.viewer.Viewer") -> None:
        super().__init__(viewer, stages=2)
