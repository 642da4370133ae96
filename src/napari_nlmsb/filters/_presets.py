"""The settings of the paper's tables, by the signal-to-noise ratio (SNR) that they are for."""

import math
from typing import Any

_PATCH = 5  # Format: the paper's patch size, in all its tables.
_TERMS = 151  # Format: the paper's series has degree 150.
_CUTOFF = 0.3  # Format: the paper's omega.
#: Tuned (benchmark `paper`): the standard deviation of a typical photograph that spans 0 to 1.
_CONTRAST = 0.2


def _kernel_width(h: float, snr: float) -> float:
    """Convert an h of the paper's tables to a `kernel_width`.

    The paper gives no scale, so h is read as that of exp(-d^2 / h^2) on an image from 0 to 1. Our
    kernel is exp(-d^2 / (2 h^2)), with h = kernel_width * sigma * patch side.
    """
    sigma = _CONTRAST / snr
    return round(h / math.sqrt(2) / sigma / _PATCH, 3)


def _operator_settings(h: float, snr: float) -> dict[str, Any]:
    return {"operator": "global", "patch_size": _PATCH, "kernel_width": _kernel_width(h, snr)}


def _response_settings(order: int, suffix: str = "") -> dict[str, Any]:
    """Give the settings of the response. `suffix` is "2" for the second stage."""
    return {f"cutoff{suffix}": _CUTOFF, f"order{suffix}": order, f"terms{suffix}": _TERMS}


#: Format: the paper's SNR, h and order d.
_ONE_STAGE = ((0.5, 1.5, 15), (0.75, 1.0, 4), (1, 0.5, 4))
#: Format: the paper's SNR, h1, h2, order d and mixing weight gamma.
_TWO_STAGES = (
    (0.5, 1.5, 1.0, 50, 0.5),
    (0.75, 1.05, 0.35, 15, 0.15),
    (1, 0.5, 0.3, 4, 0.15),
)

NLM = {f"paper-snr-{snr}": _operator_settings(h, snr) for snr, h, _ in _ONE_STAGE}
NLM_SB = {
    f"paper-snr-{snr}": _operator_settings(h, snr) | _response_settings(order)
    for snr, h, order in _ONE_STAGE
}
NLM_SB2 = {
    f"paper-snr-{snr}": {
        **_operator_settings(h1, snr),
        **_response_settings(order),
        **_response_settings(order, "2"),
        "kernel_width2": _kernel_width(h2, snr),
        "mix": mix,
    }
    for snr, h1, h2, order, mix in _TWO_STAGES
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
