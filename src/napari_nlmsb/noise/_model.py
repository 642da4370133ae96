"""`NoiseModel`, which holds what is known of one channel's noise, and access to its findings.

`estimation/_estimate.py` measures a model, and `_stabilisation.py` gives each pixel a sigma by it.
"""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from napari_nlmsb.noise._autocorrelation import Autocorrelation
from napari_nlmsb.noise._measured import Measured
from napari_nlmsb.support._checks import check_number
from napari_nlmsb.support._types import Array

#: The noise's autocorrelation along one axis, at distances of 1, 2, ... pixels.
Lags = tuple[float, ...]

MAX_SIGMA = 1e150  # Limit: the square of a sigma must still be finite in float64.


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
    measured : object or None
        What else `estimate_noise` found, such as a curve where the line does not fit, or
        stripes. Pass it on as it is: its contents are private. It is dropped from a copy
        with another `gain` or `base`, so that numbers which you give are obeyed.

    See Also
    --------
    estimate_noise : Measures a model in an image.

    Notes
    -----
    A count of n photons has variance n. A camera multiplies it by the gain, and adds an offset
    and its read noise, so ``base = read_noise**2 - gain * offset``, in the image's units.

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
    measured: Measured | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        gain = check_number("gain", self.gain, 0)
        correlation = _check_correlation(self.correlation)
        checked = {
            "gain": gain,
            "base": check_number("base", self.base, -math.inf if gain else 0),
            "correlation": correlation,
            "intensity": check_number("intensity", self.intensity),
            "notes": tuple(self.notes),
            "measured": _check_measured(self.measured, (self.gain, self.base), correlation),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)  # The class is frozen.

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
        base = check_number("read_noise", read_noise, 0, MAX_SIGMA) ** 2 - gain * offset
        return cls(gain=gain, base=base, intensity=offset)

    @property
    def sigma(self) -> float:
        """The standard deviation of the noise at the typical intensity."""
        return math.sqrt(self.variance(self.intensity))

    def variance(self, intensity: ArrayLike) -> Any:
        """Give the variance of the noise at each intensity."""
        x = np.asarray(intensity, dtype=float)
        if self.measured is not None and self.measured.curve:
            intensities, variances = np.transpose(self.measured.curve)
            return interpolate_variance(x, intensities, variances, self.gain)
        return np.maximum(self.gain * x + self.base, 0)


Models = tuple[NoiseModel, ...]  # One for each colour of a channel.


def interpolate_variance(x: Array, intensities: Array, variances: Array, gain: float) -> Any:
    """Interpolate a variance curve linearly at the intensities `x`.

    The curve is level below its first point, and rises with slope `gain` beyond its last.
    """
    return np.interp(x, intensities, variances) + gain * np.maximum(x - intensities[-1], 0)


def findings_of(model: NoiseModel) -> Measured:
    """Give the findings, or defaults if the model has none, as when a user made it."""
    if model.measured is not None:
        return model.measured
    return Measured(line=(model.gain, model.base), darkest=-math.inf)


def correlation_of(model: NoiseModel, has_depth: bool = False) -> Autocorrelation:
    """Give the noise's autocorrelation in a plane or a volume, at the size that is filtered."""
    statistics = findings_of(model)
    if statistics.spectrum:
        in_plane = Autocorrelation.of_patch_powers(statistics.spectrum)
    else:
        in_plane = Autocorrelation.separable(*model.correlation)
    return in_plane.with_lags_along_z(statistics.depth_lags if has_depth else ())


def with_findings(model: NoiseModel, **changes: Any) -> NoiseModel:
    """Change fields of `Measured`. A model with no findings, such as a user's, stays as it is."""
    if model.measured is None:
        return model
    return replace(model, measured=replace(model.measured, **changes))


def model_from_fields(given: Mapping[str, Any]) -> NoiseModel:
    """Make a model from a mapping of its fields, as a recipe stores it. Refuse unknown keys."""
    names = [field.name for field in fields(NoiseModel)]
    if unknown := [key for key in given if key not in names]:
        raise ValueError(f"A noise model has no {unknown[0]!r}. It has: {', '.join(names)}.")
    return NoiseModel(**given)


def model_as_fields(model: NoiseModel) -> dict[str, Any]:
    """Give a model as a recipe stores it: the inverse of `model_from_fields`."""
    stored = {field.name: getattr(model, field.name) for field in fields(NoiseModel)}
    if (found := model.measured) is not None and found.released:
        stored["measured"] = json.loads(found.released)
    elif found is not None:
        stored["measured"] = {**vars(found), "others": tuple(map(model_as_fields, found.others))}
        del stored["measured"]["released"]
    return stored


def is_noiseless(model: NoiseModel) -> bool:
    """Tell whether the model has no noise at any intensity."""
    return model.gain == 0 and model.base == 0


def _check_measured(
    measured: Any, line: tuple[float, float], correlation: tuple[Lags, Lags]
) -> Measured | None:
    """Read the findings if they come from a recipe, and drop them if they are stale.

    They are stale if they were measured with another `line`, which is (gain, base). With another
    `correlation`, only the spectrum is.
    """
    if measured is not None and not isinstance(measured, Measured):
        measured = Measured.read(measured)
        if not all(isinstance(other, Mapping) for other in measured.others):
            raise ValueError('The "others" of a noise model must be noise models.')
        measured = replace(measured, others=tuple(map(model_from_fields, measured.others)))
    if measured is None or measured.line != line:
        return None
    checked: Measured = measured if measured.lags == correlation else measured.without_spectrum()
    return checked


def _check_correlation(correlation: Any) -> tuple[Lags, Lags]:
    """Give the correlations along Y and X as tuples of numbers from -1 to 1, or raise."""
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
