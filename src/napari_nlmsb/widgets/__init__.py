"""The napari docks. Private: open them by name, through the viewer."""
