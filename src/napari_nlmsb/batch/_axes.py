"""Which axes a file's image is denoised by, when the file, a recipe and `--axes` may disagree."""

from dataclasses import dataclass, field

from napari_nlmsb.batch._provenance import Earlier
from napari_nlmsb.files.image._arrange import scan_axis
from napari_nlmsb.files.image._stored import StoredImage, plain_axes
from napari_nlmsb.run._request import Request
from napari_nlmsb.support._axes import check_axes


@dataclass(frozen=True)
class ReadOptions:
    """What a user says of the inputs."""

    #: Its axes are those of a recipe, which was made for other images and may not fit.
    request: Request = field(default_factory=Request)
    axes: str | None = None  # From `--axes`, and always obeyed.
    join: str | None = None  # From `--join`: the axes that the numbers in file names count along.
    earlier: Earlier | None = None  # Set if the recipe is a result file.


def _fit_to_image(axes: str, stored: StoredImage) -> str:
    """Adapt axes that describe a whole file to one of its images.

    They lose the letter of an axis of positions that was split off, and gain the S of RGB.
    """
    file_axes = stored.metadata.axes
    if stored.is_split and len(axes) == len(file_axes) + 1:
        k = plain_axes(axes).find("Q")
        return axes if k < 0 else axes[:k] + axes[k + 1 :]
    lacks_colour = len(axes) == len(file_axes) - 1 and file_axes.endswith("S") and "S" not in axes
    return axes + "S" if lacks_colour else axes


def axes_for_denoising(stored: StoredImage) -> str:
    """Give the axes to denoise by. In an XZ or an XT scan, Y swaps with the axis of the lines."""
    axes, letter = stored.metadata.axes, scan_axis(stored)
    return axes.translate({ord("Y"): letter, ord(letter): "Y"}) if letter else axes


def with_chosen_axes(stored: StoredImage, options: ReadOptions) -> StoredImage:
    """Name an image's axes as `--axes` says, or else as the recipe does where that makes sense.

    The manual's page on formats has these rules as a table.
    """
    file_axes, asked = stored.metadata.axes, options.axes or options.request.axes
    if asked is None:
        return stored
    axes = _fit_to_image(asked.upper(), stored)
    if options.axes:
        return stored.named(check_axes(axes, stored.data.shape))
    if axes == axes_for_denoising(stored):
        return stored
    pairs = zip(plain_axes(file_axes), axes, strict=False)
    contradicted = {stated for stated, wanted in pairs if stated not in ("Q", wanted)}
    remedy = f"To insist on the recipe's, add --axes {axes}."
    # A result's axes overrule a file's only if they corrected a file that stated the same ones.
    if options.earlier and (
        len(axes) != len(file_axes) or (contradicted and options.earlier.axes != file_axes)
    ):
        return stored.noting(
            f"Its own axes, {file_axes}, are used, and not the recipe's, {axes}. {remedy}"
        )
    renamed = stored.named(check_axes(axes, stored.data.shape))
    if "C" in contradicted and not options.earlier:
        raise ValueError(
            f"Its axes are {file_axes}, but the recipe's, {axes}, lose its channels. {remedy}"
        )
    if contradicted:
        return renamed.noting(f"Its axes, {file_axes}, are read as the recipe says: {axes}.")
    return renamed
