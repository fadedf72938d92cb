"""Lets a measurement take what `kreg.read` gives, a path or a `Result`, and honour its names."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from napari_kreg.image import names
from napari_kreg.resolve import shapes
from napari_kreg.resolve.inputs import says_more_than_pixels, without_history

_P = ParamSpec("_P")
_R = TypeVar("_R")


def by_name(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """For a function of an `image`. Its axes and `spacing` are filled in where left open."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def named(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        if not says_more_than_pixels(args[0] if args else kwargs.get("image")):
            return function(*args, **kwargs)
        bound = signature.bind(*args, **kwargs)
        bound.apply_defaults()
        _fill_in(bound.arguments)
        return function(*bound.args, **bound.kwargs)

    named.__module__ = "napari_kreg.analysis"  # where pickle finds it
    return named


def _fill_in(arguments: dict[str, Any]) -> None:
    dims = tuple(getattr(arguments["image"], "dims", ()))
    image = without_history(arguments["image"])
    letters, arguments["image"] = image.names, image.data
    spatial = names.each_numbered("spatial_axes", arguments.get("spatial_axes"), letters, dims)
    channel = names.numbered("channel_axis", arguments.get("channel_axis"), letters, dims)
    if channel is None:
        channel = names.channel_unless_among(letters, spatial)
    if spatial is None and len(plane := names.spatial_in(letters, 2, [channel])) == 2:
        spatial = plane
    found = {"channel_axis": channel, "spatial_axes": spatial}
    arguments.update({key: value for key, value in found.items() if key in arguments})
    if arguments.get("spacing", ()) is None and spatial is not None:
        used = shapes.axes_of(image.data.shape, channel, spatial).spatial
        sizes = [image.axes[axis].micrometers for axis in used]
        arguments["spacing"] = sizes if all(sizes) else None
    if says_more_than_pixels(arguments.get("raw")):
        arguments["raw"] = without_history(arguments["raw"], "raw").data
