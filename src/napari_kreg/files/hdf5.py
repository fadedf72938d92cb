"""HDF5, through h5py. Each array of numbers with two axes or more is a series.

In BigDataViewer's files, each setup is a series, read at full resolution and with all its frames.
"""

import contextlib
import json
import re
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import h5py
import numpy as np

from napari_kreg.files import atomic, entries, limits, streams
from napari_kreg.files.series import choose
from napari_kreg.image.model import RECORD_KEY, Axis, Image, calibrated, guessed_axes

_SIZES = "element_size_um"  # of Z, Y and X, as Fiji and ilastik write it
_WIDEST_TABLE = 4  # of numbers such as sizes or a matrix, which stand beside an image
_NO_COMPRESSION = {h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_FLETCHER32}


def read(path: Path, series: int | None) -> Image:
    with h5py.File(path, "r") as file:
        if setups := _setups(file):
            setup = list(setups)[choose(path, series, len(setups), list(setups))]
            return _setup(file, path, setup, setups[setup])
        names = _images(file)
        large = [i for i, name in enumerate(names) if sorted(file[name].shape)[-2] > _WIDEST_TABLE]
        series = large[0] if series is None and len(large) == 1 else series
        name = names[choose(path, series, len(names), names)]
        array = file[name]
        if "PALETTE" in array.attrs and _text(array.attrs.get("IMAGE_SUBCLASS")) == "IMAGE_INDEXED":
            raise limits.UnreadableError(f"{path.name} holds a palette's indices; save it as RGB.")
        pixels = _pixels(file, path, [name], array.dtype)
        plain = {k: v for k, v in array.attrs.items() if np.asarray(v).dtype.kind in "biufSU"}
        image = streams.image_of(
            pixels,
            path,
            _axes(array),
            flavor="hdf5",
            compressed=bool(_filters(array) - _NO_COMPRESSION),
            display={"name": name, "attributes": plain},
        )
        return image.described(json.loads(array.attrs.get(RECORD_KEY, "null")))


def _setup(file: h5py.File, path: Path, setup: str, names: list[str]) -> Image:
    """One of BigDataViewer's, from the `names` of its frames."""
    first = file[names[0]]
    if any(file[name].shape != first.shape for name in names):
        raise limits.UnreadableError(f"The frames of {path.name} differ in size.")
    # Java has no unsigned numbers, so they are kept in signed ones.
    is_unsigned = "uint" in str(file[setup].attrs.get("dataType", "uint16")).lower()
    dtype = np.dtype(first.dtype.str.replace("i", "u")) if is_unsigned else first.dtype
    pixels = _pixels(file, path, names, dtype)
    axes = [Axis("T")] * (len(names) > 1) + _setup_axes(path, setup)
    return streams.image_of(pixels, path, axes, compressed=first.compression is not None)


def _pixels(file: h5py.File, path: Path, names: list[str], dtype: np.dtype) -> streams.DecodedArray:
    """The array of one name, or those of several as frames."""
    first = file[names[0]]
    # HDF5 gives zeros for a source that is not there.
    if absent := [part for part in _sources(first, path) if not part.exists()]:
        raise limits.UnreadableError(f"{path.name} needs {absent[0].name}, which is missing.")
    _require_filters(first, path)

    def frame(index: tuple[int, ...], window: streams.Window) -> np.ndarray:
        with h5py.File(path, "r") as reopened:
            array = reopened[names[index[0]]]
            _require_filters(array, path)
            return np.asarray(array[window]).view(dtype)

    if len(names) > 1:
        return streams.by_planes((len(names), *first.shape), dtype, 1, frame, first.chunks)
    return streams.DecodedArray(first.shape, dtype, partial(frame, (0,)), first.chunks)


def _filters(array: h5py.Dataset) -> set[int]:
    settings = array.id.get_create_plist()
    return {settings.get_filter(index)[0] for index in range(settings.get_nfilters())}


def _require_filters(array: h5py.Dataset, path: Path) -> None:
    """Detectors compress with filters that h5py lacks, and that importing hdf5plugin adds."""
    if array.is_virtual or not all(map(h5py.h5z.filter_avail, _filters(array))):
        try:
            import hdf5plugin  # noqa: F401
        except ImportError:
            remedy = "run: pip install hdf5plugin"
        else:
            remedy = "hdf5plugin does not have it either, so save the file with gzip."
        if lacking := [n for n in _filters(array) if not h5py.h5z.filter_avail(n)]:
            raise limits.UnreadableError(
                f"{path.name} is compressed with the HDF5 filter {lacking[0]}, which is not "
                f"installed; {remedy}"
            )


