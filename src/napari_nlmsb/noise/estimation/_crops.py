"""Sampling one channel: where crops lie so that they cover it evenly, and reading them."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_nlmsb.support._arrays import read_together
from napari_nlmsb.support._axes import Layout
from napari_nlmsb.support._types import Array

#: Limit: a sample is 4 x 4 crops of this side, or a third of a megapixel. An image of 512 x 512 is
#: then read whole, and no larger one takes much longer to measure.
_CROP = 144
_CROPS_PER_AXIS = 4
_SAMPLE_PIXELS = (_CROPS_PER_AXIS * _CROP) ** 2
_MOST_PLANES = _CROPS_PER_AXIS**2  # Derived: one for each crop.
#: Format: a usual size of chunks on disk. Crops of large planes start on its multiples, so that
#: each reads one chunk.
_CHUNK = 256
_GOLDEN_RATIO = (1 + 5**0.5) / 2  # Derived: the fractions of its multiples spread most evenly.
_RUNS, _RUN_SIDE = 4, 96  # Limit: the runs of consecutive planes that are read, and their side.

#: Where a crop lies: an index or a slice for each axis but C and S, by the number of the axis.
Position = Mapping[int, int | slice]


def evenly_spaced(count: int, length: int) -> list[int]:
    """Give the middles of `count` equal parts of an axis."""
    return [(2 * k + 1) * length // (2 * count) for k in range(count)]


def _spans(length: int, side: int, count: int, line: int = 0) -> list[slice]:
    """Place a crop of a side in each of `count` equal parts of an axis, or tile a short axis.

    Each `line` of the grid has its crops at another place within the parts. In a mosaic of like
    fields, as from stitching, a square grid could see the same place of every field.
    """
    if length <= side * count:
        parts = max(1, length // side)
        return [slice(k * (length // parts), (k + 1) * (length // parts)) for k in range(parts)]
    fraction = (0.5 + line * _GOLDEN_RATIO) % 1
    starts = [k * length // count + int(fraction * (length // count - side)) for k in range(count)]
    if length >= 4 * _CHUNK * count:  # Only then does snapping keep them about evenly spaced.
        starts = [s // _CHUNK * _CHUNK + int(fraction * max(0, _CHUNK - side)) for s in starts]
    return [slice(start, start + side) for start in starts]


def _areas(
    planes: int, height: int, width: int, density: int
) -> tuple[list[tuple[slice, slice]], int]:
    """Give a grid of areas (rows, columns) to crop, and how many crops to take from the planes.

    There are enough crops to use each area and each plane, and more if the budget of pixels allows.
    """
    budget = _SAMPLE_PIXELS * density
    if planes * height * width <= budget:
        return [(slice(0, height), slice(0, width))], planes
    side = max(_CROP, _CROP**2 // min(height, width))  # In a thin image, crops are longer.
    count = _CROPS_PER_AXIS * math.isqrt(density)
    rows, columns = (len(_spans(length, side, count)) for length in (height, width))
    areas = [
        (_spans(height, side, count, j)[i], _spans(width, side, count, i)[j])
        for i, j in itertools.product(range(rows), range(columns))
    ]
    crop_pixels = math.prod(span.stop - span.start for span in areas[0])
    return areas, max(len(areas), planes, min(planes * len(areas), budget // crop_pixels))


def sample_positions(
    plane_count: int, height: int, width: int, density: int
) -> Iterator[tuple[int, slice, slice]]:
    """Give the plane, the rows and the columns of each crop of a sample.

    From a stack, crops come in pairs: the same area in two neighbouring planes, whose difference
    may show the noise without the specimen.
    """
    if plane_count == 1:
        groups: list[tuple[int, ...]] = [(0,)]
    else:
        if plane_count <= _MOST_PLANES * density:
            firsts = [min(k, plane_count - 2) for k in range(0, plane_count, 2)]
        else:
            firsts = evenly_spaced(_MOST_PLANES * density // 2, plane_count - 1)
        groups = [(first, first + 1) for first in firsts]
    group_size = len(groups[0])
    areas, crop_count = _areas(len(groups) * group_size, height, width, density)
    visits = math.ceil(crop_count / group_size)  # Each is one area in one group of planes.
    for visit in range(visits):
        area = visit
        if 2 * visits <= len(areas):  # Only half of the areas get a visit: take a checkerboard.
            grid_row = 2 * visit // math.isqrt(len(areas))
            area = 2 * visit + grid_row % 2
        rows, columns = areas[area % len(areas)]
        for plane in groups[visit * len(groups) // visits]:
            yield plane, rows, columns


@dataclass(frozen=True)
class Sample:
    """Crops from the planes of one channel. The lists have an entry for each crop."""

    crops: list[Array]  # Each is (colours, Y, X), in the user's type.
    units: list[int]  # The number of the unit that it is from.
    positions: list[Position]
    are_paired: bool  # Crops 2k and 2k + 1 show the same area in neighbouring planes.

    def crops_of(self, unit: int) -> list[Array]:
        """Give the crops of one unit."""
        return [crop for crop, source in zip(self.crops, self.units, strict=True) if source == unit]


class Sampler:
    """Reads samples of one channel, with all its colours. It reads nothing until it is asked."""

    def __init__(self, image: Any, layout: Layout, channel: int) -> None:
        self._image, self._layout, self._channel = image, layout, channel
        axes = layout.axes
        stack_axes = [k for k, letter in enumerate(axes) if letter not in "CYXS"]
        # The axes along which the planes of one unit lie: T and Z, if they are filtered along.
        depth_axes = sorted(
            (k for k in stack_axes if axes[k] in layout.joint_axes), key=axes.__getitem__
        )
        # Planes are numbered unit by unit, with T varying fastest among the units. So the next
        # number is the next slice or frame, which is the best partner for a pair.
        unit_axes = sorted(set(stack_axes) - set(depth_axes), key=lambda k: (axes[k] == "T", k))
        self._plane_order = unit_axes + depth_axes
        self._planes_per_unit = math.prod(layout.shape[k] for k in depth_axes)
        self.unit_count = math.prod(layout.shape[k] for k in unit_axes)

    def coverage(self, sample: Sample) -> float:
        """Give the fraction of the channel's pixels that a sample holds."""
        area = self._layout.size("Y") * self._layout.size("X")
        total = area * self._planes_per_unit * self.unit_count
        return sum(crop[0].size for crop in sample.crops) / total

    def read(self, units: Sequence[int] | None = None, density: int = 1) -> Sample:
        """Sample some units, or all, with `density` times the usual number of pixels."""
        layout, depth = self._layout, self._planes_per_unit
        wanted = range(self.unit_count) if units is None else units
        plane_count = len(wanted) * depth
        lengths = [layout.shape[k] for k in self._plane_order]
        positions: list[Position] = []
        crop_units = []
        height, width = layout.size("Y"), layout.size("X")
        for plane, rows, columns in sample_positions(plane_count, height, width, density):
            unit = wanted[plane // depth]
            index = np.unravel_index(unit * depth + plane % depth, lengths)
            position: dict[int, int | slice] = dict(
                zip(self._plane_order, map(int, index), strict=True)
            )
            # A signal has no Y: `find` then gives -1, which is no axis's number.
            position |= {layout.axes.find("Y"): rows, layout.axes.index("X"): columns}
            positions.append(position)
            crop_units.append(unit)
        crops = [crop.reshape(len(crop), -1, crop.shape[-1]) for crop in self._fetch(positions)]
        return Sample(crops, crop_units, positions, are_paired=plane_count > 1)

    def runs(self, sample: Sample, length: int) -> list[Array]:
        """Read a few crops (colours, planes, Y, X), along the axis on which a sample is paired."""
        shape, runs = self._layout.shape, []
        for k in evenly_spaced(min(_RUNS, len(sample.positions)), len(sample.positions)):
            run = dict(sample.positions[k])
            for axis, index in run.items():
                if isinstance(index, slice):
                    middle, side = (index.start + index.stop) // 2, min(_RUN_SIDE, shape[axis])
                elif axis == self._plane_order[-1]:
                    middle, side = index, min(length, shape[axis])
                else:
                    continue
                start = min(max(0, middle - side // 2), shape[axis] - side)
                run[axis] = slice(start, start + side)
            if run not in runs:
                runs.append(run)
        return self._fetch(runs)

    def _fetch(self, positions: Sequence[Position]) -> list[Array]:
        """Read crops, each with a colour axis first, and then its sliced axes as in QTZYX."""
        axes, fixed = self._layout.axes, {"C": self._channel, "S": slice(0, self._layout.colours)}
        indices = [
            tuple(position[k] if k in position else fixed[letter] for k, letter in enumerate(axes))
            for position in positions
        ]
        parts = read_together([self._image[index] for index in indices])
        sliced = [a for a, index in zip(axes, indices[0], strict=True) if isinstance(index, slice)]
        order = [sliced.index(letter) for letter in "SQTZYX" if letter in sliced]
        crops = [part.transpose(order) for part in parts]
        return crops if "S" in axes else [crop[None] for crop in crops]
