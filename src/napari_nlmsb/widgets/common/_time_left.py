"""How long a run will still take."""

import math
import time

_FIRST_GUESS = 2.0  # Limit: seconds of work before the time that is left is worth showing.
_LEAST_DONE = 0.01  # Limit: the fraction of the work from which its pace is known well enough.


def duration(seconds: float) -> str:
    """Write a time as roughly as it is known."""
    if seconds < 60:
        return f"{math.ceil(seconds)} s"
    minutes = round(seconds / 60)
    return f"{minutes} min" if minutes < 60 else f"{minutes // 60} h {minutes % 60} min"


class Pace:
    """The pace of a run since it had done some fraction of its work."""

    def __init__(self, fraction: float = 0.0) -> None:
        self._started, self._first = time.monotonic(), fraction

    def time_left(self, fraction: float) -> str:
        """Say how long the rest will take, or nothing if it is too early to tell."""
        seconds, done = time.monotonic() - self._started, fraction - self._first
        if seconds < _FIRST_GUESS or done < _LEAST_DONE or fraction >= 1:
            return ""
        return f"About {duration(seconds * (1 - fraction) / done)} left."
