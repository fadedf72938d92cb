"""Running a checked job on checked arrays, and describing what was done."""

import math
import time
from dataclasses import asdict
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
import psutil

from napari_kreg.api import arrays, values
from napari_kreg.api.result import Result
from napari_kreg.runtime import progress
from napari_kreg.runtime.lattice import Triple
from napari_kreg.tiling import grid
from napari_kreg.tiling.axes import Aligned, Axes
from napari_kreg.tiling.eager import Log, restore_array
from napari_kreg.tiling.job import Job, Plane
from napari_kreg.tiling.survey import Survey
from napari_kreg.tuning import Goal, Traits, automatic_settings


def job_for(
    goal: Goal, options: values.Options, axes: Axes, dtype: Any, factor: Triple = (1, 1, 1)
) -> Job:
    return Job(
        values.choices(goal, options, axes, factor),
        values.noise(options["noise"], axes.channels),
        None
        if (bounded := options["nonnegative"]) is None
        else values.flag("nonnegative", bounded),
        values.memory(options["memory"]),
        np.dtype(dtype),
        factor=factor,
    )


def refuse_if_too_large(image: Any, axes: Axes, job: Job) -> None:
    """Fail now, and not when the machine starts to swap."""
    needed = 2 * math.prod(axes.shape) * math.prod(job.factor) * job.dtype.itemsize
    if not arrays.is_lazy(image) and needed > (installed := psutil.virtual_memory().total):
        raise ValueError(
            f"The result and its guide would take {grid.readable(needed)}, and this machine has "
            f"{grid.readable(installed)} of memory: use a smaller factor or image, or pass a "
            "Dask or Zarr array for a lazy result."
        )
    depth, height, width = axes.size
    if job.choices.goal != "fill" or job.choices.expert.window_radius:
        plane = slice(0, depth), slice(0, height), slice(0, width)
        grid.split(plane, axes.size, axes.channels, job)


def run(
    image: Any, mask: Any, axes: Axes, job: Job, options: values.Options, model: dict[str, Any]
) -> Result:
    """`model` holds the settings that belong to this task alone."""
    started = time.perf_counter()
    shape = tuple(np.multiply(axes.shape, axes.per_axis(job.factor, 1)).tolist())
    sources = (
        Aligned(image, tuple(range(len(shape)))),
        arrays.mask_for(mask, axes),
        arrays.guide_for(options["guide"], axes, shape),
    )
    refuse_if_too_large(image, axes, job)
    log, lazy = Log(), arrays.is_lazy(image)
    result: Any
    guide: Any
    with progress.reporting(options["progress"]):
        if lazy:
            from napari_kreg.tiling.lazy import restore_lazily  # Dask is slow to import

            result, guide = restore_lazily(sources, axes, job, log)
        else:
            everything = [slice(None)] * len(shape)
            others = (None if s is None else np.asanyarray(s.read(everything)) for s in sources[1:])
            result, guide = restore_array(Plane(image, *others), axes, job, log)
    log.warn_of_psf(log.surveys.values(), job, stacklevel=5)
    settings = describe(axes, job, options, log) | model
    settings["missing_pixels"] = None if lazy else log.missing_pixels
    settings["seconds"] = time.perf_counter() - started
    return Result(result, guide if sources[2] is None else sources[2].array, settings, log)


def describe(axes: Axes, job: Job, options: values.Options, log: Log) -> dict[str, Any]:
    """The settings used: those of the first plane, with a list if there are more planes."""
    choices = job.choices
    planes = []
    for index, survey in log.surveys.items():
        used = survey.settings(job)
        estimated = {"rho": used.rho, "bandwidth": used.bandwidth, "tol": used.tol}
        planes.append({"plane": list(index), **survey.describe(), **estimated})
    first = next(iter(log.surveys.values()), None)
    used = first.settings(job) if first else automatic_settings(choices, Traits())
    guide = "automatic" if choices.expert.guide_iterations is None else "paper"
    settings = {
        "quality": choices.quality,
        "kernel": used.kernel.name,
        "solver": choices.solver,
        "max_iter": used.max_iter,
        **dict.fromkeys((*Survey.DESCRIBED, "rho", "tol")),
        **asdict(choices.expert),
        **(planes[0] if planes else {}),
        "patch_radius": max(used.kernel.patch_radius),
        "window_radius": used.window_radius,
        "floor": used.kernel.floor,
        "guide": guide if options["guide"] is None else "given",
        "spatial_axes": list(axes.spatial),
        "channel_axis": axes.channel,
        "spacing": values.spacing(options["spacing"], axes),
        "nonnegative": job.nonnegative,
        "memory": job.memory,
        "version": package_version(),
    }
    settings.pop("plane", None)
    return settings | ({"planes": planes} if len(planes) > 1 else {})


@cache
def package_version() -> str:
    return version("napari-kreg")
