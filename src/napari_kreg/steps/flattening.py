"""Correcting for the camera: a dark frame, and a flat field that was taken or is estimated."""

import functools
import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from napari_kreg import files
from napari_kreg.image import Axis, Image, arrays
from napari_kreg.resolve import Job, masks
from napari_kreg.resolve.companions import channel_order
from napari_kreg.result import Result
from napari_kreg.runtime import progress
from napari_kreg.tiling.axes import Aligned, Axes

ESTIMATE = "estimate"
_LEAST_RESPONSE = 0.05  # of the mean; dividing by less would make noise pass for signal
_FRAMES = {"dark": "dark frame", "flat": "flat field"}
_MOST_PLANES = 64  # of one image, for an estimate


def flatten(job: Job) -> tuple[Result, dict[str, Aligned]]:
    """`(raw − dark) / (flat − dark) · mean`. Where the flat field is too dark, it is NaN."""
    dark, blind = _dark(job), {}
    image = arrays.as_floats(job.scene.image) - _cut(job, dark)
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
        blind = {"missing": masks.whole(np.isnan(response))} if np.isnan(response).any() else {}
    return Result(image, image, {}), blind


def estimated(jobs: Iterable[Job]) -> Image:
    """What the camera would record of an even field, dark level and all, from these images."""
    from napari_kreg.repairs.flat_field import estimate_flat_field

    def planes() -> Iterator[np.ndarray]:
        for job in jobs:
            axes = Axes(job.scene.axes.shape, job.scene.axes.channel, job.axes.spatial[-2:])
            image = arrays.computable("image", job.scene.image)
            dark = np.broadcast_to(_dark(job), axes.shape)
            every = [*axes.planes()]
            for index in every[:: -(-len(every) // _MOST_PLANES)]:
                progress.report(stage="Estimating the flat field")
                plane, floor = (np.asarray(axes.view(one, index))[:, 0] for one in (image, dark))
                seen[:] = job, plane - floor, floor
                yield seen[1]

    seen: list[Any] = []
    response = estimate_flat_field(planes())
    job, light, dark = seen
    frame = response * np.nanmean(abs(light), axis=(1, 2), keepdims=True) + dark
    frame = frame.swapaxes(1, 2) if _is_transposed(job) else frame
    return Image(frame.astype(np.float32), tuple(map(Axis, "CYX")), job.image.channel_names)


def _dark(job: Job) -> Any:
    given = job.step["dark"]
    return _frame(job, "dark") if isinstance(given, str) else np.float32(given or 0)


def _is_transposed(job: Job) -> bool:
    return job.image.is_named and [job.image.names[a] for a in job.axes.spatial[-2:]] == ["X", "Y"]


def _frame(job: Job, role: str) -> np.ndarray:
    """A dark frame or a flat field, with the image's axes. It has the whole camera frame."""
    path, axes = Path(job.step[role]).expanduser(), job.scene.axes
    name, plane = f"{_FRAMES[role]} {path.name}", axes.spatial[-2:]
    if (role, job.step[role]) == ("flat", ESTIMATE):
        frame = job.step["shared"] or estimated([job])
    elif path.exists():
        frame = _mean_frame(path, (path.stat().st_size, path.stat().st_mtime_ns))
    else:
        raise FileNotFoundError(f"The {_FRAMES[role]} {path} does not exist.")
    order = channel_order(frame.channel_names or (), job.image, f"the {name}")
    planes = frame.data if order is None else frame.data[order]
    planes = planes.swapaxes(1, 2) if _is_transposed(job) else planes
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
    whole = [slice(None)] * len(axes.shape)
    if axes.channel is None:
        return Aligned(planes[0], plane).read(whole)
    return Aligned(planes, (axes.channel, *plane)).read(whole)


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
