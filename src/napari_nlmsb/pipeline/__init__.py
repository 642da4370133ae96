"""From an array to its result: axes, checks, odd pixels, tiles, threads. Private."""
