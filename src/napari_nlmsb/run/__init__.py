"""A run over a whole array: its request, its plan and its blocks. Start with `_denoise.py`."""
