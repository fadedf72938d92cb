"""Axes, pixel sizes and channels from a file's raw entries, which may be missing or nonsense."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any
from xml.etree.ElementTree import Element

from napari_kreg.image import units
from napari_kreg.image.acquisition import positive
from napari_kreg.image.model import AXIS_NAMES, UNKNOWN, Axis, Image, calibrated


def letters(names: Iterable[str], known: str = AXIS_NAMES) -> str:
    """Our letter for each of a file's axes."""
    return "".join(name if name in set(known) else UNKNOWN for name in names)


def with_sizes(image: Image, unit: Any, **sizes: Any) -> Image:
    """With the pixel size along each named axis. One that is not set clears what was known."""
    return image.with_axes(calibrated(name, size, unit) for name, size in sizes.items())


def with_meters(image: Image, **sizes: Any) -> Image:
    """With those pixel sizes that are set."""
    return with_sizes(image, "um", **{n: um for n, m in sizes.items() if (um := positive(m, 1e6))})


def unless_print(axes: list[Axis], *, declared: bool) -> list[Axis]:
    """Y and X, but in inches, which never count as a pixel size, if they are a print setting."""
    if not all(units.is_print(axis.micrometers, declared=declared) for axis in axes):
        return axes
    return [Axis(axis.name, (axis.micrometers or 0) / units.INCH, "inch") for axis in axes]


def with_channels(image: Image, names: Iterable[str], colors: Iterable[str | None]) -> Image:
    """With the names and the colours, if they are as many as the channels and not all empty."""
    names, colors, count = tuple(names), tuple(colors), image.length("C")
    if any(names) and len(names) == count:
        image = replace(image, channel_names=names)
    if any(colors) and len(colors) == count:
        image = replace(image, channel_colors=tuple(color or "FFFFFF" for color in colors))
    return image


def place_of(image: Image, index: Sequence[int]) -> tuple[int, int, int]:
    """T, Z and C of the plane at an index along the image's first axes."""
    along = dict(zip(image.names, index, strict=False))
    return along.get("T", 0), along.get("Z", 0), along.get("C", 0)


def first(parent: Element, path: str) -> Element:
    """The first match, or an empty element, in which any further look-up finds nothing."""
    return next(parent.iterfind(path), Element(""))


def only(elements: Sequence[Element]) -> Element:
    """An empty element, unless there is exactly one."""
    return elements[0] if len(elements) == 1 else Element("")
