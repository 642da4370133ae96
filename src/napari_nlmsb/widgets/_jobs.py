"""One layer's run, from frozen inputs to finished layers. Only `layers` needs the window."""

import math
import time
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from napari.layers import Image

from napari_nlmsb._checks import check_memory, result_dtype
from napari_nlmsb._types import Array, Region
from napari_nlmsb.pipeline._denoise import run_request
from napari_nlmsb.pipeline._plan import Plan, Request, outline_plan, request_for_region
from napari_nlmsb.pipeline._threads import Progress, usable_cores
from napari_nlmsb.widgets._layers import Source
from napari_nlmsb.widgets._scores import Score, score

_DENOISING = 0.9  # Of the progress bar; the rest is for scores.


@dataclass(frozen=True)
class Order:
    """All that a run needs, read from the controls before its thread starts."""

    source: Source
    request: Request
    region: Region | None = None
    reference: Source | None = None
    with_first_stage: bool = False
    with_residual: bool = False

    def narrowed(self) -> "Order":
        """Cut the order down to its region. The noise is still that of the whole layer."""
        if self.region is None:
            return self
        return replace(
            self,
            source=self.source.cropped(self.region),
            request=request_for_region(self.source.data, self.request, self.region),
            reference=self.reference and self.reference.cropped(self.region),
            region=None,
        )


@dataclass(frozen=True)
class Outcome:
    """What a run made."""

    order: Order
    plan: Plan
    stages: list[Any]
    seconds: float
    residual: Array | None = None
    scores: dict[str, Score] = field(default_factory=dict)

    def layers(self) -> list[Image]:
        """Make the layers, with the result last."""
        source, record = self.order.source, self.plan.record()
        layers = []
        if self.residual is not None:
            span = 3 * max(model.sigma for model in self.plan.models) or 1.0
            looks = {
                "colormap": "gray",
                "gamma": 1,
                "contrast_limits": (-span, span),
                "blending": "translucent",
            }
            layers.append(
                source.derive(self.residual, f"{source.name} residual", "residual", record, **looks)
            )
            layers[-1].visible = False
        if self.order.with_first_stage and len(self.stages) > 1:
            layers.append(
                source.derive(self.stages[0], f"{source.name} first stage", "first stage", record)
            )
        return [
            *layers,
            source.derive(self.stages[-1], f"{source.name} denoised", "result", record),
        ]


def part_of(progress: Progress, start: float, share: float) -> Progress:
    """Give the progress callback for a stretch of the bar."""
    return lambda fraction: progress(start + share * fraction)


def carry_out(order: Order, progress: Progress) -> Outcome:
    """Denoise and measure."""
    started = time.perf_counter()
    order = order.narrowed()
    noisy, plan = outline_plan(order.source.data, order.request)
    count = len(plan.method.stages) if order.with_first_stage or order.reference else 1
    size = math.prod(noisy.shape) * result_dtype(noisy.dtype).itemsize
    if order.with_residual:
        check_memory((count + 1) * size, "The result and its residual", "Untick the residual.")
    denoising = part_of(progress, 0, _DENOISING)
    plan, stages = run_request(noisy, order.request, usable_cores(), denoising, count)
    seconds = time.perf_counter() - started

    images = {"noisy": noisy, "first stage": stages[0]} if count > 1 else {"noisy": noisy}
    images = {**(images if order.reference else {}), "result": stages[-1]}
    reference, scores = order.reference and order.reference.data, {}
    for k, (name, image) in enumerate(images.items()):
        done = _DENOISING + (1 - _DENOISING) * k / len(images)
        scores[name] = score(image, noisy, reference, plan.layout, lambda done=done: progress(done))  # type: ignore[misc]
    residual = None
    if order.with_residual:
        with np.errstate(invalid="ignore"):
            residual = np.asarray(noisy) - stages[-1]
        if order.source.rgb:
            residual = residual[..., :3]  # An alpha of 0 would hide it.
    return Outcome(order, plan, stages, seconds, residual, scores)
