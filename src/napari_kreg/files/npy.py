"""NumPy's format. It has no room for metadata, so those stand beside it in NAME.npy.json."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Literal

import numpy as np

from napari_kreg.files import space, streams
from napari_kreg.image.model import RECORD_KEY, Image, guessed_axes


def read(path: Path, series: int | None) -> Image:
    with path.open("rb") as file:
        np.lib.format.read_magic(file)  # np.load would take anything else for a pickle
    image_data = streams.open_array(_raw(path, np.load(path, mmap_mode="r")), path)
    image = Image(image_data, guessed_axes(image_data.shape))
    if not _companion(path).is_file():
        return image
    with streams.reading(_companion(path)):
        return image.described(json.loads(_companion(path).read_bytes()).get(RECORD_KEY))


def prepare(image: Image, path: Path) -> Image:
    return image


def write(image: Image, path: Path, report: streams.Report | None) -> None:
    space.require(path.parent, image.data.nbytes)
    target = _raw(path, np.lib.format.open_memmap(path, "w+", image.data.dtype, image.data.shape))
    streams.store(image.data, target, report)
    _companion(path).write_text(json.dumps({RECORD_KEY: image.description()}) + "\n")


def _raw(path: Path, mapped: np.memmap) -> streams.RawArray:
    order: Literal["C", "F"] = "C" if mapped.flags.c_contiguous else "F"
    return streams.RawArray(path, mapped.shape, mapped.dtype, mapped.offset, order)


def _companion(path: Path) -> Path:
    return path.with_name(path.name + ".json")
