"""Looking at the specimen in a sample: whether it is soft, and whether it has a regular pattern.

Both are read from the spectra of the sample's tiles, relative to the spectrum of its noise.
"""

from collections.abc import Sequence

import numpy as np

from napari_nlmsb.block._specimen import is_surveyed, with_specimen
from napari_nlmsb.noise._model import NoiseModel, correlation_of, findings_of, is_noiseless
from napari_nlmsb.noise.artifacts._peaks import peak_heights, tile_spectra
from napari_nlmsb.noise.artifacts._polyphase import split_into_components
from napari_nlmsb.noise.estimation._sample import take_sample
from napari_nlmsb.support._resample import halve_with_gaps
from napari_nlmsb.support._short_time_fourier import FREQUENCIES
from napari_nlmsb.support._types import Array

#: Derived: the greater of a frequency's two parts. Half size has those below 0.25.
_GREATER = np.maximum(np.abs(FREQUENCIES[0])[:, None], FREQUENCIES[1])
#: Tuned (scorecard): the two ends of the top octave.
_LOWER_END, _UPPER_END = (_GREATER > 0.18) & (_GREATER < 0.27), _GREATER > 0.35
#: Tuned (benchmark `peers`): the most power at the lower end, over that at the upper, of a soft
#: image. Dim camera frames have up to 1.04.
_SOFT_RATIO = 1.05
_MOST_TILES = 324  # Limit: all those of a sample.
_MIN_TILES = 120  # Limit: so many give that ratio to about 1%. A smaller image takes little time.


def _tile_spectra(planes: Sequence[Array], model: NoiseModel) -> Array:
    """Give the power spectra of the tiles of planes, at the size that is filtered."""
    found = findings_of(model)
    sample = take_sample(split_into_components(planes, found.repeats, found.is_mosaic))
    crops = np.empty((0, 0, 0)) if sample is None else sample.crops
    for k in range(max(found.halvings) if crops.size else 0):
        crops = halve_with_gaps(crops, (k < found.halvings[0], k < found.halvings[1]))
    return tile_spectra(crops, _MOST_TILES)


def _surveyed(planes: Sequence[Array], model: NoiseModel) -> tuple[bool, bool]:
    """Tell whether one colour's planes are soft, and whether they have a pattern.

    An image's spectrum falls steeply. So if it has no power above the noise's at the lower end of
    the top octave, it has none beyond. The noise's level is read at the upper end, and so no error
    of the variance curve enters. Bright tiles count by their greater variance, as they do in a
    result's error.
    """
    power, found = _tile_spectra(planes, model), findings_of(model)
    if not len(power):
        return False, False
    has_patterns = bool(peak_heights(power)[1].max() > 1)
    if has_patterns or found.is_doubtful or any(found.halvings) or len(power) < _MIN_TILES:
        return False, has_patterns
    whitened = np.einsum("nyx->yx", power) / correlation_of(model).spectrum(*FREQUENCIES)
    return bool(whitened[_LOWER_END].mean() < _SOFT_RATIO * whitened[_UPPER_END].mean()), False


def needs_survey(model: NoiseModel) -> bool:
    """Tell whether a model was measured, and comes with no facts about a specimen yet."""
    return model.measured is not None and not is_surveyed(model)


def survey(models: Sequence[NoiseModel], crops: Sequence[Array]) -> tuple[NoiseModel, ...]:
    """Add to each colour's model what crops (colours, Y, X) show of the specimen.

    The colours are filtered at one size, so they are soft only if all are.
    """
    found = {
        colour: _surveyed([crop[colour] for crop in crops], model)
        for colour, model in enumerate(models)
        if needs_survey(model) and not is_noiseless(model)
    }
    is_soft = all(soft for soft, _ in found.values())
    return tuple(
        with_specimen(model, is_soft=is_soft, has_patterns=found[k][1]) if k in found else model
        for k, model in enumerate(models)
    )
