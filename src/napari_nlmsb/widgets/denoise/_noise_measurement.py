"""The noise of the dock's layer, measured in the background whenever it may have changed."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from napari.layers import Image
from psygnal import Signal

from napari_nlmsb.layers._axes import is_corrected, read_axes, suggestion_task
from napari_nlmsb.layers._records import is_output
from napari_nlmsb.run._denoise import measure_noise, validate_for_noise
from napari_nlmsb.run._plan import Plan
from napari_nlmsb.run._request import Request
from napari_nlmsb.support._parallel import Progress, Runner, usable_cores
from napari_nlmsb.widgets.common._controls import WARNING_LOOKS, say, text
from napari_nlmsb.widgets.common._failures import failure_message
from napari_nlmsb.widgets.common._worker import AddWorker
from napari_nlmsb.widgets.denoise._frames_choice import is_movie
from napari_nlmsb.widgets.denoise._noise_words import (
    IS_A_RESULT,
    LOOKS_LIKE_TIME,
    channel_names,
    depth_looks_like_time,
    is_result_file,
    one_line,
    with_names,
)
from napari_nlmsb.widgets.denoise._request_form import RequestForm
from napari_nlmsb.widgets.viewer._source import Source

_MEASURING = "Measuring the noise…"


class NoiseMeasurement:
    """Measures the noise of the form's layer, and gives it in `label`, with doubts in `warnings`.

    The preview, the plot of the noise, the noise level and the table of objects use the
    measurement. `require_layer` gives the form's layer, or raises if there is none.
    """

    #: `plan` was dropped, or a new one has arrived.
    changed = Signal()

    def __init__(
        self,
        viewer: Any,
        form: RequestForm,
        require_layer: Callable[[], Image],
        add_worker: AddWorker,
    ) -> None:
        self._viewer, self._form, self._require_layer = viewer, form, require_layer
        self.label, self.warnings = text(name="noise"), text(name="warnings")
        self.warnings.native.setStyleSheet(WARNING_LOOKS)
        self.names: list[str] = []  # Of the plan's channels.
        #: A plan with a noise model for each chosen channel, or None until there is one.
        self.plan: Plan | None = None
        self._measured_with: tuple[Any, ...] | None = None  # The `_dependencies` at that time.
        self._worker = add_worker(partial(say, self.label))

    def measure(self) -> None:
        """Drop the last measurement, and start another."""
        self._measured_with = self._dependencies()
        self._worker.cancel()
        self.plan = None
        self.changed.emit()
        say(self.warnings, "")
        if (layer := self._form.layer) is None:
            say(self.label, "")
            return
        if read_axes(self._viewer, layer).is_pending:
            # The axes come first. Adopting them emits `axes_changed`, and the dock calls us again.
            say(self.label, _MEASURING)
            self._worker.start(suggestion_task(self._viewer, layer), lambda adopt: adopt())
            return
        try:
            layers = self._form.channels.chosen(self._require_layer())
            source = Source.read(self._viewer, layers)
            data, plan = validate_for_noise(source.data, self._form.request(layers))
        except (TypeError, ValueError) as error:
            say(self.label, failure_message(error))
            return

        is_from_file = bool(source.path) and not is_corrected(layer)
        is_result = is_output(layer)

        def task(progress: Progress) -> tuple[Plan, list[str]]:
            with Runner(usable_cores(), progress) as runner:
                prepared, doubts = measure_noise(data, plan, runner), []
            if is_result or is_result_file(source.path):
                doubts.append(IS_A_RESULT)
            elif is_from_file and depth_looks_like_time(source, data, plan.layout.axes, progress):
                doubts.append(LOOKS_LIKE_TIME)
            return prepared, doubts

        say(self.label, _MEASURING)
        self._worker.start(task, lambda measured: self._show(source, *measured))

    def measure_if_outdated(self) -> None:
        """Measure again if a setting has changed that the last measurement depends on."""
        if self._measured_with not in (None, self._dependencies()):
            self.measure()

    def plan_for_layer(self) -> Plan:
        """Give a plan with the measured noise for the form's layer, without its other channels."""
        layer = self._require_layer()
        if self.plan is None:
            raise ValueError("The noise is not measured yet. Wait for its line, at the top.")
        channels = self._form.channels.chosen(layer)
        if len(channels) == 1:
            return self.plan
        model = self.plan.models[channels.index(layer)]
        request = replace(self._form.request([layer]), noise=model)
        return validate_for_noise(Source.of(layer).data, request)[1]

    def layers_and_request(self) -> tuple[list[Image], Request] | None:
        """Give the chosen channels and their request with the measured noise, once there is any."""
        if self._form.layer is None or self.plan is None:
            return None
        layers = self._form.channels.chosen(self._form.layer)
        return layers, replace(self._form.request(layers), noise=self.plan.models)

    def _dependencies(self) -> tuple[Any, ...]:
        """Give the settings that a measurement, or the plan that holds it, depends on."""
        form, layer = self._form, self._form.layer
        along_time = is_movie(self._viewer, layer) and form.frames.is_ticked()
        voxel_size = form.settings.chosen().get("voxel_size")
        channels = [] if layer is None else form.channels.chosen(layer)
        return form.method.name, along_time, voxel_size, [c.unique_id for c in channels]

    def _show(self, source: Source, plan: Plan, doubts: list[str]) -> None:
        self.plan = plan
        self.names = channel_names(source, len(plan.models))
        say(self.label, one_line(plan.models, self.names))
        notes = [with_names(note, self.names) for note in plan.notes()]
        say(self.warnings, "\n".join(f"⚠ {note}" for note in [*doubts, *notes]))
        self.changed.emit()
