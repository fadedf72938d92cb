"""Zeiss CZI, through czifile. Each scene is a series, and a mosaic's tiles are put together.

Python 3.11 gets czifile 2019, whose names differ and which cannot decode zstd.
"""

import math
import re
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, fromstring

import czifile
import imagecodecs
import numpy as np

from napari_kreg.files import entries, limits, series, streams
from napari_kreg.image import acquisition, windows
from napari_kreg.image.acquisition import Acquisition, Plane, number, optics_from, positive
from napari_kreg.image.model import Axis, Image
from napari_kreg.runtime import advice
from napari_kreg.runtime.warning import warn

_IS_2019 = not hasattr(czifile, "CziSegment")
_ZSTD, _ZSTD_WITH_HEADER = 5, 6
_COUNTED = {
    "H": "phases or Airyscan detector elements",
    "V": "views",
    "I": "illuminations",
    "R": "rotations",
    "B": "blocks",
}
_IMAGE = "Metadata/Information/Image"
_TRANSMISSION_DETECTOR = re.compile(r"T[- ]?PMT|ESID")
# In a channel's type, or in the name of a step of the audit trail.
_PROCESSING = {
    "deconvol": acquisition.DECONVOLVED,
    "^airyscan(?!raw|sum)": acquisition.AIRYSCAN,
    "^sim(hr|dwf|proc)|structuredillum": acquisition.SIM,
    "apotome": "an ApoTome's sectioning",
}


@dataclass(frozen=True)
class _Block:
    """One stored rectangle of one plane. `shape` is its rows, columns and samples."""

    position: int  # in the file
    dtype: np.dtype
    scene: int
    tile: int
    place: dict[str, int]
    corner: tuple[int, int]
    shape: tuple[int, ...]
    full_size: bool
    readable: bool


def read(path: Path, wanted: int | None) -> Image:
    with czifile.CziFile(path) as file:
        blocks = _blocks_of_series(file, path, wanted)
        steps = _steps(blocks)
        planes = np.full([len(values) for values in steps.values()], None, object)
        ranks = {name: {v: i for i, v in enumerate(values)} for name, values in steps.items()}
        for block in sorted(blocks, key=lambda block: block.tile):
            index = tuple(rank[block.place.get(name, 0)] for name, rank in ranks.items())
            planes[index] = planes[index] or []
            planes[index].append(block)
        names = series.with_spare_as_time(list(steps), _COUNTED)
        planes = series.complete_part(planes, names, path)
        pixels = _pixels(blocks, planes, path)
        names += "YXS"[: len(pixels.shape) - len(names)]
        image = streams.image_of(pixels, path, names)
        image = replace(image, alpha=image.length("S") == 4)
        channels = steps.get("C") or [blocks[0].place.get("C", 0)]
        image = _described(image, file.metadata() or "<none/>", channels)
        if "T" not in steps:  # the file's interval is not that of another axis
            image = image.with_axes([Axis("T")])
        tags = {index: _tags(file, stack[0]) for index, stack in np.ndenumerate(planes)}
        return _with_planes(image, tags)


def _block(entry: Any) -> _Block:
    names = entry.axes[:-1] if _IS_2019 else entry.dims[:-1]
    start, size, stored = (
        dict(zip(names, values, strict=False))
        for values in (entry.start, entry.shape, entry.stored_shape)
    )
    scene = start.pop("S", 0) if _IS_2019 else entry.scene_index
    return _Block(
        entry.file_position,
        np.dtype(entry.dtype).base,
        scene,
        entry.mosaic_index or 0,
        {name: value for name, value in start.items() if name not in "YX"},
        (start["Y"], start["X"]),
        (size["Y"], size["X"], entry.shape[-1]),
        stored == size,
        not entry.file_part and all(n == 1 for name, n in size.items() if name not in "YX"),
    )


