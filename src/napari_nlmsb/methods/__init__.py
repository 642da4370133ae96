"""The table of methods, their stages and the pyramid. Private."""
