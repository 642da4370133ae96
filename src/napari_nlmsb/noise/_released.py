"""The one migration: the findings as recipes of versions 1 to 3 hold them.

Those records differ from today's in two ways. They say whether the estimate `is_doubtful`, and not
how confident it is. And beside the noise they describe the specimen (`is_soft`, `has_patterns`) and
a method (`mixing`, its band weights). A run has no use for those. But the record is kept as text,
and is written back unchanged: `--skip-existing` knows a result by a digest of it.
"""

import json
from collections.abc import Mapping
from typing import Any

#: Format: the keys that today's records lack.
_FORMER_KEYS = ("is_doubtful", "is_soft", "has_patterns", "mixing")


def upgraded(checked: dict[str, Any], stored: Mapping[str, Any]) -> dict[str, Any]:
    """Give today's fields for the `checked` values of a record. Only today's have a confidence."""
    kept = {key: value for key, value in checked.items() if key not in _FORMER_KEYS}
    confidence = float(not checked.get("is_doubtful"))
    if "confidence" in checked:
        return kept
    return {**kept, "confidence": confidence, "released": json.dumps(stored)}
