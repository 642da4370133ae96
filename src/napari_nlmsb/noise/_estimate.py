"""A noise model from sample planes of one channel."""

from dataclasses import dataclass, replace

import numpy as np

from napari_nlmsb._checks import finite_values
from napari_nlmsb._types import Array, Map, in_turn
from napari_nlmsb.noise import _notes
from napari_nlmsb.noise._blocks import SIZE, Blocks, measure_blocks
from napari_nlmsb.noise._correlation import fit_correlation
from napari_nlmsb.noise._model import NoiseModel
from napari_nlmsb.noise._odd_pixels import find_blank, find_missing, find_spikes
from napari_nlmsb.noise._variance import fit_line

_WHITE_BAND = 8  # The lowest u + v at which white noise is measured.
_CORRELATED_BAND = 5  # Correlated noise has too little power higher up.
_TEXTURE_SPREAD = 2.5  # Noise is even across flat blocks. Texture and compression are not.
_FEWEST_BLOCKS = 4
_RELIABLE_BLOCKS = 30
_FEWEST_DIFFERENCES = 8
_ROUNDING = 1e-6  # Noise under this share of the image's range is the arithmetic's own.
_BLOCKY = 1.12
_LARGEST = 1e12  # Keeps squares within float32.
_PILE_UP = 0.01  # The share of pixels at an extreme value that shows clipping.
_DARK_PILE_UP = 0.05


@dataclass(frozen=True)
class _Sample:
    """Planes in units of `unit` above `origin`, with NaN where they show no noise."""

    planes: list[Array]
    origin: float
    unit: float
    notes: tuple[str, ...]
    #: If pixels pile up at the lowest value, the step from it to the next.
    floor_step: float


def _measured(plane: Array) -> Array:
    """Give a float64 copy with NaN for what no detector measured."""
    wide = plane.astype(float, order="C")
    for mask in (find_missing(plane), find_blank(plane)):
        if mask is not None:
            wide[mask] = np.nan
    return wide


def _without_outliers(plane: Array, jump: float, saturated: float | None) -> Array:
    odd = find_spikes(plane, 0, jump**2)
    if saturated is not None:
        odd |= plane == saturated
    if odd.any():
        plane[odd] = np.nan
    return plane


def _sparse(plane: Array) -> Array:
    """Take about one pixel in nine, alike from a plane and from its transpose."""
    return plane[::3, ::3] if min(plane.shape) >= 64 else plane


def _scale(plane: Array, origin: float, unit: float) -> Array:
    plane -= origin
    plane /= unit
    return np.clip(plane, -_LARGEST, _LARGEST, out=plane).astype(np.float32)


def _floor_step(planes: list[Array]) -> float:
    values = np.concatenate([finite_values(_sparse(plane)) for plane in planes])
    above = values[values > values.min(initial=np.inf)]
    piled_up = 0 < len(above) < (1 - _DARK_PILE_UP) * len(values) - 4
    return float(above.min() - values.min()) if piled_up else np.inf


