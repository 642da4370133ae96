"""The scorecard: harm first, then quality and speed, beside the last release."""
