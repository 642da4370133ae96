"""Noise in plain words: what a model says, and the warnings about a doubtful estimate.

Each warning gives the cause, and then what to try.
"""

from collections.abc import Sequence

from napari_nlmsb.noise._measured import HEAVY_TAIL
from napari_nlmsb.noise._model import NoiseModel, findings_of, is_noiseless


class NoiseWarning(UserWarning):
    """A doubt about an image or its noise, with what to try. A result is still given.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore", category=NoiseWarning):
    ...     pass  # Calls to `denoise` here give no such warning. "error" makes them raise it.
    """


_UNCHANGED = "so it is left unchanged. To filter it anyway, give the noise level yourself."

CONSTANT = "The image holds a single value, or none, so it is left unchanged."
NO_NOISE = f"No noise was found in the image, {_UNCHANGED}"
TOO_SMALL = f"The image is too small for its noise to be measured, {_UNCHANGED}"
SMALL = (
    "The image is too small, thin or full of gaps for a good noise estimate. Use a larger area, "
    "check that its axes are named rightly, or give the noise level yourself."
)
SATURATED = (
    "The brightest pixels are clipped, and denoising cannot restore them: do not measure "
    "there, or lower the exposure."
)
CLIPPED_DARK = (
    "The darkest pixels are clipped, so dim areas will come out a little too bright. Use "
    "the data from before any background subtraction, or raise the detector's offset."
)
NEXT_TO_NO_NOISE = (
    "There is next to no noise from pixel to pixel, so the image is left all but unchanged. It may "
    "be smoothed, already denoised or very bright. Use the raw data if you have it."
)
MOSTLY_TEXTURE = (
    "Little plain noise was found: the image may be already denoised, compressed, nearly "
    "clean or crowded with detail. Use the raw data if you have it, and check the residual."
)
SHARED_NOISE = (
    "The planes share most of their grain, which is therefore kept as detail. If they were "
    "averaged or interpolated, use the data from before that, or give the noise level yourself."
)
UNNAMED_COLOUR = (
    "The last axis has {} entries, as colours do, but it was taken for the width of many thin "
    'planes. For an RGB image, name the axes, such as "YXS".'
)


#: Limit: the channels that get a line each. More lines would push the button out of the dock.
_MAX_CHANNELS = 6
#: Tuned (wording only, so no benchmark): the factor by which the variance must fall from its peak
#: for the fall to be mentioned.
_NOTABLE_FALL = 2.0
_FRACTIONS = ("full", "half", "quarter")  # Derived: what is left after 0, 1 and 2 halvings.


def format_number(value: float) -> str:
    """Write a number to three digits, without an exponent where it is of a usual size."""
    return f"{float(f'{value:.3g}'):g}"


def _intensity_trend(model: NoiseModel) -> str:
    """Say at which intensity the model's sigma holds, and how the noise changes with intensity."""
    curve = findings_of(model).curve
    if not (model.gain or curve):
        return "at all intensities"
    trend = "more where it is brighter"
    if curve:
        variances = [variance for _, variance in curve]
        if max(variances) > _NOTABLE_FALL * variances[-1]:
            is_falling = max(variances) < _NOTABLE_FALL * variances[0]
            trend = "less where it is brighter" if is_falling else "most at middle intensities"
    return f"at intensity {format_number(model.intensity)}, {trend}"


def _correlation_trait(model: NoiseModel) -> str | None:
    """Say how the noise of adjacent pixels is correlated. None if it is white."""
    along_y, along_x = (lags[0] if lags else 0 for lags in model.correlation)
    if along_y and along_x:
        where = "over neighbouring pixels"
    elif along_x:
        where = "along rows"
    elif along_y:
        where = "along columns"
    else:
        return None
    return f"smeared {where}" if along_y + along_x > 0 else f"sharpened {where}"


def describe(model: NoiseModel) -> str:
    """Say how strong the noise is, and of what kind."""
    if is_noiseless(model):
        return "none"
    statistics = findings_of(model)
    traits = [f"about ±{format_number(model.sigma)} {_intensity_trend(model)}"]
    if correlation := _correlation_trait(model):
        traits.append(correlation)
    if statistics.field:
        traits.append("stronger in some places than in others")
    if statistics.tail > HEAVY_TAIL:
        traits.append("with lone outliers")
    return ", ".join(traits)


def _remarks(model: NoiseModel) -> list[str]:
    """Give a sentence for each artifact that was found, and one if the planes differ."""
    artifacts = findings_of(model)
    remarks = []
    if any(artifacts.stripes):
        directions = zip(("rows", "columns"), artifacts.stripes, strict=True)
        lines = " and ".join(name for name, is_striped in directions if is_striped)
        remarks.append(f"Whole {lines} have offsets, which are taken out unless you keep stripes.")
    if artifacts.repeats != (1, 1):
        remarks.append("Pixels are repeated, as after enlarging: each counts once.")
    if any(artifacts.halvings):
        height, width = (_FRACTIONS[count] for count in artifacts.halvings)
        size = f"{width} size" if height == width else f"{height} height and {width} width"
        remarks.append(f"Pixels are interpolated, as after enlarging: it is denoised at {size}.")
    if findings_of(model).depth_lags:
        remarks.append("Neighbouring planes share noise, as after deskewing or resampling.")
    if artifacts.is_mosaic:
        remarks.append("It is a colour mosaic: its four kinds of pixel are denoised apart.")
    if artifacts.is_grey:
        remarks.append("The colours hold the same noise, as grey saved as RGB does.")
    if findings_of(model).planes_differ:
        remarks.append("Planes differ in their noise, so only like ones share a model.")
    return remarks


def describe_noise(models: Sequence[NoiseModel]) -> list[str]:
    """Give a line for each of the first few channels, and one for each other finding."""
    remarks = merge_channel_remarks([_remarks(model) for model in models])
    if len(models) == 1:
        return [f"Noise: {describe(models[0])}.", *remarks]
    lines = [f"Channel {k}: {describe(model)}." for k, model in enumerate(models[:_MAX_CHANNELS])]
    if len(models) > _MAX_CHANNELS:
        lines.append(f"There are {len(models) - _MAX_CHANNELS} more channels.")
    return ["Noise:", *lines, *remarks]


def merge_channel_remarks(remarks: Sequence[Sequence[str]]) -> list[str]:
    """Merge the remarks of channels, which come as one sequence for each channel.

    Each remark is listed once. It is prefixed with the channels that it concerns, unless that is
    all of them.
    """
    lines = []
    for remark in dict.fromkeys(remark for of_channel in remarks for remark in of_channel):
        channels = [str(k) for k, of_channel in enumerate(remarks) if remark in of_channel]
        everywhere = len(channels) == len(remarks)
        lines.append(remark if everywhere else f"Channel {', '.join(channels)}: {remark}")
    return lines
