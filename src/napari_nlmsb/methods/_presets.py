"""The values of the paper's tables, by the signal-to-noise ratio that they are for."""

import math
from typing import Any

_PATCH = 5  # The paper's, in all its tables.
_TERMS = 151  # Degree 150.
_CONTRAST = 0.2  # The standard deviation of a typical photograph that spans 0 to 1.


def _width(h: float, snr: float) -> float:
    """Read h as that of exp(-d^2 / h^2), on an image from 0 to 1. The paper gives no scale."""
    sigma = _CONTRAST / snr
    return round(h / math.sqrt(2) / sigma / _PATCH, 3)


def _operator(h: float, snr: float) -> dict[str, Any]:
    return {"operator": "global", "patch_size": _PATCH, "kernel_width": _width(h, snr)}


def _filter(order: int, stage: str = "") -> dict[str, Any]:
    return {f"cutoff{stage}": 0.3, f"order{stage}": order, f"terms{stage}": _TERMS}


_ONE_STAGE = ((0.5, 1.5, 15), (0.75, 1.0, 4), (1, 0.5, 4))  # SNR, h, d
_TWO_STAGES = (  # SNR, h1, h2, d, gamma
    (0.5, 1.5, 1.0, 50, 0.5),
    (0.75, 1.05, 0.35, 15, 0.15),
    (1, 0.5, 0.3, 4, 0.15),
)

NLM = {f"paper-snr-{snr}": _operator(h, snr) for snr, h, _ in _ONE_STAGE}
NLM_SB = {f"paper-snr-{snr}": _operator(h, snr) | _filter(order) for snr, h, order in _ONE_STAGE}
NLM_SB2 = {
    f"paper-snr-{snr}": {
        **_operator(first, snr),
        **_filter(order),
        **_filter(order, "2"),
        "kernel_width2": _width(second, snr),
        "mix": mix,
    }
    for snr, first, second, order, mix in _TWO_STAGES
}
SB_MEYER = {
    "paper-snr-1": {
        "neighbours": 200,
        "neighbours2": 200,
        "patch_size": 7,
        "patch_size2": 3,
        "kernel_width": 1.0,
        "kernel_width2": 1.0,
        "cutoff": 0.6,
        "cutoff2": 0.4,
        "order": 50,
        "order2": 16,
        "mix": 0.2,
        "position_weight": 0.0,
        "position_weight2": 0.0,
        "terms": 150,
        "terms2": 150,
    }
}
