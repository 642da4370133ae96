"""What an estimate finds beyond a noise model's gain, base and correlation.

A recipe stores this record, so the names of its fields are recipe keys and must not change.
Intensities and variances are in the image's units, and pairs of axes are (Y, X).
"""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from napari_nlmsb.noise._released import upgraded
from napari_nlmsb.support._checks import check_number

#: (intensity, variance) pairs, by rising intensity.
Pairs = tuple[tuple[float, float], ...]

#: Tuned (benchmark `cameras`): a `tail` above this is heavy. Gaussian noise measures up to 1.1.
HEAVY_TAIL = 1.25
#: Tuned (scorecard): the confidence under which an estimate is doubtful.
_DOUBTFUL_BELOW = 0.5
MAX_REPEATS = 8  # Limit: the largest enlargement that is looked for.
_MAX_HALVINGS = 2  # Limit: of an interpolated image. That serves factors of up to about 6.
_MAX_ENTRIES = 256  # Limit: a stored list must be shorter. No measurement makes one so long.


@dataclass(frozen=True, kw_only=True)
class Measured:
    """The findings about one colour's noise. None of them is about the specimen."""

    #: The gain and the base that they were found with. A model with others drops them.
    line: tuple[float, float]
    #: Likewise the `correlation`. A model with another drops what would overrule it.
    lags: tuple[tuple[float, ...], ...] = ((), ())
    #: From 0 to 1: the share of the flattest patches' fine detail that was shown to be noise.
    confidence: float = 1.0

    #: The variance as measured at some intensities. Only the dock's plot uses it.
    points: Pairs = ()
    #: The variance as fitted, where a straight line does not fit. Otherwise empty.
    curve: Pairs = ()
    #: The mean intensity of the darkest bin. The VST does not extrapolate the line below it, though
    #: `NoiseModel.variance` does.
    darkest: float = 0.0
    #: How many times further the outliers reach than those of Gaussian noise.
    tail: float = 1.0
    #: Empty, unless the variance changes with place. Then it holds the least and the greatest
    #: factor on the variance, and the relative high-pass power that stands for a factor of 1. The
    #: map itself is estimated anew in each plane, by `artifacts/_variance_map.py`.
    field: tuple[float, ...] = ()
    #: The noise's power in a square of frequencies, as `Autocorrelation.of_patch_powers` takes
    #: it. It is empty for white noise, and where the `correlation` is all that is known.
    spectrum: tuple[float, ...] = ()
    #: The noise's correlation between planes that are 1, 2, ... apart. It is used along Z.
    depth_lags: tuple[float, ...] = ()

    #: Whether rows, and whether columns, have offsets of their own.
    stripes: tuple[bool, bool] = (False, False)
    #: How often each row, and each column, is repeated, as after nearest-neighbour enlarging.
    repeats: tuple[int, int] = (1, 1)
    #: Whether the plane is a 2 x 2 colour mosaic, such as Bayer's.
    is_mosaic: bool = False
    #: Whether the colours hold the same noise, as when a grey image was saved as RGB.
    is_grey: bool = False
    #: How often Y and X are halved to reach about the size at which an interpolated image was
    #: recorded. The spectrum, the tail, the variance map and the stripes are those of that size.
    halvings: tuple[int, int] = (0, 0)
    #: The noise's variance at that size, over the model's, which is that at full size.
    kept_variance: float = 1.0
    #: The variance of the noise that halving and doubling again would lose, over that at that size.
    detail_variance: float = 0.0

    #: The noise signature (`estimation/_signature.py`) of the planes that were measured. If there
    #: is one, each block is compared with it, and gets another model if it differs.
    signature: tuple[float, ...] = ()
    #: Whether the sample already held planes of different noise.
    planes_differ: bool = False
    #: The noise models of the other groups of like planes.
    others: tuple[Any, ...] = ()

    #: The record of an earlier release that this was read from, as JSON: see `_released.py`.
    released: str = ""

    @property
    def is_doubtful(self) -> bool:
        """Whether detail may prevail. Outliers are then not limited."""
        return self.confidence < _DOUBTFUL_BELOW

    def without_spectrum(self) -> Self:
        """Drop the spectrum, and the recorded size with all that was found there."""
        plain = replace(self, lags=((), ()), spectrum=())
        if not any(self.halvings):
            return plain
        return replace(
            plain, halvings=(0, 0), kept_variance=1.0, detail_variance=0.0, field=(), released=""
        )

    @classmethod
    def read(cls, stored: Any) -> Self:
        """Check what a recipe holds. `others` are left for the model to read."""
        if not isinstance(stored, Mapping) or "line" not in stored or set(stored) - set(_READERS):
            raise ValueError(_DAMAGED.format("its keys"))
        values = {}
        for name, value in stored.items():
            try:
                values[name] = _READERS[name](value)
            except (TypeError, ValueError):
                raise ValueError(_DAMAGED.format(repr(name))) from None
        return cls(**upgraded(values, stored))


