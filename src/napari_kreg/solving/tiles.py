"""Solving a job tile by tile, and describing what was done."""

import time
from dataclasses import asdict
from typing import Any

import numpy as np

from napari_kreg.image.arrays import is_lazy
from napari_kreg.image.windows import whole
from napari_kreg.instrument.plane import Plane
from napari_kreg.instrument.survey import Survey
from napari_kreg.method.pipeline import is_guarded
from napari_kreg.method.plan import Plan
from napari_kreg.options import TASKS
from napari_kreg.resolve import Job, Scene
from napari_kreg.result import Result
from napari_kreg.runtime.version import package_version
from napari_kreg.runtime.warning import warn
from napari_kreg.tiling import grid
from napari_kreg.tiling.axes import Aligned
from napari_kreg.tiling.eager import restore_array
from napari_kreg.tiling.frames import frames_of, restore_frames
from napari_kreg.tiling.log import Log

_REPORTED = ("keep_known", "masked", "blend", "strength", "align", "boundary")
_MEASURE_ON_RAW = (
    "Faint objects may have lost light: segment on the result, and measure on the raw image."
)


def solve(job: Job, scene: Scene | None = None) -> Result:
    """Its own scene, or another on the same axes. Outside its region, the result is of no use."""
    started, plan, scene = time.perf_counter(), job.plan, scene or job.scene
    axes, log, lazy = scene.axes, Log(), is_lazy(scene.image)
    pixels = Aligned(scene.image, tuple(range(len(axes.shape))))
    sources = pixels, scene.mask, job.guide, job.sigmas, job.filled_before, job.region
    result: Any
    guide: Any
    if plan.choices.goal != "fill" or plan.choices.expert.window_radius:
        grid.split(whole(axes.size), axes.size, axes.channels, plan)  # refuses what cannot fit
    frames = frames_of(axes, job.time_axis, plan, guided=job.guide is not None)
    if lazy:
        from napari_kreg.tiling.lazy import restore_lazily  # Dask is slow to import
        from napari_kreg.tiling.lazy_frames import restore_frames_lazily

        if frames is None:
            result, guide = restore_lazily(sources, axes, plan, log)
        else:
            result, guide = restore_frames_lazily(sources, frames, log)
    else:
        everything = [slice(None)] * len(axes.shape)
        others = (None if s is None else np.asanyarray(s.read(everything)) for s in sources[1:])
        arrays = Plane(scene.image, *others)
        if frames is None:
            result, guide = restore_array(arrays, axes, plan, log)
        else:
            result, guide = restore_frames(arrays, frames, log)
    for message in log.new_warnings(log, plan):
        warn(message)
    settings = settings_of(job, log)
    settings["missing_pixels"] = None if lazy else log.missing_pixels
    settings["seconds"] = time.perf_counter() - started
    return Result(result, guide if job.guide is None else job.guide.array, settings, log)


def settings_of(job: Job, log: Log) -> dict[str, Any]:
    takes, scene = TASKS[job.step.task].takes, job.scene
    own = describe(scene, job.plan, log, is_guided=job.guide is not None)
    own |= {"task": job.step.task, "time_axis": job.time_axis}
    own |= {key: job.options[key] for key in _REPORTED if takes(key)}
    if takes("factor"):
        own["factor"] = list(scene.factor)
    if takes("psf"):
        described = [one.describe() for one in scene.psfs]
        own["psf"] = described[0] if scene.shares_one_psf else described
    if _may_lose_light(job, log):
        own["hint"] = _MEASURE_ON_RAW
    return own


def _may_lose_light(job: Job, log: Log) -> bool:
    """Flux debiasing holds in planes. It is left out of some runs, and falls short in others."""
    plan, choices = job.plan, job.plan.choices
    guarded = is_guarded(choices, plan.settings(), guided=job.guide is not None)
    debiased = guarded and choices.rho is None and log.converged
    holds = debiased and not choices.is_volume and job.time_axis is None
    return choices.goal != "fill" and not holds


def describe(scene: Scene, plan: Plan, log: Log, *, is_guided: bool) -> dict[str, Any]:
    """The settings used: those of the first plane, with a list if there are more planes."""
    axes, choices = scene.axes, plan.choices
    planes = []
    for index, survey in log.surveys.items():
        used = plan.settings(survey)
        estimated = {"rho": used.rho, "bandwidth": used.bandwidth, "tol": used.tol}
        planes.append({"plane": list(index), **survey.describe(), **estimated})
    first = next(iter(log.surveys.values()), None)
    used = plan.settings(first)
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
        "guide": "given" if is_guided else guide,
        "spatial_axes": list(axes.spatial),
        "channel_axis": axes.channel,
        "spacing": list(scene.spacing),
        "nonnegative": plan.nonnegative,
        "memory": plan.memory,
        "version": package_version(),
    }
    settings.pop("plane", None)
    return settings | ({"planes": planes} if len(planes) > 1 else {})
