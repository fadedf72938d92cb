"""Micro-Manager's stacks, which list the planes that were planned, taken or not."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from napari_kreg.files import entries, series, streams
from napari_kreg.image.acquisition import positive
from napari_kreg.image.model import Image
from napari_kreg.runtime.warning import warn

_POSITIONS = "R"


def read(tif: tifffile.TiffFile, path: Path, wanted: int | None) -> tuple[Image, int]:
    """One stage position, and its number. By default it is the one that this file holds."""
    stack = tif.series[0]
    page = stack.keyframe
    lead = len(stack.shape) - len(page.shape)
    names = stack.axes[:lead]
    places = np.empty(math.prod(stack.shape[:lead]), object)
    for index, frame in enumerate(stack):
        if frame is not None and frame.databytecounts[0]:
            places[index] = (Path(frame.parent.filehandle.path), frame.dataoffsets[0])
    places = places.reshape(stack.shape[:lead])
    metadata = tif.micromanager_metadata or {}
    own = np.unique(metadata["IndexMap"][:, 3]).tolist()
    position = own[0]
    if _POSITIONS in names:
        axis = names.index(_POSITIONS)
        count = places.shape[axis]
        if wanted is None and len(own) == 1 and position < count:
            wanted = position
        position = series.choose(path, wanted, count)
        places, names = places[(slice(None),) * axis + (position, ...)], names.replace("R", "")
    else:
        series.choose(path, wanted and wanted - position, 1)
    summary = metadata["Summary"]
    _warn_if_short(summary, dict(zip(names, places.shape, strict=True)))
    places = series.complete_part(places, names, path)
    shape, dtype = page.shape, stack.dtype.newbyteorder(tif.byteorder)

    def plane(index: tuple[int, ...], window: streams.Window) -> np.ndarray:
        file, offset = places[index]
        return streams.RawArray(file, shape, dtype, offset)[window]

    pixels = streams.by_planes((*places.shape, *shape), dtype, places.ndim, plane)
    image = streams.image_of(pixels, path, names + page.axes, flavor="ome")
    return _described(image, summary, page.tags.valueof("MicroManagerMetadata") or {}), position


def _warn_if_short(summary: dict[str, Any], lengths: dict[str, int]) -> None:
    for name, key in (("T", "Frames"), ("Z", "Slices"), ("C", "Channels")):
        planned, there = int(summary.get(key, 1)), lengths.get(name, 1)
        if there < planned:
            warn(f"Only {there} of the {planned} planned {key.lower()} are there.")


def _described(image: Image, summary: dict[str, Any], first: dict[str, Any]) -> Image:
    size = positive(first.get("PixelSizeUm")) or positive(summary.get("PixelSize_um"))
    image = entries.with_sizes(image, "um", X=size, Y=size, Z=summary.get("z-step_um"))
    image = entries.with_sizes(image, "s", T=positive(summary.get("Interval_ms"), 1e-3))
    shown = (f"{int(argb) % 2**24:06X}" for argb in summary.get("ChColors") or ())
    return entries.with_channels(image, map(str, summary.get("ChNames") or ()), shown)
