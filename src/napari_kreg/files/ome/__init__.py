"""OME-XML and OME-Zarr."""