def _steps(blocks: list[_Block]) -> dict[str, list[int]]:
    """The indices along each dimension that has several."""
    others = sorted({name for block in blocks for name in block.place} - set("TCZ"))
    steps = {n: sorted({block.place.get(n, 0) for block in blocks}) for n in (*others, *"TCZ")}
    return {name: values for name, values in steps.items() if len(values) > 1}


def _blocks_of_series(file: Any, path: Path, wanted: int | None) -> list[_Block]:
    scenes: dict[int, list[_Block]] = {}
    for block in map(_block, file.subblock_directory):
        scenes.setdefault(block.scene, []).extend([block] * block.full_size)
    kinds = [_kinds_of_channel(scenes[scene]) for scene in sorted(scenes)]
    parts = series.numbered([[part for kind in scene for part in _parts(kind)] for scene in kinds])
    if wanted is None and len(kinds) == 1 < len(kinds[0]) and len(_parts(kinds[0][0])) == 1:
        warn(
            "Some channels have an axis that the others lack, as raw Airyscan data have beside "
            "their sum. Those without it are read; for the rest, choose series 1 "
            f"{advice.of('series')}."
        )
        wanted = 0
    blocks = parts[series.choose(path, wanted, len(parts))]
    if not all(b.readable for b in blocks) or len({b.shape[-1] for b in blocks}) != 1:
        raise limits.UnreadableError(
            f"{path.name} is a kind of CZI that cannot be read (in several files, a line scan, "
            "resampled, or grey mixed with colour); export it from ZEN as OME-TIFF."
        )
    return blocks


def _kinds_of_channel(blocks: list[_Block]) -> list[list[_Block]]:
    """Channels go together if they have the same axes beyond T and Z. The plainest come first."""
    channels: dict[int, list[_Block]] = {}
    for block in blocks:
        channels.setdefault(block.place.get("C", 0), []).append(block)
    kinds: dict[tuple[str, ...], list[_Block]] = {}
    for own in channels.values():
        kinds.setdefault(tuple(name for name in _steps(own) if name not in "TZ"), []).extend(own)
    return [kinds[names] for names in sorted(kinds, key=len)] or [[]]


def _parts(blocks: list[_Block]) -> list[list[_Block]]:
    steps = _steps(blocks)
    return [
        [b for b in blocks if all(b.place.get(n, 0) == steps[n][at] for n, at in place.items())]
        for place in series.spare_places({name: len(values) for name, values in steps.items()})
    ]


def _pixels(blocks: list[_Block], planes: np.ndarray, path: Path) -> streams.DecodedArray:
    dtype = np.result_type(*{block.dtype for block in blocks})
    limits.require_sane(path, (1,), dtype.itemsize, max((b.shape for b in blocks), key=math.prod))
    first = np.min([block.corner for block in blocks], axis=0)
    extent = np.max([np.add(block.corner, block.shape[:2]) for block in blocks], axis=0) - first
    samples = blocks[0].shape[2:] if blocks[0].shape[2] > 1 else ()
    if any(block.shape[:2] != tuple(extent) for block in blocks):
        warn(
            "The tiles of this mosaic are laid at their stage positions, not stitched, and any "
            "gap between them is 0."
        )

    def plane(index: tuple[int, ...], window: streams.Window) -> np.ndarray:
        spans = [part.indices(n) for part, n in zip(window, extent.tolist(), strict=False)]
        wanted = tuple(slice(low, high) for low, high, _ in spans)
        values = np.zeros((*windows.shape_of(wanted), *samples), dtype)
        for block in planes[index]:
            own = windows.window_at(block.corner - first, block.shape[:2])
            shared = windows.overlap(own, wanted)
            if all(windows.shape_of(shared)):
                with czifile.CziFile(path) as file:
                    tile = _decoded(file, block).reshape(*block.shape[:2], *samples)
                values[windows.within(shared, wanted)] = tile[windows.within(shared, own)]
        return values[:: spans[0][2], :: spans[1][2], *window[2:]]

    shape = (*planes.shape, *extent.tolist(), *samples)
    return streams.by_planes(shape, dtype, planes.ndim, plane, (*blocks[0].shape[:2], *samples))


