"""Pixels that are not separate samples of one image: repeats, a colour mosaic, grey as RGB.

Noise is measured and removed on the *polyphase components* of a plane: the subsampled images in
which each pixel is one measurement, and neighbours saw the same kind of light. A 2 x 2 colour
mosaic has four. A plane that was enlarged by repeating pixels has one, with each pixel once. Any
other plane is its own single component.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_nlmsb.noise._measured import MAX_REPEATS
from napari_nlmsb.support._types import Array

_ALL = slice(None)
#: Limit: about so many pixels of the crops are looked at.
_SAMPLE_PIXELS = 256**2
#: Tuned (benchmark `cameras`): fewer distinct lines are a drawing, and no enlarged image.
_MIN_DISTINCT_LINES = 16
#: Tuned (benchmark `cameras`): the fraction of the lines that must be repeats. No two lines of a
#: noisy image are equal by chance.
_MIN_REPEATED_FRACTION = 0.15

#: Tuned (benchmark `cameras`): the side of a cell. A mosaic's pattern keeps its sign over so many
#: pixels, and noise does not.
_CELL = 16
#: Tuned (scorecard): the power that a mosaic's pattern needs, over the noise's variance. About
#: there, splitting the plane gives the same result as keeping the pattern like any other.
_MIN_PATTERN_POWER = 2.0
#: Tuned (benchmark `cameras`): the fraction of pixels at which the high-passes of two colours must
#: agree in sign. Independent noise gives a half.
_MIN_SIGN_AGREEMENT = 0.85
#: Tuned (benchmark `cameras`): so many more pixels must agree, lest a handful do so by chance.
_CHANCE_AGREEMENTS = 8


@dataclass(frozen=True)
class PolyphaseComponent:
    """One subsampled image of a plane. Each field holds an index for rows and one for columns."""

    #: The pixels of the plane that make up the component.
    source: tuple[Array | slice, ...] = (_ALL, _ALL)
    #: For each row and column of the plane, the nearest one of the component.
    nearest: tuple[Array | slice, ...] = (_ALL, _ALL)
    #: The pixels of the plane that the component stands for, with their repeats.
    target: tuple[slice, slice] = (_ALL, _ALL)

    def take(self, planes: Array) -> Array:
        """Give this component of planes (..., Y, X)."""
        if self is WHOLE_PLANE:
            return planes
        return planes[..., self.source[0], :][..., self.source[1]]

    def enlarge(self, values: Array) -> Array:
        """Bring an image of this component to the size of the plane, by nearest neighbours."""
        if self is WHOLE_PLANE:
            return values
        return values[..., self.nearest[0], :][..., self.nearest[1]]

    def put(self, values: Array, planes: Array) -> None:
        """Write an image of this component into the pixels of `planes` that it stands for."""
        target = (...,) if self is WHOLE_PLANE else (..., *self.target)
        planes[target] = self.enlarge(values)[target]


WHOLE_PLANE = PolyphaseComponent()


def _is_new_line(planes: Array, axis: int) -> Array:
    """Mark the rows (axis -2) or columns (-1) that differ from the one before, and the first."""
    lines = np.moveaxis(planes, axis, 0)
    current, previous = lines[1:], lines[:-1]
    differs = current != previous
    if planes.dtype.kind == "f":
        differs &= ~(np.isnan(current) & np.isnan(previous))
    return np.append(True, differs.any(axis=tuple(range(1, planes.ndim))))


def _without_repeats(planes: Array, repeats: tuple[int, int]) -> PolyphaseComponent:
    """Give the component that holds the first of each run of equal rows, and of equal columns.

    The runs are found line by line, so any phase or factor of enlargement will do.
    """
    is_new = [
        _is_new_line(planes, axis) if factor > 1 else np.ones(planes.shape[axis], bool)
        for axis, factor in zip((-2, -1), repeats, strict=True)
    ]
    return PolyphaseComponent(
        source=tuple(np.flatnonzero(marks) for marks in is_new),
        nearest=tuple(np.cumsum(marks) - 1 for marks in is_new),
    )


def _mosaic_component(height: int, width: int, y: int, x: int) -> PolyphaseComponent:
    """Give the component that holds every second row from `y` on, and column from `x` on."""
    pixels = slice(y, None, 2), slice(x, None, 2)
    nearest = np.maximum(np.arange(height) - y, 0) // 2, np.maximum(np.arange(width) - x, 0) // 2
    return PolyphaseComponent(source=pixels, nearest=nearest, target=pixels)


def polyphase_components(
    planes: Array, repeats: tuple[int, int], is_mosaic: bool
) -> list[PolyphaseComponent]:
    """List the components of planes (..., Y, X), given what `find_repeats` and `is_mosaic` said."""
    if repeats != (1, 1):
        return [_without_repeats(planes, repeats)]
    if not is_mosaic or min(planes.shape[-2:]) < 2:
        return [WHOLE_PLANE]
    height, width = planes.shape[-2:]
    return [_mosaic_component(height, width, y, x) for y in (0, 1) for x in (0, 1)]


def split_into_components(
    planes: Sequence[Array], repeats: tuple[int, int], is_mosaic: bool
) -> list[Array]:
    """Split planes into polyphase components, cropped to one shape.

    The list holds the first component of every plane, then the second, and so on. So planes that
    were paired give components that are paired, as long as none is dropped for its size.
    """
    by_plane = [
        [c.take(plane) for c in polyphase_components(plane, repeats, is_mosaic)] for plane in planes
    ]
    crops = [crop for same_phase in zip(*by_plane, strict=True) for crop in same_phase]
    # A blank area passes for repeats and shrinks its crop. A crop under 9 / 10 of the greatest
    # height or width is dropped, lest all be cut down to it.
    height, width = np.max([crop.shape for crop in crops], axis=0) * 9 // 10
    large = [crop for crop in crops if len(crop) >= height and crop.shape[1] >= width]
    if large:
        crops = large
    height, width = np.min([crop.shape for crop in crops], axis=0)
    return [crop[:height, :width] for crop in crops]


def _central_squares(crops: Sequence[Array] | Array) -> Array:
    """Stack the centres of crops, with about as many pixels in all whatever their number."""
    side = max(3 * _MIN_DISTINCT_LINES, math.isqrt(_SAMPLE_PIXELS // len(crops)))
    top, left = (max(0, n - side) // 2 for n in crops[0].shape[-2:])
    return np.array([crop[..., top : top + side, left : left + side] for crop in crops])


def _lines_differ(a: Array, b: Array) -> Array:
    """Tell which lines of two stacks (crops, lines, pixels) differ. NaN differs from nothing."""
    return np.asarray(((a > b) | (a < b)).any(axis=2))


def _repeat_factor(lines: Array) -> int:
    """Give the ratio of all lines to distinct ones in (crops, lines, pixels), rounded up.

    It is 1 if too few lines are repeats, or if the ratio is too large to be an enlargement.
    """
    # Constant lines are not counted, since those of a blank area equal each other too.
    is_varied = _lines_differ(lines[:, 1:, 1:], lines[:, 1:, :-1])
    total = is_varied.sum()
    distinct = (is_varied & _lines_differ(lines[:, 1:], lines[:, :-1])).sum()
    if not _MIN_DISTINCT_LINES <= distinct < (1 - _MIN_REPEATED_FRACTION) * total:
        return 1
    # Runs that the crop cuts short can lift the ratio just over a whole number.
    factor: int = math.ceil(total / distinct - _MIN_REPEATED_FRACTION)
    return factor if factor <= MAX_REPEATS else 1


def find_repeats(crops: Sequence[Array]) -> tuple[int, int]:
    """Give how often the rows, and the columns, of 2-D crops are repeated, rounded up."""
    stack = _central_squares(crops)
    return _repeat_factor(stack), _repeat_factor(stack.swapaxes(1, 2))


def is_mosaic(crops: Array) -> bool:
    """Tell whether float (crops, Y, X) alternate from pixel to pixel along both axes.

    A colour mosaic does, and no optical image. The pattern's amplitude is measured by second
    differences in 3 x 3 windows. These start at every second row and column, so that all of them
    see the pattern with the same sign.
    """
    crops = _central_squares(crops)
    height, width = ((n - 1) // _CELL * _CELL for n in crops.shape[1:])
    if min(height, width) < _CELL:
        return False

    def pixel(y: int, x: int) -> Array:
        """Give the pixel at (y, x) of every window."""
        return crops[:, y : y + height : 2, x : x + width : 2]

    def in_cells(values: Array) -> Array:
        """Group the windows so that axes 2 and 4 run within a cell, with 0 for NaN."""
        shape = (len(crops), height // _CELL, _CELL // 2, width // _CELL, _CELL // 2)
        return np.asarray(np.where(np.isnan(values), 0, values).reshape(shape))

    # A window's corners have one colour, so their mixed difference holds 4 variances of noise.
    corners = in_cells(pixel(0, 0) - pixel(0, 2) - pixel(2, 0) + pixel(2, 2))
    min_power = _MIN_PATTERN_POWER * (np.mean(corners**2) / 4)

    # A second difference multiplies the amplitude of an alternation by 4, and two of them by 16.
    along_x = [pixel(y, 0) + pixel(y, 2) - 2 * pixel(y, 1) for y in range(3)]
    checkerboard = in_cells(along_x[0] + along_x[2] - 2 * along_x[1]) / 16
    if np.mean(checkerboard.mean(axis=(2, 4)) ** 2) > min_power:
        return True

    # Green that lies midway between red and blue leaves no checkerboard, but the columns and the
    # rows then both alternate. The sum over two adjacent lines holds 8 times their amplitude.
    along_y = [pixel(0, x) + pixel(2, x) - 2 * pixel(1, x) for x in (0, 1)]
    amplitudes = [
        in_cells(first + second).mean(axis=(1, 2, 3, 4)) / 8
        for first, second in (along_x[:2], along_y)
    ]
    return bool(np.square(amplitudes).mean(axis=1).min() > min_power)


def is_grey(crops: Sequence[Array]) -> bool:
    """Tell whether any two colours of crops (colours, Y, X) hold the same noise.

    Only the signs of a high-pass are compared, so a tint makes no difference.
    """
    stack = _central_squares(crops).astype(float)
    with np.errstate(invalid="ignore", over="ignore"):
        signs = np.nan_to_num(np.sign(np.diff(np.diff(stack, 2, axis=2), 2, axis=3)))
    for first, second in itertools.combinations(signs.swapaxes(0, 1), 2):
        products = first * second
        agreements, compared = np.count_nonzero(products > 0), np.count_nonzero(products)
        if agreements > _CHANCE_AGREEMENTS + _MIN_SIGN_AGREEMENT * compared:
            return True
    return False
