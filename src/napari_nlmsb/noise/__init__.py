"""The noise model: estimate, stabilise, simulate. Private."""
