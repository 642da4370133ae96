"""Which format a name means, and opening it."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path

from napari_nlmsb.files._calibration import Calibration
from napari_nlmsb.files._stored import Blueprint, Stored, Write
from napari_nlmsb.files._tiff import read_tiff, tiff_recipe, write_tiff

#: Each output format, and how its names end.
ENDINGS = {"ome-tiff": ".ome.tif", "imagej": ".tif", "ome-zarr": ".ome.zarr"}
TIFF_SUFFIXES = (".tif", ".tiff", ".btf", ".tf8", ".tf2", ".lsm", ".stk")
_VENDOR_READERS = {".czi": "bioio-czi", ".nd2": "bioio-nd2", ".lif": "bioio-lif"}


def is_zarr(path: Path) -> bool:
    """Tell a Zarr folder by its name or by its contents."""
    return path.suffix.lower() == ".zarr" or any(
        (path / name).is_file() for name in (".zgroup", "zarr.json")
    )


def is_image_name(path: Path) -> bool:
    """Tell whether a path looks like an image, be it one that cannot be read here."""
    return path.suffix.lower() in (*TIFF_SUFFIXES, ".png", *_VENDOR_READERS) or is_zarr(path)


def bare_name(path: Path) -> str:
    """Give a name without the ending of its format."""
    return path.stem[:-4] if path.stem.lower().endswith(".ome") else path.stem


def _read_png(path: Path) -> list[Stored]:
    import imagecodecs
    import imageio.v3 as iio

    content = path.read_bytes()
    try:
        deep = content[24:25] == b"\x10"  # Pillow would cut 16-bit colour to 8 bits.
        data = (
            imagecodecs.png_decode(content)
            if deep
            else iio.imread(content, plugin="pillow", index=0)
        )
    except Exception as error:  # Each decoder has its own errors.
        raise ValueError(f"It is damaged, truncated or not a PNG file ({error}).") from error
    return [Stored(data, Calibration("YXS"[: data.ndim]))]


def open_image(path: Path) -> list[Stored]:
    """Open each series of a file or Zarr folder."""
    suffix = path.suffix.lower()
    if not path.exists():
        raise FileNotFoundError("There is no such file or folder.")
    if is_zarr(path):
        from napari_nlmsb.files._zarr import read_zarr

        return read_zarr(path)
    if suffix in TIFF_SUFFIXES:
        return read_tiff(path)
    if suffix == ".png":
        return _read_png(path)
    if suffix in _VENDOR_READERS:
        raise ValueError(
            f"{suffix[1:].upper()} is not read here. Convert it to OME-TIFF with Bio-Formats "
            f"(bfconvert, or Fiji's exporter), or read it in Python with {_VENDOR_READERS[suffix]} "
            "and pass the array to napari_nlmsb.denoise."
        )
    raise ValueError("Its format is not known. Use TIFF, PNG or OME-Zarr.")


def embedded_recipe(path: Path) -> str:
    """Give the recipe that a result was made with."""
    if is_zarr(path):
        from napari_nlmsb.files._zarr import zarr_recipe

        text = zarr_recipe(path)
    else:
        text = tiff_recipe(path) if path.suffix.lower() in TIFF_SUFFIXES else None
    if not text or "nlmsb-recipe" not in text:
        raise ValueError("It is an image with no recipe in it.")
    return text


def create_image(
    path: Path, format_name: str, plan: Blueprint, check: Callable[[], object]
) -> AbstractContextManager[Write]:
    """Begin a file in one of the output formats."""
    if format_name == "ome-zarr":
        from napari_nlmsb.files._zarr import write_zarr

        return write_zarr(path, plan, check)
    return write_tiff(path, plan, imagej=format_name == "imagej")
