"""Run benchmarks, and print their tables as Markdown."""

import argparse
import importlib
import warnings
from pathlib import Path

from benchmarks.report import Report
from napari_nlmsb import NoiseWarning

_USUAL = (
    "speed",
    "peers",
    "cameras",
    "parts",
    "movies",
    "stacks",
    "flux",
    "analysis",
    "trust",
    "memory",
    "window",
)


def main() -> None:
    """Run the parts that the command line names."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of images; see docs/benchmarks.md")
    parser.add_argument(
        "parts", nargs="*", help=f"any of {', '.join(_USUAL)} (the default), paper, release"
    )
    parser.add_argument("--write-docs", action="store_true", help="rewrite the manual's tables")
    options = parser.parse_args()
    if unknown := set(options.parts) - {*_USUAL, "paper", "release"}:
        parser.error(f"there is no part named {unknown.pop()}")
    if not options.data.is_dir():
        parser.error(f"{options.data} is not a folder of images")
    warnings.simplefilter("ignore", NoiseWarning)  # Some real frames are clipped.
    report = Report(options.write_docs)
    for part in options.parts or _USUAL:
        importlib.import_module(f"benchmarks.{part}").run(options.data, report)


main()
