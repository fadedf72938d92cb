"""Inpainting where a mask means more than "missing", or where values must not be blended."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from napari_kreg.image import arrays, windows
from napari_kreg.image.windows import Piece, Window
from napari_kreg.options import values
from napari_kreg.repairs import classes, dimming, saturation
from napari_kreg.resolve import Job, Scene, masks
from napari_kreg.resolve.companions import spread
from napari_kreg.result import Result
from napari_kreg.runtime import advice, progress
from napari_kreg.solving.tiles import settings_of, solve
from napari_kreg.tiling.axes import Aligned, Axes
from napari_kreg.tiling.log import Log

# From (planes, channels, *spatial) and the marks that they share. NaN is left to the ordinary fill.
Repair = Callable[[np.ndarray, np.ndarray], np.ndarray]

_MARGIN = 128  # pixels around the marks
_BYTES_PER_VALUE = 24
Patch = tuple[Window, np.ndarray]

_CELL = 32  # marks are located to cells of this many pixels


def inpaint(job: Job) -> tuple[Result, Aligned | None, Aligned | None]:
    """Shadows and saturated spots are repaired first. The solve fills what they leave open.

    Beside the result come the pixels that were filled, and those from which a shadow was lifted.
    """
    scene, masked = job.scene, job.options["masked"]
    if not job.options["blend"]:
        return _unblended(job), job.missing, None
    if masked in ("dimmed", "saturated") and job.marked_as(masked) is None:
        raise ValueError(f"No pixel is marked as {masked}: {advice.of('mask')}.")
    dimmed, saturated = job.marked_as("dimmed"), job.marked_as("saturated")
    if not (dimmed or saturated):
        result = solve(job, scene)
        return replace(result, settings=result.settings | _hint(scene)), job.missing, None

    shape, raw = scene.axes.shape, arrays.computable("image", scene.image).astype(job.plan.dtype)
    special = _everywhere(masks.union([dimmed, saturated], shape), shape)
    holes = _everywhere(job.missing, shape) & ~special
    holes = holes | _everywhere(job.marked_as("missing"), shape)
    scene = replace(scene, image=raw, mask=masks.whole(holes))
    if dimmed:  # a shadow lies on planes, also in a volume
        offset = [stated.offset or 0.0 for stated in job.plan.instrument.noise]
        lift = partial(dimming.lift, offset=offset)
        scene = _repaired(scene, dimmed, scene.axes.spatial[-2:], lift)
    if saturated:
        complete = _plane_by_plane(saturation.fill_saturated)
        scene = _repaired(scene, saturated, scene.axes.spatial, complete)
    result, filled = solve(job, scene), scene.whole_mask
    if saturated:
        bound = _everywhere(saturated, shape)
        image = np.where(bound, np.fmax(result.image, raw), result.image)
        result, filled = replace(result, image=image), filled | bound
    lifted = dimmed and masks.whole(_everywhere(dimmed, shape) & ~filled)
    return result, masks.whole(filled), lifted


def _unblended(job: Job) -> Result:
    started, scene = time.perf_counter(), job.scene
    if job.options["masked"] != "missing" or job.step["grain"] or not job.options["keep_known"]:
        raise ValueError(
            "Without blending, pixels are only copied: leave masked, keep_known and grain as they "
            "are by default."
        )
    image = arrays.computable("image", scene.image)
    image = image.data if np.ma.isMaskedArray(image) else image
    scene, vote = replace(scene, image=image), _plane_by_plane(classes.fill_classes)
    patches = _patches(scene, job.missing, scene.axes.spatial, vote) if job.missing else []
    image = _pasted(image, patches)
    own = {"missing_pixels": None, "seconds": time.perf_counter() - started}
    return Result(image, image, settings_of(job, Log()) | own)


def _hint(scene: Scene) -> dict[str, str]:
    axes = scene.axes
    if arrays.is_lazy(scene.image) or len(axes.spatial) < 2:
        return {}
    plane = axes.view(np.ma.getdata(scene.image), (0,) * len(axes.looped))
    if not classes.looks_like_classes(plane[:, *windows.middle(axes.size, (1, 128, 128))]):
        return {}
    said = "The image looks like a map of classes, between whose values this fill blends"
    return {"hint": f"{said}: {advice.of('blend')}."}


def _everywhere(marks: Aligned | None, shape: tuple[int, ...]) -> Any:
    return np.False_ if marks is None else spread(masks.marked(marks), shape)


def _repaired(scene: Scene, marks: Aligned, spatial: tuple[int, ...], repair: Repair) -> Scene:
    """With the marked pixels repaired, or added to the mask."""
    dtype, holes = scene.image.dtype, scene.whole_mask
    floats = _patches(scene, marks, spatial, repair, holes)
    image = _pasted(scene.image, [(own, _as_type(patch, dtype)) for own, patch in floats])
    holes = _pasted(holes, [(own, ~np.isfinite(patch)) for own, patch in floats])
    return replace(scene, image=image, mask=masks.whole(holes))


def _patches(
    scene: Scene, marks: Aligned, spatial: tuple[int, ...], repair: Repair, holes: Any = None
) -> list[Patch]:
    """With `holes`, they are floats that have NaN there."""
    shape, patches = scene.axes.shape, []
    pieces = _pieces_around(masks.marked(marks), shape, spatial)
    for number, piece in enumerate(pieces):
        size = _BYTES_PER_VALUE * math.prod(windows.shape_of(piece.around))
        values.require_room_for("The marked part", size, "repair it at a lower resolution")
        with progress.step(number, len(pieces), "Repairing"):
            part = np.array(scene.image[piece.around])
            if holes is not None:
                part = np.where(np.asarray(holes[piece.around]), np.nan, arrays.as_floats(part))
            inside = np.broadcast_to(np.asarray(marks.read([*piece.around])) != 0, part.shape)
            _in_place(part, inside, Axes(part.shape, scene.axes.channel, spatial), repair)
        patches.append((piece.own, part[piece.inner]))
    return patches


def _in_place(part: np.ndarray, inside: np.ndarray, axes: Axes, repair: Repair) -> None:
    """Planes with the same marks are repaired together."""
    flat: Any = np.s_[:, *(0,) * (3 - len(axes.spatial))]
    groups: dict[bytes, list[Any]] = defaultdict(list)
    for index in axes.planes():
        own = axes.view(inside, index)[flat]
        if own.any():
            groups[np.packbits(own).tobytes()].append((axes.view(part, index)[flat], own))
    for group in groups.values():
        planes, own = [plane for plane, _ in group], group[0][1]
        for plane, repaired in zip(planes, repair(np.stack(planes), np.any(own, 0)), strict=True):
            np.copyto(plane, repaired, where=own)


def _as_type(floats: np.ndarray, dtype: np.dtype) -> np.ndarray:
    if dtype.kind not in "iu":
        return floats.astype(dtype)
    limits = np.iinfo(dtype)
    return np.rint(np.nan_to_num(floats)).clip(limits.min, limits.max).astype(dtype)


def _plane_by_plane(repair: Repair) -> Repair:
    return lambda planes, marks: np.stack([repair(plane, marks) for plane in planes])


def _pieces_around(marks: Aligned, shape: tuple[int, ...], spatial: Sequence[int]) -> list[Piece]:
    """One for each group of marks, with a margin around it. All other axes are whole."""
    cells = marks.read([slice(None)] * len(shape))
    cells = cells.any(axis=tuple(a for a in range(len(shape)) if a not in spatial), keepdims=True)
    for axis in spatial:
        cells = np.pad(cells, [(0, (a == axis) * (-n % _CELL)) for a, n in enumerate(cells.shape)])
        split = (*cells.shape[:axis], -1, _CELL, *cells.shape[axis + 1 :])
        cells = cells.reshape(split).any(axis=axis + 1)
    sides = [_CELL if count > 1 else n for count, n in zip(cells.shape, shape, strict=True)]
    boxes = windows.boxes_around(np.asarray(cells), [2 * _MARGIN // _CELL] * len(shape))
    each = (windows.overlap(windows.scaled(box, sides), windows.whole(shape)) for box in boxes)
    return [Piece.of(own, _MARGIN, shape) for own in each]


def _pasted(array: Any, patches: Sequence[Patch]) -> Any:
    """A copy with the patches in it. It is lazy if the array is."""

    def paste(block: np.ndarray, block_info: Any = None) -> np.ndarray:
        ends = block_info[0]["array-location"] if block_info else [(0, n) for n in block.shape]
        place, block = tuple(slice(*pair) for pair in ends), block.copy()
        for window, pixels in patches:
            if all(windows.shape_of(both := windows.overlap(window, place))):
                block[windows.within(both, place)] = pixels[windows.within(both, window)]
        return block

    return paste(array) if isinstance(array, np.ndarray) else array.map_blocks(paste, meta=array)
