"""TIFF, PNG and OME-Zarr in and out, and recipes. Private."""
