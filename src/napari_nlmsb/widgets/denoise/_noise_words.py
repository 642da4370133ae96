"""What the dock says of the noise and of doubts, by the layers' names."""

import re
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path
from typing import Any

from napari_nlmsb.analysis._axis_inference import suggest_axes
from napari_nlmsb.files.formats._table import format_of, open_dataset
from napari_nlmsb.noise._describe import format_number
from napari_nlmsb.noise._model import NoiseModel, is_noiseless
from napari_nlmsb.support._axes import SEPARATE_PLANES
from napari_nlmsb.support._parallel import Progress
from napari_nlmsb.widgets.viewer._source import Source

IS_A_RESULT = "This layer is itself a result. Pick the noisy one, unless you mean to filter twice."
LOOKS_LIKE_TIME = (
    "The file calls these planes depth, but they look like the frames of a movie. If they are, "
    "set Planes are to Time."
)

_MOST_LISTED = 4  # Limit: the channels in the one line. More get a range.
_LONGEST_NAME = 20  # Limit: in letters.


def channel_names(source: Source, count: int) -> list[str]:
    """Name `count` channels: by the words in which their layers' names differ, else by the file."""
    names = [channel.name for channel in source.channels]
    if names:
        words = [name.split() for name in names]
        shared = sum(
            1 for _ in takewhile(lambda same: len(set(same)) == 1, zip(*words, strict=False))
        )
        if all("".join(own[shared:]).isdigit() for own in words):  # A bare number is no name.
            shared = max(0, shared - 1)
        names = [" ".join(own[shared:]) for own in words]
    elif source.metadata is not None:
        names = [channel.name or "" for channel in source.metadata.channels]
    if len(names) != count or not all(names):
        return [f"channel {k}" for k in range(count)]
    return [n if len(n) <= _LONGEST_NAME else f"…{n[-_LONGEST_NAME:]}" for n in names]


def with_names(line: str, names: Sequence[str]) -> str:
    """Replace the numbers in a line that starts as "Channel 0, 2:" does."""

    def named(match: re.Match[str]) -> str:
        return ", ".join(names[int(k)] for k in match[1].split(", ")) + ":"

    return re.sub(r"^Channel (\d+(?:, \d+)*):", named, line)


def one_line(models: Sequence[NoiseModel], names: Sequence[str]) -> str:
    """Say how strong the noise is."""
    if all(map(is_noiseless, models)):
        return "Noise: none."
    sigmas = sorted(model.sigma for model in models)
    if len(models) > _MOST_LISTED:
        low, high = map(format_number, (sigmas[0], sigmas[-1]))
        return f"Noise: about ±{low} to ±{high}, in {len(models)} channels."
    levels = [f"±{format_number(model.sigma)}" for model in models]
    if len(models) > 1:
        levels = [f"{level} in {name}" for level, name in zip(levels, names, strict=True)]
    return f"Noise: about {', '.join(levels)}."


def is_result_file(path: str | None) -> bool:
    """Tell whether a file holds a recipe, as all our results do."""
    row = None if path is None else format_of(Path(path))
    if path is None or row is None or not row.title.endswith(("TIFF", "Zarr")):
        return False
    try:
        return open_dataset(Path(path))[0].recipe is not None
    except (OSError, ValueError):  # The layer is there, whatever has become of its file.
        return False


def depth_looks_like_time(source: Source, data: Any, axes: str, progress: Progress) -> bool:
    """Tell whether planes that a file calls depth, but gives no spacing, look like frames.

    ImageJ calls the planes of any plain stack slices.
    """
    if "Z" not in axes or "T" in axes or source.metadata is None or "Z" in source.metadata.steps:
        return False
    suggested = suggest_axes(data, axes.replace("Z", SEPARATE_PLANES), lambda: progress(0))
    return suggested[axes.index("Z")] == "T"
