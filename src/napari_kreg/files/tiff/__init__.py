"""TIFF, in its plain, ImageJ, OME and vendors' flavours."""
