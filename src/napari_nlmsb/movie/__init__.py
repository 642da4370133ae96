"""What the frames of a movie share. All works on stabilised values, shaped (T, planes, Y, X)."""
