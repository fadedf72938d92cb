"""Choose the reader or the writer by a file's name."""

import importlib
import warnings
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from napari_kreg.files import atomic, colors, limits, notes, streams
from napari_kreg.files.vendors import foreign
from napari_kreg.image.model import Image
from napari_kreg.runtime.warning import warn

# A reader has read(path, series), and a writer prepare(image, path) and write(image, path, report).
# A reader of pyramids also has read_levels(path, series).
# A longer suffix comes before the one that it ends in.
_TIFF = (".tiff", ".tif", ".btf", ".tf8", ".tf2")
_OWN_TIFF = (*(f".ome{suffix}" for suffix in _TIFF), *_TIFF)
_VENDORS_TIFF = (".lsm", ".stk", ".svs", ".ndpi", ".scn", ".bif", ".qptiff", ".gel")
_WRITERS = {
    **dict.fromkeys(_OWN_TIFF, "tiff.writing"),
    **dict.fromkeys((".ome.zarr", ".zarr"), "ome.ngff"),
    ".png": "pictures",
    ".npy": "npy",
    **dict.fromkeys((".mrc", ".mrcs", ".map", ".rec", ".st", ".ali"), "mrc"),
    **dict.fromkeys((".fits", ".fit", ".fts"), "fits"),
    **dict.fromkeys((".h5", ".hdf5", ".hdf"), "hdf5"),
}
_READERS = {
    **_WRITERS,
    **dict.fromkeys(_OWN_TIFF + _VENDORS_TIFF, "tiff.reading"),
    **dict.fromkeys((".jpg", ".jpeg"), "pictures"),
    **dict.fromkeys((".mrc.gz", ".map.gz"), "mrc"),
    ".fits.gz": "fits",
    ".czi": "vendors.czi",
    ".nd2": "vendors.nd2",
    ".lif": "vendors.lif",
}
_IN_THE_EXTRA = ("vendors.czi", "vendors.nd2", "vendors.lif", "mrc", "fits", "hdf5")
SUFFIXES = tuple(_READERS)
WRITABLE_SUFFIXES = tuple(_WRITERS)
OUTPUT_FORMATS = ("tif", "ome.tif", "ome.zarr", "png", "npy", "mrc", "fits", "h5")


def split_name(path: Path) -> tuple[str, str]:
    """The stem and the format's suffix as it is spelled, which is empty for an unknown format."""
    suffix = next((s for s in SUFFIXES if path.name.lower().endswith(s)), "")
    suffix = suffix or foreign.suffix_of(path)
    cut = len(path.name) - len(suffix)
    return path.name[:cut], path.name[cut:]


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


def kind(path: Path) -> str | None:
    """The name of the module that reads `path`."""
    if is_zarr(path):
        return "ome.ngff"
    suffix = split_name(path)[1].lower()
    return _READERS.get(suffix, "vendors.foreign") if suffix else None


def module(path: Path) -> ModuleType:
    """The reader of `path`."""
    if (name := kind(path)) is None:
        raise foreign.refusal(path)
    return _imported(name, path)


def companions(path: Path) -> list[Path]:
    """The files that are read and written beside `path`, to hold what its format cannot."""
    return [notes.companion(path)] if kind(path) in ("npy", "mrc") else []


def is_image(path: Path) -> bool:
    """Whether a path is meant as one image, as opposed to a folder of them or something else."""
    return bool(split_name(path)[1]) or is_zarr(path)


def is_folder(path: Path) -> bool:
    """A Zarr store is an image, and no folder."""
    return path.is_dir() and not is_image(path)


def images_in(folder: Path) -> list[Path]:
    # Hidden files include the "._name.tif" companions that macOS leaves on shared disks.
    return sorted(p for p in folder.iterdir() if not p.name.startswith(".") and is_image(p))


def read_image(path: Path, series: int | None = None) -> Image:
    """Read a file's metadata, and its pixels if they are few."""
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist.")
    if is_folder(path):
        raise ValueError(f"{path} is a folder, and no image; name a file in it.")
    reader, path = module(path), path.absolute()
    with limits.reading(path):
        image: Image = reader.read(path, series)
    return _checked(image, path)


def _checked(image: Image, path: Path) -> Image:
    if image.data.ndim < 2 or 0 in image.data.shape or image.data.dtype.kind not in "biuf":
        raise ValueError(
            f"{path.name} is no image: it holds {image.data.dtype} values in the shape "
            f"{image.data.shape}."
        )
    return replace(image, sources=(path,))


def read_pyramid(path: Path, series: int | None = None) -> tuple[Image, list[Any]]:
    """The image, and the pixels of the file's coarser copies of it, from the finest down."""
    if not (path.exists() and is_image(path) and hasattr(reader := module(path), "read_levels")):
        return read_image(path, series), []
    try:
        with limits.reading(path):
            finest, *coarser = reader.read_levels(path.absolute(), series)
    except ValueError as error:
        image = read_image(path, series)
        warn(f"Only the full resolution is shown. {error}")
        return image, []
    return _checked(finest, path.absolute()), [level.data for level in coarser]


def read_record(path: Path) -> dict[str, Any]:
    """How napari-kreg made a file; empty if it did not, or if the file is broken."""
    try:
        with warnings.catch_warnings(action="ignore"):
            record = read_image(path).record
    except (OSError, ValueError):
        return {}
    return record if isinstance(record, dict) else {}


def check_writable(image: Image, path: Path) -> None:
    """Raise if the format of `path` cannot hold an image of these axes and this type."""
    _writer(path).prepare(image, path)
    if path.is_dir() and not (is_zarr(path) and split_name(path)[1].lower().endswith(".zarr")):
        raise IsADirectoryError(f"{path} is a folder, and will not be replaced; use another name.")


def write_image(
    image: Image, path: Path, *, overwrite: bool = False, report: streams.Report | None = None
) -> None:
    """Write atomically. Lazy data are computed on the way, and `report` gets the share done."""
    if not (dtype := image.data.dtype).isnative:
        image = replace(image, data=image.data.astype(dtype.newbyteorder("=")), stored=None)
    check_writable(image, path)
    writer = _writer(path)
    prepared = writer.prepare(image, path)
    _warn_of_lost_lut(image, prepared, path)
    with atomic.staged(path, overwrite=overwrite) as draft:
        writer.write(prepared, draft, report)


def _writer(path: Path) -> ModuleType:
    if (name := _WRITERS.get(split_name(path)[1].lower())) is None:
        raise ValueError(
            f"{path.name} is not of a supported type for writing; use ."
            f"{', .'.join(OUTPUT_FORMATS)}."
        )
    return _imported(name, path)


def _imported(name: str, path: Path) -> ModuleType:
    # On demand: zarr alone takes longer to import than a small image takes to restore.
    try:
        return importlib.import_module(f"napari_kreg.files.{name}")
    except ImportError as error:
        if name not in _IN_THE_EXTRA:
            raise
        raise ValueError(
            f"{path.name} needs the optional file formats ({error}); install them with: "
            'pip install "napari-kreg[formats]"'
        ) from None


def _warn_of_lost_lut(image: Image, prepared: Image, path: Path) -> None:
    tables = [] if image.lut is None else [image.lut]
    tables += list(np.reshape(image.display.get("LUTs", ()), (-1, 3, 256)))
    as_imagej = kind(path) == "tiff.reading" and prepared.flavor == "imagej"
    painted = image.lut is not None and prepared.lut is None
    if not (as_imagej or painted) and not all(map(colors.ramp_color, tables)):
        warn(
            f"{path.name} has no place for the input's LUT, so it shows the same values in other "
            "colours."
        )
