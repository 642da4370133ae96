"""What a file says of its pixels, beside their values."""

from collections.abc import Mapping
from dataclasses import dataclass, field

#: Each unit's OME symbol, its OME-Zarr name, and other spellings.
_UNITS = (
    ("µm", "micrometer", "um", "μm", "micron", "microns", "\\u00b5m", "micrometre"),
    ("nm", "nanometer", "nanometre"),
    ("mm", "millimeter", "millimetre"),
    ("cm", "centimeter", "centimetre"),
    ("m", "meter", "metre"),
    ("pm", "picometer"),
    ("Å", "angstrom", "å"),
    ("in", "inch", "inches"),
    ("s", "second", "sec", "seconds"),
    ("ms", "millisecond", "msec"),
    ("µs", "microsecond", "us"),
    ("min", "minute", "minutes"),
    ("h", "hour", "hr", "hours"),
    ("d", "day", "days"),
)
_METRES = {
    "µm": 1e-6,
    "nm": 1e-9,
    "mm": 1e-3,
    "cm": 1e-2,
    "m": 1,
    "pm": 1e-12,
    "Å": 1e-10,
    "in": 0.0254,
}


def _spellings(unit: str | None) -> tuple[str, ...] | None:
    return next(
        (names for names in _UNITS if unit and (unit in names or unit.lower() in names)), None
    )


def unit_symbol(unit: str | None) -> str | None:
    """Give a unit's OME symbol, or None if it has none."""
    return names[0] if (names := _spellings(unit)) else None


def unit_name(unit: str | None) -> str | None:
    """Give a unit's OME-Zarr name, or None if it has none."""
    return names[1] if (names := _spellings(unit)) else None


@dataclass(frozen=True)
class Calibration:
    """Axes as tifffile's letters, with the step and unit of those that have them."""

    axes: str
    steps: Mapping[str, float] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    channel_names: tuple[str, ...] = ()

    def in_unit_of_x(self, letter: str) -> float:
        """Give the step along Z, Y or X in X's unit."""
        own, of_x = (_METRES.get(unit_symbol(self.units.get(k)) or "") for k in (letter, "X"))
        return self.steps[letter] * (own / of_x if own and of_x else 1)

    def voxel_size(self) -> list[float] | None:
        """Give the `voxel_size` setting, if the steps are known."""
        letters = "ZYX" if "Z" in self.axes else "YX"
        if not all(self.steps.get(letter, 0) > 0 for letter in letters):
            return None
        return [self.in_unit_of_x(letter) for letter in letters]
