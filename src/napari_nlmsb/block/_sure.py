"""Calibrating a method to an image by SURE: the weights of its band correction, with no truth.

Let y = truth + n be the noisy image and x the method's result. The band correction adds
sum_k w_k t_k to x, where the t_k are images made from x and y (see `block/_band_correction.py`).
That changes the squared error by

    w' G w - 2 w' g,    G_jk = <t_j, t_k>,    g_k = <t_k, y - x> - <t_k, n>.

The last term needs the unknown noise. By Stein's identity its mean is that of <J_k b, b>, where
b is a random probe with the covariance of the noise and J_k is the Jacobian of t_k in y. A finite
difference gives it: J_k b = (t_k(y + eps b) - t_k(y)) / eps. This is Monte-Carlo SURE (Ramani, Blu
and Unser, 2008). So two runs of the method on a sample give the error for all weights, and a small
quadratic programme gives the best ones.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import compress

import numpy as np

from napari_nlmsb.block._block import Block
from napari_nlmsb.block._preprocessing import preprocess
from napari_nlmsb.block._spec import FilterSpec, colour_groups, components_of
from napari_nlmsb.block._specimen import specimen_of, with_specimen
from napari_nlmsb.block._survey import needs_survey, survey
from napari_nlmsb.corrections._bands import Bands, band_powers, inverse_variance
from napari_nlmsb.filters._level import ColourNoise
from napari_nlmsb.filters._resolve import check_settings
from napari_nlmsb.noise._measured import BANDS, BandWeights
from napari_nlmsb.noise._model import NoiseModel, findings_of
from napari_nlmsb.sampling._crops import Sampler, collage_positions
from napari_nlmsb.sampling._models import Models, PlaneGroup
from napari_nlmsb.support._parallel import Runner
from napari_nlmsb.support._types import Array, Region, Shape

#: Tuned (benchmark `cameras`): on fewer pixels, eight fitted weights add about as much error as
#: they remove, and there is no calibration.
_FEWEST_PIXELS = 64**2
#: Tuned (benchmark `cameras`): a crop with a shorter side is mostly border to the coarsest band.
_SHORTEST_SIDE = 32
_SEAM = 3  # Tuned (benchmark `cameras`): pixels at each crop's border, which are not scored.
#: Tuned (benchmark `cameras`): eps, in sigmas. It is large because the Wiener stage's groups of
#: patches change in steps, which a small difference would either miss or magnify.
_EPSILON = 0.2

# Tuned (benchmark `cameras`): the relative error that a model's variance may have. Stein's term is
# proportional to the variance, so a weight has to earn more than that error in it could give.
_WHITE_MODEL_ERROR = 0.02
_MAPPED_MODEL_ERROR = 0.1
#: Tuned (benchmark `spectra`): the same for each weight, where the noise is correlated along Y and
#: X, or along Z. Its spectrum is less certain at lower frequencies, where more of the image is.
_CORRELATED_MODEL_ERRORS = np.array([0.005, 0.1, 0.005, 0.1, 0.01, 0.2, 0.05, 0.3])

#: Tuned (benchmark `cameras`): for each band, the range of the weight on weak detail (from removing
#: it to raising it by half), and of the weight on the residual (from none of it to all).
_BOUNDS = ((-1.0, 0.5), (0.0, 1.0)) * BANDS
_MOST_SWEEPS = 60  # Limit: of the coordinate descent.
_SETTLED = 1e-4  # Derived: weights are stored to four decimals, so the descent stops there.


@lru_cache(maxsize=8)
def _random_signs(shape: Shape) -> Array:
    """Draw +1 and -1 with a fixed seed, so that transposing Y and X transposes them.

    A transposed image then gets the same weights. The array is shared: do not write to it.
    """
    *depth, height, width = shape
    short, long = sorted((height, width))
    signs = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), (*depth, short, long))
    square = signs[..., :short]
    square[...] = np.triu(square) + np.triu(square, 1).swapaxes(-1, -2)
    return np.ascontiguousarray(signs if height < width else signs.swapaxes(-1, -2))


def unit_probes(shape: Shape, noise: Sequence[ColourNoise]) -> Array:
    """Draw noise of variance 1 and shape (colours, *shape), with each colour's correlation."""
    signs = _random_signs((len(noise), *(shape if len(shape) > 1 else (1, *shape))))
    probes = [n.correlation.correlate(white) for n, white in zip(noise, signs, strict=True)]
    return np.reshape(probes, (len(noise), *shape))


