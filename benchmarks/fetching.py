"""The public images, fetched by checksum into a cache. They are no part of the project."""

import argparse
import csv
import hashlib
import shutil
from collections.abc import Mapping
from pathlib import Path
from urllib.parse import quote

import imageio.v3 as iio
import pooch

LISTS = Path(__file__).with_name("data")

_HOST = "https://raw.githubusercontent.com"
_SIDE = 512


def _cut(original: Path, target: Path, row: Mapping[str, str]) -> None:
    """Keep the middle of one colour. The checksum is that of those pixels."""
    image = iio.imread(original)
    top, left = ((n - _SIDE) // 2 for n in image.shape[:2])
    crop = image[top : top + _SIDE, left : left + _SIDE]
    crop = crop[..., int(row["colour"])] if crop.ndim > 2 else crop
    if hashlib.sha256(crop.tobytes()).hexdigest() != row["sha256"]:
        original.unlink()
        raise ValueError(f"The pixels of {row['file']} do not have their checksum.")
    iio.imwrite(target, crop)


def _is_sound(target: Path, row: Mapping[str, str]) -> bool:
    if not target.exists():
        return False
    content = iio.imread(target).tobytes() if row["colour"] else target.read_bytes()
    return hashlib.sha256(content).hexdigest() == row["sha256"]


def fetch(cache: Path | None = None, host: str = _HOST, lists: Path = LISTS) -> Path:
    """Give a folder with every image of `sources.csv`. What is there and sound is kept."""
    cache = cache or pooch.os_cache("napari-nlmsb")
    with (lists / "sources.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    for row in rows:
        if _is_sound(target := cache / row["file"], row):
            continue
        url = "/".join([host, row["repository"], row["commit"], quote(row["path"])])
        if row["colour"]:
            name = f"whole-{target.name}"
            _cut(Path(pooch.retrieve(url, None, name, target.parent)), target, row)
        else:
            pooch.retrieve(url, row["sha256"], target.name, target.parent)
    shutil.copy(lists / "pairs.csv", cache)
    return cache


def images_for(parser: argparse.ArgumentParser, folder: Path | None) -> Path:
    """Give the folder that a command was given, or else fetch the images, or end the command."""
    if folder and not (folder / "pairs.csv").is_file():
        parser.error(f"{folder} is no folder of the benchmarks' images: it has no pairs.csv")
    try:
        return folder or fetch()
    except (OSError, ValueError) as error:
        parser.exit(1, f"The images could not be fetched: {error}\nGive a folder with DATA=.\n")
