"""What napari loads: the panels, layers as arrays, and the samples."""
