"""Whatever a caller gives for an image, as an `Image`."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from napari_kreg import files
from napari_kreg.files.streams import Windows
from napari_kreg.image import Axis, Image, arrays
from napari_kreg.image.arrays import is_xarray
from napari_kreg.image.labelled import from_xarray
from napari_kreg.image.names import UNKNOWN
from napari_kreg.result import Result

# A file is streamed if it, the result and the guide would take more of the memory budget.
_IN_MEMORY_SHARE = 0.5


def is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def says_more_than_pixels(value: Any) -> bool:
    return is_path(value) or is_xarray(value) or isinstance(value, Result | Image)


def as_image(value: Any, name: str = "image", *, series: int | None = None) -> Image:
    """A path, an xarray, a `Result` or an array, with all that is known of it.

    A file loses its axes of one pixel; the others keep their shape. `name` is the argument's.
    """
    if isinstance(value, Image):
        return value
    if is_path(value):
        return files.read_image(Path(value).expanduser(), series).squeezed()
    if is_xarray(value):
        return from_xarray(value, name)
    if isinstance(value, Result):
        image = as_image(value.image, name)
        return image if value._file is None else replace(value._file, data=image.data)
    data = arrays.real_array(name, value)
    return Image(data, (Axis(UNKNOWN),) * len(data.shape), is_named=False)


def as_mask(value: Any, name: str = "mask", *, labels: bool = False) -> Image:
    if is_path(value):
        return files.read_mask(Path(value).expanduser(), labels=labels)
    return as_image(value, name)


def without_names(value: Any, name: str) -> Image:
    """For the functions that take axes by number only. An xarray's mask still lines up with it."""
    image = as_image(arrays.real_array(name, value), name)
    if not is_xarray(value):
        return image
    axes = (Axis(UNKNOWN, dim=a.dim, ticks=a.ticks) for a in from_xarray(value, name).axes)
    return replace(image, axes=tuple(axes))


def loaded_or_streamed(file: Image, result_pixels: int, memory: int) -> Image:
    """A file's image, in memory if there is room, and else to be read window by window."""
    if file.data.nbytes + 8 * result_pixels <= _IN_MEMORY_SHARE * memory:
        return file.loaded()
    stored = file.data if file.stored is None else file.stored
    return replace(file, data=Windows(stored, file.sources[0], file.shape))
