"""The layer that writes a result's figures on the canvas."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from napari.layers import Points

from napari_nlmsb.noise._describe import figure
from napari_nlmsb.widgets._layers import KEY, Source, add_quietly, discard, role_of
from napari_nlmsb.widgets._scores import Score


def summarise(scores: Mapping[str, Score]) -> str:
    """Write the scores of the noisy image and of each stage, in that order."""
    stages = list(scores.values())
    if stages[-1].psnr is None:
        return f"Noise removed: ±{figure(stages[-1].removed)} (root mean square)"
    named = len(stages) > 2
    steps = [f"{s.psnr:.2f}" + (f" ({name})" if named else "") for name, s in scores.items()]
    lines = [f"PSNR {' → '.join(steps)} dB"]
    if stages[-1].ssim is not None:
        lines.append("SSIM " + " → ".join(f"{stage.ssim:.3f}" for stage in stages))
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


def annotate(viewer: Any, source: Source, scores: Mapping[str, Score]) -> None:
    """Write the scores at the source's corner, in place of any written before."""
    for layer in [layer for layer in viewer.layers if role_of(layer) == "annotation"]:
        discard(viewer, layer)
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
            "color": "#ffd500",
            "size": 13,
        },
        metadata={KEY: {"role": "annotation", "source_id": source.identity, "scores": record}},
        **planar_geometry(source),
    )
    layer.editable = False
    add_quietly(viewer, layer)