def _recorded_shape(image: Array, model: NoiseModel) -> Shape:
    """Give the shape at which an image (..., Y, X) is filtered, rounded down."""
    halvings = findings_of(model).halvings
    return (*image.shape[:-2], image.shape[-2] >> halvings[0], image.shape[-1] >> halvings[1])


def _collage(
    spec: FilterSpec,
    images: Sequence[Sequence[Array]],
    models: Sequence[NoiseModel],
    runner: Runner,
) -> tuple[Block, Array]:
    """Piece crops of `images[k][colour]` together, as one run on them is faster than many.

    Give the preprocessed block, and a mask of the pixels that are far enough from a seam to score.
    """
    factors = [1 << count for count in findings_of(models[0]).halvings]
    shapes = [_recorded_shape(image[0], models[0]) for image in images]
    rows = collage_positions(shapes, spec.method.calibration_pixels)

    def piece(k: int, crop: Region, colour: int) -> Array:
        """Cut out a crop whose place is given at the recorded size."""
        spans = (slice(s.start * f, s.stop * f) for s, f in zip(crop[-2:], factors, strict=True))
        return images[k][colour][*crop[:-2], *spans]

    raw = [
        np.block([[piece(k, crop, colour) for k, crop in row] for row in rows])
        for colour in range(len(models))
    ]
    grid = len(rows), len(rows[0])
    block = preprocess(spec, raw, models, runner, collage=grid)
    shape = block.values.shape[1:]
    height, width = shape[-2] // grid[0], shape[-1] // grid[1]
    inside = np.pad(np.ones((height - 2 * _SEAM, width - 2 * _SEAM), bool), _SEAM)
    return block, np.broadcast_to(np.tile(inside, grid), shape)


def _minimise(gram: Array, gain: Array, penalty: Array) -> Array:
    """Minimise w' gram w - 2 w' gain + 2 |w|' penalty within `_BOUNDS`.

    This is a lasso with box constraints, solved by coordinate descent with soft thresholding. With
    only eight weights, Python's floats are faster than NumPy's arrays.
    """
    weights = [0.0] * len(gain)
    coordinates = list(zip(gram.tolist(), gain.tolist(), penalty.tolist(), _BOUNDS, strict=False))
    for _ in range(_MOST_SWEEPS):
        before = weights.copy()
        for k, (row, gain_k, penalty_k, (low, high)) in enumerate(coordinates):
            # The gain that is left for weight k, with all the others as they are.
            remaining = gain_k - sum(map(float.__mul__, row, weights)) + row[k] * weights[k]
            shrunk = math.copysign(max(abs(remaining) - penalty_k, 0), remaining)
            weights[k] = min(max(shrunk / row[k] if row[k] > 0 else 0.0, low), high)
        if math.dist(weights, before) < _SETTLED:
            break
    return np.array(weights)


def _model_error(block: Block, colour: int) -> Array | float:
    """Give the relative error that is allowed for in a colour's variance."""
    if block.variance_map is not None:
        return _MAPPED_MODEL_ERROR
    model, noise = block.models[colour], block.noise[colour]
    is_correlated = all(model.correlation) or noise.correlation.lag_1("Z") > 0
    return _CORRELATED_MODEL_ERRORS if is_correlated else _WHITE_MODEL_ERROR


