"""The controls that override the noise model."""

from typing import Any

from magicgui.widgets import Container

from napari_nlmsb.noise._model import NoiseModel
from napari_nlmsb.run._request import Noise
from napari_nlmsb.widgets.common._controls import NumberEdit, choice

_AUTOMATIC, _GAUSSIAN, _CAMERA, _LOADED = "Automatic", "Known sigma", "Known camera", "As loaded"
#: For each number: the mode that shows it, its label, its first value and its tooltip.
_FIELDS = {
    "sigma": (_GAUSSIAN, "Sigma", "1", "The noise's standard deviation. Raising it smooths more."),
    "gain": (
        _CAMERA,
        "Gain",
        "1",
        "Intensity units per electron (data sheets often give the inverse). Raising it "
        "smooths bright areas more.",
    ),
    "offset": (
        _CAMERA,
        "Offset",
        "0",
        "The mean of a dark frame. Raising it smooths dim areas less.",
    ),
    "read_noise": (
        _CAMERA,
        "Read noise",
        "0",
        "The standard deviation of a dark frame, in intensity units. Raising it smooths "
        "dim areas more.",
    ),
}


class NoisePanel(Container[Any]):
    """Automatic, a sigma, a camera, or the models of a recipe."""

    def __init__(self) -> None:
        self._loaded: Noise = None
        self._mode = choice(
            "noise_model",
            "Noise model",
            lambda _: [_AUTOMATIC, _GAUSSIAN, _CAMERA, *([_LOADED] if self._loaded else [])],
            "Automatic measures the noise in the image. Give it yourself if you know it, or "
            "if the estimate is doubtful. Raising the noise smooths more.",
        )
        self._fields = {
            name: NumberEdit(name=name, label=label, value=value, tooltip=tooltip)
            for name, (_, label, value, tooltip) in _FIELDS.items()
        }
        super().__init__()
        self.extend([self._mode, *self._fields.values()])
        self.margins = (0, 0, 0, 0)
        self._mode.changed.connect(self._show_fields)
        self._show_fields()

    def _show_fields(self) -> None:
        for name, field in self._fields.items():
            field.visible = _FIELDS[name][0] == self._mode.value

    def noise(self) -> Noise:
        """Give the `noise` argument of `denoise`."""
        numbers = {
            n: f.number() for n, f in self._fields.items() if _FIELDS[n][0] == self._mode.value
        }
        if self._mode.value == _CAMERA:
            return NoiseModel.from_camera(**numbers)
        return self._loaded if self._mode.value == _LOADED else numbers.get("sigma")

    def set_noise(self, noise: Noise) -> None:
        """Show a `noise` argument."""
        is_sigma = isinstance(noise, int | float)
        self._loaded = None if is_sigma else noise
        self._mode.reset_choices()
        if is_sigma:
            self._fields["sigma"].value = repr(noise)
            self._mode.value = _GAUSSIAN
        else:
            self._mode.value = _AUTOMATIC if noise is None else _LOADED
