"""MRC and CCP4 maps, through mrcfile. What the header cannot hold stands in NAME.mrc.json.

The MRC of Priism, DeltaVision and OMX has lengths in µm, and channels among its sections.
"""

import gzip
import math
import struct
from dataclasses import replace
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np

from napari_kreg.files import atomic, entries, limits, notes, streams
from napari_kreg.image.acquisition import Plane, number, optics_from, positive
from napari_kreg.image.model import Axis, Image, calibrated
from napari_kreg.runtime import advice

_IMOD_STAMP = 1146047817
_IMAGE_STACKS = (".mrcs", ".st", ".ali")
_VOLUMES = (".rec", ".map", ".map.gz")
_MRC2014 = 20140
_PLACING = ("mx", "my", "mz", "cella", "nxstart", "nystart", "nzstart", "origin")
_KEPT = ("cellb", "ispg", "label", "nlabl")
_TYPES = ("int8", "int16", "uint16", "float16", "float32")
_HEADER = 1024
_PRIISM_MARKS = {b"\xa0\xc0": "<", b"\xc0\xa0": ">"}  # -16224, which also tells the byte order
_PRIISM_TYPES = {0: "u1", 1: "i2", 2: "f4", 3: "c8", 4: "c8", 5: "i2", 6: "u2", 7: "i4"}
_PRIISM_SEQUENCES = {0: "CTZ", 1: "TZC", 2: "TCZ"}
_ELECTRON_TILTS = 5  # the one kind of Priism's images whose lengths are in Å


def read(path: Path, series: int | None) -> Image:
    with _opened(path) as raw:
        if (order := _PRIISM_MARKS.get(raw.read(98)[96:])) is not None:
            return _read_priism(raw, order, path)
    # Many programs leave out the "MAP " mark, which mrcfile otherwise insists on.
    with mrcfile.open(path, header_only=True, permissive=True) as file:
        header, extended = file.header, file.extended_header
    shape = mrcfile.utils.data_shape_from_header(header)
    dtype = mrcfile.utils.data_dtype_from_header(header)
    stamp, flags = struct.unpack_from(f"{header.mode.dtype.str[0]}2i", header.tobytes(), 152)
    if dtype == np.int8 and stamp == _IMOD_STAMP and not flags & 1:
        dtype = np.dtype(np.uint8)
    pixels = _pixels(path, shape, dtype, header.nbytes + int(header.nsymbt))
    axes, display = _axes(header, path)[-len(shape) :], {"header": header, "extended": extended}
    image = streams.image_of(pixels, path, axes, flavor="mrc", display=display)
    return notes.read_beside(image, path, cell=list(header.cella.item()), shape=list(shape))


def _opened(path: Path) -> Any:
    return (gzip.open if path.suffix.lower() == ".gz" else open)(path, "rb")


def _pixels(path: Path, shape: tuple[int, ...], dtype: np.dtype, offset: int) -> Any:
    packed, size = path.suffix.lower() == ".gz", math.prod(shape) * dtype.itemsize
    limits.require_sane(path, shape, dtype.itemsize, shape if packed else None)
    if not packed:
        limits.require_bytes(offset + size, path.stat().st_size)
        return streams.RawArray(path, shape, dtype, offset)
    with _opened(path) as file:
        file.seek(offset)
        content = file.read(size)
        file.read(1)  # at the end of its file, gzip compares the checksum
    return np.frombuffer(content, dtype).reshape(shape).copy()


def _axes(header: Any, path: Path) -> tuple[Axis, ...]:
    """For volumes of volumes, sections, rows and columns."""
    along = [int(header.maps), int(header.mapr), int(header.mapc)]
    along = along if sorted(along) == [1, 2, 3] else [3, 2, 1]
    axes = [Axis("T")]
    for place, start in zip(along, (header.nzstart, header.nystart, header.nxstart), strict=True):
        key = "xyz"[place - 1]
        size = positive(f"{header.cella[key] / max(int(header[f'm{key}']), 1):.7g}")
        origin = float(header.origin[key]) or int(start) * (size or 0)
        axes.append(calibrated(key.upper(), size, "angstrom", origin or None))
    if _is_stack(header, path) and axes[1].name == "Z":
        axes[1] = Axis("T")  # frames, tilts or particles, which are no volume
    return tuple(axes)


def _is_stack(header: Any, path: Path) -> bool:
    """MRC2014 says so by a space group of 0, which older programs also gave to volumes."""
    if path.name.lower().endswith(_IMAGE_STACKS + _VOLUMES):
        return path.name.lower().endswith(_IMAGE_STACKS) or (header.ispg, header.mz) == (0, 1)
    return bool(header.ispg == 0 and (header.mz == 1 or header.nversion >= _MRC2014))


def prepare(image: Image, path: Path) -> Image:
    image = image.squeezed()
    if image.channel_axis is not None or image.data.ndim > 4:
        raise ValueError(
            f"MRC holds grey planes or volumes, but the image is {image.names} {image.data.shape}; "
            "write a .tif instead."
        )
    if not (image.flavor == "mrc" and set(image.names[-3:]) == set("ZYX")):
        image = image.in_order("TQZYX")
    if image.data.dtype in (bool, np.uint8):  # programs disagree on the sign of 8 bits
        image = replace(image, data=image.data.astype(np.int16))
    if image.data.dtype.name not in _TYPES:
        raise ValueError(
            f"MRC cannot hold {image.data.dtype} values; choose a type {advice.of('dtype')}."
        )
    return image


