"""A run from an array to its result. `_denoise.py` shows all its steps in order."""
