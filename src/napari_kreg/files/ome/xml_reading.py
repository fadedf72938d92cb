"""Read OME-XML. Instruments often break the schema in small ways, so nothing is validated."""

import re
from dataclasses import replace
from xml.etree.ElementTree import Element, fromstring

from napari_kreg.files import entries, notes
from napari_kreg.image import acquisition, units
from napari_kreg.image.acquisition import Acquisition, Plane, airy_units, number, optics_from
from napari_kreg.image.model import Image, calibrated

_NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


def cleaned(text: str) -> str:
    """Without the characters that XML cannot hold."""
    return _NOT_XML.sub("", text)


def read(image: Image, text: str, series: int) -> Image:
    """`image` with all that the XML says of it."""
    root = fromstring(text)
    element = root.findall("{*}Image")[series]
    pixels = element.findall("{*}Pixels")[0]
    z, *plane = (
        calibrated(n, pixels.get(f"PhysicalSize{n}"), pixels.get(f"PhysicalSize{n}Unit", "µm"))
        for n in "ZYX"
    )
    t = calibrated("T", pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s"))
    axes = [t, z, *entries.unless_print(plane, declared=True)]
    channels = pixels.findall("{*}Channel")
    channels = channels if len(channels) == image.length("C") else []
    names = (channel.get("Name", "") for channel in channels)
    image = entries.with_channels(image, names, map(_color, channels))
    description = element.findtext("{*}Description")
    planes = (_plane(plane) for plane in pixels.iterfind("{*}Plane"))
    image = replace(
        image.with_axes([axis for axis in axes if axis.size]),
        flavor="ome",
        optics=_optics(root, element, channels),
        display={"Name": element.get("Name"), "Description": description, "xml": (text, series)},
    )
    image = notes.read(image.with_planes(planes), description)
    return image if root.get("Creator", "").startswith("napari-kreg") else image.with_interval()


def _color(channel: Element) -> str | None:
    rgba = number(channel.get("Color"))
    return None if rgba is None else f"{int(rgba) % 2**32 >> 8:06X}"


def _quantity(element: Element, key: str, table: dict[str, float], unit: str) -> float | None:
    scale = table.get(units.canonical(element.get(f"{key}Unit", unit)) or "")
    return number(element.get(key), scale) if scale else None


def _plane(element: Element) -> Plane:
    keys = [f"Position{name}" for name in "XYZ"]
    position = tuple(_quantity(element, key, units.MICROMETERS, "") for key in keys)
    raw = tuple(number(element.get(key)) for key in keys)
    metric = position.count(None) < 3 or raw.count(None) == 3
    if metric:  # a unit is often given for some of the three only
        position = tuple(r if p is None else p for p, r in zip(position, raw, strict=True))
    t, z, c = (int(number(element.get(f"The{name}")) or 0) for name in "TZC")
    time, exposure = (_quantity(element, k, units.SECONDS, "s") for k in ("DeltaT", "ExposureTime"))
    return Plane(t, z, c, time, exposure, position if metric else raw, metric)


def _optics(root: Element, image: Element, channels: list[Element]) -> Acquisition:
    settings = entries.first(image, "{*}ObjectiveSettings")
    objectives = root.findall("{*}Instrument/{*}Objective")
    if settings.get("ID"):
        objectives = [one for one in objectives if one.get("ID") == settings.get("ID")]
    objective = entries.only(objectives)

    def nanometers(key: str) -> list[float | None]:
        return [number(_quantity(c, key, units.MICROMETERS, "nm"), 1000) for c in channels]

    modes = [channel.get("AcquisitionMode") for channel in channels]
    emission, na = nanometers("EmissionWavelength"), objective.get("LensNA")
    # Between the objective and a scanner's pinhole lies a magnification that OME does not record.
    holes = [_quantity(channel, "PinholeSize", units.MICROMETERS, "µm") for channel in channels]
    is_disc = ["Spinning" in str(mode) for mode in modes]
    times = objective.get("CalibratedMagnification") or objective.get("NominalMagnification")
    lighting = ("IlluminationType", "ContrastMethod", "AcquisitionMode")
    return optics_from(
        na=na,
        index=settings.get("RefractiveIndex"),
        media=[settings.get("Medium"), objective.get("Immersion")],
        modalities=modes,
        emission=emission,
        excitation=nanometers("ExcitationWavelength"),
        pinholes=[
            airy_units(hole, times, nm, na) if is_known else None
            for hole, nm, is_known in zip(holes, emission, is_disc, strict=True)
        ],
        transmitted=[acquisition.is_transmitted(*map(one.get, lighting)) for one in channels],
    )
