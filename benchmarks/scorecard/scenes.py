"""Clean scenes for the mixtures. Each is a stack (planes, Y, X), with values from 0 to about 1."""

from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import numpy as np
from scipy import ndimage

from benchmarks import kinds
from benchmarks.images import read, real_pairs
from benchmarks.kinds import Rng

#: Takes a generator and the side of a square, and gives one plane.
Scene = Callable[[Rng, int], np.ndarray]

#: A real truth still holds noise, which a denoiser is right to remove but would be blamed for. A
#: Gaussian blur of this sigma, in pixels, leaves a twelfth of its variance.
_TRUTH_BLUR = 1.0


def spots(shape: tuple[int, ...], rng: Rng, count: int, width: float) -> np.ndarray:
    """Draw Gaussian spots with a sigma of `width` and heights from 0.3 to 1, at random places."""
    points = np.zeros(shape)
    points[tuple(rng.integers(0, n, count) for n in shape)] = rng.uniform(0.3, 1, count)
    return 2 * np.pi * width**2 * ndimage.gaussian_filter(points, width)


def grain(shape: tuple[int, ...], rng: Rng, width: float) -> np.ndarray:
    """Draw a Gaussian random field of variance 1, which is smooth over `width` pixels."""
    field = ndimage.gaussian_filter(rng.normal(size=shape), width)
    return field / field.std()


def cells(rng: Rng, side: int) -> np.ndarray:
    """Draw textured cells, filaments and spots on an empty field."""
    return kinds.cells(side, int(rng.integers(2**30)))


def beads(rng: Rng, side: int) -> np.ndarray:
    """Draw beads of one width, from a few to so many that no place is empty."""
    count = round(side**2 * 10 ** rng.uniform(-3, -1.4))
    return spots((side, side), rng, count, rng.uniform(1, 2.5))


def narrow_beads(rng: Rng, side: int) -> np.ndarray:
    """Draw beads that are little wider than a pixel."""
    count = round(side**2 * 10 ** rng.uniform(-3.2, -2.2))
    return spots((side, side), rng, count, rng.uniform(0.6, 1))


def texture(rng: Rng, side: int) -> np.ndarray:
    """Fill the field with fine texture, and let cells show through it or not."""
    fine = np.exp(rng.uniform(0.1, 0.4) * grain((side, side), rng, rng.uniform(0.9, 2.5)))
    image = fine * (0.1 + cells(rng, side)) if rng.random() < 0.5 else fine
    return image / image.max()


GENERATED = {"cells": cells, "beads": beads, "narrow beads": narrow_beads, "texture": texture}


def _from_0_to_1(image: np.ndarray) -> np.ndarray:
    smooth = ndimage.gaussian_filter(image.astype(float), _TRUTH_BLUR, axes=(-2, -1))
    return (smooth - smooth.min()) / np.ptp(smooth)


def _crop(frames: list[np.ndarray], rng: Rng, side: int) -> np.ndarray:
    """Cut a random square from one of some real frames, which is mirrored if it is too small."""
    frame = frames[rng.integers(len(frames))]
    frame = np.pad(frame, [(0, max(0, side - n)) for n in frame.shape], mode="symmetric")
    top, left = (rng.integers(n - side + 1) for n in frame.shape)
    return _from_0_to_1(frame[top : top + side, left : left + side])


@cache
def real(data: Path) -> dict[str, Scene]:
    """Give a scene for the truths of each real set."""
    sets = real_pairs(data)
    return {name: partial(_crop, [case.truth for case in sets[name]]) for name in sets}


def real_stack(data: Path, axis: str, rng: Rng, planes: int, side: int) -> np.ndarray:
    """Cut a random part from a real movie (axis T) or from the real volume (axis Z)."""
    paths = sorted(data.glob("live/*.tif" if axis == "T" else "stacks/golgi_3d.tif"))
    stack, shape = read(paths[rng.integers(len(paths))]), (planes, side, side)
    starts = [rng.integers(n - size + 1) for n, size in zip(stack.shape, shape, strict=True)]
    return _from_0_to_1(stack[tuple(map(slice, starts, np.add(starts, shape)))])


def movie(scene: Scene, rng: Rng, planes: int, side: int) -> np.ndarray:
    """Let a scene stand still, creep or wander."""
    margin, speed = 8, rng.choice([0, 0.3, 1.5])
    plane = scene(rng, side + 2 * margin)
    shifts = np.cumsum(rng.normal(0, speed, (planes, 2)), axis=0)
    frames = np.array([ndimage.shift(plane, shift, mode="mirror") for shift in shifts])
    return frames[:, margin:-margin, margin:-margin].clip(0)


def volume(scene: Scene, rng: Rng, planes: int, side: int) -> np.ndarray:
    """Put three views of a scene at three depths, and let each fade over a few planes."""
    distances = np.subtract.outer(np.arange(planes), np.linspace(0, planes - 1, 3))
    weights = np.exp(-0.5 * (distances / rng.uniform(1, 2.5)) ** 2)
    return np.tensordot(weights, [scene(rng, side) for _ in range(3)], 1)
