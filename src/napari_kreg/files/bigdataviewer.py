"""BigDataViewer's HDF5. Each setup is a series, read at full resolution and with all its frames."""

from __future__ import annotations

import contextlib
import re
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np

from napari_kreg.image.model import Axis, calibrated


def setups(file: h5py.File) -> dict[str, list[str]]:
    """The names of each setup's arrays, frame by frame. Empty for any other HDF5 file."""

    def numbered(letter: str) -> list[str]:
        return sorted(
            (k for k in file if re.fullmatch(rf"{letter}\d+", k)), key=lambda k: int(k[1:])
        )

    frames = numbered("t")
    found = {
        setup: [name for frame in frames if (name := f"{frame}/{setup}/0/cells") in file]
        for setup in numbered("s")
        if f"{setup}/resolutions" in file
    }
    return {setup: names for setup, names in found.items() if names}


def dtype_of(array: h5py.Dataset, setup: h5py.Group) -> np.dtype:
    """Java has no unsigned numbers, so they are kept in signed ones."""
    stated = setup.attrs.get("dataType", "uint16")
    is_unsigned = array.dtype.kind == "i" and "uint" in str(stated).lower()
    return np.dtype(array.dtype.str.replace("i", "u")) if is_unsigned else array.dtype


def axes_of(path: Path, setup: str) -> list[Axis]:
    """Z, Y and X, with the voxel size from the XML file of the same name, if that is there."""
    with contextlib.suppress(OSError, ValueError, ElementTree.ParseError):
        for entry in ElementTree.parse(path.with_suffix(".xml")).iterfind(".//ViewSetup"):
            if int(entry.findtext("id", "")) == int(setup[1:]):
                sizes, unit = (entry.findtext(f"voxelSize/{key}", "") for key in ("size", "unit"))
                along = zip("ZYX", sizes.split()[::-1], strict=True)
                return [calibrated(name, size, unit) for name, size in along]
    return list(map(Axis, "ZYX"))
