"""Masks, guides and pixel sizes on an array's numbered axes."""

import numbers
from typing import Any

import numpy as np

from napari_kreg.image.arrays import computable, real_array
from napari_kreg.options.values import POSITIVE, each, is_sequence
from napari_kreg.tiling.axes import Aligned, Axes


def spread(aligned: Aligned, shape: tuple[int, ...]) -> Any:
    """A view of a mask or a guide at the image's shape. It is lazy if the array is."""
    array = computable("mask", aligned.array)
    array = array.filled(0) if np.ma.isMaskedArray(array) else array
    return np.broadcast_to(aligned._replace(array=array).read([slice(None)] * len(shape)), shape)


def spacing_of(value: Any, axes: Axes) -> tuple[float, ...]:
    """One pixel size for each spatial axis. One for each axis of the image is accepted too."""
    if is_sequence(value) and len(value) != len(axes.spatial):
        described = [axis for axis in range(len(axes.shape)) if axis != axes.channel]
        if len(value) == len(axes.shape):
            value = [value[axis] for axis in axes.spatial]
        elif len(value) == len(described):
            value = [value[described.index(axis)] for axis in axes.spatial]
    value = 1.0 if value is None else value
    return each("spacing", value, POSITIVE, len(axes.spatial), "spatial axes")


def axes_of(shape: tuple[int, ...], channel_axis: Any, spatial_axes: Any, default: int = 2) -> Axes:
    """`default` is how many of the last axes are spatial, if `spatial_axes` does not say."""

    def position(name: str, axis: Any) -> int:
        if isinstance(axis, bool) or not isinstance(axis, numbers.Integral):
            raise TypeError(f"{name} holds {axis!r}: give axis numbers.")
        if not -len(shape) <= int(axis) < len(shape):
            raise ValueError(
                f"{name} holds {axis}, but the image has shape {shape}: "
                f"use 0 to {len(shape) - 1}, or count back from -1."
            )
        return int(axis) % len(shape)

    channel = None if channel_axis is None else position("channel_axis", channel_axis)
    if spatial_axes is None:
        spatial = [axis for axis in range(len(shape)) if axis != channel][-default:]
    else:
        given = spatial_axes if np.iterable(spatial_axes) else [spatial_axes]
        spatial = [position("spatial_axes", axis) for axis in given]
    if not 1 <= len(spatial) <= 3 or len({channel, *spatial}) <= len(spatial):
        raise ValueError(
            f"spatial_axes is {tuple(spatial)} for an image of shape {shape}: "
            "name one to three different axes, none of them channel_axis."
        )
    return Axes(tuple(int(n) for n in shape), channel, tuple(spatial))


def mask_for(value: Any, axes: Axes, name: str = "mask") -> Aligned | None:
    if value is None:
        return None
    mask, shape = real_array(name, value), axes.shape
    everything = tuple(range(len(shape)))
    in_order = tuple(sorted(axes.spatial))
    no_channel = tuple(axis for axis in everything if axis != axes.channel)
    one_plane = tuple(axis for axis in everything if axis not in axes.looped)
    for own in (
        everything,
        no_channel,
        in_order,
        axes.spatial,
        in_order[-2:],
        axes.spatial[-2:],
        one_plane,
    ):
        if mask.shape == tuple(shape[axis] for axis in own):
            return Aligned(mask, own)
    if len(mask.shape) == len(shape) and all(
        n == shape[axis] or (n == 1 and axis not in in_order[-2:])
        for axis, n in enumerate(mask.shape)
    ):
        return Aligned(mask, everything)
    colour = axes.channel is None and mask.shape == shape[:-1]
    raise ValueError(
        f"{name} has shape {mask.shape}, but the image has shape {shape}: "
        + (
            "pass channel_axis=-1 if the image's last axis holds colours."
            if colour
            else f"give a mask of the image's shape, or of {tuple(shape[a] for a in in_order)}."
        )
    )


def guide_for(value: Any, axes: Axes, shape: tuple[int, ...]) -> Aligned | None:
    """`shape` is the result's."""
    if value is None:
        return None
    guide = real_array("guide", value)
    everything = tuple(range(len(shape)))
    no_channel = tuple(axis for axis in everything if axis != axes.channel)
    for own in (everything, no_channel, tuple(sorted(axes.spatial))):
        if guide.shape == tuple(shape[axis] for axis in own):
            return Aligned(guide, own)
    raise ValueError(
        f"guide has shape {guide.shape}: give one of the result's shape, {shape}, "
        "with or without its channel axis."
    )
