"""Restore only what is on the screen, and after a brush stroke only what it changed."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
from scipy import ndimage

from napari_kreg.image.windows import (
    Window,
    bounds,
    moved,
    overlap,
    scaled,
    shape_of,
    start_of,
    within,
)
from napari_kreg.method.series import frames_around
from napari_kreg.options import TASKS
from napari_kreg.plugin.layers.geometry import padded
from napari_kreg.plugin.layers.restoration import Restoration
from napari_kreg.recipe import Recipe
from napari_kreg.tiling.stored import StoredBlocks

_MOST_PIXELS = 2048**2  # of the output, in each channel
_CONTEXT = 24  # pixels around the visible part or a hole
_CONTEXT_PLANES = 4  # on either side of the current plane of a volume
_FILL_TOLERANCE = 0.2  # a stroke's answer should not wait for the slowest pixels
_HOLE_REACH = 96  # how far from a stroke the holes that it touches are filled again


@dataclass(frozen=True)
class Picture:
    """A preview, with what it was made from."""

    job: Restoration
    restored: np.ndarray
    missing: np.ndarray

    def shown(self) -> tuple[Restoration, np.ndarray]:
        """The current plane of the chosen source, and a restoration that has its placement."""
        selection = self.job.selection
        plane = overlap(selection.window, selection.view)
        index = scaled(within(plane, selection.window), self.job.zoom)
        return _within(self.job, plane), selection.split(self.restored)[selection.chosen][index]


def visible_part(job: Restoration, box: dict[int, slice]) -> tuple[Restoration, bool]:
    """`job` at fast quality on the visible `box`, and whether that had to be cut down."""
    selection = job.selection
    window = tuple(box.get(axis, part) for axis, part in enumerate(selection.view))
    if 0 in shape_of(window):
        raise ValueError("The image is not on the screen.")
    window = padded(window, _CONTEXT, list(box), selection.shape)
    depth = [axis for axis in selection.spatial if axis not in box]
    window = padded(window, _CONTEXT_PLANES, depth, selection.shape)
    sizes = shape_of(scaled(window, job.zoom))
    shrink = math.sqrt(_MOST_PIXELS / math.prod(sizes[axis] for axis in selection.spatial))
    if shrink < 1:
        window = tuple(_middle(p, shrink) if axis in box else p for axis, p in enumerate(window))
    return _within(job, window).with_each(_hastened), shrink < 1


def _hastened(step: Recipe) -> Recipe:
    if TASKS[step.task].takes("quality"):
        step = step.replace(quality="fast")
    return (
        step.replace(tol=_FILL_TOLERANCE) if step.task == "inpaint" and step.tol is None else step
    )


def next_picture(job: Restoration, last: Picture | None) -> Picture:
    """The preview of `job`. It is `last` itself where that still holds."""
    if last is not None and _covers(last.job, job):
        job = replace(job, selection=replace(job.selection, window=last.job.selection.window))
    else:
        last = None
    image = np.asanyarray(job.selection.array())
    marks = job.selection.mask_array(job.mask, image)
    missing = job.missing(image, marks)
    for step in job.tasks:
        if step.time_axis is not None:  # a stroke in any frame may change this one
            return Picture(job, _among_its_neighbours(job, step.time_axis), missing)
    if last is not None:
        changed = missing != last.missing
        if not changed.any():
            return last
        if job.recipe.task == "inpaint" and job.recipe.keep_known:
            patched = _refill(job, last.restored, missing, changed)
            if patched is not None:
                return Picture(job, patched, missing)
    return Picture(job, job.run(image, marks).image, missing)


def _among_its_neighbours(job: Restoration, time_axis: int) -> np.ndarray:
    """The frame on the screen. The others are read, but a lazy run does not restore them."""
    selection = job.selection
    time = time_axis + len(selection.shape) + selection.rgb
    frame = selection.window[time].start
    near = frames_around(frame, selection.shape[time])
    window = list(selection.window)
    window[time] = slice(near.start, near.stop)
    wide = _within(job, tuple(window))
    image = np.asanyarray(wide.selection.array())
    marks = wide.selection.mask_array(job.mask, image)
    blocks = StoredBlocks(wide.run(da.from_array(image, chunks=-1, name=False), marks).image)
    place = frame - near.start
    shown = (slice(None),) * (selection.stacked + time) + (slice(place, place + 1),)
    blocks.prepare(shown)
    return np.asarray(blocks.array[shown])


def _refill(
    job: Restoration,
    restored: np.ndarray,
    missing: np.ndarray,
    changed: np.ndarray,
) -> np.ndarray | None:
    """Fill again only the holes at the change; None if too little is known around them."""
    selection, shape = job.selection, missing.shape
    every_axis = range(len(shape))
    near = padded(bounds(changed), _HOLE_REACH, every_axis, shape)
    holes, _ = ndimage.label(missing[near] | changed[near])
    touched = np.zeros(shape, dtype=bool)
    touched[near] = np.isin(holes, np.unique(holes[changed[near]]))
    margin = _CONTEXT + math.ceil(job.recipe.mask_grow)
    others = [axis for axis in every_axis if axis not in selection.spatial]
    box = padded(padded(bounds(touched), margin, every_axis, shape), max(shape), others, shape)
    if missing[box].mean() > 0.9:
        return None
    part = _within(job, moved(box, start_of(selection.window)))
    image = np.asanyarray(part.selection.array())
    filled = part.run(image, part.selection.mask_array(job.mask, image)).image
    restored = restored.copy()
    for old, new in zip(selection.split(restored), selection.split(filled), strict=True):
        old[box][touched[box]] = new[touched[box]]
    return restored


def _covers(old: Restoration, new: Restoration) -> bool:
    """Whether `old` restored the same pixels in the same way, and perhaps more of them."""
    before, now = old.selection, new.selection

    def identity(job: Restoration) -> list[Any]:
        arrays = [source.data for source in job.selection.sources]
        return [*map(id, arrays), job.guide and id(job.guide.data), job.selection.view, job.recipe]

    return identity(old) == identity(new) and all(
        outer.start <= inner.start and inner.stop <= outer.stop
        for outer, inner in zip(before.window, now.window, strict=True)
    )


def _within(job: Restoration, window: Window) -> Restoration:
    return replace(job, selection=replace(job.selection, window=window))


def _middle(part: slice, share: float) -> slice:
    length = max(int((part.stop - part.start) * share), 1)
    start = (part.start + part.stop - length) // 2
    return slice(start, start + length)
