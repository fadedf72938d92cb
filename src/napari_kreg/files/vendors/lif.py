"""Leica LIF. liffile gives the XML of each image, which has a step in bytes for each dimension.

The pixels are read here: liffile takes them to be packed, and Leica pads a camera's rows.
"""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self
from xml.etree.ElementTree import Element

import liffile
import numpy as np

from napari_kreg.files import colors, entries, limits, series, streams
from napari_kreg.image.acquisition import Acquisition, Plane, number, optics_from, positive
from napari_kreg.image.model import Axis, Image, calibrated
from napari_kreg.runtime.warning import warn

_DESCRIPTION = "Data/Image/ImageDescription"
_ATTACHMENT = "Data/Image/Attachment"
_SEQUENCE = f"{_ATTACHMENT}//LDM_Block_Sequential_List/*"
_LETTERS = {"1": "X", "2": "Y", "3": "Z", "4": "T"}
_COLORS = {
    **dict(zip(("red", "green", "blue"), colors.RGB, strict=True)),
    **{"cyan": "00FFFF", "magenta": "FF00FF", "yellow": "FFFF00", "gray": "FFFFFF"},
}
_INFRARED = 690  # nm
_TRANSMISSION = "Transmission"  # stands for the band of a detector behind the condenser
# Leica's numbers for the dimensions beyond space and time.
_SPECTRA = {"5": "emission_nm", "9": "excitation_nm"}
_TILES = "10"
_COUNTED = {_TILES: "tiles", "6": "rotations", "11": "loops", **dict.fromkeys(_SPECTRA, "bands")}


@dataclass(frozen=True)
class _Dimension:
    """`starts` are in bytes."""

    starts: range | tuple[int, ...]
    entry: dict[str, str]

    @property
    def step(self) -> int:
        return self.starts[1] - self.starts[0]


@dataclass(frozen=True)
class _Storage:
    """`dimensions` are those longer than one pixel, the outermost first.

    They are named X, Y, Z, T or C, and else by Leica's number. `samples` are the bytes at which
    red, green and blue lie in a pixel. `dtypes` are by channel.
    """

    dimensions: dict[str, _Dimension]
    samples: tuple[int, ...]
    dtypes: tuple[np.dtype, ...]

    @classmethod
    def of(cls, root: Element) -> Self:
        dimensions = {}
        for entry in root.iterfind(f"{_DESCRIPTION}/Dimensions/DimensionDescription"):
            count, step = int(entry.attrib["NumberOfElements"]), int(entry.attrib["BytesInc"])
            if count > 1:
                name = _LETTERS.get(entry.attrib["DimID"], entry.attrib["DimID"])
                dimensions[name] = _Dimension(range(0, count * step, step), entry.attrib)
        channels = _channels_of(root)
        starts = [int(channel.attrib["BytesInc"]) for channel in channels]
        pixel = min((dimension.step for dimension in dimensions.values()), default=1)
        count = sum(start - starts[0] < pixel for start in starts)
        # The tags 1, 2 and 3 are red, green and blue. A camera stores blue first.
        order = sorted(range(count), key=lambda i: int(channels[i].get("ChannelTag", 0)))
        if len(firsts := tuple(start - starts[0] for start in starts[::count])) > 1:
            dimensions["C"] = _Dimension(firsts, {})
        dimensions = dict(sorted(dimensions.items(), key=lambda named: -named[1].step))
        dtypes = tuple(map(_dtype, channels[::count]))
        return cls(dimensions, tuple(starts[i] for i in order), dtypes)

    @property
    def size(self) -> int:
        """How many bytes the image needs."""
        last = sum(dimension.starts[-1] for dimension in self.dimensions.values())
        return last + max(self.samples) + self.dtypes[-1].itemsize

    @property
    def lengths(self) -> dict[str, int]:
        return {name: len(dimension.starts) for name, dimension in self.dimensions.items()}

    @property
    def spectrum(self) -> str | None:
        """The dimension of a lambda scan, whose bands are the channels unless it has others."""
        scanned = (name for name in _SPECTRA if name in self.dimensions)
        return None if "C" in self.dimensions else next(scanned, None)

    def plane(
        self, path: Path, offset: int, place: dict[str, int], rows: str, window: streams.Window
    ) -> np.ndarray:
        """A window of the plane at `place`. The image's bytes begin at `offset` of the file."""
        start = sum(self.dimensions[name].starts[index] for name, index in place.items())
        y, x, dtype = self.dimensions[rows], self.dimensions["X"], self.dtypes[place.get("C", 0)]
        # Mapped anew each time, as a `RawArray` is.
        stored = np.memmap(path, np.uint8, "r", offset, self.size)
        shape, steps = (len(y.starts), len(x.starts)), (y.step, x.step)
        samples = [
            np.ndarray(shape, dtype, stored, start + sample, steps)[window[:2]]
            for sample in self.samples
        ]
        return np.stack(samples, -1)[..., window[2] if len(samples) > 1 else 0]


