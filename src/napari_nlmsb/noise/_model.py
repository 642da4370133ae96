"""What is known of one channel's noise."""

import math
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from napari_nlmsb._checks import check_number

Lags = tuple[float, ...]


@dataclass(frozen=True, kw_only=True)
class NoiseModel:
    """Noise whose variance at intensity x is ``gain * x + base``, in the image's units.

    Attributes
    ----------
    gain : float
        Intensity units per photon. 0 means that the noise is equal at all intensities.
    base : float
        The variance at intensity 0. A camera offset can make it negative.
    correlation : pair of tuples of float
        Along Y and then X, the correlation between the noise of pixels that are
        1, 2, ... steps apart. Empty tuples mean white noise.
    intensity : float
        The typical intensity, at which `sigma` is quoted.
    notes : tuple of str
        Reasons to doubt an estimate, with what to try.

    Examples
    --------
    >>> float(NoiseModel(gain=2, base=9).variance(8))
    25.0
    """

    gain: float = 0.0
    base: float = 0.0
    correlation: tuple[Lags, Lags] = ((), ())
    intensity: float = 0.0
    notes: tuple[str, ...] = field(default=(), compare=False)

    def __post_init__(self) -> None:
        gain = check_number("gain", self.gain, 0)
        for name, value in {
            "gain": gain,
            "base": check_number("base", self.base, -math.inf if gain else 0),
            "correlation": _check_correlation(self.correlation),
            "intensity": check_number("intensity", self.intensity),
            "notes": tuple(self.notes),
        }.items():
            object.__setattr__(self, name, value)

    @classmethod
    def from_camera(cls, gain: float, offset: float = 0.0, read_noise: float = 0.0) -> Self:
        """Make the model of a calibrated camera.

        Parameters
        ----------
        gain : float
            Intensity units per electron. Data sheets often give its inverse.
        offset : float
            The mean intensity of a dark frame.
        read_noise : float
            The standard deviation of a dark frame, in intensity units.

        Examples
        --------
        >>> NoiseModel.from_camera(gain=2, offset=100, read_noise=3).sigma
        3.0
        """
        gain, offset = check_number("gain", gain, 0), check_number("offset", offset)
        base = check_number("read_noise", read_noise, 0) ** 2 - gain * offset
        return cls(gain=gain, base=base, intensity=offset)

    @property
    def sigma(self) -> float:
        """The standard deviation of the noise at the typical intensity."""
        return math.sqrt(self.variance(self.intensity))

    def variance(self, intensity: ArrayLike) -> Any:
        """Give the variance of the noise at each intensity."""
        return np.maximum(self.gain * np.asarray(intensity, dtype=float) + self.base, 0)


def is_silent(model: NoiseModel) -> bool:
    """Tell whether the model has no noise at any intensity."""
    return model.gain == 0 and model.base == 0


def _check_correlation(correlation: Any) -> tuple[Lags, Lags]:
    try:
        along_y, along_x = (tuple(lags) for lags in correlation)
    except (TypeError, ValueError):
        raise ValueError(
            "correlation must be a pair of sequences, for Y and X, such as "
            f"((0.5, 0.1), (0.5, 0.1)); got {correlation!r}."
        ) from None
    return (
        tuple(check_number("correlation", r, -1, 1) for r in along_y),
        tuple(check_number("correlation", r, -1, 1) for r in along_x),
    )
