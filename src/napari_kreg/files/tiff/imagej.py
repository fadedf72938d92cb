"""ImageJ's flavour of TIFF."""

from dataclasses import replace
from typing import Any

import numpy as np
import tifffile

from napari_kreg.files import colors, entries, notes
from napari_kreg.files.tiff import tags
from napari_kreg.image import units
from napari_kreg.image.acquisition import number
from napari_kreg.image.model import Image, calibrated
from napari_kreg.runtime.warning import warn

_DISPLAY = ("mode", "LUTs", "Labels", "Ranges", "min", "max", "fps", "Info")
_HIGHEST_POLYNOMIAL = 3  # ImageJ numbers its curves: 0 is a line, and 1 to 3 are polynomials
_NO_CURVE = 20


def read(image: Image, metadata: dict[str, Any], page: tifffile.TiffPage) -> Image:
    unit = metadata.get("unit")
    # ImageJ leaves the spacing out when it is 1.
    depth = metadata.get("spacing", 1 if units.canonical(unit) else None)
    plane = [
        calibrated("X", tags.pixel_size(page, "X"), unit),
        calibrated("Y", tags.pixel_size(page, "Y"), metadata.get("yunit", unit)),
    ]
    axes = [
        *entries.unless_print(plane, declared=True),
        calibrated("Z", depth, metadata.get("zunit", unit)),
        calibrated("T", metadata.get("finterval"), metadata.get("tunit", "sec")),
    ]
    # ImageJ's origin is the pixel at which a coordinate is zero.
    at = [number(metadata.get(f"{axis.name.lower()}origin"), -(axis.size or 0)) for axis in axes]
    axes = [replace(axis, origin=origin or None) for axis, origin in zip(axes, at, strict=True)]
    labels = metadata.get("Labels", [])
    labels = [labels] if isinstance(labels, str) else list(labels)
    channels = image.length("C")
    names = labels[:channels]
    repeat = len(names) == channels and labels == names * (len(labels) // channels)
    tables = np.reshape(metadata.get("LUTs", ()), (-1, 3, 256))
    image = replace(
        notes.read(image.with_axes(axes), metadata.get("Info")),
        flavor="imagej",
        display={key: metadata[key] for key in _DISPLAY if key in metadata},
    )
    names = names if repeat and "C" in image.names else []
    image = entries.with_channels(image, names, map(colors.ramp_color, tables))
    return _with_calibration(image, metadata)


def _with_calibration(image: Image, metadata: dict[str, Any]) -> Image:
    """The values that ImageJ shows. It stores signed 16 bits as unsigned ones and an offset."""
    curve = metadata.get("cf", _NO_CURVE)
    if curve == _NO_CURVE or image.data.dtype.kind != "u" or "S" in image.names:
        return image
    if curve not in range(_HIGHEST_POLYNOMIAL + 1):
        warn(
            "ImageJ's calibration curve is left out, so the stored values are used; convert the "
            "image to 32-bit in ImageJ to apply it."
        )
        return image
    terms = [float(metadata.get(f"c{power}", 0)) for power in range(curve + 2)]
    table = np.polynomial.polynomial.polyval(np.arange(2 ** (8 * image.data.dtype.itemsize)), terms)
    signed = terms == [-32768, 1]
    data = colors.looked_up(image.data, table.astype(np.int16 if signed else np.float32))
    return replace(image, data=data, stored=None, display=colors.without_ranges(image.display))


def keywords(image: Image) -> dict[str, Any]:
    x, y, z, t = (image.axis(name) for name in "XYZT")
    metadata = {"axes": image.names, **{k: v for k, v in image.display.items() if k in _DISPLAY}}
    metadata["Info"] = notes.written(metadata.get("Info"), image.record, image.extras())
    if x.unit:
        metadata["unit"] = units.imagej_name(x.unit)
    for key, axis in (("yunit", y), ("zunit", z)):
        if axis.size and axis.unit != x.unit:
            metadata[key] = units.imagej_name(axis.unit)
    for axis in (x, y, z):
        if axis.origin and axis.size:
            metadata[f"{axis.name.lower()}origin"] = number(-axis.origin / axis.size)
    if z.size:
        metadata["spacing"] = z.size
    if t.size:
        metadata |= {"finterval": t.size, "tunit": units.imagej_name(t.unit or "second")}
    # A label belongs to a plane, and super-resolution in depth adds planes.
    planes = image.length("T") * image.length("Z")
    if np.size(metadata.get("Labels", ())) != planes * image.length("C"):
        metadata.pop("Labels", None)
        if image.channel_names:
            metadata["Labels"] = list(image.channel_names) * planes
    found = {"imagej": True, "metadata": metadata}
    found["resolution"] = (1 / (x.size or 1), 1 / (y.size or 1))
    lut, tables = image.lut, [colors.ramp(color) for color in image.channel_colors or ()]
    if len(tables) > 1 and "LUTs" not in metadata:
        metadata |= {"LUTs": tables, "mode": metadata.get("mode", "composite")}
    elif len(tables) == 1 and lut is None and image.channel_colors != ("FFFFFF",):
        lut = tables[0]
    if lut is not None and "S" not in image.names:
        found["colormap"] = lut.astype(np.uint16) * 257
    return found