def _segment(file: Any, block: _Block) -> Any:
    if _IS_2019:
        return czifile.Segment(file._fh, block.position).data()
    return czifile.CziSegment(file, block.position).data()


def _tags(file: Any, block: _Block) -> str:
    segment = _segment(file, block)
    return str(segment.metadata(raw=True) if _IS_2019 else segment.metadata())


def _decoded(file: Any, block: _Block) -> np.ndarray:
    segment = _segment(file, block)
    entry = segment.directory_entry
    if not (_IS_2019 and entry.compression in (_ZSTD, _ZSTD_WITH_HEADER)):
        return np.asarray(segment.data())
    packed = segment.data(raw=True)
    header = packed[: packed[0]] if entry.compression == _ZSTD_WITH_HEADER else b""
    raw = np.frombuffer(imagecodecs.zstd_decode(packed[len(header) :]), np.uint8)
    if len(header) == 3 and header[2] & 1:  # all low bytes come before all high bytes
        raw = raw.reshape(2, -1).T.ravel()
    values = raw.view(block.dtype).reshape(block.shape)
    return values[..., [2, 1, 0, 3][: block.shape[2]]] if block.shape[2] > 1 else values  # from BGR


def _described(image: Image, text: str, numbers: list[int]) -> Image:
    """`numbers` are those of the image's channels among the file's."""
    root = fromstring(text)

    def listed(path: str) -> list[Element]:
        found = root.findall(f"{path}/Channels/Channel")
        return [found[n] if 0 <= n < len(found) else Element("") for n in numbers]

    def size(name: str) -> float | None:
        scaling = root.findtext(f"Metadata/Scaling/Items/Distance[@Id='{name}']/Value")
        return positive(scaling, 1e6) or _increment(root, name)

    image = entries.with_sizes(image, "um", **{name: size(name) for name in "ZYX"})
    image = entries.with_sizes(image, "s", T=_increment(root, "T"))
    channels, displays = listed(f"{_IMAGE}/Dimensions"), listed("Metadata/DisplaySetting")
    names = (channel.get("Name", "") for channel in channels)
    shown = (
        (display.findtext("Color") or channel.findtext("Color") or "")[-6:].upper()
        for channel, display in zip(channels, displays, strict=True)
    )
    image = entries.with_channels(image, names, () if "S" in image.names else shown)
    return replace(image, optics=_optics(root, channels))


def _increment(root: Element, name: str) -> float | None:
    """In µm or s. ZEN states an increment, or lists the offsets."""
    positions = f"{_IMAGE}/Dimensions/{name}/Positions"
    offsets = map(number, (root.findtext(f"{positions}/List/Offsets") or "").split())
    listed = acquisition.even_step(sorted(offset for offset in offsets if offset is not None))
    return positive(root.findtext(f"{positions}/Interval/Increment")) or listed


def _optics(root: Element, channels: list[Element]) -> Acquisition:
    settings = entries.first(root, f"{_IMAGE}/ObjectiveSettings")
    objectives = root.findall("Metadata/Information/Instrument/Objectives/Objective")
    used = [reference.get("Id") for reference in settings.iterfind("ObjectiveRef")]
    objective = entries.only([one for one in objectives if one.get("Id") in used] or objectives)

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


def _with_planes(image: Image, tags: dict[tuple[int, ...], str]) -> Image:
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
        t, z, c = entries.place_of(image, index)
        keys = ("StageXPosition", "StageYPosition", "FocusPosition")
        time = times[index]
        since = None if time is None else round(time - start, 6)
        planes.append(Plane(t, z, c, since, position=tuple(number(entry(text, k)) for k in keys)))
    return image.with_planes(planes).with_interval()
