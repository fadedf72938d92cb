"""What the XML of a CZI file says of the image."""

from __future__ import annotations

import re
from dataclasses import replace
from datetime import datetime
from xml.etree.ElementTree import Element, fromstring

from napari_kreg.files import colors
from napari_kreg.image import acquisition
from napari_kreg.image.acquisition import Acquisition, Plane, number, optics_from, positive
from napari_kreg.image.model import Image, calibrated

_IMAGE = "Metadata/Information/Image"
_TRANSMISSION_DETECTOR = re.compile(r"T[- ]?PMT|ESID")
# In a channel's type, or in the name of a step of the audit trail.
_PROCESSING = {
    "deconvol": acquisition.DECONVOLVED,
    "^airyscan(?!raw|sum)": acquisition.AIRYSCAN,
    "^sim(hr|dwf|proc)|structuredillum": acquisition.SIM,
    "apotome": "an ApoTome's sectioning",
}


def read(image: Image, text: str, numbers: list[int]) -> Image:
    """`numbers` are those of the image's channels among the file's."""
    root = fromstring(text)

    def listed(path: str) -> list[Element]:
        found = root.findall(f"{path}/Channels/Channel")
        return [found[n] if 0 <= n < len(found) else Element("") for n in numbers]

    def size(name: str) -> float | None:
        scaling = root.findtext(f"Metadata/Scaling/Items/Distance[@Id='{name}']/Value")
        return positive(scaling, 1e6) or _step(root, name)

    axes = [calibrated(name, size(name), "um") for name in "ZYX"]
    axes.append(calibrated("T", _step(root, "T"), "s"))
    channels, displays = listed(f"{_IMAGE}/Dimensions"), listed("Metadata/DisplaySetting")
    names = tuple(channel.get("Name", "") for channel in channels)
    shown = (
        (display.findtext("Color") or channel.findtext("Color") or "")[-6:].upper()
        for channel, display in zip(channels, displays, strict=True)
    )
    return replace(
        image.with_axes(axes),
        channel_names=names if any(names) else None,
        channel_colors=None if "S" in image.names else colors.of_channels(shown, len(numbers)),
        optics=_optics(root, channels),
    )


def _step(root: Element, name: str) -> float | None:
    """In µm or s. ZEN states an increment, or lists the offsets."""
    positions = f"{_IMAGE}/Dimensions/{name}/Positions"
    offsets = map(number, (root.findtext(f"{positions}/List/Offsets") or "").split())
    listed = acquisition.even_step(sorted(offset for offset in offsets if offset is not None))
    return positive(root.findtext(f"{positions}/Interval/Increment")) or listed


def _optics(root: Element, channels: list[Element]) -> Acquisition:
    settings = next(root.iterfind(f"{_IMAGE}/ObjectiveSettings"), Element(""))
    objectives = root.findall("Metadata/Information/Instrument/Objectives/Objective")
    used = [reference.get("Id") for reference in settings.iterfind("ObjectiveRef")]
    objectives = [one for one in objectives if one.get("Id") in used] or objectives
    objective = objectives[0] if len(objectives) == 1 else Element("")

    def each(key: str) -> list[str | None]:
        return [channel.findtext(key) or channel.findtext(f"*/{key}") for channel in channels]

    lighting = map(each, ("IlluminationType", "ContrastMethod", "AcquisitionMode"))
    detectors = [channel.get("Name", "") for channel in channels]
    return optics_from(
        na=objective.findtext("LensNA"),
        index=settings.findtext("RefractiveIndex")
        or objective.findtext("ImmersionRefractiveIndex"),
        media=[settings.findtext("Medium"), objective.findtext("Immersion")],
        modalities=each("AcquisitionMode"),
        emission=each("EmissionWavelength"),
        excitation=each("ExcitationWavelength"),
        pinholes=each("PinholeSizeAiry"),
        transmitted=[
            acquisition.is_transmitted(*words) or bool(_TRANSMISSION_DETECTOR.match(name))
            for name, *words in zip(detectors, *lighting, strict=True)
        ],
        processed=_processing(root, each("ChannelType")),
    )


def _processing(root: Element, channel_types: list[str | None]) -> str | None:
    """The setups under Experiment are no evidence: ZEN writes them whatever the microscope has."""
    trail = root.findtext("Metadata/CustomAttributes/AuditTrail") or ""
    signs = [kind or "" for kind in channel_types] + re.findall(r"<(\w+) [^>]*\bID=", trail)
    for pattern, name in _PROCESSING.items():
        if any(re.search(pattern, sign, re.IGNORECASE) for sign in signs):
            return name
    return None


def with_planes(image: Image, tags: dict[tuple[int, ...], str]) -> Image:
    """`tags` has each plane's own XML, which is often not well formed."""

    def entry(text: str, key: str) -> str:
        found = re.search(f"<{key}>([^<]*)<", text)
        return found[1] if found else ""

    def moment(text: str) -> float | None:
        try:
            return datetime.fromisoformat(entry(text, "AcquisitionTime")).timestamp()
        except (OSError, OverflowError, ValueError):
            return None

    times = {index: moment(text) for index, text in tags.items()}
    start = min((time for time in times.values() if time is not None), default=0.0)
    planes = []
    for index, text in tags.items():
        t, z, c = (dict(zip(image.names, index, strict=False)).get(name, 0) for name in "TZC")
        keys = ("StageXPosition", "StageYPosition", "FocusPosition")
        time = times[index]
        since = None if time is None else round(time - start, 6)
        planes.append(Plane(t, z, c, since, position=tuple(number(entry(text, k)) for k in keys)))
    return image.with_planes(planes).with_interval()
