"""A recipe as jobs, and the recipes that a result keeps of them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from napari_kreg.image import Image
from napari_kreg.options import TASKS
from napari_kreg.recipe import reuse
from napari_kreg.recipe.psfs import entries_of
from napari_kreg.resolve import Defaults, Job, Step
from napari_kreg.resolve.axes import named_as_used, position
from napari_kreg.resolve.inputs import as_image
from napari_kreg.result import Result
from napari_kreg.steps import chained, run_all

if TYPE_CHECKING:
    from napari_kreg.recipe.model import Recipe


def jobs_for(recipe: Recipe, image: Image, defaults: Defaults, **stated: Any) -> list[Job]:
    """`stated` are options that were given beside the recipe, for the steps that have them."""
    steps = [step._asked() for step in recipe.each_step]
    for index, step in enumerate(steps):
        if task := TASKS.get(step.task):
            steps[index] = step.replace(**{n: v for n, v in stated.items() if task.takes(n)})
    channels = [axis for step in steps if isinstance(axis := step["channel_axis"], int)]
    if channels and not image.is_named:  # what one step knows of an array holds for all
        image = named_as_used(image, position("channel_axis", channels[0], image.shape))
    return chained(steps, image, defaults)


def sharing(jobs: Sequence[Job], measured: Mapping[str, Any]) -> list[Job]:
    """With what was measured from several images, by task: their stripes, or their flat field."""
    return [replace(j, step=j.step.replace(shared=measured.get(j.step.task))) for j in jobs]


def run_jobs(
    recipe: Recipe,
    jobs: Sequence[Job],
    image: Image,
    mask: Any = None,
    guide: Any = None,
    region: Any = None,
) -> Result:
    """Each step's settings get its "recipe" as it was run, and its record what was asked."""
    result = run_all(jobs, image, mask, guide, region)
    done, as_run = as_image(result).done[len(image.done) :], []
    is_literal = recipe.is_fitted and not image.is_named
    for asked, job, one in zip(recipe.each_step, jobs, done, strict=True):
        as_run.append(asked if is_literal else saved(one.step, type(asked)))
        one.settings["recipe"] = as_run[-1].to_dict()
        if not is_literal:
            one.entries["asked"] = as_document(_reusable(asked, as_run[-1], job))
    if recipe.steps is None:
        return result
    whole = recipe.replace(steps=as_run).to_dict()
    each = [one.settings for one in done]
    return replace(result, settings=result.settings | {"steps": each, "recipe": whole})


def saved(step: Step, kind: Any) -> Any:
    """A resolved step as a `Recipe`, or as the preparation that is its `kind`."""
    given = {name: value for name, value in step.options.items() if name in kind.model_fields}
    if blurs := given.pop("psf", None):
        each = {channel: entries_of(blur) for channel, blur in blurs.items()}
        given["psf"] = each.get(None, each)
    if getattr(given.get("noise"), "ndim", 0) > 1:
        del given["noise"]  # a map, which is data and no setting
    if "volume" in kind.model_fields:
        given["volume"] = len(step["spatial_axes"]) == 3
    return kind(**given | {"task": step.task})


def as_document(step: Any) -> dict[str, Any]:
    """As it stands among a recipe's steps."""
    return step._as_step() if step.task in TASKS else step.to_dict()


def _reusable(asked: Any, as_run: Any, job: Job) -> Any:
    if asked.task not in TASKS:
        return asked
    axes, image = job.saved_axes(job.listed), job.image
    letters = image.blank().squeezed().names if image.is_named else image.names
    fits = all(-(axis or 0) <= len(letters) for axis in (*axes["spatial_axes"], axes["time_axis"]))
    return reuse.with_fallbacks(asked, as_run, reuse.named_axes(axes, letters) if fits else axes)
