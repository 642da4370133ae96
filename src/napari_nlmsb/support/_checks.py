"""Checks of numbers, and failures in a user's words: with their cause, and the remedy."""

import errno
import math
import numbers
from typing import Any


def check_number(
    name: str,
    value: Any,
    low: float = -math.inf,
    high: float = math.inf,
    *,
    whole: bool = False,
    above: bool = False,
) -> Any:
    """Return `value` as a Python float, or an int if `whole`, if it is finite and within bounds.

    Both bounds are allowed, unless `above` excludes `low`. Anything but a number of the right kind,
    a bool included, raises a TypeError. The message calls the value by its `name`.
    """
    requirement = "a whole number" if whole else "a finite number"
    if high < math.inf:
        requirement += f" {'above' if above else 'from'} {low:g} up to {high:g}"
    elif low > -math.inf:
        requirement += f" above {low:g}" if above else f" of at least {low:g}"
    message = f"{name} must be {requirement}, got {value!r}."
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


_DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def is_expected(error: Exception) -> bool:
    """Tell bad input and a lack of resources, whose messages are written for users, from a bug.

    Only the type is looked at, so a bug that raises one of these types passes for expected.
    """
    return isinstance(error, OSError | ValueError | TypeError | MemoryError)


def explain(error: Exception) -> str:
    """Give the cause, and the remedy where the error itself does not."""
    if isinstance(error, OSError) and error.errno in _DISK_FULL:
        return f"The disk is full. {error.strerror}. Free some space, or write elsewhere."
    if isinstance(error, MemoryError) and not str(error):
        return "Memory ran out. Use fewer --threads, or allow more memory."
    if is_expected(error) and str(error):
        return str(error)
    return f"{type(error).__name__}: {error}"
