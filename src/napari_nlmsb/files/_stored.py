"""An image on disk, and a place on disk to write one."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_nlmsb._types import Array, Region, Shape
from napari_nlmsb.files._calibration import Calibration

#: Writes the values of a region. Calls come one at a time.
Write = Callable[[Region, Array], None]


@dataclass(frozen=True)
class Stored:
    """One series of a file. Its data is read in parts, and can be sent to another process."""

    data: Any
    calibration: Calibration


@dataclass(frozen=True)
class Blueprint:
    """What an output will hold."""

    shape: Shape
    dtype: np.dtype[Any]
    calibration: Calibration
    recipe: str


@dataclass(frozen=True)
class Arrangement:
    """The axes of an array under the names, and in the order, that a format wants."""

    axes: str
    order: tuple[int, ...]

    @classmethod
    def sorted_by(cls, names: str, wanted: str) -> "Arrangement":
        """Put named axes into the order of `wanted`, with any others first."""
        order = sorted(range(len(names)), key=lambda k: wanted.find(names[k]))
        return cls("".join(names[k] for k in order), tuple(order))

    def of(self, values: tuple[Any, ...]) -> tuple[Any, ...]:
        """Reorder a shape or a region."""
        return tuple(values[k] for k in self.order)


def rename_axes(axes: str, foreign: str, spare: str, format_name: str) -> str:
    """Give each axis that a format lacks the first name in `spare` that is still free."""
    letters = list(axes)
    for index in reversed([k for k, letter in enumerate(axes) if letter in foreign]):
        free = [
            letter for letter in ("C" if axes[index] == "S" else spare) if letter not in letters
        ]
        if not free:
            raise ValueError(
                f"{format_name} cannot hold the axes {axes}. Rename them, or write OME-TIFF."
            )
        letters[index] = free[0]
    return "".join(letters)


def plain_axes(axes: str) -> str:
    """Call every axis that has no meaning here Q."""
    return "".join(letter if letter in "TZCYXS" else "Q" for letter in axes)
