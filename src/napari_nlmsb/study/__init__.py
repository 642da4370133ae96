"""The study of one small image's spectrum, and of every cutoff at once."""