def _fit_weights(block: Block, is_scored: Array, runner: Runner) -> list[BandWeights]:
    """Fit each colour's band weights on a block, by the formulas at the top of this file."""
    is_soft = block.level.is_soft  # Then it is corrected at half size.
    noisy = block.filter_input.halved() if is_soft else block.filter_input
    step = 2 if is_soft else 1
    unit_noise = unit_probes(noisy.values.shape[1:], noisy.noise)
    probes = unit_noise * np.sqrt(noisy.variance())
    noise_powers = [band_powers(colour, BANDS - is_soft) for colour in unit_noise]

    def residuals_and_terms(y: Array) -> list[tuple[Array, Array]]:
        """Run the method. Give each colour's y - x (pixels,) and its t_k (terms, pixels)."""
        x = noisy.pyramid.run(y, noisy.variance_map, runner.map, runner.check_for_cancel)[-1]
        by_colour = []
        for colour, variance_map in enumerate(noisy.variance_maps()):
            precision = inverse_variance(noisy.noise[colour], x[colour], variance_map)
            bands = Bands(x[colour], y[colour], precision, noise_powers[colour])
            by_colour.append(((y[colour] - x[colour]).ravel(), bands.terms()))
        return by_colour

    perturbed_values = noisy.values + np.float32(_EPSILON) * probes
    unperturbed, perturbed = runner.map(residuals_and_terms, [noisy.values, perturbed_values])
    fitted = []
    for colour, bad_pixels in enumerate(block.bad_pixels):
        (residual, terms), (_, changes) = unperturbed[colour], perturbed[colour]
        is_usable = is_scored if bad_pixels is None else is_scored & ~bad_pixels
        mask = is_usable[..., ::step, ::step].ravel()
        changes -= terms
        stein = np.einsum("ki,i->k", changes, probes[colour].ravel() * mask) / _EPSILON
        terms *= mask
        gram = np.einsum("ki,ji->kj", terms, terms).astype(float)
        gain = np.einsum("ki,i->k", terms, residual) - stein
        # Half size has one band less, and so takes only the first of the errors.
        model_error = np.resize(_model_error(block, colour), len(stein))
        weights = _minimise(gram, gain, model_error * np.abs(stein))
        # They are rounded here, so that a recipe holds exactly what the run has used.
        rows = np.column_stack([weights.reshape(-1, 2), noise_powers[colour]]).tolist()
        fitted.append(tuple((round(a, 4), round(b, 4), float(f"{c:.4g}")) for a, b, c in rows))
    return fitted


def _needs_calibration(spec: FilterSpec, model: NoiseModel) -> bool:
    """Tell whether a model was measured, can be trusted, and has no weights for the method yet."""
    return (
        model.measured is not None
        and not findings_of(model).is_doubtful
        and spec.weights_key(model) not in dict(specimen_of(model).band_weights)
    )


def calibrate_group(
    spec: FilterSpec, sampler: Sampler, group: PlaneGroup, runner: Runner
) -> Models:
    """Give a group's models, with its specimen surveyed, and the band weights of the spec's method.

    Colours that are filtered together are all calibrated if any of them needs it. The method runs
    with its default settings and strength 1. Otherwise the correction would undo what the user has
    chosen. Colours whose sample is too small are left without weights.
    """
    sample, models = group.sample, list(group.models)
    if any(map(needs_survey, models)):
        sample = sample or sampler.read()
        models = list(survey(models, sample.crops))
    if spec.calibration_key is None or not any(_needs_calibration(spec, model) for model in models):
        return tuple(models)
    crops = sampler.with_depth(sample or sampler.read())
    of_the_axes = {name: spec.settings[name] for name in ("voxel_size", "along_time")}
    chosen = check_settings(spec.method, {**of_the_axes, "full_size": not spec.may_halve})
    defaults = FilterSpec.with_defaults(spec.method, chosen, 1.0, spec.unit, models)
    for colours in colour_groups(defaults, models):
        colour_models = [models[colour] for colour in colours]
        if not any(_needs_calibration(defaults, model) for model in colour_models):
            continue
        images = [
            [component.take(crop[colour]) for colour in colours]
            for crop in crops
            for component in components_of(defaults, crop[colours[0]], colour_models[0])
        ]
        # Where pixels are repeated, a crop of a blank area can shrink to nothing.
        shapes = [_recorded_shape(image[0], colour_models[0]) for image in images]
        is_large = [min(shape[-2:]) >= _SHORTEST_SIDE for shape in shapes]
        images = list(compress(images, is_large))
        if sum(map(math.prod, compress(shapes, is_large))) < _FEWEST_PIXELS:
            continue
        block, is_scored = _collage(defaults, images, colour_models, runner)
        for colour, weights in zip(colours, _fit_weights(block, is_scored, runner), strict=True):
            key = defaults.weights_key(models[colour])
            stored = (*specimen_of(models[colour]).band_weights, (key, weights))
            models[colour] = with_specimen(models[colour], band_weights=stored)
    return tuple(models)