def linked_files(path: Path) -> list[Path]:
    """The files that hold the pixels of this one's links and virtual datasets."""
    with h5py.File(path, "r") as file:
        arrays = [file[name] for name in _images(file)]
        return [p for a in arrays for p in (Path(a.file.filename), *_sources(a, path))]


def _sources(array: h5py.Dataset, path: Path) -> list[Path]:
    names = [part.file_name for part in array.virtual_sources()] if array.is_virtual else []
    names += [part[0] for part in array.external or ()]
    return [path.parent / name for name in names if name != "."]


def _images(group: h5py.Group, above: tuple[h5py.Group, ...] = ()) -> list[str]:
    """Walked by hand, because h5py's `visit` follows no links to other files."""
    names = []
    for key in group:
        node = group.get(key)
        if isinstance(node, h5py.Group) and node not in (*above, group):
            names += [f"{key}/{name}" for name in _images(node, (*above, group))]
        elif isinstance(node, h5py.Dataset) and node.ndim > 1 and node.dtype.kind in "biuf":
            names.append(key)
    return names


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _axes(array: h5py.Dataset) -> tuple[Axis, ...]:
    names = [dimension.label.upper() for dimension in array.dims]
    if "axistags" in array.attrs:  # ilastik's
        names = [axis["key"].upper() for axis in json.loads(array.attrs["axistags"])["axes"]]
    elif _text(array.attrs.get("IMAGE_SUBCLASS")) == "IMAGE_TRUECOLOR":
        planar = _text(array.attrs.get("INTERLACE_MODE")) == "INTERLACE_PLANE"
        names = list("SYX" if planar else "YXS")
    sizes = dict(zip("XYZ", np.ravel(array.attrs.get(_SIZES, ()))[::-1], strict=False))
    if len(names) != array.ndim or not {"Y", "X"} <= set(names):
        names = [axis.name for axis in guessed_axes(array.shape)]
        names = list("ZYX") if names == list("QYX") and "Z" in sizes else names
    return tuple(calibrated(name, sizes.get(name), "um") for name in entries.letters(names))


def prepare(image: Image, path: Path) -> Image:
    return image if image.flavor == "hdf5" else replace(image, display={})


def write(image: Image, path: Path, report: streams.Report | None) -> None:
    if not image.compressed:
        atomic.require_space(path, image.data.nbytes)
    data = image.data
    with (
        atomic.PatientFile(path, "w+") as target,
        target.checked(report) as checked,
        h5py.File(target, "w") as file,
    ):
        array = file.create_dataset(
            image.display.get("name", "image"),
            data.shape,
            data.dtype,
            chunks=streams.plane_chunks(data.shape),
            compression="gzip" if image.compressed else None,
        )
        array.attrs.update(image.display.get("attributes", {}))
        array.attrs[RECORD_KEY] = json.dumps(image.description())
        if image.axis("Y").micrometers and image.axis("X").micrometers:
            array.attrs[_SIZES] = [image.axis(name).micrometers or 1.0 for name in "ZYX"]
        for dimension, name in zip(array.dims, image.names, strict=True):
            dimension.label = name.lower()
        streams.store(data, array, checked)


def _setups(file: h5py.File) -> dict[str, list[str]]:
    """The names of each setup's arrays, frame by frame. Empty for any other HDF5 file."""

    def numbered(letter: str) -> list[str]:
        keys = (key for key in file if re.fullmatch(rf"{letter}\d+", key))
        return sorted(keys, key=lambda key: int(key[1:]))

    frames = numbered("t")
    found = {
        setup: [name for frame in frames if (name := f"{frame}/{setup}/0/cells") in file]
        for setup in numbered("s")
        if f"{setup}/resolutions" in file
    }
    return {setup: names for setup, names in found.items() if names}


def _setup_axes(path: Path, setup: str) -> list[Axis]:
    """Z, Y and X, with the voxel size from the XML file of the same name, if that is there."""
    with contextlib.suppress(OSError, ValueError, ElementTree.ParseError):
        for entry in ElementTree.parse(path.with_suffix(".xml")).iterfind(".//ViewSetup"):
            if int(entry.findtext("id", "")) == int(setup[1:]):
                sizes, unit = (entry.findtext(f"voxelSize/{key}", "") for key in ("size", "unit"))
                along = zip("ZYX", sizes.split()[::-1], strict=True)
                return [calibrated(name, size, unit) for name, size in along]
    return list(map(Axis, "ZYX"))
