"""The axis of time, beside the others."""

from typing import Any

from napari_kreg.options import values
from napari_kreg.resolve import shapes


def axes_in_time(
    shape: tuple[int, ...], time_axis: Any, channel_axis: Any, spatial_axes: Any, count: int | None
) -> tuple[int, tuple[int, ...]]:
    """The time axis and the spatial ones, which by default are the last `count` of the rest."""
    time = int(values.INTEGER("time_axis", time_axis))
    if not -len(shape) <= time < len(shape):
        raise ValueError(
            f"time_axis is {time}, but the image has shape {shape}: "
            f"use 0 to {len(shape) - 1}, or count back from -1."
        )
    time %= len(shape)
    axes = shapes.axes_of(shape, channel_axis, spatial_axes)
    if time == axes.channel:
        raise ValueError(f"time_axis and channel_axis are both axis {time}: name two axes.")
    if spatial_axes is not None:
        if time in axes.spatial:
            raise ValueError(
                f"time_axis is {time}, which is also one of spatial_axes: leave it out of those."
            )
        return time, axes.spatial
    rest = tuple(axis for axis in range(len(shape)) if axis not in (time, axes.channel))
    if len(rest) < (count or 2):
        raise ValueError(
            f"Beside time_axis, an image of shape {shape} has fewer than {count or 2} spatial "
            "axes: leave time_axis out for a single image, or name the spatial_axes."
        )
    return time, rest[-(count or 2) :]
