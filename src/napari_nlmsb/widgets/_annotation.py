"""Layers that write on the canvas: a result's figures, and the outline of an area."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from napari.layers import Points, Vectors

from napari_nlmsb.noise._describe import figure
from napari_nlmsb.widgets._layers import KEY, Source, add_quietly, discard, role_of
from napari_nlmsb.widgets._scores import Score

_INK = "#ffd500"


def summarise(scores: Mapping[str, Score]) -> str:
    """Write the scores of the noisy image and of each stage, in that order."""
    stages = list(scores.values())
    if stages[-1].psnr is None:
        return f"Noise removed: ±{figure(stages[-1].removed)} (root mean square)"
    if len(stages) > 2:
        similarities = ["" if s.ssim is None else f", SSIM {s.ssim:.3f}" for s in stages]
        lines = [f"{name.capitalize()}: PSNR {s.psnr:.2f} dB" for name, s in scores.items()]
        return "\n".join(map(str.__add__, lines, similarities))
    lines = [f"PSNR {stages[0].psnr:.2f} → {stages[1].psnr:.2f} dB"]
    if stages[1].ssim is not None:
        lines.append(f"SSIM {stages[0].ssim:.3f} → {stages[1].ssim:.3f}")
    return "\n".join(lines)


def planar_geometry(source: Source) -> dict[str, Any]:
    """Give the place of a source's last two axes: a 2-D layer shows on every plane."""
    own, last = source.geometry, [-3, -2, -1]
    return {
        **{name: own[name][-2:] for name in ("scale", "translate", "units", "axis_labels")},
        "rotate": own["rotate"][-2:, -2:],
        "shear": own["shear"][-1:] if own["shear"].ndim == 1 else own["shear"][-2:, -2:],
        "affine": own["affine"][np.ix_(last, last)],
    }


def outline_layer(source: Source, name: str) -> Vectors:
    """Draw the border of a source. Shapes would do, but take seconds to compile at first."""
    height, width = source.data.shape[: len(source.geometry["scale"])][-2:]
    corners = np.array([(0, 0), (0, width), (height, width), (height, 0)]) - 0.5
    return Vectors(
        np.stack([corners, np.roll(corners, -1, axis=0) - corners], axis=1),
        name=name,
        vector_style="line",
        edge_color=_INK,
        edge_width=max(height, width) / 100,
        opacity=1,
        metadata={KEY: {"role": "outline", "source_id": source.identity}},
        **planar_geometry(source),
    )


def annotate(viewer: Any, source: Source, scores: Mapping[str, Score]) -> None:
    """Write the scores at the source's corner, in place of any written before."""
    for layer in [layer for layer in viewer.layers if role_of(layer) == "annotation"]:
        discard(viewer, layer)
    if not scores:
        return
    measured = next(iter(scores.values())).psnr is not None
    record = {name: vars(value) for name, value in scores.items()}
    layer = Points(
        [[0, 0]],
        name="PSNR" if measured else "Noise removed",
        size=1,
        face_color="transparent",
        border_color="transparent",
        text={
            "string": {"constant": summarise(scores)},
            "anchor": "lower_left",
            "translation": (4, 4),
            "color": _INK,
            "size": 11,
        },
        metadata={KEY: {"role": "annotation", "source_id": source.identity, "scores": record}},
        **planar_geometry(source),
    )
    layer.editable = False
    add_quietly(viewer, layer)
