"""Select, invert, grow and unite masks, in memory or lazily."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import ndimage

from napari_kreg.image import arrays
from napari_kreg.resolve import shapes
from napari_kreg.tiling.axes import Axes

_WIDEST_BAD_EDGE = 3  # lines


def invalid_pixels(image: Any) -> Any:
    """Where the image marks itself as missing; None where its type has no way to."""
    if isinstance(image, np.ma.MaskedArray):
        return np.ma.getmaskarray(image) | ~np.isfinite(image.data)
    return ~np.isfinite(image) if image.dtype.kind == "f" else None


def with_invalid_pixels(mask: Any, image: Any, axes: Axes) -> Any:
    """All that a restoration takes for missing, or None if nothing can be."""
    invalid, aligned = (
        invalid_pixels(arrays.computable("image", image)),
        shapes.mask_for(mask, axes),
    )
    if aligned is None or invalid is None:
        return invalid if aligned is None else mask
    return invalid | (shapes.spread(aligned, axes.shape) != 0)


def union(first: Any, second: Any, axes: Axes) -> Any:
    """Of two masks of any shapes that a task takes, either of which may be None."""
    aligned = [one for mask in (first, second) if (one := shapes.mask_for(mask, axes))]
    if len(aligned) < 2:
        return second if first is None else first
    return np.logical_or(*(shapes.spread(one, axes.shape) for one in aligned))


def filled(mask: Any, image: Any, axes: Axes) -> Any:
    """What a task fills in any channel, on the other axes; or None. `image` may be None too."""
    invalid = None if image is None else invalid_pixels(arrays.computable("image", image))
    if isinstance(invalid, np.ndarray) and not invalid.any():
        invalid = None
    if (aligned := shapes.mask_for(union(mask, invalid, axes), axes)) is None:
        return None
    own = arrays.computable("mask", aligned.array)
    own = own if own.dtype == bool else own != 0  # labels are numbers
    marks = shapes.spread(aligned._replace(array=own), axes.shape)
    if axes.channel in aligned.axes:
        return marks.any(axis=axes.channel)
    return marks if axes.channel is None else marks[(slice(None),) * axes.channel + (0,)]


def without_margins(labels: np.ndarray, plane: Sequence[int]) -> np.ndarray:
    """Clear, in place, the wide bands of marked lines along the frame's edges.

    They are padding, and a fill there would be made up. `plane` has the labels' two axes.
    """
    planes = np.moveaxis(labels, plane, (-2, -1))
    for index in np.ndindex(planes.shape[:-2]):
        one = planes[index]
        sides = one, one[::-1], one.T, one.T[::-1]
        for side, width in [(side, int(side.all(axis=1).argmin())) for side in sides]:
            if width > _WIDEST_BAD_EDGE:
                side[:width] = 0
    return labels


def grow(mask: Any, radius: float, axes: Axes, spacing: tuple[float, ...]) -> Any:
    """Add all that lies within `radius` of the finest spatial axis's pixels."""
    aligned = shapes.mask_for(mask, axes)
    assert aligned is not None
    steps = {
        aligned.axes.index(axis): step / min(spacing)
        for axis, step in zip(axes.spatial, spacing, strict=True)
        if axis in aligned.axes
    }
    grow_block = functools.partial(_grow_block, radius=radius, steps=steps)
    if isinstance(mask, np.ndarray):
        return grow_block(mask)
    depth = {a: min(math.floor(radius / step), mask.shape[a]) for a, step in steps.items()}
    return mask.map_overlap(grow_block, depth, boundary="none", meta=np.empty((0,), bool))


def _grow_block(mask: np.ndarray, radius: float, steps: dict[int, float]) -> np.ndarray:
    grown = np.array(mask)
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
