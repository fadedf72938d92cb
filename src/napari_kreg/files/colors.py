"""Colour tables, and turning a picture the way that a viewer shows it."""

from dataclasses import replace
from typing import Any

import numpy as np

from napari_kreg.image.model import Image

RGB = ("FF0000", "00FF00", "0000FF")


def as_hex(red: int, green: int, blue: int) -> str:
    return f"{int(red):02X}{int(green):02X}{int(blue):02X}"


def ramp(color: str) -> np.ndarray:
    """The 3 × 256 table from black to a colour."""
    return np.rint(np.outer(list(bytes.fromhex(color)), np.arange(256) / 255)).astype(np.uint8)


def ramp_color(table: np.ndarray) -> str | None:
    """The colour in which a table ends, if it is a ramp from black."""
    color = as_hex(*table[:, -1])
    fits = table.shape == (3, 256) and abs(ramp(color).astype(int) - table).max() <= 2
    return color if fits else None


def is_gradient(table: np.ndarray) -> bool:
    """Whether near values get near colours: a way to show intensities, not a list of paints."""
    jumps = abs(np.diff(table.astype(int))).max(axis=0) > 32
    return table.shape == (3, 256) and np.unique(table, axis=1).shape[1] >= 64 and jumps.sum() <= 8


def looked_up(data: Any, table: np.ndarray) -> Any:
    """`table[data]`, lazily for a Dask array."""
    if isinstance(data, np.ndarray):
        return table[data.astype(np.uint8) if data.dtype == bool else data]
    samples = table.shape[1:]
    return data[(..., *[None] * len(samples))].map_blocks(
        lambda block: looked_up(block[..., 0] if samples else block, table),
        chunks=(*data.chunks, *samples),
        meta=np.empty((0,) * (data.ndim + len(samples)), table.dtype),
    )


def without_ranges(display: dict[str, Any]) -> dict[str, Any]:
    """ImageJ's display ranges are in stored values, and do not fit those that are looked up."""
    return {key: value for key, value in display.items() if key not in ("min", "max", "Ranges")}


def upright(image: Image, orientation: Any) -> Image:
    """Apply the Orientation tag of TIFF and Exif."""
    if orientation not in range(2, 9):
        return image
    y, x = image.names.index("Y"), image.names.index("X")
    flipped = [y] * (orientation in (3, 4, 7, 8)) + [x] * (orientation in (2, 3, 6, 7))

    def turned(data: Any) -> Any:
        data = data.swapaxes(y, x) if orientation > 4 else data
        return data[tuple(slice(None, None, -1 if i in flipped else 1) for i in range(data.ndim))]

    axes = list(image.axes)
    if orientation > 4:
        axes[y], axes[x] = replace(axes[x], name="Y"), replace(axes[y], name="X")
    coded = None if image.coded is None else turned(image.coded)
    return replace(image, data=turned(image.data), axes=tuple(axes), coded=coded, stored=None)
