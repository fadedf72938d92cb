"""Leica LIF, through liffile."""

from __future__ import annotations

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import liffile
import numpy as np

from napari_kreg.files import colors, series, streams
from napari_kreg.files.vendors.lif_pixels import Dimension, Storage, channels_of
from napari_kreg.image.acquisition import Acquisition, Plane, number, optics_from, positive
from napari_kreg.image.model import Axis, Image, calibrated

_COLORS = {
    **dict(zip(("red", "green", "blue"), colors.RGB, strict=True)),
    **{"cyan": "00FFFF", "magenta": "FF00FF", "yellow": "FFFF00", "gray": "FFFFFF"},
}
_TRANSMISSION = "Transmission"  # stands for the band of a detector behind the condenser
# Leica's numbers for the dimensions beyond space and time.
_SPECTRA = {"5": "emission_nm", "9": "excitation_nm"}
_TILES = "10"
_COUNTED = {_TILES: "tiles", "6": "rotations", "11": "loops", **dict.fromkeys(_SPECTRA, "bands")}


def read(path: Path, wanted: int | None) -> Image:
    with liffile.LifFile(path) as file:
        parts = [
            (rank > 0, image, place)
            for image in file.images
            if not image.is_flim
            for rank, place in enumerate(_places(image.xml_element))
        ]
        parts.sort(key=lambda part: part[0])  # each image keeps its own number
        names = [image.path + "".join(f" #{at}" for at in p.values()) for _, image, p in parts]
        _, source, place = parts[series.choose(path, wanted, len(parts), names)]
        root, block, stamps = source.xml_element, source.memory_block, source.timestamps
    storage, offset = Storage.of(root), block.offset
    if (there := min(block.size, path.stat().st_size - offset)) < storage.size:
        raise ValueError(f"{there} of this series' {storage.size} bytes are there")
    dimensions = {one.name: one for one in storage.dimensions}
    rows = "Y" if "Y" in dimensions else "Z"
    if not {rows, "X"} <= dimensions.keys():
        raise streams.UnreadableError(f"This series of {path.name} is a line scan, and no image.")
    outer = [name for name in dimensions if name not in (rows, "X")]
    lead, spectrum = [name for name in outer if name not in place], _spectrum(storage)
    if not (by_plane := list(dimensions)[-2:] == [rows, "X"]):  # a scan through depth first
        lead.sort(key="TZC".find)

    def plane(index: tuple[int, ...], window: streams.Window) -> np.ndarray:
        at = place | dict(zip(lead, index, strict=True))
        return storage.plane(path, offset, at, rows, window)

    shape = [len(dimensions[name].starts) for name in (*lead, rows, "X")]
    shape += [len(storage.samples)] * (len(storage.samples) > 1)
    pixels = streams.by_planes(tuple(shape), np.result_type(*storage.dtypes), len(lead), plane)
    letters = series.with_spare_as_time(["C" if n == spectrum else n for n in lead], _COUNTED)
    axes = [
        *map(Axis, letters),
        _axis("Y", dimensions[rows]),
        _axis("X", dimensions["X"]),
        Axis("S"),
    ]
    image = Image(streams.open_array(pixels, path), tuple(axes[: len(shape)]))
    image = image.with_axes(_axis(name, dimensions[name]) for name in lead if name in ("Z", "T"))
    image = _described(image, root)
    if spectrum is not None:
        image = _with_spectrum(image, dimensions[spectrum])
    if by_plane:
        lengths = {name: len(dimensions[name].starts) for name in outer}
        image = _with_planes(image, root, stamps, lengths, place)
    if rows == "Y":
        return image
    warnings.warn(
        "This is an XZ scan: its rows are depth, and are called Y. A PSF that is computed from "
        "the aperture does not fit it.",
        stacklevel=2,
    )
    return replace(image, optics=replace(image.optics, na=None))


def _spectrum(storage: Storage) -> str | None:
    """The dimension of a lambda scan, whose bands are the channels unless it has others."""
    names = [one.name for one in storage.dimensions]
    return None if "C" in names else next((name for name in _SPECTRA if name in names), None)


def _places(root: Element) -> list[dict[str, int]]:
    try:
        storage = Storage.of(root)
    except (LookupError, StopIteration, ValueError):  # which is reported if this series is read
        return [{}]
    spectrum = _spectrum(storage)
    return series.spare_places(
        {one.name: len(one.starts) for one in storage.dimensions if one.name != spectrum}
    )


def _axis(name: str, dimension: Dimension) -> Axis:
    """The length is from the first centre to the last."""
    entry = {} if dimension.entry is None else dimension.entry.attrib
    scale, unit = (1e6, "um") if entry.get("Unit") == "m" else (1, entry.get("Unit"))
    size = number(entry.get("Length"), scale / (len(dimension.starts) - 1))
    return calibrated(name, size, unit) if unit else Axis(name)


def _described(image: Image, root: Element) -> Image:
    shown = (_COLORS.get(channel.get("LUTName", "").lower()) for channel in channels_of(root))
    count = image.length("C")
    bands = _bands(root)
    names = tuple(band.get("DyeName", "").rpartition("/")[2] for band in bands)
    return replace(
        image,
        channel_names=names if any(names) and len(names) == count else None,
        channel_colors=None if "S" in image.names else colors.of_channels(shown, count),
        optics=_optics(root, bands, count),
    )


def _with_spectrum(image: Image, dimension: Dimension) -> Image:
    entry = {} if dimension.entry is None else dimension.entry.attrib
    scale = 1e9 if entry.get("Unit") == "m" else 1
    first, span = (number(entry.get(key), scale) or 0 for key in ("Origin", "Length"))
    lights = np.linspace(first, first + span, len(dimension.starts)).round(1).tolist()
    if min(lights) < 100:  # no light
        return image
    own: dict[str, Any] = {_SPECTRA[dimension.name]: tuple(lights)}
    names = tuple(f"{nm:g} nm" for nm in lights)
    return replace(image, channel_names=names, optics=replace(image.optics, **own))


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


def _optics(root: Element, bands: list[Element], count: int) -> Acquisition:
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


def _with_planes(
    image: Image, root: Element, stamps: Any, lengths: dict[str, int], place: dict[str, int]
) -> Image:
    """`lengths` are those of the dimensions that count planes, and `place` is this series'."""
    settings, tiles = _settings(root), root.findall("Data/Image/Attachment/Tile")
    stage = [settings.get(f"StagePos{name}") for name in "XY"]
    timed = stamps is not None and len(stamps) == np.prod(list(lengths.values()))
    lead, planes = [name for name in lengths if name not in place], []
    for index in np.ndindex(image.data.shape[: len(lead)]):
        t, z, c = (dict(zip(image.names, index, strict=False)).get(name, 0) for name in "TZC")
        at = place | dict(zip(lead, index, strict=True))
        count = 0
        for name, length in lengths.items():
            count = count * length + at[name]
        time = float((stamps[count] - stamps[0]) / np.timedelta64(1, "s")) if timed else None
        if len(tiles) == lengths.get(_TILES):
            stage = [tiles[at[_TILES]].get(f"Pos{name}") for name in "XY"]
        planes.append(Plane(t, z, c, time, None, (*(number(one, 1e6) for one in stage), None)))
    return image.with_planes(planes).with_interval()
