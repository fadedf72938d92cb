"""Whatever a caller gives for an image, as an `Image`."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from napari_kreg.files.formats import read_image
from napari_kreg.image import arrays
from napari_kreg.image.labelled import from_xarray, is_xarray
from napari_kreg.image.model import Image, guessed_axes
from napari_kreg.result import Result


def is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def says_more_than_pixels(value: Any) -> bool:
    return is_path(value) or is_xarray(value) or isinstance(value, Result)


def as_image(value: Any, name: str = "image", *, series: int | None = None) -> Image:
    """A path, an xarray, a `Result` or an array, with all that is known of it.

    A file loses its axes of one pixel; the others keep their shape. `name` is the argument's.
    """
    if isinstance(value, Image):
        return value
    if is_path(value):
        return read_image(Path(value).expanduser(), series).squeezed()
    if is_xarray(value):
        return from_xarray(value, name)
    if isinstance(value, Result):
        image = as_image(value.image, name)
        image = image if value._file is None else replace(value._file, data=image.data)
        return image if value._record is None else replace(image, record=value._record())
    data = arrays.computable(name, value)
    return Image(data, guessed_axes(data.shape))


def without_history(value: Any, name: str = "image") -> Image:
    """As `as_image`, less a `Result`'s record, which may take a pass over lazy pixels."""
    return as_image(replace(value, _record=None) if isinstance(value, Result) else value, name)


def with_file(result: Result, image: Image) -> Result:
    """`result`, from which `as_image` gives the metadata and the record of `image`."""
    return replace(result, _file=image.without_pixels(), _record=None)
