"""What an estimate says when it is doubtful: the cause, then what to try."""

_UNCHANGED = "so it is left unchanged. To filter it anyway, give the noise level yourself."

CONSTANT = "The image holds a single value, or none, so it is left unchanged."
NO_NOISE = f"No noise was found in the image, {_UNCHANGED}"
TOO_SMALL = f"The image is too small for its noise to be measured, {_UNCHANGED}"
SMALL = (
    "The image is too small, thin or full of gaps for a good noise estimate. Use a larger area, "
    "check that its axes are named rightly, or give the noise level yourself."
)
SATURATED = (
    "The brightest pixels are clipped. They were left out of the noise estimate, and "
    "denoising cannot restore them: do not measure there, or lower the exposure."
)
CLIPPED_DARK = (
    "The darkest pixels are clipped, so dim areas will come out a little too bright. Use "
    "the data from before any background subtraction, or raise the detector's offset."
)
COMPRESSED = (
    "The image shows the 8-pixel blocks of JPEG, and compressed noise cannot be measured "
    "well. Use the raw data if you have it, or raise the strength."
)
UNEVEN = (
    "Little plain noise was found: the image may be already denoised, compressed, nearly "
    "clean or crowded with detail. Use the raw data if you have it, and check the residual."
)
