"""What `nlm-sb` does to one plane: its operator's spectrum, and the result for any cutoff.

The method applies a response f to the eigenvalues of the non-local means operator A, and gives
f(A) y. `spectrum` does the costly work once: it finds A's leading eigenpairs and the density of all
its eigenvalues, and keeps the vectors from which any f(A) y is a weighted sum (`_sweep.py`). The
methods of `Spectrum` are then fast enough to follow a slider.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Unpack

import numpy as np
from numpy.typing import ArrayLike

from napari_nlmsb.analysis._risk import Risk
from napari_nlmsb.analysis._sweep import TERMS, Sweep
from napari_nlmsb.block._block import Block
from napari_nlmsb.block._preprocessing import preprocess
from napari_nlmsb.block._spec import colour_groups, components_of
from napari_nlmsb.filters._nlm import build_operator, operator_bytes, response_of, series_of
from napari_nlmsb.filters._settings import Settings
from napari_nlmsb.filters._table import DEFAULT_STRENGTH
from napari_nlmsb.noise._model import model_as_fields
from napari_nlmsb.noise.artifacts._polyphase import PolyphaseComponent
from napari_nlmsb.run._plan import Plan
from napari_nlmsb.run._preparation import prepare, validate, warn_of_doubts
from napari_nlmsb.run._request import STRENGTH_NOT_GIVEN, Noise, Request, as_studied
from napari_nlmsb.spectral._chebyshev import coefficients
from napari_nlmsb.spectral._density import histogram, spectral_moments
from napari_nlmsb.spectral._eigen import eigen_bytes, leading_eigenpairs
from napari_nlmsb.support._arrays import check_image, result_dtype
from napari_nlmsb.support._checks import check_number
from napari_nlmsb.support._memory import check_memory
from napari_nlmsb.support._parallel import (
    AddProgress,
    Progress,
    Runner,
    check_threads,
    scaled_progress,
)
from napari_nlmsb.support._quality import psnr, value_range
from napari_nlmsb.support._types import Array

#: Limit: the cutoffs that `best_cutoff` tries, in steps of 0.02. Each costs one result.
CUTOFFS = np.linspace(0, 0.94, 48).round(2)
#: Limit: the eigenpairs that are found by default. Each adds time, and later ones look like noise.
DEFAULT_EIGENPAIRS = 24
_METHOD = "nlm-sb"
#: Limit: the memory allowed for each Chebyshev term of each value. It covers float32 vectors of the
#: image and of its perturbed copy, on all levels of the pyramid.
_BYTES_PER_TERM = 16
_MIN_RELATIVE_ERROR = 1e-15  # Limit: on the squared error over peak^2. It caps a PSNR at 150 dB.

# Tuned (no benchmark): the parts of the progress bar. Without a reference there are two sweeps and
# one eigenanalysis. With a reference there is one sweep, and there are two eigenanalyses.
_SWEEP_TIME = 0.15
_ANALYSIS_TIME = 0.7
_ANALYSIS_TIME_WITH_REFERENCE = 0.425
# Tuned (no benchmark): the parts of one eigenanalysis.
_OPERATOR_TIME = 0.05
_MOMENTS_TIME = 0.25
_EIGENPAIRS_TIME = 0.7


class _Subimage(NamedTuple):
    """A part of the image that has an operator of its own. Most images are a single one.

    There are more if colours are filtered apart, or if the plane is split into polyphase
    components, as a colour mosaic is.
    """

    colours: Sequence[int]
    component: PolyphaseComponent
    block: Block  # Its preprocessed pixels.


def _subimages(image: Array, plan: Plan, runner: Runner) -> list[_Subimage]:
    """Split an image as `denoise` would, and preprocess each part."""
    pixels = plan.layout.view(image)
    subimages = []
    for colours in colour_groups(plan.spec, plan.models):
        raw = [pixels[colour] for colour in colours]
        models = [plan.models[colour] for colour in colours]
        for component in components_of(plan.spec, raw[0], models[0]):
            block = preprocess(plan.spec, list(map(component.take, raw)), models, runner)
            subimages.append(_Subimage(colours, component, block))
    return subimages


def _normalised_reference(reference: Array, plan: Plan, subimage: _Subimage) -> Array:
    """Give a subimage of the reference in its block's units, with noisy values where it has NaN."""
    colours, component, block = subimage
    pixels = plan.layout.view(reference)
    clean = np.empty((len(colours), *block.raw[0].shape), np.float32)
    for normalisation, colour, out in zip(block.normalisations, colours, clean, strict=True):
        normalisation.normalise(component.take(pixels[colour]), out)
    clean = np.where(np.isfinite(clean), clean, block.at_full_size(block.values))
    return clean if block.full_size is None else block.full_size.resizing.reduce(clean)