def _channels_of(root: Element) -> list[Element]:
    channels = root.findall(f"{_DESCRIPTION}/Channels/ChannelDescription")
    return sorted(channels, key=lambda channel: int(channel.get("BytesInc", 0)))


def _dtype(channel: Element) -> np.dtype:
    size = next(size for size in (1, 2, 4, 8) if int(channel.attrib["Resolution"]) <= 8 * size)
    return np.dtype(f"<{'uf'[int(channel.get('DataType', 0))]}{size}")


def read(path: Path, wanted: int | None) -> Image:
    with liffile.LifFile(path) as file:
        images = [image for image in file.images if not image.is_flim]
        parts = series.numbered([[(one, at) for at in _places(one.xml_element)] for one in images])
        names = [image.path + "".join(f" #{at}" for at in p.values()) for image, p in parts]
        source, place = parts[series.choose(path, wanted, len(parts), names)]
        root, block, stamps = source.xml_element, source.memory_block, source.timestamps
    storage, offset = _Storage.of(root), block.offset
    limits.require_bytes(storage.size, min(block.size, path.stat().st_size - offset))
    dimensions, lengths, spectrum = storage.dimensions, storage.lengths, storage.spectrum
    rows = "Y" if "Y" in dimensions else "Z"
    if not {rows, "X"} <= dimensions.keys():
        raise limits.UnreadableError(f"This series of {path.name} is a line scan, and no image.")
    outer = {name: n for name, n in lengths.items() if name not in (rows, "X")}
    lead = [name for name in outer if name not in place]
    if not (by_plane := list(dimensions)[-2:] == [rows, "X"]):  # a scan through depth first
        lead.sort(key="TZC".find)

    def plane(index: tuple[int, ...], window: streams.Window) -> np.ndarray:
        at = place | dict(zip(lead, index, strict=True))
        return storage.plane(path, offset, at, rows, window)

    shape = [lengths[name] for name in (*lead, rows, "X")]
    shape += [len(storage.samples)] * (len(storage.samples) > 1)
    pixels = streams.by_planes(tuple(shape), np.result_type(*storage.dtypes), len(lead), plane)
    letters = series.with_spare_as_time(["C" if n == spectrum else n for n in lead], _COUNTED)
    axes: list[Any] = [*letters, _axis("Y", dimensions[rows]), _axis("X", dimensions["X"]), "S"]
    image = streams.image_of(pixels, path, axes[: len(shape)])
    image = image.with_axes(_axis(name, dimensions[name]) for name in lead if name in ("Z", "T"))
    image = _described(image, root)
    if spectrum is not None:
        image = _with_spectrum(image, _SPECTRA[spectrum], dimensions[spectrum])
    if by_plane:
        image = _with_planes(image, root, stamps, outer, place)
    if rows == "Y":
        return image
    warn(
        "This is an XZ scan: its rows are depth, and are called Y. A PSF that is computed from "
        "the aperture does not fit it."
    )
    return replace(image, optics=replace(image.optics, na=None))


def _places(root: Element) -> list[dict[str, int]]:
    try:
        storage = _Storage.of(root)
    except (LookupError, StopIteration, ValueError):  # which is reported if this series is read
        return [{}]
    return series.spare_places({n: k for n, k in storage.lengths.items() if n != storage.spectrum})


def _axis(name: str, dimension: _Dimension) -> Axis:
    """The length is from the first centre to the last."""
    entry = dimension.entry
    scale, unit = (1e6, "um") if entry.get("Unit") == "m" else (1, entry.get("Unit"))
    size = number(entry.get("Length"), scale / (len(dimension.starts) - 1))
    return calibrated(name, size, unit) if unit else Axis(name)


def _described(image: Image, root: Element) -> Image:
    shown = (_COLORS.get(channel.get("LUTName", "").lower()) for channel in _channels_of(root))
    bands = _bands(root)
    names = (band.get("DyeName", "").rpartition("/")[2] for band, _ in bands)
    image = entries.with_channels(image, names, () if "S" in image.names else shown)
    return replace(image, optics=_optics(root, bands, image.length("C")))


def _with_spectrum(image: Image, kind: str, dimension: _Dimension) -> Image:
    entry = dimension.entry
    scale = 1e9 if entry.get("Unit") == "m" else 1
    first, span = (number(entry.get(key), scale) or 0 for key in ("Origin", "Length"))
    lights = np.linspace(first, first + span, len(dimension.starts)).round(1).tolist()
    if min(lights) < 100:  # no light
        return image
    own: dict[str, Any] = {kind: tuple(lights)}
    names = tuple(f"{nm:g} nm" for nm in lights)
    return replace(image, channel_names=names, optics=replace(image.optics, **own))


