"""Checks of arguments and of memory, with errors that name the cause and the mend."""

import math
import numbers
from typing import Any

import numpy as np

from napari_nlmsb._memory import available_memory
from napari_nlmsb._types import Array


def check_number(
    name: str,
    value: Any,
    low: float = -math.inf,
    high: float = math.inf,
    *,
    whole: bool = False,
    above: bool = False,
) -> Any:
    """Return `value` as a plain int or float; `above` excludes `low` itself."""
    wanted = "a whole number" if whole else "a finite number"
    if high < math.inf:
        wanted += f" {'above' if above else 'from'} {low:g} up to {high:g}"
    elif low > -math.inf:
        wanted += f" above {low:g}" if above else f" of at least {low:g}"
    message = f"{name} must be {wanted}, got {value!r}."
    kind = numbers.Integral if whole else numbers.Real
    if isinstance(value, bool) or not isinstance(value, kind):
        raise TypeError(message)
    number = float(value)
    if not (math.isfinite(number) and low <= number <= high) or (above and number == low):
        raise ValueError(message)
    return int(value) if whole else number  # type: ignore[call-overload]


def check_odd(name: str, value: Any) -> int:
    """Return `value` if it can be the side of a patch that has a centre."""
    size = int(check_number(name, value, 1, whole=True))
    if size % 2 == 0:
        raise ValueError(f"{name} must be odd, so that a patch has a centre. Use {size + 1}.")
    return size


def check_image(image: Any, name: str = "image") -> Any:
    """Return `image` as something to slice, without reading an array that is lazy."""
    if isinstance(image, np.ma.MaskedArray):
        raise TypeError(
            f"{name} is a masked array. Pass {name}.astype(float).filled(np.nan): "
            "NaN pixels are left as they are."
        )
    if hasattr(image, "dims") and hasattr(image, "data"):  # xarray
        image = image.data
    is_array = isinstance(getattr(image, "dtype", None), np.dtype) and hasattr(image, "shape")
    if not is_array or isinstance(image, np.ndarray | np.generic):
        image = np.asarray(image)
    if image.dtype.kind == "c":
        raise TypeError(f"{name} is complex. Pass its magnitude, or each part in turn.")
    if image.dtype.kind not in "buif":
        raise TypeError(
            f"{name} must be an array of numbers, got data of type {image.dtype}. "
            "If it is a file name, read the file first."
        )
    if len(image.shape) == 0:
        raise ValueError(f"{name} is a single number. Pass an array with at least one axis.")
    if 0 in image.shape:
        raise ValueError(f"{name} is empty: its shape is {image.shape}. Check how it was cropped.")
    return image


def result_dtype(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Give float32, or float64 for the types that float32 cannot hold."""
    wide = dtype.itemsize > (4 if dtype.kind == "f" else 2)
    return np.dtype(np.float64 if wide else np.float32)


def finite_values(image: Array) -> Array:
    """Give the values of `image` that are neither NaN nor infinite, as a vector."""
    return image[np.isfinite(image)] if image.dtype.kind == "f" else image.ravel()


def format_bytes(count: float) -> str:
    """Write a size in the largest unit that fits it."""
    units = (("TB", 1e12), ("GB", 1e9), ("MB", 1e6))
    unit, size = next((pair for pair in units if count >= pair[1]), units[-1])
    return f"{count / size:,.1f} {unit}"


def check_memory(needed: float, what: str, mend: str) -> None:
    """Refuse work that would not fit in memory."""
    available = available_memory()
    if needed > available:
        raise MemoryError(
            f"{what} would need {format_bytes(needed)} of memory, "
            f"and {format_bytes(available)} is free. {mend}"
        )
