"""Noise models in plain words."""

from collections.abc import Sequence

from napari_nlmsb.noise._model import NoiseModel, is_silent

_MOST_CHANNELS = 6


def figure(value: float) -> str:
    """Write a number to three digits, without an exponent where it is of a usual size."""
    return f"{float(f'{value:.3g}'):g}"


def describe(model: NoiseModel) -> str:
    """Say how strong the noise is, and of what kind."""
    if is_silent(model):
        return "none"
    words = f"about ±{figure(model.sigma)}"
    if model.gain:
        words += f" at intensity {figure(model.intensity)}, more where it is brighter"
    else:
        words += " at all intensities"
    return words + (", smeared over neighbouring pixels" if any(model.correlation) else "")


def describe_channels(models: Sequence[NoiseModel]) -> list[str]:
    """Give a line for each of the first few channels."""
    if len(models) == 1:
        return [f"Noise: {describe(models[0])}."]
    lines = [f"Channel {k}: {describe(m)}." for k, m in enumerate(models[:_MOST_CHANNELS])]
    more = len(models) - _MOST_CHANNELS
    return ["Noise:", *lines] + ([f"There are {more} more channels."] if more > 0 else [])
