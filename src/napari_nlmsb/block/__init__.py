"""What happens to one block, from its raw pixels to its result. Start with `_denoise.py`."""
