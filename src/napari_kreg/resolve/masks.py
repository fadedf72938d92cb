"""Selecting, inverting, growing and uniting masks, in memory or lazily."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import ndimage

from napari_kreg.image.arrays import computable, is_lazy
from napari_kreg.image.windows import widened
from napari_kreg.resolve.companions import spread
from napari_kreg.resolve.step import Step
from napari_kreg.tiling.axes import Aligned, Axes

SATURATED_LABEL = 4  # in the masks of `find_defects`


def whole(array: Any) -> Aligned:
    """An array that has all of the image's axes."""
    return Aligned(array, tuple(range(len(array.shape))))


def gaps_in(image: Any) -> Aligned | None:
    """Where the image marks itself as missing, by NaN or as a masked array."""
    image = computable("image", image)
    if isinstance(image, np.ma.MaskedArray):
        return whole(np.ma.getmaskarray(image) | ~np.isfinite(image.data))
    if image.dtype.kind != "f":
        return None
    gaps = ~np.isfinite(image)
    return whole(gaps) if is_lazy(gaps) or gaps.any() else None


def marked(mask: Aligned, label: int | None = None) -> Aligned:
    """A boolean copy."""
    array = computable("mask", mask.array)
    array = array.filled(0) if np.ma.isMaskedArray(array) else array
    return mask._replace(array=array != 0 if label is None else array == label)


def union(masks: Sequence[Aligned | None], shape: tuple[int, ...]) -> Aligned | None:
    given = [mask for mask in masks if mask is not None]
    if len(given) < 2:
        return next(iter(given), None)
    return whole(functools.reduce(np.logical_or, (spread(one, shape) for one in given)))


def in_any_channel(mask: Aligned, axes: Axes) -> Any:
    """On all axes but the channels."""
    marks = spread(marked(mask), axes.shape)
    if axes.channel is None:
        return marks
    each = np.moveaxis(marks, axes.channel, 0)
    if axes.channel not in mask.axes:
        return each[0]
    # `any` is slow along a short last axis.
    return functools.reduce(np.logical_or, each) if len(each) <= 4 else each.any(axis=0)


def prepared(
    step: Step, image: Any, axes: Axes, given: Aligned | None, found: Sequence[Aligned | None]
) -> Aligned | None:
    """A label is taken from the given mask, and that is inverted. Found defects only grow.

    Without either, it is the image's NaN pixels that grow.
    """
    if step["mask_label"] is not None or step["mask_invert"]:
        if given is None and not any(found):
            raise ValueError("There is no mask to invert or to take a label from; give one.")
        given = given and marked(given, step["mask_label"])
        given = given and given._replace(array=given.array != step["mask_invert"])
    mask = union([given, *found], axes.shape)
    if not step["mask_grow"] or (mask := mask or gaps_in(image)) is None:
        return mask
    spacing = np.broadcast_to(step["spacing"] or 1.0, len(axes.spatial))
    steps = {
        mask.axes.index(axis): size / spacing.min()
        for axis, size in zip(axes.spatial, spacing, strict=True)
        if axis in mask.axes
    }
    return mask._replace(array=_grown(marked(mask).array, step["mask_grow"], steps))


def _grown(mask: Any, radius: float, steps: dict[int, float]) -> Any:
    """With all that lies within `radius`, where the axes in `steps` have those pixel sizes."""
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
            near = widened(box, reach, part.shape)
            part[near] = ndimage.distance_transform_edt(~part[near], lengths) <= radius + 1e-9
    return grown
