"""NumPy's format. It has no room for metadata, so those stand beside it in NAME.npy.json."""

from pathlib import Path
from typing import Literal

import numpy as np

from napari_kreg.files import atomic, notes, streams
from napari_kreg.image.model import Image, guessed_axes


def read(path: Path, series: int | None) -> Image:
    with path.open("rb") as file:
        np.lib.format.read_magic(file)  # np.load would take anything else for a pickle
    pixels = _raw(path, np.load(path, mmap_mode="r"))
    return notes.read_beside(streams.image_of(pixels, path, guessed_axes(pixels.shape)), path)


def prepare(image: Image, path: Path) -> Image:
    return image


def write(image: Image, path: Path, report: streams.Report | None) -> None:
    atomic.require_space(path, image.data.nbytes)
    target = _raw(path, np.lib.format.open_memmap(path, "w+", image.data.dtype, image.data.shape))
    streams.store(image.data, target, report)
    notes.write_beside(image, path)


def _raw(path: Path, mapped: np.memmap) -> streams.RawArray:
    order: Literal["C", "F"] = "C" if mapped.flags.c_contiguous else "F"
    return streams.RawArray(path, mapped.shape, mapped.dtype, mapped.offset, order)
