"""Figures about a result: the residual's size, PSNR and SSIM. Arrays may be larger than memory."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_nlmsb.support._arrays import check_image
from napari_nlmsb.support._axes import Layout
from napari_nlmsb.support._checks import check_number
from napari_nlmsb.support._types import Array

_PIXELS_PER_READ = 1 << 22  # Limit: 32 MB as float64.


def _read_in_parts(image: Any, index: tuple[int, ...] = ()) -> Iterator[Array]:
    """Read `image[index]` as float64, in slices of its first axis that fit `_PIXELS_PER_READ`.

    If even one entry of that axis is too large, each is divided along the next axis.
    """
    shape = image.shape[len(index) :]
    step = _PIXELS_PER_READ // math.prod(shape[1:])
    if step == 0:
        for entry in range(shape[0]):
            yield from _read_in_parts(image, (*index, entry))
    else:
        for start in range(0, shape[0], step):
            yield np.asarray(image[(*index, slice(start, start + step))], dtype=np.float64)


def value_range(reference: Any) -> float:
    """Give PSNR's default peak: 255 for uint8, and otherwise the range of the finite values."""
    if reference.dtype == np.uint8:
        return 255.0
    low, high = math.inf, -math.inf
    for part in _read_in_parts(reference):
        finite = np.isfinite(part)
        low = part.min(initial=low, where=finite)
        high = part.max(initial=high, where=finite)
    if not high > low:
        raise ValueError("The reference is constant, so it has no range for PSNR. Give data_range.")
    return float(high - low)


def rms_difference(first: Any, second: Any) -> float:
    """Give the root mean square difference over the pixels that are finite in both."""
    total, count = 0.0, 0
    for a, b in zip(_read_in_parts(first), _read_in_parts(second), strict=True):
        with np.errstate(invalid="ignore"):
            squares = np.square(a - b)
        finite = np.isfinite(squares)
        total += squares.sum(where=finite)
        count += int(finite.sum())
    if count == 0:
        raise ValueError("No pixel is finite in both images, so they cannot be compared.")
    return math.sqrt(total / count)


def psnr(reference: Any, image: Any, *, data_range: float | None = None) -> float:
    """Give the peak signal-to-noise ratio of `image` against `reference`, in decibels.

    It is ``20 log10(data_range / rms error)``, over the pixels that are finite in both.

    Parameters
    ----------
    reference, image : array
        The clean image and the one to judge, with one shape and in the same units.
    data_range : float, optional
        The peak. By default 255 for a uint8 reference, and otherwise the reference's
        maximum less its minimum, since cameras rarely fill a wider type.

    Examples
    --------
    >>> psnr([0, 100], [1, 99])
    40.0
    """
    reference, image = check_image(reference, "reference"), check_image(image)
    if tuple(reference.shape) != tuple(image.shape):
        raise ValueError(
            f"The reference has shape {reference.shape} and the image {image.shape}. "
            "PSNR needs the same shape."
        )
    error = rms_difference(reference, image)
    if data_range is not None:
        data_range = check_number("data_range", data_range, 0, above=True)
    if error == 0:
        return math.inf
    peak = value_range(reference) if data_range is None else data_range
    return 20 * math.log10(peak / error)


_SSIM_WINDOW = 7  # Format: the side of scikit-image's default window.
_STRIP_PIXELS = 1 << 19  # Limit: SSIM is computed in strips of this size, to bound its memory.


@dataclass(frozen=True)
class Score:
    """The figures for one image. PSNR and SSIM need a clean reference."""

    removed: float  # The root mean square difference from the noisy image, in its units.
    psnr: float | None = None  # In decibels.
    ssim: float | None = None  # It is also None if the planes are smaller than SSIM's window.


class _CancellableArray:
    """An array that calls `check_for_cancel` before every read."""

    def __init__(self, array: Any, check_for_cancel: Callable[[], object]) -> None:
        self._array = array
        self._check_for_cancel = check_for_cancel
        self.shape = array.shape
        self.dtype = np.dtype(array.dtype)

    def __getitem__(self, index: Any) -> Array:
        self._check_for_cancel()
        return np.asarray(self._array[index])


def _ssim(reference: Any, image: Any, layout: Layout, peak: float) -> float | None:
    """Average scikit-image's SSIM over all planes, or give None if no pixel has one.

    A pixel that is not finite in both images is left out of the mean, and is 0 in its neighbours'
    windows. As in scikit-image, a pixel whose window crosses the border is left out too. Strips
    overlap by that margin on both sides, so all other pixels count once.
    """
    from skimage.metrics import structural_similarity

    if min(layout.size("Y"), layout.size("X")) < _SSIM_WINDOW:
        return None
    row_axis, column_axis = sorted(map(layout.axes.index, "YX"))
    plane_grid = [1 if k in (row_axis, column_axis) else n for k, n in enumerate(layout.shape)]
    strip_rows = max(_SSIM_WINDOW, _STRIP_PIXELS // layout.shape[column_axis])
    margin = _SSIM_WINDOW // 2
    inner = (slice(margin, -margin), slice(margin, -margin))
    total, count = 0.0, 0
    for plane in np.ndindex(*plane_grid):
        for start in range(0, layout.shape[row_axis] - 2 * margin, strip_rows):
            index: list[Any] = list(plane)
            index[row_axis] = slice(start, start + strip_rows + 2 * margin)
            index[column_axis] = slice(None)
            pair = np.array([reference[tuple(index)], image[tuple(index)]], float)
            finite = np.isfinite(pair).all(axis=0)
            pair[:, ~finite] = 0
            ssim_map = structural_similarity(*pair, data_range=peak, full=True)[1]
            values = ssim_map[inner][finite[inner]]
            total += values.sum()
            count += values.size
    return float(total / count) if count else None


def score(
    image: Any, noisy: Any, reference: Any, layout: Layout, check: Callable[[], object]
) -> Score:
    """Compare an image with the noisy one, and with a clean `reference` unless that is None.

    The arrays are read in parts. `check` is called between reads, and may raise to stop.
    """
    image = _CancellableArray(image, check)
    try:
        removed = rms_difference(image, noisy)
    except ValueError:  # No pixel is finite, so denoising has changed none.
        return Score(0.0)
    if reference is None:
        return Score(removed)
    peak = value_range(_CancellableArray(reference, check))
    return Score(
        removed, psnr(reference, image, data_range=peak), _ssim(reference, image, layout, peak)
    )


def summarise(scores: Mapping[str, Score]) -> str:
    """Put PSNR and SSIM into words. The noisy image's come first, and then each stage's."""
    noisy, *stages = scores.values()
    final = stages[-1]
    if len(stages) > 1:
        return "\n".join(_describe(name, figures) for name, figures in scores.items())
    lines = [f"PSNR {noisy.psnr:.2f} → {final.psnr:.2f} dB"]
    if final.ssim is not None:
        lines.append(f"SSIM {noisy.ssim:.3f} → {final.ssim:.3f}")
    return "\n".join(lines)


def _describe(name: str, figures: Score) -> str:
    """Write one image's PSNR and SSIM on a line."""
    line = f"{name.capitalize()}: PSNR {figures.psnr:.2f} dB"
    return line if figures.ssim is None else f"{line}, SSIM {figures.ssim:.3f}"
