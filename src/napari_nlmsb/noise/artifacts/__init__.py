"""What comes beside noise: stripes, patterns, bad pixels, mosaics, and uneven variance."""