def _is_blocky(planes: list[Array]) -> bool:
    """Tell whether steps between pixels are larger at every eighth one, as after JPEG."""
    ratios = []
    for plane in (turned for each in planes if min(each.shape) > 64 for turned in (each, each.T)):
        steps = np.abs(np.diff(plane[::4, : (plane.shape[1] - 1) // 8 * 8 + 1])).reshape(-1, 8)
        steps = steps[np.isfinite(steps).all(axis=1)]
        by_phase = np.sqrt(steps).sum(axis=0)  # Roots, so that one straight edge counts for little.
        if len(steps) > 100 and by_phase.min() > 0:
            ratios.append(by_phase.max() / np.median(by_phase))
    return bool(ratios) and bool(np.median(ratios) > _BLOCKY)


def _normalise(planes: list[Array], spread: Map) -> _Sample | None:
    top = max(
        float(finite_values(_sparse(plane)).max(initial=plane.dtype.type(0))) for plane in planes
    )
    at_top = np.mean([np.mean(_sparse(plane) == top) for plane in planes])
    planes = spread(_measured, planes)
    values = np.concatenate([finite_values(_sparse(plane)) for plane in planes])
    if values.size == 0 or values.min() == values.max():
        values = np.concatenate([finite_values(plane) for plane in planes])
        if values.size == 0 or values.min() == values.max():
            return None
    values.sort()
    low, origin, high = (values[int(q * (len(values) - 1))] for q in (0.01, 0.5, 0.99))
    unit = float(high - low or values[-1] - values[0])
    scaled = spread(lambda plane: _scale(plane, origin, unit), planes)
    steps = np.concatenate(
        [np.abs(np.diff(_sparse(plane), axis=axis)).ravel() for plane in scaled for axis in (0, 1)]
    )
    steps = steps[steps > 0]
    jump = 3 * float(np.quantile(steps, 0.99)) if steps.size else np.inf
    levels = 1 + np.count_nonzero(np.diff(values))
    saturated = levels > 8 and top >= values[-1] and at_top > max(_PILE_UP, 4 / len(values))
    ceiling = float(np.float32((top - origin) / unit)) if saturated else None
    cleaned = spread(lambda plane: _without_outliers(plane, jump, ceiling), scaled)
    notes = (_notes.SATURATED,) * bool(saturated) + (_notes.COMPRESSED,) * _is_blocky(cleaned[:4])
    return _Sample(cleaned, float(origin), unit, notes, _floor_step(cleaned))


def _from_differences(planes: list[Array]) -> NoiseModel:
    """Estimate white Gaussian noise where no blocks fit, such as in a signal."""
    steps = finite_values(
        np.concatenate(
            [np.diff(plane, 2, axis=axis).ravel() for plane in planes for axis in (0, 1)]
        )
    )
    if steps.size < _FEWEST_DIFFERENCES:
        return NoiseModel()
    sigma = float(np.median(np.abs(steps))) / (0.6745 * np.sqrt(6))
    is_signal = all(len(plane) == 1 for plane in planes) and steps.size > 100
    return NoiseModel(base=sigma**2, notes=() if is_signal else (_notes.SMALL,))


def _from_blocks(blocks: Blocks) -> NoiseModel:
    line = fit_line(blocks, _WHITE_BAND)
    fit = fit_correlation(blocks, line)
    notes = [] if len(blocks.mean) >= _RELIABLE_BLOCKS * blocks.overlap else [_notes.SMALL]
    if any(fit.lags) and fit.spread < _TEXTURE_SPREAD:
        line = fit_line(blocks, _CORRELATED_BAND)
        fit = fit_correlation(blocks, line)
        lags, factor = fit.lags, fit.variance
    else:
        if any(fit.lags):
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
    if max(planes[0].shape) < 3 or sum(plane.size for plane in planes) <= 2 * _FEWEST_DIFFERENCES:
        return _notes.TOO_SMALL
    values = np.concatenate([finite_values(plane) for plane in planes])
    return _notes.NO_NOISE if (values != values[:1]).any() else _notes.CONSTANT


def estimate_from_planes(planes: list[Array], spread: Map = in_turn) -> NoiseModel:
    """Estimate the noise that 2-D planes share."""
    sample = _normalise(planes, spread)
    if sample is None:
        return NoiseModel(notes=(_why_unchanged(planes),))
    blocks = measure_blocks(sample.planes, spread) if min(planes[0].shape) >= SIZE else None
    if blocks is not None and len(blocks.mean) >= _FEWEST_BLOCKS * blocks.overlap:
        model = _from_blocks(blocks)
    else:
        model = _from_differences(sample.planes)
    if model.sigma < _ROUNDING:
        return NoiseModel(intensity=sample.origin, notes=(_why_unchanged(planes),))
    # Counted photons pile up at zero too, but a whole photon from the next value.
    clipped = sample.floor_step < 0.3 * (model.gain or model.sigma)
    gain = model.gain * sample.unit
    return replace(
        model,
        gain=gain,
        base=model.base * sample.unit**2 - gain * sample.origin,
        intensity=model.intensity * sample.unit + sample.origin,
        notes=sample.notes + (_notes.CLIPPED_DARK,) * clipped + model.notes,
    )
