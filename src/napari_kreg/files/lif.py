"""Leica LIF, through liffile."""

from __future__ import annotations

import threading
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import liffile
import numpy as np

from napari_kreg.files import colors, series, streams
from napari_kreg.files.acquisition import Optics, Plane, number, optics_from, positive
from napari_kreg.files.image import AXIS_NAMES, UNKNOWN, Axis, ImageFile, calibrated

_DIMENSIONS = {"1": "X", "2": "Y", "3": "Z", "4": "T"}
_COLORS = {
    **dict(zip(("red", "green", "blue"), colors.RGB, strict=True)),
    **{"cyan": "00FFFF", "magenta": "FF00FF", "yellow": "FFFF00", "gray": "FFFFFF"},
}
_DESCRIPTION = "Data/Image/ImageDescription"
_TRANSMISSION = "Transmission"  # stands for the band of a detector behind the condenser


def read(path: Path, wanted: int | None) -> ImageFile:
    with streams.kept_open(liffile.LifFile(path)) as (file, keep_for):
        images = [image for image in file.images if not image.is_flim]
        source = images[series.choose(path, wanted, len(images), [one.path for one in images])]
        dims, lead = source.dims, len(source.dims) - len(source.frames.frame_dims)
        lock = threading.Lock()

        def frame(index: tuple[int, ...], window: tuple[slice, ...]) -> np.ndarray:
            with lock:
                return np.asarray(source.frame(**dict(zip(dims, index, strict=False))))[window]

        pixels = streams.PlaneArray(tuple(source.shape), source.dtype, lead, frame)
        keep_for(pixels)
        axes = tuple(Axis(name if name in set(AXIS_NAMES) else UNKNOWN) for name in dims)
        image = ImageFile(streams.open_array(pixels, path), axes)
        image = _with_planes(_described(image, source.xml_element), source, lead)
        return _upright(image, path)


def _described(image: ImageFile, root: Element) -> ImageFile:
    axes = []
    for entry in root.iterfind(f"{_DESCRIPTION}/Dimensions/DimensionDescription"):
        name, count = _DIMENSIONS.get(entry.get("DimID", "")), int(entry.get("NumberOfElements", 1))
        scale, unit = (1e6, "um") if entry.get("Unit") == "m" else (1, entry.get("Unit"))
        if name and count > 1 and unit:  # the length is from the first centre to the last
            axes.append(calibrated(name, number(entry.get("Length"), scale / (count - 1)), unit))
    channels = root.findall(f"{_DESCRIPTION}/Channels/ChannelDescription")
    channels.sort(key=lambda channel: int(channel.get("BytesInc", 0)))
    shown = (_COLORS.get(channel.get("LUTName", "").lower()) for channel in channels)
    count = image.length("C")
    bands = _bands(root)
    names = tuple(band.get("DyeName", "").rpartition("/")[2] for band in bands)
    return replace(
        image.with_axes(axes),
        channel_names=names if any(names) and len(names) == count else None,
        channel_colors=None if "S" in image.names else colors.of_channels(shown, count),
        optics=_optics(root, bands, count),
    )


def _settings(root: Element) -> Element:
    hardware = "Data/Image/Attachment[@Name='HardwareSetting']/*[@NumericalAperture]"
    return next(root.iterfind(hardware), Element(""))


def _bands(root: Element) -> list[Element]:
    """The spectral window of each detector that was on; empty for one that has none."""
    sequence = root.findall("Data/Image/Attachment//LDM_Block_Sequential_List/*")
    bands = []
    for step in sequence or [_settings(root)]:
        for detector in step.iterfind(".//Detector[@IsActive='1']"):
            path = f".//MultiBand[@Channel='{detector.get('Channel')}']"
            kind = f"{detector.get('ScanType')} {detector.get('Name')}"
            bandless = Element(_TRANSMISSION if "TLD" in kind or "Trans" in kind else "")
            found = [] if bandless.tag else [*step.findall(path), *_settings(root).findall(path)]
            bands.append([*found, bandless][0])
    return bands