_DAMAGED = (
    'The "measured" part of a noise model is damaged, in {}. It is not meant to be edited: '
    "delete it to keep only the gain, the base and the correlation."
)


# A reader takes a stored value, and returns it checked or raises a TypeError or a ValueError.


def _list_of(read: Any, *counts: int) -> Any:
    """Make a reader of a list whose length is one of `counts`, or any if none are given."""
    lengths = counts if counts else range(_MAX_ENTRIES)

    def read_all(values: Any) -> tuple[Any, ...]:
        if not isinstance(values, Sequence) or len(values) not in lengths:
            raise ValueError
        return tuple(map(read, values))

    return read_all


def _record(*readers: Any) -> Any:
    """Make a reader of a list that has one entry for each of `readers`."""
    return lambda values: tuple(read(v) for read, v in zip(readers, values, strict=True))


def _number(low: float = -math.inf, high: float = math.inf, **kind: bool) -> Any:
    """Make a reader of a number in a range. `kind` holds the flags of `check_number`."""
    return lambda value: check_number("", value, low, high, **kind)


def _exactly(kind: type) -> Any:
    """Make a reader of an instance of a type, which converts nothing."""

    def read(value: Any) -> Any:
        if not isinstance(value, kind):
            raise TypeError
        return value

    return read


def _curve(values: Any) -> Pairs:
    """Read (intensity, variance) pairs, and sort them by intensity."""
    return tuple(sorted(_list_of(_record(_number(), _POSITIVE))(values)))


_POSITIVE = _number(0, above=True)
_FLAG = _exactly(bool)
_READERS = {
    "line": _list_of(_number(), 2),
    "points": _curve,
    "curve": _curve,
    "darkest": _number(),
    "tail": _number(1, 100),
    "field": _list_of(_number(1e-9, 1e9), 0, 3),
    "stripes": _list_of(_FLAG, 2),
    "repeats": _list_of(_number(1, MAX_REPEATS, whole=True), 2),
    "is_mosaic": _FLAG,
    "is_grey": _FLAG,
    "confidence": _number(0, 1),
    "released": lambda text: _exactly(str)(text) and Measured.read(json.loads(text)).released,
    "lags": _list_of(_list_of(_number(-1, 1)), 2),
    "halvings": _list_of(_number(0, _MAX_HALVINGS, whole=True), 2),
    "kept_variance": _number(1e-3, 1),
    "detail_variance": _number(0, 1e3),
    "spectrum": _list_of(_number(1e-9, 256), 0, 64, 81),
    "depth_lags": _list_of(_number(0, 1)),
    "signature": _list_of(_number(), 0, 4),
    "planes_differ": _FLAG,
    "others": _list_of(lambda model: model),
    # Only earlier releases have written these.
    "is_doubtful": _FLAG,
    "has_patterns": _FLAG,
    "is_soft": _FLAG,
    "mixing": _list_of(_record(_exactly(str), _list_of(_list_of(_number(), 3), 3, 4))),
}
