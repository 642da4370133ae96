"""Drop-down lists of the viewer's images."""

from typing import Any

from magicgui.widgets import ComboBox
from napari.layers import Image
from qtpy.QtCore import QSignalBlocker

from napari_nlmsb.widgets._controls import choice
from napari_nlmsb.widgets._layers import Source, clean_source, image_layers


def _entries(viewer: Any) -> list[tuple[str, Any]]:
    return [(layer.name, layer) for layer in image_layers(viewer)]


def layer_picker(viewer: Any) -> ComboBox:
    """Make the list of images to work on."""
    tooltip = "The image to work on. It follows the active layer."
    return choice("image", "Layer", lambda _: _entries(viewer), tooltip)


def reference_picker(viewer: Any) -> ComboBox:
    """Make the list of clean images to measure against."""
    return choice(
        "reference",
        "Reference",
        lambda _: [("Clean source, if known", "remembered"), ("None", "none"), *_entries(viewer)],
        "A clean image to measure PSNR against. A layer made by Add Noise remembers its own.",
    )


def refresh(picker: ComboBox) -> None:
    """List the layers again without a signal, keeping the choice even if it was renamed."""
    chosen = picker.value
    with picker.changed.blocked(), QSignalBlocker(picker.native):
        picker.native.clear()
        picker.reset_choices()
        if any(chosen is entry or chosen == entry for entry in picker.choices):
            picker.value = chosen


def chosen_reference(picker: ComboBox, layer: Image) -> Source | None:
    """Give the reference for a layer, or say why the chosen one cannot be it."""
    if isinstance(picker.value, str):
        reference = clean_source(layer) if picker.value == "remembered" else None
        fits = reference is not None and reference.data.shape == Source.of(layer).data.shape
        return reference if fits else None
    if picker.value is layer:
        raise ValueError("The reference is the noisy layer itself. Pick a clean one, or None.")
    reference, shape = Source.of(picker.value), Source.of(layer).data.shape
    if reference.data.shape != shape:
        raise ValueError(
            f'The reference "{reference.name}" has shape {reference.data.shape}, but '
            f'"{layer.name}" has {shape}. Pick one of the same shape, or None.'
        )
    return reference