def _eigenanalysis(
    values: Array, plan: Plan, subimage: _Subimage, count: int, add_progress: AddProgress
) -> tuple[Array, Array, Array]:
    """Build the full-resolution operator of normalised `values`, with a subimage's noise.

    Give its `count` leading eigenvalues, their eigenvectors as images of the whole plane, and the
    Chebyshev moments of the density of all its eigenvalues.
    """
    level = subimage.block.level
    z = level.stabilise(values, subimage.block.variance_map).z
    building = scaled_progress(add_progress, _OPERATOR_TIME)
    operator = build_operator(z, level, plan.settings, building)
    moments = spectral_moments(operator, scaled_progress(add_progress, _MOMENTS_TIME))
    pairs = leading_eigenpairs(operator, count, scaled_progress(add_progress, _EIGENPAIRS_TIME))
    # The solver gives the eigenvectors of the symmetric form D^(1/2) A D^(-1/2). Those of A are
    # D^(-1/2) times them. Each is then scaled so that its entry of largest magnitude is +1.
    vectors = pairs.vectors / pairs.root
    vectors /= np.take_along_axis(vectors, np.abs(vectors).argmax(axis=1)[:, None], axis=1)
    images = subimage.block.at_full_size(vectors.reshape(-1, *operator.shape))
    images = subimage.component.enlarge(images)
    return np.clip(pairs.values, 0, 1), images, moments


