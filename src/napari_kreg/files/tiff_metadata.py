"""Where ImageJ, OME and plain TIFF files keep pixel sizes, channel names and our record."""

from __future__ import annotations

import json
import re
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from napari_kreg.files import units
from napari_kreg.files.image import RECORD_KEY, Axis, ImageFile, calibrated

_RECORD_LINE = re.compile(rf"^{RECORD_KEY} = (\{{.*\}})$", re.MULTILINE)
_TIFF_UNITS = {2: "inch", 3: "centimeter", 4: "millimeter", 5: "micrometer"}
_IMAGEJ_DISPLAY = ("mode", "LUTs", "Labels", "Ranges", "min", "max", "fps", "Info")
_OME_CHANNEL_DISPLAY = (
    "Color",
    "Fluor",
    "EmissionWavelength",
    "EmissionWavelengthUnit",
    "ExcitationWavelength",
    "ExcitationWavelengthUnit",
)


def from_plain(image: ImageFile, tif: tifffile.TiffFile, page: tifffile.TiffPage) -> ImageFile:
    unit = _TIFF_UNITS.get(page.tags.valueof("ResolutionUnit", 2))
    image = _with_axes(image, [calibrated(name, _pixel_size(page, name), unit) for name in "YX"])
    return image.described((tif.shaped_metadata or [{}])[0].get(RECORD_KEY))


def to_plain(image: ImageFile) -> dict[str, Any]:
    """Keywords for `tifffile.imwrite`, as are those of `to_imagej` and `to_ome`."""
    x, y = image.axis("X"), image.axis("Y")
    keywords: dict[str, Any] = {"metadata": {"axes": image.names, RECORD_KEY: image.description()}}
    if x.micrometers and y.micrometers and min(x.micrometers, y.micrometers) > 1e-5:
        per_centimeter = (1e4 / x.micrometers, 1e4 / y.micrometers)
        return keywords | {"resolution": per_centimeter, "resolutionunit": "CENTIMETER"}
    if x.size and y.size:
        unit = "INCH" if x.unit == "inch" else "NONE"
        return keywords | {"resolution": (1 / x.size, 1 / y.size), "resolutionunit": unit}
    return keywords


def from_imagej(image: ImageFile, tif: tifffile.TiffFile, page: tifffile.TiffPage) -> ImageFile:
    entries = tif.imagej_metadata or {}
    unit = entries.get("unit")
    # ImageJ leaves the spacing out when it is 1.
    depth = entries.get("spacing", 1 if units.canonical(unit) else None)
    axes = [
        calibrated("X", _pixel_size(page, "X"), unit),
        calibrated("Y", _pixel_size(page, "Y"), entries.get("yunit", unit)),
        calibrated("Z", depth, entries.get("zunit", unit)),
        calibrated("T", entries.get("finterval"), entries.get("tunit", "sec")),
    ]
    labels = entries.get("Labels", [])
    labels = [labels] if isinstance(labels, str) else list(labels)
    channels = image.length("C")
    names = labels[:channels]
    repeat = len(names) == channels and labels == names * (len(labels) // channels)
    return replace(
        _with_axes(image, axes),
        flavor="imagej",
        channel_names=tuple(names) if repeat and "C" in image.names else None,
        display={key: entries[key] for key in _IMAGEJ_DISPLAY if key in entries},
        record=_record_in(entries.get("Info")),
    )


def to_imagej(image: ImageFile) -> dict[str, Any]:
    x, y, z, t = (image.axis(name) for name in "XYZT")
    entries = {"axes": image.names, **image.display}
    entries["Info"] = _with_record(entries.get("Info"), image)
    if x.unit:
        entries["unit"] = units.imagej_name(x.unit)
    for key, axis in (("yunit", y), ("zunit", z)):
        if axis.size and axis.unit != x.unit:
            entries[key] = units.imagej_name(axis.unit)
    if z.size:
        entries["spacing"] = z.size
    if t.size:
        entries |= {"finterval": t.size, "tunit": units.imagej_name(t.unit or "second")}
    # A label belongs to a plane, and super-resolution in depth adds planes.
    planes = image.length("T") * image.length("Z")
    if np.size(entries.get("Labels", ())) != planes * image.length("C"):
        entries.pop("Labels", None)
        if image.channel_names:
            entries["Labels"] = list(image.channel_names) * planes
    resolution = (1 / (x.size or 1), 1 / (y.size or 1))
    return {"imagej": True, "metadata": entries, "resolution": resolution}


def from_ome(image: ImageFile, tif: tifffile.TiffFile, series: int) -> ImageFile:
    element = ElementTree.fromstring(tif.ome_metadata or "").findall("{*}Image")[series]
    pixels = element.findall("{*}Pixels")[0]
    entries = pixels.attrib
    axes = [
        calibrated(n, entries.get(f"PhysicalSize{n}"), entries.get(f"PhysicalSize{n}Unit", "µm"))
        for n in "ZYX"
    ]
    axes += [calibrated("T", entries.get("TimeIncrement"), entries.get("TimeIncrementUnit", "s"))]
    channels = [channel.attrib for channel in pixels.findall("{*}Channel")]
    names = tuple(channel.get("Name", "") for channel in channels)
    description = element.findtext("{*}Description")
    display = [{k: v for k, v in c.items() if k in _OME_CHANNEL_DISPLAY} for c in channels]
    return replace(
        _with_axes(image, axes),
        flavor="ome",
        channel_names=names if any(names) and len(names) == image.length("C") else None,
        display={"Name": element.get("Name"), "Description": description, "Channel": display},
        record=_record_in(description),
    )


def to_ome(image: ImageFile) -> dict[str, Any]:
    display = image.display if image.flavor == "ome" else {}
    entries: dict[str, Any] = {
        "axes": image.names,
        "Description": _with_record(display.get("Description"), image),
    }
    if display.get("Name"):
        entries["Name"] = display["Name"]
    keys = {"T": "TimeIncrement"} | {name: f"PhysicalSize{name}" for name in "ZYX"}
    for name, key in keys.items():
        axis = image.axis(name)
        symbol = units.ome_symbol(axis.unit) or (None if name == "T" else "pixel")
        if axis.size and symbol:
            entries |= {key: axis.size, f"{key}Unit": symbol}
    count = image.length("C")
    channels = display.get("Channel", [])
    channels = [dict(c) for c in (channels if len(channels) == count else [{}] * count)]
    if image.channel_names and len(image.channel_names) == count:
        for channel, name in zip(channels, image.channel_names, strict=True):
            channel["Name"] = name
    return {"ome": True, "metadata": entries | {"Channel": channels}}


def _pixel_size(page: tifffile.TiffPage, name: str) -> float | None:
    pixels, length = page.tags.valueof(f"{name}Resolution", (0, 0))
    return length / pixels if pixels else None


def _with_axes(image: ImageFile, known: list[Axis]) -> ImageFile:
    by_name = {axis.name: axis for axis in known}
    return replace(image, axes=tuple(by_name.get(axis.name, axis) for axis in image.axes))


def _record_in(text: object) -> dict[str, Any] | None:
    match = _RECORD_LINE.search(str(text))
    return json.loads(match[1]) if match else None


def _with_record(text: object, image: ImageFile) -> str:
    lines = [_RECORD_LINE.sub("", str(text or "")).strip()]
    if image.record:
        # tifffile's XML escaping leaves a text alone that seems to be escaped already.
        record = json.dumps(image.record)
        for character in "&<>":
            record = record.replace(character, f"\\u{ord(character):04x}")
        lines.append(f"{RECORD_KEY} = {record}")
    return "\n".join(lines).strip()
