"""Denoising a window of a movie, by blending a low-rank model with each frame's own result."""
