"""Score this version beside the last release, print one table, and picture the worst cases."""

import argparse
import csv
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from tqdm import tqdm

from benchmarks.fetching import images_for
from benchmarks.report import Report
from benchmarks.scorecard import harm, quality, sheet, table, trial
from napari_nlmsb.support._parallel import usable_cores

_OUTPUT = Path("build/scorecard")


def _write_cases(path: Path, scored: list[trial.Scored]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(("line", "case", "release", "now"))
        for name, (then, now) in scored:
            writer.writerows((key, name, f"{then[key]:.3f}", f"{now[key]:.3f}") for key in now)


def main() -> None:
    """Run every trial on both versions, a process to a core, and then time them alone."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.scorecard", description=__doc__)
    parser.add_argument(
        "data", nargs="?", type=Path, help="a folder of images; default: fetch them"
    )
    parser.add_argument("--first-seed", type=int, default=10_000, help="of the mixtures")
    parser.add_argument("--mixtures", type=int, default=300, help="how many; default: 300")
    parser.add_argument("--write-docs", action="store_true", help="rewrite the manual's table")
    options = parser.parse_args()
    data, versions = images_for(parser, options.data), trial.versions()
    seeds = range(options.first_seed, options.first_seed + options.mixtures)
    recipes = [*quality.recipes(data), *harm.recipes(data, seeds)]
    with ProcessPoolExecutor(usable_cores(), multiprocessing.get_context("spawn")) as pool:
        scored = list(
            tqdm(pool.map(trial.run, recipes), total=len(recipes), leave=False, disable=None)
        )
    scored += quality.speeds(data, versions)
    Report(options.write_docs).table("scorecard", table.HEADER, table.rows(scored))
    _OUTPUT.mkdir(parents=True, exist_ok=True)
    _write_cases(_OUTPUT / "cases.csv", scored)
    sheet.save(_OUTPUT / "worst.png", scored, data, versions)
    print(f"\nThe worst cases are in {_OUTPUT / 'worst.png'}, and every figure in cases.csv there.")


if __name__ == "__main__":
    main()
