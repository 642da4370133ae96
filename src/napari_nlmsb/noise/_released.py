"""The one migration: the findings as recipes of versions 1 to 3 hold them.

Those records differ from today's in two ways. They say whether the estimate `is_doubtful`, and not
how confident it is. And beside the noise they describe the specimen (`is_soft`, `has_patterns`) and
a method (`mixing`, its band weights). A run uses those as they are, so that it repeats the earlier
one. The record itself is kept as text, and is written back unchanged: `--skip-existing` knows a
result by a digest of it.
"""

import json
from collections.abc import Mapping
from typing import Any

#: Format: the keys that today's records lack, with what their absence means.
_FORMER_KEYS = {"is_doubtful": False, "is_soft": False, "has_patterns": False, "mixing": ()}


def upgraded(checked: dict[str, Any], stored: Mapping[str, Any]) -> dict[str, Any]:
    """Give today's fields for the `checked` values of a record. Only today's have a confidence."""
    kept = {key: value for key, value in checked.items() if key not in _FORMER_KEYS}
    confidence = float(not checked.get("is_doubtful"))
    if "confidence" in checked:
        return kept
    return {**kept, "confidence": confidence, "released": json.dumps(stored)}


def former_findings(released: str) -> dict[str, Any]:
    """Give the value of each of the former keys in a record that was kept as text."""
    stored = json.loads(released)
    return {key: stored.get(key, default) for key, default in _FORMER_KEYS.items()}
