"""What image layers say of themselves. Layers are only duck-typed here: napari is not imported."""