def write(image: Image, path: Path, report: streams.Report | None) -> None:
    data = image.data
    atomic.require_space(path, data.nbytes)
    earlier = image.display.get("header") if image.flavor == "mrc" else None
    # The extended header has an entry for each section, such as its tilt.
    same_sections = earlier is not None and int(earlier.nz) == math.prod(data.shape[:-2])
    extra: dict[str, Any] = {}
    if earlier is not None and same_sections and int(earlier.nsymbt):
        extra = {"extended_header": image.display["extended"], "exttyp": earlier.exttyp}
    mode = mrcfile.utils.mode_from_dtype(data.dtype)
    with mrcfile.new_mmap(path, data.shape, mode, **extra) as file:
        offset = file.header.nbytes + int(file.header.nsymbt)
    raw = streams.RawArray(path, data.shape, data.dtype, offset)
    streams.store(data, raw, report)
    with mrcfile.mmap(path, "r+", permissive=True) as file:
        header = file.header
        if earlier is not None:
            for key in _KEPT if same_sections and data.ndim < 4 else ():
                header[key] = earlier[key]
            if same_sections and extra:
                header.extra2 = earlier.extra2  # tells how the extended header is laid out
        _place(header, image)
        if earlier is not None:
            _keep_cell(header, earlier, image, path)
        if data.ndim == 3:
            header.ispg = 0 if "T" in image.names else max(int(header.ispg), 1)
        header.dmin, header.dmax, header.dmean, header.rms = _statistics(raw)
        notes.write_beside(image, path, cell=header.cella.item(), shape=data.shape)


def _place(header: Any, image: Image) -> None:
    if set(image.names[-3:]) == set("ZYX"):
        header.maps, header.mapr, header.mapc = ("XYZ".index(n) + 1 for n in image.names[-3:])
    for name in "XYZ":
        axis, key = image.axis(name), name.lower()
        if name in image.names or "T" in image.names:
            header[f"m{key}"] = image.length(name)
        size = axis.micrometers or (image.axis("X").micrometers if name not in image.names else 0)
        header.cella[key] = (size or 0) * 1e4 * int(header[f"m{key}"])
        header.origin[key] = (replace(axis, size=axis.origin).micrometers or 0) * 1e4


def _keep_cell(header: Any, earlier: Any, image: Image, path: Path) -> None:
    """A map may be a part of its cell, or reach beyond it. Finer pixels divide the same cell."""
    before = {axis.name: axis for axis in _axes(earlier, path)}
    if all(axis == before.get(axis.name) for axis in image.axes if axis.name in "ZYX"):
        for key in _PLACING:
            header[key] = earlier[key]
        return
    for name in "XYZ":
        key, size = name.lower(), (image.axis(name).micrometers or 0) * 1e4
        count = float(earlier.cella[key]) / size if size else 0
        if count >= 1 and abs(count - round(count)) < 1e-2:
            header[f"m{key}"], header.cella[key] = round(count), earlier.cella[key]


def _statistics(raw: streams.RawArray) -> tuple[float, float, float, float]:
    """Viewers set their contrast by these. mrcfile would hold the whole array to find them."""
    count, step = math.prod(raw.shape), 2**22
    flat = replace(raw, shape=(count,))
    low, high, total, squares = math.inf, -math.inf, 0.0, 0.0
    for start in range(0, count, step):
        values = np.nan_to_num(flat[start : start + step].astype(float), posinf=0, neginf=0)
        low, high = min(low, values.min()), max(high, values.max())
        total, squares = total + values.sum(), squares + values @ values
    return low, high, total / count, math.sqrt(max(squares / count - (total / count) ** 2, 0))


def _read_priism(file: Any, order: str, path: Path) -> Image:
    file.seek(0)
    header = file.read(_HEADER)

    def fields(form: str, at: int) -> tuple:
        return struct.unpack_from(order + form, header, at)

    width, height, sections, mode = fields("4i", 0)
    (frames, sequence), (channels, *emission) = fields("2h", 180), fields("6h", 196)
    lengths = {"T": max(frames, 1), "C": max(channels, 1)}
    lengths["Z"], rest = divmod(sections, lengths["T"] * lengths["C"])
    if rest:
        raise ValueError(f"{sections} sections are not {frames} frames of {channels} channels")
    names, extended = _PRIISM_SEQUENCES[sequence], file.read(max(*fields("i", 92), 0))
    shape = (*(lengths[name] for name in names), height, width)
    pixels = _pixels(path, shape, np.dtype(order + _PRIISM_TYPES[mode]), _HEADER + len(extended))
    optics = optics_from(emission=emission[: lengths["C"]] if lengths["C"] <= 5 else ())
    image = streams.image_of(pixels, path, names + "YX", optics=optics)
    unit = "angstrom" if fields("h", 160) == (_ELECTRON_TILTS,) else "um"
    x, y, z = (positive(f"{step:.7g}") for step in fields("3f", 40))
    image = entries.with_sizes(image, unit, X=x, Y=y, Z=z)
    return _with_times(image, extended, order, *fields("2h", 128))


def _with_times(image: Image, extended: bytes, order: str, ints: int, floats: int) -> Image:
    """Each section has so many integers and floats, of which the second float is its time."""
    lead, each = image.data.shape[:3], ints + floats
    if ints < 0 or floats < 2 or len(extended) < 4 * each * math.prod(lead):
        return image
    table = np.frombuffer(extended, f"{order}f4", each * math.prod(lead)).reshape(*lead, each)
    times = np.ndenumerate(table[..., ints + 1])
    planes = (Plane(*entries.place_of(image, at), number(f"{time:.7g}")) for at, time in times)
    return image.with_planes(planes).with_interval()
