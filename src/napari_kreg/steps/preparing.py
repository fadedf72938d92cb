"""The steps that only prepare an image. Each gives its result, and the pixels that need a fill."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from napari_kreg import files
from napari_kreg.image import Axis, Image, arrays
from napari_kreg.options.table import DEFECT_OPTIONS
from napari_kreg.resolve import Job, masks
from napari_kreg.resolve.companions import channel_order
from napari_kreg.result import Result
from napari_kreg.runtime import progress
from napari_kreg.tiling.axes import Aligned

_WIDEST_BAD_EDGE = 3  # lines
_LEAST_RESPONSE = 0.05  # of the mean; dividing by less would make noise pass for signal
_FRAMES = {"dark": "dark frame", "flat": "flat field"}


def defect_labels(job: Job) -> np.ndarray:
    """Those of `analysis.find_defects`, on all axes but the channels."""
    from napari_kreg.analysis import find_defects  # slow to import

    given = {n: job.step[n] for n in (*DEFECT_OPTIONS, "memory") if n in job.step.options}
    plane = job.axes.spatial[-2:]
    return find_defects(job.scene.image, channel_axis=job.axes.channel, spatial_axes=plane, **given)


def _find_defects(job: Job) -> tuple[Result, Aligned]:
    from napari_kreg.analysis import describe_defects

    image, axes = job.scene.image, job.axes
    others = tuple(axis for axis in range(len(axes.shape)) if axis != axes.channel)
    labels = without_margins(defect_labels(job), [*map(others.index, axes.spatial[-2:])])
    return Result(image, image, {"found": describe_defects(labels)}), Aligned(labels, others)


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


def _flatten(job: Job) -> tuple[Result, Aligned | None]:
    """`(raw − dark) / (flat − dark) · mean`. Where the flat field is too dark, it is NaN."""
    image, blind = arrays.as_floats(job.scene.image), None
    dark = (
        _frame(job, "dark")
        if isinstance(job.step["dark"], str)
        else np.float32(job.step["dark"] or 0)
    )
    image = image - _cut(job, dark)
    if job.step["flat"] is not None:
        light = _frame(job, "flat") - dark
        mean = np.nanmean(light, axis=job.axes.spatial[-2:], keepdims=True, dtype=float)
        if not (mean > 0).all():
            raise ValueError(
                f"The flat field {Path(job.step['flat']).name} is no brighter than the dark frame: "
                "check that the two are not swapped."
            )
        response = _cut(job, (light / mean).astype(np.float32))
        response[~(response >= _LEAST_RESPONSE)] = np.nan
        image = image / response
        blind = masks.whole(np.isnan(response)) if np.isnan(response).any() else None
    return Result(image, image, {}), blind


def _frame(job: Job, role: str) -> np.ndarray:
    """A dark frame or a flat field, with the image's axes. It has the whole camera frame."""
    path, axes = Path(job.step[role]).expanduser(), job.scene.axes
    name, plane = f"{_FRAMES[role]} {path.name}", axes.spatial[-2:]
    if not path.exists():
        raise FileNotFoundError(f"The {_FRAMES[role]} {path} does not exist.")
    frame = _mean_frame(path, (path.stat().st_size, path.stat().st_mtime_ns))
    order = channel_order(frame.channel_names or (), job.image, f"the {name}")
    planes = frame.data if order is None else frame.data[order]
    if job.image.is_named and [job.image.names[axis] for axis in plane] == ["X", "Y"]:
        planes = planes.swapaxes(1, 2)
    size = job.step["part"][0] if job.step["part"] else [axes.shape[axis] for axis in plane]
    if planes.shape[1:] != tuple(size):
        raise ValueError(
            f"The {name} has {planes.shape[1]} × {planes.shape[2]} pixels, but the image has "
            f"{size[0]} × {size[1]}: take both with the same region and binning."
        )
    if len(planes) not in (1, axes.channels):
        raise ValueError(
            f"The {name} has {len(planes)} channels, but the image has {axes.channels}: give one "
            "with as many, or with one."
        )
    own = (
        Aligned(planes[0], plane)
        if axes.channel is None
        else Aligned(planes, (axes.channel, *plane))
    )
    return own.read([slice(None)] * len(axes.shape))


def _cut(job: Job, frame: Any) -> Any:
    """The step's `part` has the size of the camera's frame, and the window of it that is run."""
    if not job.step["part"] or not frame.ndim:
        return frame
    window = dict(zip(job.axes.spatial[-2:], job.step["part"][1], strict=True))
    return frame[tuple(window.get(axis, slice(None)) for axis in range(frame.ndim))]


@functools.lru_cache(maxsize=2)  # a batch and a preview ask again and again
def _mean_frame(path: Path, state: tuple[int, int]) -> Image:
    """Each channel's mean over all frames of a file, which are read one at a time."""
    image = files.read_image(path).squeezed()
    own = [image.names.index(name) for name in "YX"]
    data = image.data if image.channel_axis is not None else image.data[..., None]
    channel = data.ndim - 1 if image.channel_axis is None else image.channel_axis
    data = np.moveaxis(data, [channel, *own], [-3, -2, -1])
    total = np.zeros(data.shape[-3:])
    for index in np.ndindex(data.shape[:-3]):
        progress.report()
        total += np.asarray(data[index])
    mean = (total / math.prod(data.shape[:-3])).astype(np.float32)[: -1 if image.alpha else None]
    return Image(mean, tuple(map(Axis, "CYX")), image.channel_names)


PREPARATIONS = {"find-defects": _find_defects, "flat-field": _flatten}