def _optics(root: Element, bands: list[Element], count: int) -> Optics:
    settings = _settings(root)
    edges = [[number(band.get(f"{side}World")) for side in ("Left", "Right")] for band in bands]
    emission: list[Any] = [round((low + high) / 2) if low and high else None for low, high in edges]
    filters = settings.iterfind(".//WideFieldChannelInfo")
    emission = emission or [entry.get("EmissionWavelength") for entry in filters]
    emission = emission if len(emission) == count else [None] * count
    kinds = {"ATLConfocal": "LaserScanningConfocalMicroscopy", "ATLCamera": "WideField"}
    modes = [mode for tag, mode in kinds.items() if settings.tag.startswith(tag)]
    steps = [settings, *root.findall("Data/Image/Attachment//LDM_Block_Sequential_List/*")]
    lines = {
        positive(line.get("LaserLine"))
        for step in steps
        for line in step.iterfind(".//LaserLineSetting")
        if positive(line.get("IntensityDev"))
    }
    # The pinhole is stated in Airy units of one wavelength.
    light = positive(settings.get("EmissionWavelengthForPinholeAiryCalculation"))
    airy = positive(settings.get("PinholeAiry"))
    lights = [positive(nm) for nm in emission]
    contrasts = [
        e.get("ContrastingMethodName", "") for e in settings.iterfind(".//WideFieldChannelInfo")
    ]
    through = [band.tag == _TRANSMISSION for band in bands] or [
        c.startswith("TL") for c in contrasts
    ]
    return optics_from(
        na=settings.get("NumericalAperture"),
        index=settings.get("RefractionIndex"),
        media=[settings.get("Immersion")],
        modalities=["STED"] if any(step.get("IsSTEDActive") == "1" for step in steps) else modes,
        emission=emission,
        # A dye is excited by the longest line below its band.
        excitation=[max((x for x in lines if x and nm and x < nm), default=None) for nm in lights],
        pinholes=[airy and round(airy * (light / nm if light and nm else 1), 2) for nm in lights],
        transmitted=through if len(through) == count else (),
    )


def _with_planes(image: ImageFile, source: Any, lead: int) -> ImageFile:
    names, shape = image.names[:lead], image.data.shape[:lead]
    if not set(names) <= set("TZC"):
        return image
    settings, stamps = _settings(source.xml_element), source.timestamps
    position = (*(number(settings.get(f"StagePos{name}"), 1e6) for name in "XY"), None)
    timed = stamps is not None and len(stamps) == np.prod(shape)
    planes = []
    for count, index in enumerate(np.ndindex(shape)):
        t, z, c = (dict(zip(names, index, strict=True)).get(name, 0) for name in "TZC")
        time = float((stamps[count] - stamps[0]) / np.timedelta64(1, "s")) if timed else None
        planes.append(Plane(t, z, c, time, None, position))
    return image.with_planes(planes)


def _upright(image: ImageFile, path: Path) -> ImageFile:
    """With rows and columns last, also for a scan that went through depth first."""
    if "Y" not in image.names and image.names.endswith("ZX"):
        warnings.warn(
            "This is an XZ scan: its rows are depth, and are called Y. A PSF from --na does not "
            "fit it.",
            stacklevel=2,
        )
        axes = tuple(replace(axis, name="Y") if axis.name == "Z" else axis for axis in image.axes)
        return replace(image, axes=axes, optics=replace(image.optics, na=None))
    if not {"Y", "X"} <= set(image.names):
        raise streams.UnreadableError(f"This series of {path.name} is a line scan, and no image.")
    if image.names.endswith(("YX", "YXS")):
        return image
    image = image.opened()
    order = sorted(range(len(image.axes)), key=lambda i: "QTZCYXS".index(image.names[i]))
    axes = tuple(image.axes[i] for i in order)
    return replace(image, data=image.data.transpose(order), axes=axes, stored=None)
