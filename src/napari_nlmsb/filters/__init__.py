"""The denoising methods, their settings and defaults, and the pyramid that they run on.

`_table.py` lists the methods, `_settings.py` declares their settings, and `_resolve.py` checks a
user's and fills in the defaults. A method is one or two stages (`_nlm.py`, `_stacks.py`,
`_wiener.py`, `_meyer.py`). Each stage makes a `TileFilter` for each `Level`, and `_pyramid.py`
runs those. "The paper" is the one that the `spectral` package cites.
"""