class Spectrum:
    """What `spectrum` returns. It is not meant to be built in another way.

    Attributes
    ----------
    eigenvalues : ndarray
        The operator's leading eigenvalues at full resolution, largest first.
    eigenvectors : ndarray
        One image for each of them, scaled to a largest magnitude of 1.
    density : ndarray
        The estimated fraction of all eigenvalues in each of 50 equal bins from 0 to 1.
    reference_eigenvalues, reference_density : ndarray or None
        The same for the operator of the clean reference, with the same kernel width.
    is_estimate : bool
        Whether `psnr` is estimated, for want of a reference.
    """

    def __init__(
        self,
        image: Array,
        reference: Array | None,
        plan: Plan,
        request: Request,
        count: int,
        runner: Runner,
    ) -> None:
        self._image = image
        self._reference = reference
        self._plan = plan
        self._request = request
        self.is_estimate = reference is None
        self._subimages = _subimages(image, plan, runner)

        # Each subimage has a sweep, for its results, and without a reference a SURE of their error.
        sweeping = scaled_progress(runner.add_progress, _SWEEP_TIME / len(self._subimages))
        self._sweeps: list[Sweep] = []
        self._risks: list[Risk] = []
        for _, _, block in self._subimages:
            objects = block.filter_input.find_objects()
            self._sweeps.append(Sweep(block.filter_input, objects, sweeping))
            if reference is None:
                self._risks.append(Risk(block, objects, sweeping))

        # The spectrum that is shown is that of the last subimage.
        shown = self._subimages[-1]
        fraction = _ANALYSIS_TIME if reference is None else _ANALYSIS_TIME_WITH_REFERENCE
        analysing = scaled_progress(runner.add_progress, fraction)
        self.eigenvalues, self.eigenvectors, self._moments = _eigenanalysis(
            shown.block.values, plan, shown, count, analysing
        )
        self.density = histogram(self._moments)
        self.reference_eigenvalues: Array | None = None
        self.reference_density: Array | None = None
        if reference is not None:
            clean = _normalised_reference(reference, plan, shown)
            eigenvalues, _, moments = _eigenanalysis(clean, plan, shown, count, analysing)
            self.reference_eigenvalues = eigenvalues
            self.reference_density = histogram(moments)

    def settings(
        self, cutoff: float | None = None, order: int | None = None, response: str | None = None
    ) -> dict[str, Any]:
        """Give the settings with which `denoise` makes what `denoised` shows.

        Here and below, an argument that is left out keeps the value that `spectrum` had.
        The series is cut at 96 terms. A noise or a strength that `spectrum` was given is in
        the entry ``studied_with``; `denoise` uses them unless you pass it others.
        """
        changes = {"cutoff": cutoff, "order": order, "response": response}
        chosen = dict(self._request.settings or {})
        chosen.update({name: value for name, value in changes.items() if value is not None})
        request = Request(_METHOD, self._plan.layout.axes, self._plan.models, settings=chosen)
        _, plan = validate(self._image, request)
        settings = {**plan.settings, "terms": min(plan.settings["terms"], TERMS)}
        studied_with: dict[str, Any] = {}
        if self._request.noise is not None:
            studied_with["noise"] = [model_as_fields(model) for model in self._plan.models]
        if self._plan.strength != DEFAULT_STRENGTH:
            studied_with["strength"] = self._plan.strength
        if studied_with:
            settings["studied_with"] = studied_with
        return settings

    def _series(self, cutoff: float | None, order: int | None, response: str | None) -> Array:
        """Give the Chebyshev coefficients of a response."""
        return series_of(self.settings(cutoff, order, response))

    def _restore(self, results: list[Array]) -> Array:
        """Join the subimages' normalised results into one image, in the user's units and axes."""
        out = self._image.astype(result_dtype(self._image.dtype))
        pixels = self._plan.layout.view(out)
        for (colours, component, block), result in zip(self._subimages, results, strict=True):
            block.restore_component(result, component, [pixels[colour] for colour in colours])
        return out

    def denoised(
        self, cutoff: float | None = None, order: int | None = None, response: str | None = None
    ) -> Array:
        """Give the result of ``nlm-sb`` for a response, without any new product."""
        series = self._series(cutoff, order, response)
        return self._restore([sweep.result(series) for sweep in self._sweeps])

    def effective_rank(
        self, cutoff: float | None = None, order: int | None = None, response: str | None = None
    ) -> float:
        """Give the sum of all filtered eigenvalues: how many patterns pass in full."""
        function = response_of(self.settings(cutoff, order, response))
        # With f = sum_k c_k T_k, the mean of f over the eigenvalues is sum_k c_k moment_k.
        series = coefficients(function, len(self._moments))
        return float(self._plan.spec.geometry.pixels * series @ self._moments)

    def psnr(
        self, cutoffs: ArrayLike, order: int | None = None, response: str | None = None
    ) -> Array:
        """Give the PSNR at each cutoff.

        Without a reference it is a Monte-Carlo SURE estimate, whose shape is more reliable
        than its level: the level depends on the exact variance of the noise.
        """
        cutoff_list = np.atleast_1d(cutoffs).astype(float).tolist()
        if self._reference is None:
            return self._estimated_psnr(cutoff_list, order, response)
        results = (self.denoised(cutoff, order, response) for cutoff in cutoff_list)
        return np.array([psnr(self._reference, result) for result in results])

    def _estimated_psnr(
        self, cutoffs: Sequence[float], order: int | None, response: str | None
    ) -> Array:
        """Give the PSNR at each cutoff, with SURE in place of the mean squared error."""
        errors = np.zeros((len(cutoffs), 2))
        for row, cutoff in zip(errors, cutoffs, strict=True):
            series = self._series(cutoff, order, response)
            for sweep, risk in zip(self._sweeps, self._risks, strict=True):
                row += risk.errors(series, sweep.result(series))
        sure, remaining_noise = errors.T / self._image.size
        # The true error is at least the noise that remains, but SURE is noisy and can be less. The
        # whole curve is then raised by one amount, which keeps its shape.
        squared_errors = sure + max(0, np.max(remaining_noise - sure))
        # Noise widens the range, so the peak is taken from a result. uint8 has a fixed one.
        peak = value_range(self._image if self._image.dtype == np.uint8 else self.denoised())
        squared_errors = np.maximum(squared_errors, peak**2 * _MIN_RELATIVE_ERROR)
        return np.asarray(20 * math.log10(peak) - 10 * np.log10(squared_errors))

    def best_cutoff(self, order: int | None = None, response: str | None = None) -> float:
        """Give the cutoff of the highest `psnr`, in steps of 0.02."""
        return float(CUTOFFS[self.psnr(CUTOFFS, order, response).argmax()])


