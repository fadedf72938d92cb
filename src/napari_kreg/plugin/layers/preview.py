"""Restore only what is on the screen, and after a brush stroke only what it changed."""

import math
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from scipy import ndimage

from napari_kreg.image.windows import (
    bounds,
    boxes_around,
    moved,
    overlap,
    scaled,
    shape_of,
    start_of,
    widened,
    within,
)
from napari_kreg.method.series import frames_around
from napari_kreg.options import TASKS
from napari_kreg.plugin.layers.geometry import padded
from napari_kreg.plugin.layers.restoration import Restoration
from napari_kreg.plugin.layers.results import prepared
from napari_kreg.recipe import Recipe

_MOST_PIXELS = 2048**2  # of the output, in each channel
_CONTEXT = 24  # pixels around the visible part or a hole
_WIDE_CONTEXT = 128
_CONTEXT_PLANES = 4  # on either side of the current plane of a volume
_FILL_TOLERANCE = 0.2  # a stroke's answer should not wait for the slowest pixels
_HOLE_REACH = 96  # how far from a stroke the holes that it touches are filled again, at most


@dataclass(frozen=True)
class Picture:
    """A preview, with what it was made from."""

    job: Restoration
    image: np.ndarray
    restored: np.ndarray
    missing: np.ndarray
    region: Any = None

    def shown(self) -> tuple[Restoration, np.ndarray]:
        """The current plane of the chosen source, and a restoration that has its placement."""
        selection = self.job.selection
        plane = overlap(selection.window, selection.view)
        index = scaled(within(plane, selection.window), self.job.zoom)
        return self.job.within(plane), selection.split(self.restored)[selection.chosen][index]


def visible_part(
    job: Restoration, box: dict[int, slice], focus: Any = None
) -> tuple[Restoration, bool]:
    """`job` at fast quality on the visible `box`, and whether that had to be cut down.

    It is cut down to its middle, or to the surroundings of the pixel at `focus`.
    """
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
        window = tuple(
            _share(part, shrink, None if focus is None else focus[axis]) if axis in box else part
            for axis, part in enumerate(window)
        )
    return job.within(window).with_each(_hastened), shrink < 1


def _hastened(step: Recipe) -> Recipe:
    if TASKS[step.task].takes("quality"):
        step = step.replace(quality="fast")
    return (
        step.replace(tol=_FILL_TOLERANCE) if step.task == "inpaint" and step.tol is None else step
    )


def next_picture(job: Restoration, last: Picture | None) -> Picture:
    """The preview of `job`. It is `last` itself where that still holds."""
    if last is not None and _identity(last.job) != _identity(job):
        last = None
    window = job.selection.window
    if last is not None and overlap(window, last.job.selection.window) == window:
        job, image = job.within(last.job.selection.window), last.image
    else:
        image = np.asanyarray(job.selection.array())
    marks = job.marks(image)
    missing = job.missing(image, marks)
    for step in job.tasks:
        if step.time_axis is not None:  # a stroke in any frame may change this one
            return Picture(job, image, _among_its_neighbours(job, step.time_axis), missing)
    region: Any = job.region and np.array(job.region.render(job.selection.window))
    is_as_marked = last and np.array_equal(missing, last.missing)
    if last and is_as_marked and last.image is image and np.array_equal(region, last.region):
        return last
    can_heal = last and job.is_fill and region is None and last.region is None
    restored = _healed(job, image, missing, last) if last and can_heal else None
    restored = job.run(image, marks).image if restored is None else restored
    return Picture(job, image, restored, missing, region)


def _among_its_neighbours(job: Restoration, time_axis: int) -> np.ndarray:
    """The frame on the screen. The others are read, but a lazy run does not restore them."""
    selection = job.selection
    time = selection.layer_axis(time_axis)
    frame = selection.window[time].start
    near = frames_around(frame, selection.shape[time])
    window = list(selection.window)
    window[time] = slice(near.start, near.stop)
    wide = job.within(tuple(window))
    image = np.asanyarray(wide.selection.array())
    restored = wide.run(da.from_array(image, chunks=-1, name=False), wide.marks(image)).image
    place = frame - near.start
    shown = (slice(None),) * (selection.stacked + time) + (slice(place, place + 1),)
    return np.asarray(prepared(restored, shown)[shown])


def _healed(
    job: Restoration, image: np.ndarray, missing: np.ndarray, last: Picture
) -> np.ndarray | None:
    """Keep the fills of `last`, and redo those at a change. None if too little is known there."""
    selection, shape = job.selection, missing.shape
    before, stacked = last.job.selection.window, (slice(None),) * selection.stacked
    shared = overlap(before, selection.window)
    old, new = within(shared, before), within(shared, selection.window)
    restored = (last.restored if last.image is image else image).astype(last.restored.dtype)
    if last.image is not image:
        restored[stacked + new] = last.restored[stacked + old]
    changed = missing.copy()
    changed[new] ^= last.missing[old]
    in_space = np.isin(range(len(shape)), selection.spatial)
    # A shadow, a saturated spot or a texture is fitted as a whole, against wider surroundings.
    is_local = job.recipe.masked == "missing" and not job.is_synthetic
    reach, context = (_HOLE_REACH, _CONTEXT) if is_local else (max(shape), _WIDE_CONTEXT)
    margin = np.where(in_space, context + math.ceil(job.recipe.mask_grow), max(shape))
    for change in boxes_around(changed, np.where(in_space, 2 * reach, max(shape)).tolist()):
        near = widened(change, reach + margin, shape)
        holes, _ = ndimage.label(missing[near] | changed[near])
        touched = np.isin(holes, np.unique(holes[changed[near]]))
        touched = _near_the_change(touched, changed[near], in_space) if is_local else touched
        inner = widened(bounds(touched), margin, touched.shape)
        box, touched = moved(inner, start_of(near)), touched[inner]
        if missing[box][touched].sum() > 0.9 * touched.size:
            return None
        # The other fills stand in as known pixels, or each would be made again.
        part, pixels = job.within(moved(box, start_of(selection.window))), restored[stacked + box]
        own: Any = (*stacked, touched)
        pixels[own] = image[stacked + box][own]
        if (marks := part.marks(pixels)) is not None:
            marks = part.selection.without_channels(marks)
            marks = np.where(touched, marks, job.recipe.mask_invert)
        pixels[own] = part.run(pixels, marks).image[own]
    return restored


def _near_the_change(touched: np.ndarray, changed: np.ndarray, in_space: np.ndarray) -> np.ndarray:
    """The holes, as far from the change as they are wide: a fill looks no further."""
    box, steps = widened(bounds(touched), 1, touched.shape), np.where(in_space, 1, _HOLE_REACH)
    if not np.array_equal(touched, changed):
        width = 2 * ndimage.distance_transform_edt(touched[box], steps).max()
        touched[box] &= ndimage.distance_transform_edt(~changed[box], steps) <= width
    return touched


def _identity(job: Restoration) -> list[Any]:
    """It is the same for two runs that restore the same planes in the same way."""
    arrays = [source.data for source in job.selection.sources]
    return [*map(id, arrays), job.guide and id(job.guide.data), job.selection.view, job.recipe]


def _share(part: slice, share: float, focus: float | None) -> slice:
    length = max(int((part.stop - part.start) * share), 1)
    start = (part.start + part.stop - length) // 2
    if focus is not None:  # in steps, so that strokes near each other share their pixels
        start += round((focus - start) / length * 2 - 1) * length // 2
        start = min(max(start, part.start), part.stop - length)
    return slice(start, start + length)
