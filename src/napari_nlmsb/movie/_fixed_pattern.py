"""Fixed-pattern noise: what all frames of a camera share, which no averaging in time removes."""

import numpy as np

from napari_nlmsb.block._denoise import BlockArrays, denoise_block
from napari_nlmsb.block._spec import FilterSpec
from napari_nlmsb.block._sure import calibrate_group
from napari_nlmsb.filters._level import Geometry
from napari_nlmsb.filters._resolve import check_settings
from napari_nlmsb.filters._table import DEFAULT_METHOD, METHODS
from napari_nlmsb.noise._model import findings_of
from napari_nlmsb.noise.estimation._estimate import estimate_from_planes
from napari_nlmsb.sampling._crops import Sampler
from napari_nlmsb.sampling._models import PlaneGroup
from napari_nlmsb.support._axes import Layout
from napari_nlmsb.support._parallel import Runner
from napari_nlmsb.support._types import Array

#: Tuned (benchmark `movies`): the mean of n frames has a fixed pattern if its noise variance is so
#: many times the 1 / n that independent frames would leave.
_EXCESS = 1.5


def fixed_pattern(spec: FilterSpec, z: Array, runner: Runner) -> Array | None:
    """Estimate the fixed pattern (planes, Y, X) of stabilised frames z (T, planes, Y, X).

    It is what the default method removes from the mean frame, whose noise is measured as any
    image's is. None if the mean has neither stripes nor more noise than its frames explain, or if
    its noise cannot be told from detail. The spec's strength, `keep_stripes` and
    `remove_hot_pixels` apply, so what the user keeps is no part of the pattern.
    """
    mean = z.mean(axis=0, dtype=float).astype(np.float32)
    sampler = Sampler(mean, Layout("QYX", mean.shape), 0)
    sample = sampler.read()
    model = estimate_from_planes([crop[0] for crop in sample.crops])
    variance = model.sigma**2
    # A single frame has the variance 1, so more than that in the mean can only be detail.
    if model.measured is None or findings_of(model).is_doubtful or variance > 1:
        return None
    if variance * len(z) < _EXCESS and not any(findings_of(model).stripes):
        return None

    method = METHODS[DEFAULT_METHOD]
    chosen = {name: spec.settings[name] for name in ("keep_stripes", "remove_hot_pixels")}
    plane = Geometry("YX", mean.shape[1:])
    mean_spec = FilterSpec.with_defaults(
        method, check_settings(method, chosen), spec.strength, plane, [model]
    )
    models = calibrate_group(mean_spec, sampler, PlaneGroup((model,), sample), runner)
    clean = np.empty_like(mean)
    arrays = BlockArrays.whole(mean[None], clean[None])
    denoise_block(mean_spec, models, arrays, runner, runner.check_for_cancel)
    return np.asarray(mean - clean)
