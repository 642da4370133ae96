"""The section that describes the noise in full, and shows how it was measured."""

from collections.abc import Callable, Sequence
from typing import Any

from napari_nlmsb.noise._describe import describe_noise
from napari_nlmsb.noise._model import NoiseModel, findings_of
from napari_nlmsb.run._plan import Plan
from napari_nlmsb.widgets.common._controls import Section, button, choice, group, say, text
from napari_nlmsb.widgets.denoise._noise_words import with_names

_NOT_MEASURED = "There is no curve to show: the noise was given, or could not be measured."
_CAPTION = "Points above the fit hold fine detail as well as noise."


class NoiseDetails(Section):
    """The plot of one channel, which is built when the section is first opened."""

    def __init__(self, viewer: Any, add_layer: Callable[[], None]) -> None:
        self._viewer = viewer
        self._plan: Plan | None = None
        self._names: Sequence[str] = ()
        self.plot: Any = None
        self._channel = choice(
            "noise_channel", "Channel", lambda _: self._entries(), "The channel to plot."
        )
        self._picker = group(self._channel, labels=True)
        self._words, self._note = text(name="noise_details"), text(name="noise_note")
        add = button(
            "noise_level",
            "Add the noise level as a layer",
            add_layer,
            "The noise's standard deviation at each pixel, in the image's units.",
        )
        super().__init__("Measured noise", [self._words, self._picker, self._note, add])
        self._channel.changed.connect(self.refresh)
        self.fold.toggled.connect(self._toggled)

    @property
    def _models(self) -> Sequence[NoiseModel]:
        return () if self._plan is None else self._plan.models

    def _entries(self) -> list[tuple[str, int]]:
        return [(name, k) for k, name in enumerate(self._names)]

    def _toggled(self, is_open: bool) -> None:
        if is_open and self.plot is None:  # pyqtgraph takes a while to import.
            from napari_nlmsb.widgets.denoise._noise_plot import NoisePlot

            self.plot = NoisePlot()
            self._body.native.layout().insertWidget(2, self.plot)
        self.refresh()

    def show_plan(self, plan: Plan | None, names: Sequence[str]) -> None:
        """Show a layer's models with the names of their channels, or none."""
        self._plan, self._names = plan, names if plan else ()
        lines = describe_noise(plan.models) if plan else []
        say(self._words, "\n".join(with_names(line, names) for line in lines))
        with self._channel.changed.blocked():
            self._channel.reset_choices()
        self.refresh()

    def refresh(self, event: Any = None) -> None:
        """Draw again, in the viewer's theme."""
        self._picker.visible = len(self._models) > 1
        model = self._models[self._channel.value or 0] if self._models else NoiseModel()
        has_curve = bool(findings_of(model).points)
        if has_curve:
            say(self._note, _CAPTION)
        else:
            say(self._note, _NOT_MEASURED if self._models else "")
        if self.plot is not None:
            self.plot.setVisible(has_curve)
            self.plot.set_theme(self._viewer.theme)
            if has_curve:
                self.plot.show_model(model)
