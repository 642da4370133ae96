"""Crops that are spread evenly over one channel of an array, whatever its size."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_nlmsb._arrays import read_together
from napari_nlmsb._types import Array
from napari_nlmsb.pipeline._axes import Layout

_CROP = 144
_SAMPLE_PIXELS = 16 * _CROP**2
_MOST_PLANES = 16
_CHUNK = 256  # Crops of large planes start on multiples of this, as chunks on disk do.
_DEEP_CROPS, _DEEP_SIDE, _DEEP_PLANES = 4, 96, 8

#: An index for each axis that it names, by the axis's place.
Place = Mapping[int, int | slice]


def _spaced(count: int, length: int) -> list[int]:
    return [(2 * k + 1) * length // (2 * count) for k in range(count)]


def _spans(length: int, side: int, count: int) -> list[slice]:
    """Place up to `count` crops evenly along an axis."""
    if length <= side * count:
        parts = max(1, length // side)
        return [slice(k * (length // parts), (k + 1) * (length // parts)) for k in range(parts)]
    starts = [max(0, centre - side // 2) for centre in _spaced(count, length)]
    if length >= 4 * _CHUNK * count:
        starts = [start // _CHUNK * _CHUNK for start in starts]
    return [slice(start, start + side) for start in starts]


@dataclass(frozen=True)
class Crops:
    """A sample of one channel."""

    planes: list[Array]  # Each (colours, Y, X).
    units: list[int]  # The unit that each is from.
    places: list[Place]
    are_paired: bool  # Each at an even place is followed by the same area of the next plane.

    def of(self, unit: int) -> list[Array]:
        """Give the crops of one unit."""
        return [crop for crop, own in zip(self.planes, self.units, strict=True) if own == unit]


class Sampler:
    """Reads samples of one channel, with all its colours."""

    def __init__(self, image: Any, layout: Layout, channel: int) -> None:
        self._image, self._layout, self._channel = image, layout, channel
        others = [k for k, letter in enumerate(layout.axes) if letter not in "CYXS"]
        self._deep = sorted(
            (k for k in others if layout.axes[k] in layout.joined), key=layout.axes.__getitem__
        )
        # Planes are numbered unit by unit, and so that the next frame or slice comes next.
        apart = sorted(set(others) - set(self._deep), key=lambda k: (layout.axes[k] == "T", k))
        self._order = apart + self._deep
        self._depth = math.prod(layout.shape[k] for k in self._deep)
        self.units = math.prod(layout.shape[k] for k in apart)

    def share(self, crops: Crops) -> float:
        """Give how much of the channel some crops cover."""
        area = self._layout.size("Y") * self._layout.size("X")
        return sum(crop[0].size for crop in crops.planes) / (area * self._depth * self.units)

    def _areas(self, planes: int, density: int) -> tuple[list[tuple[slice, slice]], int]:
        """Give the areas to crop, and how many crops to take from so many planes."""
        height, width = self._layout.size("Y"), self._layout.size("X")
        pixels = _SAMPLE_PIXELS * density
        if planes * height * width <= pixels:
            return [(slice(0, height), slice(0, width))], planes
        side, count = max(_CROP, _CROP**2 // min(height, width)), 4 * math.isqrt(density)
        areas = list(itertools.product(_spans(height, side, count), _spans(width, side, count)))
        each = math.prod(span.stop - span.start for span in areas[0])
        return areas, max(len(areas), planes, min(planes * len(areas), pixels // each))

    def read(self, units: Sequence[int] | None = None, density: int = 1) -> Crops:
        """Sample some units, or all. From a stack, planes are taken in pairs."""
        chosen = range(self.units) if units is None else units
        total = len(chosen) * self._depth
        if total == 1:
            groups: list[tuple[int, ...]] = [(0,)]
        elif total <= _MOST_PLANES * density:
            groups = [(min(k, total - 2), min(k, total - 2) + 1) for k in range(0, total, 2)]
        else:
            groups = [(k, k + 1) for k in _spaced(_MOST_PLANES * density // 2, total - 1)]
        areas, wanted = self._areas(len(groups) * len(groups[0]), density)
        wanted = -(-wanted // len(groups[0]))
        lengths, axes = [self._layout.shape[k] for k in self._order], self._layout.axes
        places: list[Place] = []
        numbers = []
        for k in range(wanted):
            # With half as many pairs as areas, take them as the squares of one colour are.
            skips = 2 * k + 2 * k // math.isqrt(len(areas)) % 2
            rows, columns = areas[(skips if 2 * wanted <= len(areas) else k) % len(areas)]
            for plane in groups[k * len(groups) // wanted]:
                numbers.append(chosen[plane // self._depth])
                index = np.unravel_index(numbers[-1] * self._depth + plane % self._depth, lengths)
                position = dict(zip(self._order, map(int, index), strict=True))
                places.append({**position, axes.find("Y"): rows, axes.index("X"): columns})
        planes = [crop.reshape(len(crop), -1, crop.shape[-1]) for crop in self._fetch(places)]
        return Crops(planes, numbers, places, total > 1)

    def neighbourhoods(self, crops: Crops) -> list[Array]:
        """Give crops of shape (colours, *joined axes), in the places of a sample."""
        if not self._deep:
            return crops.planes
        shape, places = self._layout.shape, []
        depth = round(_DEEP_PLANES ** (1 / len(self._deep)))
        for k in _spaced(min(_DEEP_CROPS, len(crops.places)), len(crops.places)):
            place = dict(crops.places[k])
            for axis, index in place.items():
                if isinstance(index, slice):
                    middle, side = (index.start + index.stop) // 2, min(_DEEP_SIDE, shape[axis])
                elif axis in self._deep:
                    middle, side = index, min(depth, shape[axis])
                else:
                    continue
                start = min(max(0, middle - side // 2), shape[axis] - side)
                place[axis] = slice(start, start + side)
            places += [place] * (place not in places)
        return self._fetch(places)

    def _fetch(self, places: Sequence[Place]) -> list[Array]:
        """Read crops, with the axes that are sliced in the order S, T, Z, Y, X."""
        axes, fixed = self._layout.axes, {"C": self._channel, "S": slice(0, self._layout.colours)}
        indices = [
            tuple(place[k] if k in place else fixed[letter] for k, letter in enumerate(axes))
            for place in places
        ]
        parts = read_together([self._image[index] for index in indices])
        left = [a for a, index in zip(axes, indices[0], strict=True) if isinstance(index, slice)]
        order = [left.index(letter) for letter in "STZYX" if letter in left]
        crops = [part.transpose(order) for part in parts]
        return crops if "S" in axes else [crop[None] for crop in crops]
