"""Which files a batch reads, and which it writes."""

import glob
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from napari_nlmsb.files._formats import ENDINGS, TIFF_SUFFIXES, bare_name, is_image_name, is_zarr

_MARK = "_denoised"


def _images_among(paths: Iterable[Path]) -> list[Path]:
    images = sorted(path for path in paths if is_image_name(path) and not path.name.startswith("."))
    sources = {(path.parent, bare_name(path)) for path in images}
    # An earlier run's results beside their sources are not new inputs.
    return [
        p
        for p in images
        if _MARK not in p.name or (p.parent, p.name.rpartition(_MARK)[0]) not in sources
    ]


def expand(argument: str) -> list[Path]:
    """List the images that a file name, a folder or a pattern stands for."""
    path = Path(argument).expanduser()
    if path.is_dir() and not is_zarr(path):
        found = _images_among(path.iterdir())
    elif os.path.lexists(path) or not glob.has_magic(argument):
        return [path]
    else:
        found = _images_among(map(Path, glob.glob(str(path), recursive=True)))
    if not found:
        raise FileNotFoundError("No TIFF, PNG or OME-Zarr image is there.")
    return found


@dataclass(frozen=True)
class Naming:
    """Names outputs: `output` is one file if it ends as an image does, and else a folder."""

    output: Path
    format_name: str | None

    @property
    def is_one_file(self) -> bool:
        """Whether `output` names the result itself."""
        return is_image_name(self.output)

    def check(self, inputs: Sequence[Path]) -> None:
        """Refuse an output that cannot serve."""
        name = self.output.name.lower()
        if not self.is_one_file:
            if self.output.is_file():
                raise ValueError(f"{self.output} is a file. Name a folder, a .tif or a .zarr.")
        elif len(inputs) > 1:
            raise ValueError(
                f"There are {len(inputs)} inputs, so the output must be a folder, not {name}."
            )
        elif not (is_zarr(self.output) or self.output.suffix.lower() in TIFF_SUFFIXES[:3]):
            raise ValueError(
                f"{name} cannot be written. End the name in .ome.tif, .tif or .ome.zarr."
            )
        elif self.format_name and (
            is_zarr(self.output) != (self.format_name == "ome-zarr")
            or (self.format_name == "imagej" and ".ome." in name)
        ):
            raise ValueError(
                f"A name for {self.format_name} ends in {ENDINGS[self.format_name]}, unlike {name}."
            )

    def format_for(self, source: Path) -> str:
        """Give the format: as asked, as the output's name says, or else as fits the input."""
        like = self.output if self.is_one_file else source
        return self.format_name or ("ome-zarr" if is_zarr(like) else "ome-tiff")

    def path_for(self, source: Path, series: int, count: int) -> Path:
        """Name the result for one of the `count` series of a file."""
        number = f"_{series + 1}" if count > 1 else ""
        if self.is_one_file:
            stem = bare_name(self.output)
            return self.output.with_name(stem + number + self.output.name[len(stem) :])
        return self.output / f"{bare_name(source)}{_MARK}{number}{ENDINGS[self.format_for(source)]}"


def check_not_an_input(target: Path, inputs: Sequence[Path]) -> None:
    """Refuse to write to an input, into one, or over a folder that holds one."""
    real = target.resolve()
    for source in inputs:
        other = source.resolve()
        same = target.exists() and source.exists() and target.samefile(source)
        if same or real.is_relative_to(other) or other.is_relative_to(real):
            raise ValueError(f"{target} would overwrite the input {source}. Choose another output.")
