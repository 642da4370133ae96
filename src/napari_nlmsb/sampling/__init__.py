"""Which noise model serves which planes of an array, as found from crops of them."""
