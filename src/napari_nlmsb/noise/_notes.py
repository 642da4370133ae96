"""The warnings about a doubtful noise estimate. Each gives the cause, then what to try."""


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
