"""The one path from a `Job` to a `Result`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from napari_kreg.image import Image, arrays
from napari_kreg.image.record import Done
from napari_kreg.options.decorator import working
from napari_kreg.options.tasks import MARKING, TASKS, TITLES, fills
from napari_kreg.resolve import Defaults, Job, Step, masks, resolve
from napari_kreg.resolve.companions import spread
from napari_kreg.resolve.inputs import as_image
from napari_kreg.resolve.step import PANEL
from napari_kreg.result import Result
from napari_kreg.runtime import progress
from napari_kreg.runtime.warning import noting_warnings, warn
from napari_kreg.solving.destriping import destripe
from napari_kreg.solving.tiles import solve
from napari_kreg.steps.preparing import PREPARATIONS
from napari_kreg.steps.repairing import inpaint
from napari_kreg.tiling.axes import Aligned


def run(job: Job) -> Result:
    """The result knows all that its input knew, and this step too."""
    task, found, filled, lifted = job.step.task, dict(job.found), None, None
    with noting_warnings() as said, working(task, None, ["memory"]):
        if task in PREPARATIONS:
            result, marks = PREPARATIONS[task](job)
            for kind, more in marks.items():
                found[kind] = masks.union([found.get(kind), more], job.scene.axes.shape) or more
        elif task == "destripe":
            result = destripe(job)
        elif task == "inpaint":
            result, filled, lifted = inpaint(job)
        else:
            result, filled = solve(job), job.missing
        if filled and job.step["grain"]:
            result = _natural(job, result, filled)
        filled, lifted = (_changed(job, marks) for marks in (filled, lifted))
        if fills(task) and not arrays.is_lazy(result.image):
            result.settings["missing_pixels"] = count = _count(filled)
            result.settings.update({} if lifted is None else {"lifted_pixels": _count(lifted)})
            filled = filled if count else None
        if job.region:
            result = _kept_outside(job, result)
    is_lazy = arrays.is_lazy(result.image)
    read = {"source": () if job.image.done else job.image.sources, **job.read}
    done = Done(
        task,
        result.settings,
        job.step.replace(**job.saved_axes(job.axes.spatial), shared=None),
        tuple(job.output.shape[axis] for axis in job.but_channels),
        None if is_lazy or task in PREPARATIONS else result.converged,
        tuple(dict.fromkeys((*job.warnings, *said))),
        {name: paths[0].name for name, paths in read.items() if paths},
        filled=filled,
        lifted=lifted,
        found={} if fills(task) else found,
        gaps=job.gaps if is_lazy and not fills(task) else None,
    )
    sources = (*job.image.sources, *(path for paths in job.read.values() for path in paths))
    known = replace(job.output.without_pixels(), done=(*job.image.done, done), sources=sources)
    guide = result.guide if job.guide else job.with_opacity(result.guide)
    return replace(result, image=job.with_opacity(result.image), guide=guide, _file=known)


def _changed(job: Job, marks: Aligned | None) -> Any:
    """Those within the region, on all axes but the channels."""
    if marks is None:
        return None
    inside = masks.in_any_channel(marks, job.scene.axes)
    return inside & masks.in_any_channel(job.region, job.scene.axes) if job.region else inside


def _count(marks: Any) -> int:
    return 0 if marks is None else int(np.count_nonzero(np.asarray(marks)))


def _kept_outside(job: Job, result: Result) -> Result:
    """With the input's pixels outside the region. They are repeated to fill a finer grid."""
    assert job.region is not None
    raw, axes = arrays.computable("image", job.scene.image), job.scene.axes
    raw = job.repeated(raw.astype(result.image.dtype, copy=False))
    inside = job.repeated(spread(job.region, axes.shape))
    inside = inside if arrays.is_lazy(result.image) else np.asarray(inside)
    return replace(
        result,
        image=np.where(inside, result.image, raw),
        guide=result.guide if job.guide else np.where(inside, result.guide, raw),
        settings=result.settings | {"region": True},
    )


def chained(steps: Sequence[Step], image: Image, defaults: Defaults) -> list[Job]:
    """Each step meets the image as those before will leave it. No pixel is read."""
    jobs = []
    for step in steps:
        jobs.append(resolve(step, image, defaults=defaults))
        image = jobs[-1].output
    return jobs


def run_all(
    jobs: Sequence[Job], image: Image, mask: Any = None, guide: Any = None, region: Any = None
) -> Result:
    """Run `chained` jobs on the pixels of `image`, with nothing rounded between them.

    The mask, and the defects that a step finds, wait for the next step that fills. The region holds
    for every step that restores.
    """
    tasks = [job.step.task for job in jobs]
    if guide is not None and sum(map(fills, tasks)) != 1:
        raise ValueError("A guide serves one step: run the others first, without it.")
    result, logs = Result(image.data, image.data, {}, _file=image.without_pixels()), []
    for index, (job, task) in enumerate(zip(jobs, tasks, strict=True)):
        data = result.image
        if index and arrays.is_lazy(data) and tasks[index - 1] in TASKS:
            from napari_kreg.tiling.stored import kept  # Dask is slow to import

            data = kept(data)
        if task == "inpaint" and sum(one not in MARKING for one in tasks) > 1 and job.step["blend"]:
            data = arrays.as_floats(data)  # or the fill would be rounded
        before = as_image(result)
        history = {name: getattr(before, name) for name in ("record", "done", "sources")}
        job = replace(job, image=replace(job.image, data=data, **history))
        stage = f"Step {index + 1} of {len(jobs)}: {TITLES[task]}" if jobs[1:] else None
        with progress.part(index / len(jobs), (index + 1) / len(jobs), stage, named=True):
            with noting_warnings() as said:
                job = _across_lost_planes(job) if task == "inpaint" else job
                if task in TASKS:
                    job = job.given(mask, guide if fills(task) else None).within(region)
            result = run(replace(job, warnings=(*job.warnings, *said)))
        logs.append(result._log)
        if fills(task):
            mask = None
    if jobs and as_image(result).done[-1].found:
        warn(
            "The flat field is almost dark at some pixels, which are now NaN: add a step that "
            "fills them, such as inpaint."
        )
    return replace(result, _log=next((log for log in logs if not log.converged), result._log))


def _across_lost_planes(job: Job) -> Job:
    """A plane that was found to be all defect can only be filled from its neighbours."""
    axes, stack, found = job.axes, job.stack_axis, job.found.get("missing")
    if found is None or len(axes.spatial) != 2 or job.time_axis is not None or stack is None:
        return job
    if not spread(found, job.unblurred.axes.shape).all(axis=axes.spatial).any():
        return job
    if job.image.names[stack] == "T":
        step = job.step.replace(time_axis=stack)
    else:
        step = job.step.replace(spatial_axes=(stack, *axes.spatial), spacing=None)
    return replace(resolve(step, job.image, defaults=PANEL), warnings=job.warnings)


def _natural(job: Job, result: Result, filled: Aligned) -> Result:
    """With one draw in place of the expected fill. Saturated pixels keep theirs."""
    from napari_kreg.analysis.fills.drawing import natural  # slow to import

    if bound := job.marked_as("saturated"):
        shape = job.scene.axes.shape
        filled = masks.whole(spread(filled, shape) & ~spread(masks.marked(bound), shape))
    image = natural(job, result.image, filled, job.step["grain_seed"])
    return replace(result, image=image, settings=result.settings | {"synthetic": True})
