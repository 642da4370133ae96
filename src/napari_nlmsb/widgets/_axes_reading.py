"""What each axis of a layer is taken to be, and on what evidence."""

from collections.abc import Callable
from concurrent.futures import CancelledError
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

from napari.layers import Image
from psygnal import SignalInstance

from napari_nlmsb.files._metadata import Metadata
from napari_nlmsb.files._tiff_reader import metadata_of
from napari_nlmsb.files._units import steps as known_steps
from napari_nlmsb.pipeline._axes import PLANES, axes_from_names, default_axes
from napari_nlmsb.pipeline._succession import suggest_axes, unnamed_stack_axes
from napari_nlmsb.pipeline._threads import Progress
from napari_nlmsb.widgets._layers import KEY, Source, is_output

_BY_USER = "as you set them"

#: Gives the layer whose axes were corrected or suggested, so that all docks stay in step.
axes_changed = SignalInstance((object,))

_corrections: WeakKeyDictionary[Image, str] = WeakKeyDictionary()  # Shared by all docks.
_suggestions: WeakKeyDictionary[Image, tuple[tuple[Any, ...], str]] = WeakKeyDictionary()
_from_files: WeakKeyDictionary[Image, tuple[tuple[int, ...], Metadata | None]] = WeakKeyDictionary()


@dataclass(frozen=True)
class Reading:
    """A layer's axes and voxel size, and where the axes come from."""

    axes: str
    voxel_size: list[float] | None
    origin: str
    calibration: Metadata
    in_file: str | None  # The axes that the command would read.
    suggested: tuple[int, ...]  # The axes whose meaning is only a suggestion.
    is_pending: bool  # A suggestion is wanted, and has not been made yet.


def _with_colour(axes: str | None, layer: Image) -> str | None:
    """Let the layer's flag decide whether its last axis is colour."""
    if axes is None or not layer.rgb:
        return axes
    return axes[: layer.ndim] + "S" if "S" not in axes[: layer.ndim] else None


def _file_calibration(layer: Image, path: str | None, shape: tuple[int, ...]) -> Metadata | None:
    """Read a layer's file once: controls ask at every change."""
    if layer not in _from_files or _from_files[layer][0] != shape:
        _from_files[layer] = shape, metadata_of(path, shape) if path else None
    return _from_files[layer][1]


def _subject(data: Any, axes: str) -> tuple[Any, ...]:
    """Give what a suggestion holds for, without keeping the data alive."""
    return id(data), tuple(data.shape), axes


def _plain(axes: str) -> str:
    return "".join(letter if letter in "TZCYXS" else PLANES for letter in axes)


def read_axes(viewer: Any, layer: Image) -> Reading:
    """Name a layer's axes by the most direct evidence there is."""
    data, path = Source.of(layer).data, layer.source.path
    from_file = _file_calibration(layer, path, tuple(data.shape))
    record = layer.metadata.get(KEY)
    in_file = _plain(from_file.axes) if from_file else None
    is_silent = in_file is not None and PLANES in in_file and not set(in_file) & set("TZC")
    evidence = {
        _BY_USER: _corrections.get(layer),
        "from the layer's axis labels": axes_from_names(layer.axis_labels),
        "from the array's names": axes_from_names(getattr(data, "dims", ())[: layer.ndim]),
        "from the file": None if is_silent else in_file,
        "from the source layer": record.get("axes") if isinstance(record, dict) else None,
        "from the viewer's axis labels": axes_from_names(viewer.dims.axis_labels[-layer.ndim :]),
        "from the file, which does not name them all": in_file,
        "guessed, as the layer does not say": default_axes(layer.ndim),
    }
    origin, found = next(
        (origin, axes)
        for origin, named in evidence.items()
        if (axes := _with_colour(named, layer)) and len(axes) == len(data.shape)
    )
    axes, is_settled = _plain(found), origin == _BY_USER or is_output(layer)
    unnamed = () if is_settled else tuple(unnamed_stack_axes(axes, data.shape))
    subject, suggestion = _suggestions.get(layer, ((), axes))
    is_pending = bool(unnamed) and subject != _subject(data, axes)
    suggested = () if is_pending else unnamed
    if suggested:
        axes, origin = suggestion, "suggested from how alike the planes are"
    steps = {k: abs(float(step)) for k, step in zip(axes, layer.scale, strict=False) if k in "TZYX"}
    if from_file and set(steps.values()) <= {1.0}:
        calibration = Metadata(axes, from_file.steps, channels=from_file.channels)
    else:
        units = {k: str(unit) for k, unit in zip(axes, layer.units, strict=False) if k in steps}
        calibration = Metadata(axes, known_steps(**{k: (steps[k], units.get(k)) for k in steps}))
    return Reading(
        axes, calibration.voxel_size(), origin, calibration, in_file, suggested, is_pending
    )


def is_corrected(layer: Image) -> bool:
    """Tell whether the user set a layer's axes."""
    return layer in _corrections


def correct_axes(layer: Image, axes: str) -> None:
    """Set a layer's axes, above all other evidence."""
    _corrections[layer] = axes
    axes_changed.emit(layer)


def suggestion_task(viewer: Any, layer: Image) -> Callable[[Progress], Callable[[], None]]:
    """Give a worker's task that looks at a layer's planes. Call its result to adopt the answer."""
    data, axes = Source.of(layer).data, read_axes(viewer, layer).axes

    def task(progress: Progress) -> Callable[[], None]:
        try:
            suggested = suggest_axes(data, axes, lambda: progress(0))
        except CancelledError:
            raise
        except Exception:  # Data that cannot be read is reported by the estimate, and by a run.
            suggested = axes

        def adopt() -> None:
            _suggestions[layer] = _subject(data, axes), suggested
            axes_changed.emit(layer)

        return adopt

    return task
