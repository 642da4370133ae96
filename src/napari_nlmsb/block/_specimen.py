"""What a run finds out about one image beside its noise. No recipe stores it."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

from napari_nlmsb.noise._describe import describe_noise, merge_channel_remarks
from napari_nlmsb.noise._measured import BandWeights
from napari_nlmsb.noise._model import NoiseModel, findings_of
from napari_nlmsb.noise._released import former_findings


@dataclass(frozen=True)
class Specimen:
    """Facts about one colour of an image, which `calibration/` finds in a sample of it."""

    #: Whether the image's top octave holds next to nothing but noise.
    is_soft: bool = False
    #: Whether the sample holds a regular pattern, such as fringes.
    has_patterns: bool = False
    #: The weights of the band correction, by method and joint axes, such as "nlm-sb YX".
    band_weights: tuple[tuple[str, BandWeights], ...] = ()


@dataclass(frozen=True, kw_only=True)
class ImageModel(NoiseModel):
    """A noise model, together with the specimen of the one image that it is being used on."""

    specimen: Specimen


def is_surveyed(model: NoiseModel) -> bool:
    """Tell whether a model comes with facts about a specimen, as one of an earlier release does."""
    return isinstance(model, ImageModel) or bool(findings_of(model).released)


def specimen_of(model: NoiseModel) -> Specimen:
    """Give the facts that come with a model, or the defaults."""
    if isinstance(model, ImageModel):
        return model.specimen
    if not (released := findings_of(model).released):
        return Specimen()
    former = former_findings(released)
    weights = tuple((key, tuple(map(tuple, rows))) for key, rows in former["mixing"])
    return Specimen(former["is_soft"], former["has_patterns"], weights)


def with_specimen(model: NoiseModel, **changes: Any) -> ImageModel:
    """Give a model with some facts about its specimen added or changed."""
    noise = {field.name: getattr(model, field.name) for field in fields(NoiseModel)}
    return ImageModel(**noise, specimen=replace(specimen_of(model), **changes))


def describe_size(model: NoiseModel, is_halved: bool) -> str:
    """Say at which size an image is filtered. For an enlarged one, another remark says that."""
    if is_halved:
        return "The finest detail is all noise: denoising is at half size, except where sharp."
    if specimen_of(model).is_soft:
        return "The image is denoised at full size, as its method or its settings ask."
    found = findings_of(model)
    is_reduced = any(found.halvings) or found.repeats != (1, 1)
    return "" if is_reduced else "The image is denoised at full size."


def describe_channels(models: Sequence[NoiseModel], may_halve: bool = True) -> list[str]:
    """Put the channels' noise into words, and then their specimens.

    `may_halve` says whether the run's settings let a soft image be filtered at half size.
    """
    remarks: list[list[str]] = [[] for _ in models]
    for model, own in zip(models, remarks, strict=True):
        if may_halve and specimen_of(model).is_soft:
            own.append(describe_size(model, is_halved=True))
        if specimen_of(model).has_patterns:
            own.append("It holds a regular pattern, which Fast and Best keep.")
    return [*describe_noise(models), *merge_channel_remarks(remarks)]
