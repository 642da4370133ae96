"""The controls that choose the method: a list of all, and a shortcut to two of them."""

from collections.abc import Callable

from magicgui.widgets import RadioButtons
from qtpy.QtWidgets import QAbstractButton

from napari_nlmsb.filters._table import DEFAULT_METHOD, METHODS
from napari_nlmsb.widgets.common._controls import choice, say, text
from napari_nlmsb.widgets.tasks._denoise_task import QUALITIES

_BEST = QUALITIES["Best"]


class MethodChoice:
    """The list `box`, the Fast and Best buttons `quality`, and the method's `summary`.

    The list offers the methods with `stages` stages, and the best one. `carry(old, new)` is called
    before `switch_to` changes the method, to pass on the settings that describe the image.
    """

    def __init__(self, stages: int, carry: Callable[[str, str], None]) -> None:
        self._carry = carry
        self._offered = [name for name, method in METHODS.items() if len(method.stages) == stages]
        if _BEST not in self._offered:
            self._offered.append(_BEST)
        label = "Method" if stages == 1 else "Scheme"
        self.box = choice("method", label, lambda _: self._offered, "How to denoise.")
        self.quality = RadioButtons(
            name="quality",
            label="Quality",
            choices=list(QUALITIES),
            value=next(iter(QUALITIES)),
            orientation="horizontal",
            tooltip=f"Fast is {DEFAULT_METHOD}. Best is {_BEST}, which is cleaner and takes "
            "several times as long.",
        )
        self.quality.native.layout().setContentsMargins(0, 0, 0, 0)
        self.quality.native.setStyleSheet("QGroupBox { border: none; margin: 0; padding: 0; }")
        self.summary = text(name="summary")
        if stages == 1:  # The two-stage dock hides the buttons, and shows the list in their place.
            self.box.changed.connect(self._show_quality)
            self.quality.changed.connect(self._choose_quality)

    @property
    def name(self) -> str:
        """The name of the chosen method."""
        return str(self.box.value)

    def select(self, method: str) -> None:
        """Choose a method, such as a recipe's, and add it to the list if it is not there."""
        if method not in self._offered:
            self._offered = [*self._offered, method]
            self.box.reset_choices()
        self.box.value = method

    def switch_to(self, method: str) -> None:
        """Choose another method, and keep all that the user has said about the image."""
        if method != self.name:
            self._carry(self.name, method)
            self.box.value = method

    def show_summary(self) -> None:
        """Describe the chosen method."""
        say(self.summary, METHODS[self.name].summary)

    def _choose_quality(self, quality: str | None) -> None:
        if quality is not None:
            self.switch_to(QUALITIES[quality])

    def _show_quality(self) -> None:
        """Check the button of the chosen method, or neither button if it has none."""
        buttons = self.quality.native.findChildren(QAbstractButton)
        with self.quality.changed.blocked():
            buttons[0].group().setExclusive(False)  # An exclusive group keeps one button checked.
            for button in buttons:
                button.setChecked(QUALITIES[button.text()] == self.name)
            buttons[0].group().setExclusive(True)
