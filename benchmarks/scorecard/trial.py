"""A trial: one input, and what is measured of a version's result for it."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

import napari_nlmsb
from benchmarks.scorecard import release

#: A version's `denoise`.
Denoise = Callable[..., np.ndarray]
#: A trial's name, and its figures for the release and for this version.
Scored = tuple[str, Sequence[dict[str, float]]]


@dataclass(frozen=True)
class Trial:
    """An input that has been made, and is ready for each version in turn."""

    name: str
    #: Runs a version, and gives its figures by the keys that the table's lines name.
    score: Callable[[Denoise], dict[str, float]]


#: Makes a trial, in whichever process runs it. It must be picklable, as a `partial` is.
Recipe = Callable[[], Trial]


def versions(**settings: int) -> list[Denoise]:
    """Give the `denoise` of the release and of this version, with their warnings silenced."""
    packages = release.load(), napari_nlmsb
    for package in packages:
        warnings.simplefilter("ignore", package.NoiseWarning)
    return [partial(package.denoise, **settings) for package in packages]


def run(recipe: Recipe) -> Scored:
    """Make a trial, and score both versions on one thread."""
    trial = recipe()
    return trial.name, [trial.score(denoise) for denoise in versions(threads=1)]
