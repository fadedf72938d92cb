"""JPEG, for reading only: writing it would put damage back into a restored image."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from PIL import ExifTags, JpegImagePlugin

from napari_kreg.files import colors, limits
from napari_kreg.image.model import Axis, Image


def read(path: Path, series: int | None) -> Image:
    # Opened through the plugin's class, whose limit on the number of pixels is ours.
    with JpegImagePlugin.JpegImageFile(path) as picture:
        shape = (picture.height, picture.width, len(picture.getbands()))
        limits.require_sane(path, shape, 1, shape)
        orientation = picture.getexif().get(ExifTags.Base.Orientation)
        data = np.array(picture if picture.mode in ("L", "RGB") else picture.convert("RGB"))
    return colors.upright(Image(data, tuple(map(Axis, "YXS"[: data.ndim]))), orientation)
