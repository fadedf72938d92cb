"""Restore a result's input again: by the classical methods, or with other settings."""

import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Layer

from napari_kreg.analysis import baselines, sweep
from napari_kreg.analysis.classical.baselines import fitting_methods
from napari_kreg.analysis.judging.sweeps import USUAL_VALUES
from napari_kreg.image.windows import bounds, moved, overlap, shape_of, start_of
from napari_kreg.options import TASKS
from napari_kreg.plugin.layers import results
from napari_kreg.plugin.layers.display import details_of
from napari_kreg.plugin.layers.geometry import padded, slider_position, visible_box, with_first_axis
from napari_kreg.plugin.layers.masks import LayerMask
from napari_kreg.plugin.layers.origins import set_origin
from napari_kreg.plugin.layers.restoration import Restoration
from napari_kreg.plugin.layers.results import MakeLayer, like_sources, outcome_of
from napari_kreg.plugin.layers.selection import nearest_plane
from napari_kreg.recipe import EstimatedPSF, Recipe
from napari_kreg.resolve.inputs import as_image
from napari_kreg.result import Result
from napari_kreg.runtime import progress
from napari_kreg.runtime.dtypes import cast
from napari_kreg.runtime.warning import warn

_CONTEXT = 24  # pixels around the part that is swept


def baseline_layers(job: Restoration, like: dict[str, Any] | None = None) -> list[MakeLayer]:
    """Makers of a layer for each classical method that fits the job's last task.

    `like` are the details of our own result, by whose record they can be judged.
    """
    selection, recipe = job.selection, _last_task(job)
    image = selection.loaded("A classical method")
    colours, mask = _before_the_last_task(job, image)
    model: dict[str, Any] = {"task": recipe.task}
    model["factor"] = [job.zoom[axis] for axis in selection.spatial]
    if recipe.task == "deblur":
        model["psf"] = {c: _psf(recipe, c) for c in range(selection.channel_count)}
    makers: list[MakeLayer] = []
    methods = fitting_methods(**model)
    for done, method in enumerate(methods):
        started = time.perf_counter()
        with progress.step(done, len(methods), f"Running {method}"):
            keywords = model | selection.axes()
            keywords.update(align=recipe.align, along=recipe.along, methods=[method])
            restored = baselines(colours, mask=mask, **keywords)[method]
        settings = {"task": recipe.task, "method": method, "seconds": time.perf_counter() - started}
        if job.recipe.task == "inpaint":  # rounded as our own fill is, for a fair comparison
            restored = cast(restored, image.dtype)
        if selection.alpha:
            opacity = image[..., 3:]
            for axis, factor in enumerate(job.zoom):
                opacity = np.repeat(opacity, factor, axis)
            restored = np.concatenate([restored, opacity], axis=-1, dtype=restored.dtype)
        each = selection.split(restored)
        details = [{"settings": settings, "like": like, "channel": i} for i in range(len(each))]
        makers += like_sources(selection, each, job.placement, method, "baseline", details)
    return makers


def _last_task(job: Restoration) -> Recipe:
    if job.last is None:
        raise ValueError("This result was only corrected for the camera: there is nothing to redo.")
    return job.last


def _psf(recipe: Recipe, channel: int) -> Any:
    is_estimated = isinstance(recipe.psfs.get(channel) or recipe.psfs.get(None), EstimatedPSF)
    return "estimate" if is_estimated else recipe.psf_array(channel)


def _before_the_last_task(job: Restoration, image: np.ndarray) -> tuple[Any, Any]:
    """The colours and the mask. A rival gets our flat field and defects, but destripes itself."""
    marks, axes = job.marks(image), job.selection.axes()
    colours, mask, _ = job.analysis_inputs(image, marks)
    if preparing := [step for step in job.recipe.each_step if not isinstance(step, Recipe)]:
        fill = Recipe(task="inpaint", quality="fast", alpha=job.selection.alpha, **axes)
        steps = Recipe(steps=[*preparing, fill.replace(mask_grow=job.on_marks.mask_grow)])
        given = job.on_marks.replace(mask_grow=0).prepare_mask(image, marks)
        prepared = as_image(replace(job, recipe=steps, guide=None).run(image, given))
        colours = job.colours(prepared.data, image.ndim)
        mask = job.colours(prepared.done[-1].filled, image.ndim)
    for step in job.tasks[:-1]:
        if step.task == "destripe":
            own = {"task": "destripe", "along": step.along, "methods": ["line medians"]}
            (colours,) = baselines(colours, mask=mask, **own, **axes).values()
    return colours, mask


