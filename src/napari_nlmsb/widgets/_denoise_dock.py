"""The NLM-SB Denoise and Two-Stage Denoise docks."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import napari
from magicgui.widgets import CheckBox
from napari.layers import Image

from napari_nlmsb.files._atomic import check_target
from napari_nlmsb.methods._table import DEFAULT_METHOD
from napari_nlmsb.noise._describe import describe_channels
from napari_nlmsb.pipeline._axes import PLANES
from napari_nlmsb.pipeline._denoise import warm_up
from napari_nlmsb.pipeline._lazy import is_lazy
from napari_nlmsb.pipeline._measuring import complete_plan, outline_noise
from napari_nlmsb.pipeline._plan import Plan, Request, outline_plan
from napari_nlmsb.pipeline._succession import MOST_CHANNELS
from napari_nlmsb.pipeline._threads import Progress, Runner, usable_cores
from napari_nlmsb.widgets._annotation import annotate, summarise
from napari_nlmsb.widgets._axes_reading import axes_changed, read_axes, suggestion_task
from napari_nlmsb.widgets._comparison import ComparisonPanel, compare
from napari_nlmsb.widgets._controls import Section, ask_save_path, choice, group, say, text
from napari_nlmsb.widgets._dock import Dock
from napari_nlmsb.widgets._jobs import (
    Order,
    Outcome,
    carry_out,
    leave_lazy,
    noise_level,
    part_of,
    write_out,
)
from napari_nlmsb.widgets._layers import Source, hide_if_added, image_layers, is_output, origin_of
from napari_nlmsb.widgets._noise_details import NoiseDetails
from napari_nlmsb.widgets._objects_panel import ObjectsPanel
from napari_nlmsb.widgets._pickers import chosen_reference, reference_picker
from napari_nlmsb.widgets._preview import LivePreview
from napari_nlmsb.widgets._recipe_panel import RecipePanel
from napari_nlmsb.widgets._regions import current_plane, rectangle_region
from napari_nlmsb.widgets._request_form import RequestForm
from napari_nlmsb.widgets._worker import explain

_WHOLE, _PLANE = "Whole layer", "Current plane"
_RECTANGLE, _SELECTED = "Shapes rectangle", "All selected layers"
_AS_SOURCE, _TO_DISK = "A layer, lazy if the source is", "OME-Zarr on disk"
_MEASURING = "Measuring the noise…"
_ALREADY_DENOISED = (
    "This layer is itself a result. Pick the noisy layer, unless you mean to filter twice."
)


class MethodDock(Dock):
    """Denoises with any of the methods that have a given number of stages."""

    def __init__(self, viewer: Any, stages: int) -> None:
        super().__init__(viewer, "Denoise")
        self._form = form = RequestForm(self._viewer, stages)
        self._estimate: Plan | None = None
        self._measured_for: tuple[Any, ...] | None = None
        self._noise_text = text(name="noise")
        self._estimator = self._add_worker(lambda message: say(self._noise_text, message))
        self._warmer = self._add_worker(self._show_error)
        self._preview = LivePreview(self._viewer, self._to_preview, self._add_worker)
        self._comparison = ComparisonPanel(
            self._viewer,
            self._guarded(self._compare),
            self._guarded(lambda: self._comparison.export()),
        )
        self._objects = ObjectsPanel(
            self._viewer,
            self._guarded(self._measure_objects),
            self._guarded(lambda: self._objects.export()),
        )
        self._details = NoiseDetails(self._viewer, self._guarded(self._add_noise_level))
        self._scope = choice(
            "scope",
            "Run on",
            [_WHOLE, _PLANE, _RECTANGLE, _SELECTED],
            "A rectangle goes through all planes. Selected layers, such as split channels, "
            "each get their own noise model.",
        )
        self._area = Section("Axes and area", [form.axes, group(self._scope, labels=True)])
        boxes, stack = form.question.boxes, [form.question.note, form.along_time]
        if stages == 1:
            top = [group(self._image, form.strength, *boxes, labels=True), *stack]
            advanced = [group(form.method, labels=True), form.summary]
        else:
            first = group(self._image, form.method, form.strength, labels=True)
            top = [first, form.summary, group(*boxes, labels=True), *stack]
            advanced = []
        sections = [
            self._area,
            self._details,
            Section("Advanced settings", [*advanced, form.noise, form.settings]),
            Section("Reference and outputs", self._output_controls(stages)),
            Section("Compare methods", [self._comparison, self._objects]),
            Section("Recipe", [RecipePanel(form, self._require_layer, self._guarded)]),
        ]
        form.edited.connect(self._settings_changed)
        form.noise_edited.connect(self._measure_noise)
        form.method.changed.connect(self._warm_up)
        camera, dims = self._viewer.scene.camera.events, self._viewer.dims.events
        for emitter in (
            camera.center,
            camera.zoom,
            dims.point,
            dims.order,
            dims.ndisplay,
            self._viewer.layers.events,
        ):
            self._listen(emitter, self._preview.refresh)
        self._listen(self._viewer.layers.events.removed, self._preview.layer_removed)
        self._listen(axes_changed, self._axes_changed)
        self._listen(self._viewer.events.theme, self._details.refresh)
        self._lay_out([*top, self._noise_text, self._preview, self._run_group, *sections])
        self._warm_up()

    def _output_controls(self, stages: int) -> list[Any]:
        self._reference = reference_picker(self._viewer)
        self._pickers.append(self._reference)
        self._destination = choice(
            "destination",
            "Result",
            [_AS_SOURCE, _TO_DISK],
            "A lazy layer is denoised while you browse. Writing to disk takes longer at "
            "first, and then browsing is smooth, at any size.",
        )
        self._residual = CheckBox(
            name="residual",
            text="Add the residual as a layer",
            tooltip="What was removed, as a hidden layer. It should look like pure noise.",
        )
        self._first_stage = CheckBox(
            name="first_stage",
            text="Add the first stage as a layer",
            tooltip="For results in memory.",
        )
        self._first_stage.visible = stages > 1
        return [
            group(self._reference, self._destination, labels=True),
            self._residual,
            self._first_stage,
        ]

    def take_filter(self, settings: Mapping[str, Any]) -> None:
        """Take settings that were found on one plane, and so say nothing about frames."""
        self._form.load(Request(DEFAULT_METHOD, settings=settings), keep_tick=True)

    def _warm_up(self) -> None:
        self._warmer.start(partial(warm_up, self._form.method.value), lambda _: None)

    def _list_layers(self, event: Any = None) -> None:
        super()._list_layers()
        self._objects.list_layers()
        self._comparison.list_layers(self._layer)

    def _layer_changed(self) -> None:
        self._form.show_layer(self._layer)
        self._comparison.list_layers(self._layer)
        if self._layer is not None and self._may_hide_channels(self._layer):
            self._area.set_open(True)
        self._measure_noise()

    def _may_hide_channels(self, layer: Image) -> bool:
        """Tell whether an unnamed axis is so short that the first question may not fit it."""
        axes, shape = read_axes(self._viewer, layer).axes, Source.of(layer).data.shape
        pairs = zip(axes, shape, strict=True)
        return "C" not in axes and any(a == PLANES and 1 < n <= MOST_CHANNELS for a, n in pairs)

    def _axes_changed(self, layer: Image) -> None:
        if layer is self._layer:
            self._form.show_layer(layer)
            self._measure_noise()

    def _leave_viewer(self) -> None:
        self._preview.stop()
        self._comparison.leave()

    def _what_is_checked(self) -> tuple[Any, ...]:
        """Give the settings that an estimate depends on, since it checks the method."""
        form = self._form
        voxel_size = form.settings.chosen().get("voxel_size")
        return form.method.value, form.uses_neighbouring_frames(), voxel_size

    def _settings_changed(self) -> None:
        if self._measured_for not in (None, self._what_is_checked()):
            self._measure_noise()
        self._preview.refresh()

    def _measure_noise(self) -> None:
        self._measured_for = self._what_is_checked()
        self._details.show_models(())
        self._estimator.cancel()
        self._estimate = None
        self._preview.forget()
        if self._layer is not None and read_axes(self._viewer, self._layer).is_pending:
            say(self._noise_text, _MEASURING)  # The answer brings the dock back here.
            self._estimator.start(suggestion_task(self._viewer, self._layer), lambda adopt: adopt())
            return
        try:
            layer = self._require_layer()
            data, plan = outline_noise(Source.of(layer).data, self._form.request(layer))
        except (TypeError, ValueError) as error:
            say(self._noise_text, explain(error))
            return

        def task(progress: Progress) -> Plan:
            with Runner(usable_cores(), progress) as runner:
                return complete_plan(data, plan, runner)

        say(self._noise_text, _MEASURING)
        self._estimator.start(task, self._show_noise)

    def _show_noise(self, plan: Plan) -> None:
        self._estimate = plan
        twice = [_ALREADY_DENOISED] if self._layer is not None and is_output(self._layer) else []
        doubts = [f"⚠ {note}" for note in (*twice, *plan.notes())]
        say(self._noise_text, "\n".join([*describe_channels(plan.models), *doubts]))
        self._details.show_models(plan.models)
        self._preview.refresh()

    def _require_estimate(self) -> Plan:
        if self._estimate is None:
            raise ValueError("The noise is not measured yet. Wait for its line, at the top.")
        return self._estimate

    def _measure_objects(self) -> None:
        task = self._objects.task(self._require_layer(), self._require_estimate())
        if not self._worker.busy:
            self._start("Measuring the objects…", task, self._objects.present)

    def _add_noise_level(self) -> None:
        layer, estimate = self._require_layer(), self._require_estimate()
        if self._worker.busy:
            return

        def show(make_layer: Callable[[], Image]) -> str:
            return f'Added "{self._viewer.add_layer(make_layer()).name}".'

        plane = current_plane(self._viewer, layer)
        task = partial(noise_level, Source.of(layer), estimate, plane)
        self._start("Mapping the noise…", task, show)

    def _to_preview(self) -> tuple[Image, Request] | None:
        if self._layer is None or self._estimate is None:
            return None
        return self._layer, replace(self._form.request(self._layer), noise=self._estimate.models)

    def _order(self, layer: Image) -> Order:
        find = {_PLANE: current_plane, _RECTANGLE: rectangle_region}.get(self._scope.value)
        return Order(
            Source.of(layer),
            self._form.request(layer),
            find(self._viewer, layer) if find else None,
            chosen_reference(self._reference, layer),
            self._first_stage.value,
            self._residual.value,
            is_plane=self._scope.value == _PLANE,
        )

    def _layers_to_run(self) -> list[Image]:
        if self._scope.value != _SELECTED:
            return [self._require_layer()]
        origins = [origin_of(self._viewer, layer) for layer in self._viewer.layers.selection]
        layers = [layer for layer in image_layers(self._viewer) if layer in origins]
        if not layers:
            raise ValueError("No image layer is selected. Select some in the layer list.")
        return layers

    def _job(self, layer: Image) -> Callable[[Progress], Outcome] | None:
        """Choose how a layer's result is kept. None if the user backs out."""
        order = self._order(layer)
        data = outline_plan(order.source.data, order.request)[0]
        if self._destination.value == _TO_DISK:
            path = ask_save_path(self, "Write the result", "denoised.ome.zarr", "OME-Zarr (*.zarr)")
            if path is None:
                return None
            path = path if path.suffix == ".zarr" else path.with_name(f"{path.name}.ome.zarr")
            check_target(path, overwrite=False)
            return partial(write_out, order, read_axes(self._viewer, layer).calibration, path)
        if is_lazy(data) and order.region is None:
            return partial(leave_lazy, order, current_plane(self._viewer, layer))
        return partial(carry_out, order)

    def _once_axes_are_known(self, layers: Sequence[Image], action: Callable[[], None]) -> None:
        """Act after any suggestions are in, so that an early press gives what a late one does."""
        pending = [layer for layer in layers if read_axes(self._viewer, layer).is_pending]
        if not pending:
            action()
            return
        tasks = [suggestion_task(self._viewer, layer) for layer in pending]

        def go_on(answers: Sequence[Callable[[], None]]) -> str:
            for adopt in answers:
                adopt()
            action()
            return self._activity if self._worker.busy else ""

        self._start("Looking at the planes…", lambda progress: [t(progress) for t in tasks], go_on)

    def _begin(self) -> None:
        layers = self._layers_to_run()
        self._once_axes_are_known(layers, partial(self._denoise, layers))

    def _denoise(self, layers: Sequence[Image]) -> None:
        jobs = []
        for layer in layers:
            if (job := self._job(layer)) is None:
                return
            jobs.append(job)

        def task(progress: Progress) -> list[Outcome]:
            return [
                job(part_of(progress, k / len(jobs), 1 / len(jobs))) for k, job in enumerate(jobs)
            ]

        self._start("Denoising…", task, self._show_outcomes)

    def _show_outcomes(self, outcomes: Sequence[Outcome]) -> str:
        self._leave_viewer()
        lines, results = [], []
        for outcome in outcomes:
            for layer in outcome.layers():
                self._viewer.add_layer(layer)
            results.append(layer)
            hide_if_added(self._viewer, layer)
            lines.append(f'Added "{layer.name}" in {outcome.seconds:.1f} s.')
            lines += [summarise(outcome.scores)] if outcome.scores else []
            lines += [outcome.remark] if outcome.remark else []
            if len(outcomes) > 1:
                lines += [f"⚠ {note}" for note in outcome.plan.notes()]
        self._viewer.layers.selection = results
        annotate(self._viewer, outcomes[-1].order.source, outcomes[-1].scores)
        return "\n".join(lines)

    def _compare(self) -> None:
        if not self._worker.busy:
            layer = self._require_layer()
            self._once_axes_are_known([layer], partial(self._compare_on, layer))

    def _compare_on(self, layer: Image) -> None:
        methods, others = self._comparison.chosen()
        order, requests = (
            self._order(layer),
            [self._form.request(layer, method) for method in methods],
        )
        self._leave_viewer()
        self._start(
            "Comparing…", partial(compare, order, requests, others), self._comparison.present
        )


class DenoiseDock(MethodDock):
    """The one-stage methods."""

    def __init__(self, viewer: "napari.viewer.Viewer") -> None:
        super().__init__(viewer, stages=1)


class TwoStageDock(MethodDock):
    """The two-stage schemes."""

    def __init__(self, viewer: "napari.viewer.Viewer") -> None:
        super().__init__(viewer, stages=2)
