"""MRC and CCP4 maps, through mrcfile. What the header cannot hold stands in NAME.mrc.json."""

from __future__ import annotations

import json
import math
import struct
from dataclasses import replace
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np

from napari_kreg.files import limits, priism, space, streams
from napari_kreg.image.acquisition import positive
from napari_kreg.image.model import RECORD_KEY, Axis, Image, calibrated
from napari_kreg.runtime import advice

_IMOD_STAMP = 1146047817
_IMAGE_STACKS = (".mrcs", ".st", ".ali")
_VOLUMES = (".rec", ".map", ".map.gz")
_MRC2014 = 20140
_PLACING = ("mx", "my", "mz", "cella", "nxstart", "nystart", "nzstart", "origin")
_KEPT = ("cellb", "ispg", "label", "nlabl")
_TYPES = ("int8", "int16", "uint16", "float16", "float32")


def read(path: Path, series: int | None) -> Image:
    if (image := priism.read(path)) is not None:
        return image
    # Many programs leave out the "MAP " mark, which mrcfile otherwise insists on.
    with mrcfile.open(path, header_only=True, permissive=True) as file:
        header, extended = file.header, file.extended_header
    shape = mrcfile.utils.data_shape_from_header(header)
    dtype = mrcfile.utils.data_dtype_from_header(header)
    stamp, flags = struct.unpack_from(f"{header.mode.dtype.str[0]}2i", header.tobytes(), 152)
    if dtype == np.int8 and stamp == _IMOD_STAMP and not flags & 1:
        dtype = np.dtype(np.uint8)
    offset, packed = header.nbytes + int(header.nsymbt), path.suffix.lower() == ".gz"
    limits.require_sane(path, shape, dtype.itemsize, shape if packed else None)
    if packed:
        with mrcfile.open(path, permissive=True) as file:
            data = streams.open_array(file.data.view(dtype), path)
    else:
        if path.stat().st_size < (needed := offset + math.prod(shape) * dtype.itemsize):
            raise ValueError(f"{path.stat().st_size} of {needed} bytes are there")
        data = streams.open_array(streams.RawArray(path, shape, dtype, offset), path)
    display = {"header": header, "extended": extended}
    image = Image(data, _axes(header, path)[-len(shape) :], flavor="mrc", display=display)
    if not _companion(path).is_file():
        return image
    with streams.reading(_companion(path)):
        beside = json.loads(_companion(path).read_bytes())
    # Another program may have written the map anew since.
    current = beside.get("cell") == list(header.cella.item()) and beside["shape"] == list(shape)
    return image.described(beside.get(RECORD_KEY)) if current else image


def _axes(header: Any, path: Path) -> tuple[Axis, ...]:
    """For volumes of volumes, sections, rows and columns."""
    along = [int(header.maps), int(header.mapr), int(header.mapc)]
    along = along if sorted(along) == [1, 2, 3] else [3, 2, 1]
    axes = [Axis("T")]
    for number, start in zip(along, (header.nzstart, header.nystart, header.nxstart), strict=True):
        key = "xyz"[number - 1]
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
    space.require(path.parent, data.nbytes)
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
        beside = {"cell": header.cella.item(), "shape": data.shape, RECORD_KEY: image.description()}
    _companion(path).write_text(json.dumps(beside) + "\n")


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


def _companion(path: Path) -> Path:
    return path.with_name(path.name + ".json")
