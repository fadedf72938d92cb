"""The MRC of Priism, DeltaVision and OMX: lengths in µm, and channels among the sections."""

from __future__ import annotations

import gzip
import math
import struct
from pathlib import Path

import numpy as np

from napari_kreg.files import limits, streams
from napari_kreg.image.acquisition import Plane, number, optics_from, positive
from napari_kreg.image.model import Axis, Image, calibrated

_HEADER = 1024
_MARKS = {b"\xa0\xc0": "<", b"\xc0\xa0": ">"}  # -16224, which also tells the byte order
_TYPES = {0: "u1", 1: "i2", 2: "f4", 3: "c8", 4: "c8", 5: "i2", 6: "u2", 7: "i4"}
_SEQUENCES = {0: "CTZ", 1: "TZC", 2: "TCZ"}
_ELECTRON_TILTS = 5  # the one kind of image whose lengths are in Å


def read(path: Path) -> Image | None:
    """None for any other MRC."""
    packed = path.suffix.lower() == ".gz"
    with (gzip.open if packed else open)(path, "rb") as file:
        header = file.read(_HEADER)
        if (order := _MARKS.get(header[96:98])) is None:
            return None

        def entries(form: str, at: int) -> tuple:
            return struct.unpack_from(order + form, header, at)

        width, height, sections, mode = entries("4i", 0)
        (frames, sequence), (channels, *emission) = entries("2h", 180), entries("6h", 196)
        lengths = {"T": max(frames, 1), "C": max(channels, 1)}
        lengths["Z"], rest = divmod(sections, lengths["T"] * lengths["C"])
        if rest:
            raise ValueError(f"{sections} sections are not {frames} frames of {channels} channels")
        names = _SEQUENCES[sequence]
        shape = (*(lengths[name] for name in names), height, width)
        dtype, extended = np.dtype(order + _TYPES[mode]), file.read(max(*entries("i", 92), 0))
        limits.require_sane(path, shape, dtype.itemsize, shape if packed else None)
        size, offset = math.prod(shape) * dtype.itemsize, _HEADER + len(extended)
        if not packed and path.stat().st_size < offset + size:
            raise ValueError(f"{path.stat().st_size} of {offset + size} bytes are there")
        pixels = np.frombuffer(file.read(size), dtype).reshape(shape).copy() if packed else None
    stored = streams.RawArray(path, shape, dtype, offset) if pixels is None else pixels
    unit = "angstrom" if entries("h", 160) == (_ELECTRON_TILTS,) else "um"
    steps = zip("XYZ", entries("3f", 40), strict=True)
    image = Image(
        streams.open_array(stored, path),
        tuple(map(Axis, names + "YX")),
        optics=optics_from(emission=emission[: lengths["C"]] if lengths["C"] <= 5 else ()),
    ).with_axes(calibrated(name, positive(f"{step:.7g}"), unit) for name, step in steps)
    return _with_times(image, extended, order, *entries("2h", 128))


def _with_times(image: Image, extended: bytes, order: str, ints: int, floats: int) -> Image:
    """Each section has so many integers and floats, of which the second float is its time."""
    lead, each = image.data.shape[:3], ints + floats
    if ints < 0 or floats < 2 or len(extended) < 4 * each * math.prod(lead):
        return image
    table = np.frombuffer(extended, f"{order}f4", each * math.prod(lead)).reshape(*lead, each)
    planes = []
    for index, time in np.ndenumerate(table[..., ints + 1]):
        t, z, c = (index[image.names.index(name)] for name in "TZC")
        planes.append(Plane(t, z, c, number(f"{time:.7g}")))
    return image.with_planes(planes).with_interval()