def _settings(root: Element) -> Element:
    return entries.first(root, f"{_ATTACHMENT}[@Name='HardwareSetting']/*[@NumericalAperture]")


def _bands(root: Element) -> list[tuple[Element, Element]]:
    """The spectral window of each detector that was on, perhaps empty, and its scan's settings."""
    bands = []
    for step in root.findall(_SEQUENCE) or [_settings(root)]:
        for detector in step.iterfind(".//Detector[@IsActive='1']"):
            path = f".//MultiBand[@Channel='{detector.get('Channel')}']"
            kind = f"{detector.get('ScanType')} {detector.get('Name')}"
            bandless = Element(_TRANSMISSION if "TLD" in kind or "Trans" in kind else "")
            found = [] if bandless.tag else [*step.findall(path), *_settings(root).findall(path)]
            bands.append(([*found, bandless][0], step))
    return bands


def _optics(root: Element, scans: list[tuple[Element, Element]], count: int) -> Acquisition:
    settings, bands = _settings(root), [band for band, _ in scans]
    edges = [[number(band.get(f"{side}World")) for side in ("Left", "Right")] for band in bands]
    emission: list[Any] = [round((low + high) / 2) if low and high else None for low, high in edges]
    filters = settings.findall(".//WideFieldChannelInfo")
    emission = emission or [entry.get("EmissionWavelength") for entry in filters]
    emission = emission if len(emission) == count else [None] * count
    kinds = {"ATLConfocal": "LaserScanningConfocalMicroscopy", "ATLCamera": "WideField"}
    modes = [mode for tag, mode in kinds.items() if settings.tag.startswith(tag)]
    steps = [settings, *root.findall(_SEQUENCE)]
    # The pinhole is stated in Airy units of one wavelength.
    light = positive(settings.get("EmissionWavelengthForPinholeAiryCalculation"))
    airy = positive(settings.get("PinholeAiry"))
    lights = [positive(nm) for nm in emission]
    own = [_lines([step]) for _, step in scans] if len(scans) == count else [[]] * count
    lows = [low for low, _ in edges] if len(scans) == count else lights
    excitation = [_exciting(a or _lines(steps), b) for a, b in zip(own, lows, strict=True)]
    through = [band.tag == _TRANSMISSION for band in bands]
    through = through or [one.get("ContrastingMethodName", "").startswith("TL") for one in filters]
    return optics_from(
        na=settings.get("NumericalAperture"),
        index=settings.get("RefractionIndex"),
        media=[settings.get("Immersion")],
        modalities=["STED"] if any(step.get("IsSTEDActive") == "1" for step in steps) else modes,
        emission=emission,
        excitation=excitation,
        pinholes=[airy and round(airy * (light / nm if light and nm else 1), 2) for nm in lights],
        transmitted=through if len(through) == count else (),
    )


def _lines(steps: list[Element]) -> list[float]:
    """The wavelengths of the lasers that were on."""
    each = (line for step in steps for line in step.iterfind(".//LaserLineSetting"))
    on = (positive(line.get("LaserLine")) for line in each if positive(line.get("IntensityDev")))
    return sorted(filter(None, on))


def _exciting(lines: list[float], band_start: float | None) -> float | None:
    """The longest line below the band, or else an infrared one, which excites with two photons."""
    if not band_start:
        return None
    below, infrared = [x for x in lines if x <= band_start], [x for x in lines if x >= _INFRARED]
    return next(iter([*below[-1:], *infrared]), None)


def _with_planes(
    image: Image, root: Element, stamps: Any, lengths: dict[str, int], place: dict[str, int]
) -> Image:
    """`lengths` are those of the dimensions that count planes, and `place` is this series'."""
    settings, tiles = _settings(root), root.findall(f"{_ATTACHMENT}/Tile")
    stage = [settings.get(f"StagePos{name}") for name in "XY"]
    timed = stamps is not None and len(stamps) == np.prod(list(lengths.values()))
    lead, planes = [name for name in lengths if name not in place], []
    for index in np.ndindex(image.data.shape[: len(lead)]):
        t, z, c = entries.place_of(image, index)
        at = place | dict(zip(lead, index, strict=True))
        count = np.ravel_multi_index([at[name] for name in lengths], tuple(lengths.values()))
        time = float((stamps[count] - stamps[0]) / np.timedelta64(1, "s")) if timed else None
        if len(tiles) == lengths.get(_TILES):
            stage = [tiles[at[_TILES]].get(f"Pos{name}") for name in "XY"]
        planes.append(Plane(t, z, c, time, None, (*(number(one, 1e6) for one in stage), None)))
    return image.with_planes(planes).with_interval()