def spectrum(
    image: Any,
    *,
    axes: str | None = None,
    noise: Noise = None,
    strength: float = STRENGTH_NOT_GIVEN,
    reference: Any = None,
    count: int = DEFAULT_EIGENPAIRS,
    progress: Progress | None = None,
    **settings: Unpack[Settings],
) -> Spectrum:
    """Study the operator that ``nlm-sb`` builds for a small image.

    A 128 x 128 plane takes about a second with the windowed operator.

    Parameters
    ----------
    image : array
        One signal, plane or volume of one channel, or in RGB.
    axes, noise, strength, progress, **settings
        As for `denoise` with ``method="nlm-sb"``.
    reference : array, optional
        The clean image. It adds its own spectrum, and makes PSNR exact.
    count : int
        How many leading eigenpairs to find.

    Returns
    -------
    Spectrum

    See Also
    --------
    denoise : Takes what `Spectrum.settings` gives, for the whole image.

    Notes
    -----
    Without a reference, errors are estimated by Monte-Carlo SURE [1]_. It uses one random
    probe, so on a small and very noisy image the best cutoff is itself uncertain.

    References
    ----------
    .. [1] S. Ramani, T. Blu and M. Unser, "Monte-Carlo SURE: a black-box optimization of
       regularization parameters for general denoising algorithms", IEEE Transactions on Image
       Processing, 2008.

    Examples
    --------
    >>> image = np.random.default_rng(0).normal(np.kron(np.eye(2), np.ones((16, 16))), 0.1)
    >>> study = spectrum(image, noise=0.1, count=4)
    >>> study.eigenvalues[:2].round(3)
    array([1., 1.])
    >>> study.denoised(study.best_cutoff()).shape
    (32, 32)
    """
    method_settings: dict[str, Any] = dict(settings)
    threads = check_threads(method_settings.pop("threads", None))
    noise, strength = as_studied(method_settings, noise, strength)
    method_settings["full_size"] = True  # The operator that is studied is that of the full size.
    request = Request(_METHOD, axes, noise, strength, method_settings)
    image, plan = validate(image, request)
    count = check_number("count", count, 1, whole=True)
    if plan.layout.unit_count() > 1:
        raise ValueError(
            f"spectrum takes one plane or volume, but axes {plan.layout.axes!r} make this "
            f"{plan.layout.unit_count()}. Index one of them, or name the axes."
        )
    if reference is not None:
        reference = check_image(reference, "reference")
        if reference.shape != image.shape:
            raise ValueError(f"reference has shape {reference.shape}, but image has {image.shape}.")
    geometry = plan.spec.geometry
    needed = (
        operator_bytes(geometry, plan.settings)
        + _BYTES_PER_TERM * TERMS * geometry.pixels * geometry.colours
        + eigen_bytes(geometry.pixels, count)
    )
    check_memory(needed, "This spectrum", "Use a smaller crop, such as 128 x 128.")
    with Runner(threads, progress) as runner:
        plan = prepare(image, plan, runner)
        if not colour_groups(plan.spec, plan.models):
            raise ValueError(
                "The operator's width follows the noise, and there is none. Give a noise level."
            )
        warn_of_doubts(plan, noise is None)
        clean = None if reference is None else np.array(reference)
        return Spectrum(np.array(image), clean, plan, request, min(count, geometry.pixels), runner)
