"""Select, invert and grow a mask, in memory or lazily."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import ndimage


def as_array(data: Any) -> Any:
    """A Dask array for Dask or Zarr data, which stay unread, and else a NumPy array."""
    if not hasattr(data, "chunks"):
        return np.asanyarray(data)
    import dask.array as da

    return data if isinstance(data, da.Array) else da.from_array(data, chunks=data.chunks or "auto")


def invalid_pixels(image: Any) -> Any:
    """Where the image marks itself as missing; None where its type has no way to."""
    if isinstance(image, np.ma.MaskedArray):
        return np.ma.getmaskarray(image) | ~np.isfinite(image.data)
    return ~np.isfinite(image) if image.dtype.kind == "f" else None


def covered_axes(
    mask_shape: tuple[int, ...],
    shape: tuple[int, ...],
    channel_axis: int | None,
    spatial_axes: Sequence[int],
) -> tuple[int, ...]:
    """The axes of the image that the mask has, by the same rules as `kreg.inpaint`."""
    every = tuple(range(len(shape)))
    without_channels = tuple(axis for axis in every if axis != channel_axis)
    for axes in (every, without_channels, sorted(spatial_axes), sorted(spatial_axes)[-2:]):
        if mask_shape == tuple(shape[axis] for axis in axes):
            return tuple(axes)
    raise ValueError(
        f"mask has the shape {mask_shape}, which fits neither the image's {shape} nor its "
        "planes; give a mask drawn on this image."
    )


def grow(mask: Any, radius: float, steps: dict[int, float]) -> Any:
    """Add all that lies within `radius`; `steps` has a pixel's length on each axis to grow on."""
    grow_block = functools.partial(_grow_block, radius=radius, steps=steps)
    if isinstance(mask, np.ndarray):
        return grow_block(mask)
    depth = {a: min(math.floor(radius / step), mask.shape[a]) for a, step in steps.items()}
    return mask.map_overlap(grow_block, depth, boundary="none", meta=np.empty((0,), bool))


def _grow_block(mask: np.ndarray, radius: float, steps: dict[int, float]) -> np.ndarray:
    grown = mask.copy()
    parts = np.moveaxis(grown, list(steps), range(-len(steps), 0))
    lengths = list(steps.values())
    reach = [math.floor(radius / length) for length in lengths]
    for index in np.ndindex(parts.shape[: -len(steps)]):
        part = parts[index]
        for box in ndimage.find_objects(part.view(np.uint8)):
            near = tuple(
                slice(max(side.start - r, 0), side.stop + r)
                for side, r in zip(box, reach, strict=True)
            )
            part[near] = ndimage.distance_transform_edt(~part[near], lengths) <= radius + 1e-9
    return grown
