"""Running the command, and reading its results with none of our own readers."""

import json
import shlex
from pathlib import Path

import numpy as np
import ome_types
import tifffile

from napari_nlmsb.cli import main


def run(line):
    return main(["denoise", *shlex.split(line)])


def carry(line):
    """Run with no filtering, so that a result's pixels are the ones that were read."""
    return run(f"{line} --strength 0 --noise 1")


def counts(shape, seed=0, dtype="u2"):
    return np.random.default_rng(seed).poisson(100, shape).astype(dtype)


def tree(folder="."):
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return sorted(path.relative_to(folder).as_posix() for path in files)


def ome(path):
    """Give the Pixels element, once the XML has passed OME's schema."""
    return ome_types.from_xml(tifffile.tiffcomment(path), validate=True).images[0].pixels


def holds(path, expected, axes=None):
    with tifffile.TiffFile(path) as tiff:
        assert axes in (None, tiff.series[0].axes)
        np.testing.assert_array_equal(tiff.asarray(), expected)


def imagej(path):
    with tifffile.TiffFile(path) as tiff:
        return tiff.imagej_metadata | {"resolution": tiff.pages[0].resolution}


def ngff(path):
    """Give the attributes, and the finest level's (scale, translation, unit) by axis."""
    attributes = json.loads(Path(path, ".zattrs").read_text("utf-8"))
    image = attributes["multiscales"][0]
    scale, shift = image["datasets"][0]["coordinateTransformations"]
    entries = zip(image["axes"], scale["scale"], shift["translation"], strict=True)
    return attributes, {axis["name"]: (*pair, axis.get("unit")) for axis, *pair in entries}
