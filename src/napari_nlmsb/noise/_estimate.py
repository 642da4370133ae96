"""A noise model from sample planes of one channel."""

from dataclasses import replace

import numpy as np

from napari_nlmsb._checks import finite_values
from napari_nlmsb._types import Array, Map, in_turn
from napari_nlmsb.noise import _notes
from napari_nlmsb.noise._blocks import SIZE, Blocks, measure_blocks
from napari_nlmsb.noise._correlation import fit_correlation
from napari_nlmsb.noise._model import NoiseModel
from napari_nlmsb.noise._sample import take_sample
from napari_nlmsb.noise._variance import fit_line

_WHITE_BAND = 8  # The lowest u + v at which white noise is measured.
_CORRELATED_BAND = 5  # Correlated noise has too little power higher up.
_TEXTURE_SPREAD = 2.5  # Noise is even across flat blocks. Texture and compression are not.
_PATTERN_SPREAD = 0.2  # Noise is not as even as this either. A ramp or a pattern is.
_FEWEST_BLOCKS = 4
_RELIABLE_BLOCKS = 30
_FEWEST_DIFFERENCES = 8
_FEWEST_PIXELS = 48  # In a plane. In fewer, detail cannot be told from noise.
_ROUNDING = 1e-6  # Noise under this share of the image's range is the arithmetic's own.
_FEWEST_IN_BLOCKS = 0.15  # Of the usable pixels. Scattered NaN leaves only untypical blocks.


def _from_differences(mosaic: Array, is_signal: bool) -> NoiseModel:
    """Estimate white Gaussian noise where no blocks fit, such as in a signal."""
    steps = finite_values(
        np.concatenate([np.diff(mosaic, 2, axis=axis).ravel() for axis in (0, 1)])
    )
    if steps.size < _FEWEST_DIFFERENCES:
        return NoiseModel()
    sigma = float(np.median(np.abs(steps))) / (0.6745 * np.sqrt(6))
    return NoiseModel(
        base=sigma**2, notes=() if is_signal and steps.size > 100 else (_notes.SMALL,)
    )


def _from_blocks(blocks: Blocks, is_compressed: bool) -> NoiseModel:
    line = fit_line(blocks, _WHITE_BAND)
    fit = fit_correlation(blocks, line)
    notes = [] if len(blocks.mean) >= _RELIABLE_BLOCKS * blocks.overlap else [_notes.SMALL]
    is_even = _PATTERN_SPREAD < fit.spread < _TEXTURE_SPREAD
    # Compression evens fine texture out, until it passes for correlated noise.
    if any(fit.lags) and is_even and not (fit.is_image or is_compressed):
        line = fit_line(blocks, _CORRELATED_BAND)
        fit = fit_correlation(blocks, line)
        lags, factor = fit.lags, fit.variance
    else:
        if any(fit.lags) and not is_compressed:
            notes.append(_notes.UNEVEN)
        # Noise cannot be much stronger than all that the flattest blocks hold.
        lags, factor = ((), ()), min(1.0, 1.25 * fit.variance)
    darkest = (line.least - line.base) / line.gain if line.gain else -np.inf
    return NoiseModel(
        gain=line.gain * factor,
        base=line.base * factor,
        correlation=lags,
        intensity=max(float(np.median(blocks.mean)), darkest),
        notes=tuple(notes),
    )


def _why_unchanged(planes: list[Array]) -> str:
    values = np.concatenate([finite_values(plane) for plane in planes])
    return _notes.NO_NOISE if (values != values[:1]).any() else _notes.CONSTANT


def estimate_from_planes(planes: list[Array], spread: Map = in_turn) -> NoiseModel:
    """Estimate the noise that 2-D planes share."""
    if planes[0].size < _FEWEST_PIXELS:
        return NoiseModel(notes=(_notes.TOO_SMALL,))
    sample = take_sample(planes)
    if sample is None:
        return NoiseModel(notes=(_why_unchanged(planes),))
    fits = min(planes[0].shape) >= SIZE
    blocks = measure_blocks(sample.mosaic, sample.pixels, spread) if fits else None
    needed = max(_FEWEST_BLOCKS, _FEWEST_IN_BLOCKS * sample.pixels / SIZE**2)
    if blocks is not None and len(blocks.mean) >= needed * blocks.overlap:
        model = _from_blocks(blocks, sample.is_blocky)
    else:
        model = _from_differences(sample.mosaic, is_signal=len(planes[0]) == 1)
    if model.sigma < _ROUNDING:
        return NoiseModel(intensity=sample.origin, notes=(_why_unchanged(planes),))
    doubts = {
        _notes.SATURATED: sample.is_saturated,
        # Counted photons pile up at zero too, but a whole photon from the next value.
        _notes.CLIPPED_DARK: sample.floor_step < 0.3 * (model.gain or model.sigma),
        _notes.COMPRESSED: sample.is_blocky,
    }
    gain = model.gain * sample.unit
    return replace(
        model,
        gain=gain,
        base=model.base * sample.unit**2 - gain * sample.origin,
        intensity=model.intensity * sample.unit + sample.origin,
        notes=(*(note for note, holds in doubts.items() if holds), *model.notes),
    )
