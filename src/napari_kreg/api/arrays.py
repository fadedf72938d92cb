"""Checks of images, masks and guides, and of what their axes mean."""

import numbers
from typing import Any

import numpy as np

from napari_kreg.api.values import is_sequence
from napari_kreg.tiling.axes import Aligned, Axes


def is_lazy(array: Any) -> bool:
    """Whether this is a Dask, Zarr or similar array, which is read chunk by chunk."""
    return getattr(array, "chunks", None) is not None and hasattr(array, "__getitem__")


def real_array(name: str, value: Any) -> Any:
    """A NumPy array, or a lazy array left unread."""
    if hasattr(value, "dims") and hasattr(value, "data"):  # xarray
        value = value.data
    if not is_lazy(value):
        try:
            value = value if np.ma.isMaskedArray(value) else np.asarray(value)
        except ValueError:
            raise ValueError(f"{name} has rows of different lengths: give an array.") from None
    if value.dtype.kind == "c":
        raise TypeError(f"{name} is complex ({value.dtype}): give its magnitude or its real part.")
    if value.dtype.kind not in "biuf":
        raise TypeError(f"{name} is not numeric (dtype {value.dtype}): give an array of numbers.")
    if np.isnan(value.shape).any():
        raise ValueError(f"{name} has chunks of unknown size: call compute_chunk_sizes() on it.")
    if len(value.shape) == 0:
        raise ValueError(f"{name} is a single number: give an array.")
    if 0 in value.shape:
        raise ValueError(f"{name} is empty (shape {value.shape}): give an array with pixels.")
    return value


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
        given = spatial_axes if is_sequence(spatial_axes) else [spatial_axes]
        spatial = [position("spatial_axes", axis) for axis in given]
    if not 1 <= len(spatial) <= 3 or len({channel, *spatial}) <= len(spatial):
        raise ValueError(
            f"spatial_axes is {tuple(spatial)} for an image of shape {shape}: "
            "name one to three different axes, none of them channel_axis."
        )
    return Axes(tuple(int(n) for n in shape), channel, tuple(spatial))


def mask_for(value: Any, axes: Axes) -> Aligned | None:
    if value is None:
        return None
    mask, shape = real_array("mask", value), axes.shape
    everything = tuple(range(len(shape)))
    in_order = tuple(sorted(axes.spatial))
    no_channel = tuple(axis for axis in everything if axis != axes.channel)
    one_plane = tuple(axis for axis in everything if axis not in axes.looped)
    for own in (everything, no_channel, in_order, axes.spatial, in_order[-2:], one_plane):
        if mask.shape == tuple(shape[axis] for axis in own):
            return Aligned(mask, own)
    if len(mask.shape) == len(shape) and all(
        n == shape[axis] or (n == 1 and axis not in in_order[-2:])
        for axis, n in enumerate(mask.shape)
    ):
        return Aligned(mask, everything)
    colour = axes.channel is None and mask.shape == shape[:-1]
    raise ValueError(
        f"mask has shape {mask.shape}, but the image has shape {shape}: "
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
