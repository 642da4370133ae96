"""Telling that an image is *soft*: its top octave holds next to nothing but noise.

An image's spectrum falls steeply. So if it has no power above the noise's at the lower end of that
octave, it has none beyond. The noise's level is read at the upper end, in the same patches, and so
no error of the variance curve enters. `methods/_sharp_places.py` makes use of the answer.
"""

import numpy as np

from napari_nlmsb.noise.estimation._dct_patches import SIZE, DctPatches
from napari_nlmsb.noise.estimation._fit import NoiseFit

#: Derived: the greater of a coefficient's two frequencies. Half size has those below 4.
_FREQUENCY = np.indices((SIZE, SIZE)).max(axis=0).ravel()
#: Tuned (benchmark `cameras`): the two ends of the octave.
_LOWER_END, _UPPER_END = np.isin(_FREQUENCY, (3, 4)), _FREQUENCY >= 6
#: Tuned (benchmark `peers`): the most power at the lower end, over that at the upper. Dim camera
#: frames have up to 1.04. A photograph that loses at half size had 1.06, under very strong noise.
_MAX_RATIO = 1.05
#: Limit: so many independent patches give that ratio to 1%. A smaller image takes little time.
_MIN_PATCHES = 2000


def has_soft_detail(patches: DctPatches, fit: NoiseFit) -> bool:
    """Tell whether the mean spectrum of all patches has the noise's shape in the top octave.

    Bright places count by their greater variance, as they do in a result's error.
    """
    correlation = fit.correlation
    if correlation.is_doubtful or len(patches.mean) < _MIN_PATCHES * patches.overlap:
        return False
    power = np.einsum("nk->k", patches.power).astype(float)
    if correlation.powers is not None:
        power /= correlation.powers.ravel()
    return bool(power[_LOWER_END].mean() < _MAX_RATIO * power[_UPPER_END].mean())
