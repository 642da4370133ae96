"""What a detector adds beside noise: stripes, patterns, bad pixels, mosaics, and uneven variance."""
