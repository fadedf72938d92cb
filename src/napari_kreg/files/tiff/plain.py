"""Plain TIFF: the resolution tags, and our own description."""

from __future__ import annotations

from typing import Any

import tifffile

from napari_kreg.image import units
from napari_kreg.image.model import RECORD_KEY, Axis, Image, calibrated

_TIFF_UNITS = {2: "inch", 3: "centimeter", 4: "millimeter", 5: "micrometer"}


def read(image: Image, page: tifffile.TiffPage) -> Image:
    unit = _TIFF_UNITS.get(page.tags.valueof("ResolutionUnit", 2))
    axes = [calibrated(name, pixel_size(page, name), unit) for name in "YX"]
    return image.with_axes(unless_print(axes, declared=False))


def keywords(image: Image) -> dict[str, Any]:
    """For `tifffile.imwrite`, as are the keywords of the other flavours."""
    x, y = image.axis("X"), image.axis("Y")
    entries: dict[str, Any] = {"metadata": {"axes": image.names, RECORD_KEY: image.description()}}
    if x.micrometers and y.micrometers and min(x.micrometers, y.micrometers) > 1e-5:
        per_centimeter = (1e4 / x.micrometers, 1e4 / y.micrometers)
        return entries | {"resolution": per_centimeter, "resolutionunit": "CENTIMETER"}
    if x.size and y.size and x.micrometers is None:
        unit = "INCH" if x.unit == "inch" else "NONE"
        return entries | {"resolution": (1 / x.size, 1 / y.size), "resolutionunit": unit}
    return entries


def pixel_size(page: tifffile.TiffPage, name: str) -> float | None:
    pixels, length = page.tags.valueof(f"{name}Resolution", (0, 0))
    return length / pixels if pixels else None


def unless_print(axes: list[Axis], *, declared: bool) -> list[Axis]:
    """Y and X, but in inches, which never count as a pixel size, if they are a print setting."""
    if not all(units.is_print(axis.micrometers, declared=declared) for axis in axes):
        return axes
    return [Axis(axis.name, (axis.micrometers or 0) / units.INCH, "inch") for axis in axes]