def task_with(job: Restoration, parameter: str) -> str | None:
    """The last of the job's tasks in which the setting can be varied."""
    tasks = [step.task for step in job.tasks if TASKS[step.task].takes(parameter)]
    return next((t for t in reversed(tasks) if parameter != "mask_grow" or t == "inpaint"), None)


def with_setting(job: Restoration, parameter: str, value: Any) -> Restoration:
    """Its recipe for other images changes too, since that goes into the record."""
    task = task_with(job, parameter)

    def change(step: Recipe) -> Recipe:
        return step.replace(**{parameter: value}) if step.task == task else step

    reusable = job.reusable and replace(job, recipe=job.reusable).with_each(change).recipe
    return replace(job.with_each(change), reusable=reusable)


def on_part(job: Restoration, source: Any, viewer: ViewerModel, region: Any) -> Restoration:
    """The job around the region, or without one, on the plane and the pixels on the screen."""
    selection = job.selection
    timed = any(step.time_axis is not None for step in job.tasks)
    joined = (*selection.spatial, selection.channel, selection.time if timed else None)
    window = nearest_plane(selection.window, slider_position(source, viewer), joined)
    if region is not None:
        if not (inside := LayerMask.of(region, source, viewer).render(window)).any():
            raise ValueError(f"“{region.name}” covers nothing in this plane.")
        box = dict(enumerate(moved(bounds(inside), start_of(window))))
    else:
        box = visible_box(source, viewer) if viewer.dims.ndisplay == 2 else {}
    plane = selection.spatial[-2:]
    part = tuple(box.get(axis, own) if axis in plane else own for axis, own in enumerate(window))
    if min(shape_of(overlap(part, window))) <= 0:
        raise ValueError("The result is not on the screen: bring it into view first.")
    return job.within(overlap(padded(part, _CONTEXT, plane, selection.shape), window))


def is_trial(layer: Layer) -> bool:
    return bool(details_of(layer).get("is_trial"))


def trial_layers(job: Restoration, parameter: str, values: Sequence[Any] | None) -> list[MakeLayer]:
    """Makers of a hidden result for each value, and each of the job's sources."""
    makers: list[MakeLayer] = []
    values = list(dict.fromkeys(values or USUAL_VALUES[parameter]))
    for done, value in enumerate(values):
        trial = with_setting(job, parameter, value)
        with progress.step(done, len(values), f"Trying {value}"):
            outputs = results.restore(trial, ()).makers
        makers += [partial(_made_by, trial, make, is_trial=True) for make in outputs]
    return makers


def _made_by(job: Restoration, make: MakeLayer, **details: Any) -> Layer:
    set_origin(layer := make(), job)
    details_of(layer).update(details)
    return layer


def sweep_layers(job: Restoration, parameter: str, values: Sequence[Any] | None) -> list[MakeLayer]:
    """Makers of a layer whose first axis runs over the values, for each of the job's sources."""
    selection = job.selection
    if _last_task(job).task == "destripe":
        raise ValueError("Destripe has no weight, kernel or solver to sweep.")
    image = selection.loaded("A sweep")
    marks = job.marks(image)

    def restore(**change: Any) -> Result:
        del change["progress"]  # its reports reach the job as it is
        changed = job.with_each(lambda step: step.replace(**change) if step is job.last else step)
        return changed.run(image, marks)

    swept = sweep(restore, parameter, values)
    steps = [
        {"label": _label(parameter, value), "value": value, **outcome_of(result)}
        for value, result in zip(swept.values, swept.results, strict=True)
    ]
    for labels, problem in (
        ([_label(parameter, value) for value in swept.diverged], "Left out, having diverged"),
        ([str(step["label"]) for step in steps if not step["converged"]], "Not converged"),
    ):
        if labels:
            warn(f"{problem}: {', '.join(labels)}.")

    symbol = "ρ" if parameter == "rho" else parameter
    placement, stacks = with_first_axis(job.placement, symbol), selection.split(swept.images, 1)
    details = [{"like": {"record": job.record(swept.results[0], x)}} for x in selection.sources]
    makers = like_sources(selection, stacks, placement, f"{symbol} sweep", "sweep", details)
    shared = {"parameter": parameter, "steps": steps}
    return [partial(_made_by, job, make, channel=i, **shared) for i, make in enumerate(makers)]


def _label(parameter: str, value: Any) -> str:
    return f"ρ = {value:.3g}" if parameter == "rho" else str(value)
