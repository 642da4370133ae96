"""Which files and which Image elements an OME-TIFF dataset is made of."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from napari_nlmsb.files._limits import MOST_PLANES, check_count
from napari_nlmsb.files._ome import stack_sizes

_FILES = "{*}Pixels/{*}TiffData/{*}UUID"


def parse(xml: str | bytes | None) -> Element | None:
    """Read OME-XML, and refuse sizes for which tifffile would first make lists."""
    try:
        root = ElementTree.fromstring(xml or "")
    except ElementTree.ParseError:
        return None
    sizes = [math.prod(stack_sizes(image).values()) for image in root.iterfind("{*}Image")]
    check_count(sum(sizes), MOST_PLANES, "planes")
    return root


def master_of(root: Element | None, path: Path) -> Path | None:
    """Give the file that holds the metadata for one that holds only pixels."""
    pointer = None if root is None else root.find("{*}BinaryOnly")
    return None if pointer is None else path.parent / pointer.get("MetadataFile", "")


def files_of(image: Element, root: Element, path: Path) -> list[Path]:
    """List the files that an image's planes are said to be in. `path` holds the XML."""
    names = [
        path.name
        if uuid.text and uuid.text == root.get("UUID")
        else uuid.get("FileName", path.name)
        for uuid in image.iterfind(_FILES)
    ]
    return [path.parent / name for name in dict.fromkeys(names)] or [path]


def repair(root: Element, path: Path) -> bool:
    """Let a lone file that was renamed point to itself. Tell whether anything changed."""
    named = {file for image in root.iterfind("{*}Image") for file in files_of(image, root, path)}
    if len(named) != 1 or path in named:
        return False
    for data in root.iterfind("{*}Image/{*}Pixels/{*}TiffData"):
        data[:] = []
    return True


def images_of(series: Sequence[Any], root: Element, path: Path) -> Iterator[Element | None]:
    """Give the element of each of tifffile's series, which leave out images that are absent."""
    images = root.findall("{*}Image")
    if len(images) != len(series):
        images = [image for image in images if any(map(Path.exists, files_of(image, root, path)))]
    waiting = iter(images)
    for each in series:
        is_sure = len(images) == len(series)
        yield next((i for i in waiting if is_sure or (i.get("Name") or "") == each.name), None)
