"""Run a recipe on each file of a batch."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from napari_kreg import files
from napari_kreg.batch import outputs, reports, running
from napari_kreg.batch.orders import Assignment, Orders, read_input
from napari_kreg.batch.patterns import SharedPatterns
from napari_kreg.batch.running import Bar, Fate, Save
from napari_kreg.image import Image, arrays, record
from napari_kreg.options import TASKS, values
from napari_kreg.psf.optics import WITH_PINHOLE
from napari_kreg.recipe import FlatField, Recipe, reuse, suggestion, wording
from napari_kreg.recipe.document import VERSION_KEY
from napari_kreg.recipe.records import recorded
from napari_kreg.recipe.running import jobs_for, run_jobs, sharing
from napari_kreg.resolve import Defaults, Job, optics
from napari_kreg.resolve.axes import require_clear_axes
from napari_kreg.resolve.inputs import as_image, as_mask, loaded_or_streamed
from napari_kreg.resolve.step import COMMAND
from napari_kreg.result import Result
from napari_kreg.runtime import advice
from napari_kreg.runtime.warning import warn
from napari_kreg.tiling.log import ConvergenceWarning


def files_of(recipe: Recipe | None) -> list[Path]:
    """The dark frames and flat fields that a recipe reads."""
    each = () if recipe is None else recipe.each_step
    return [path for step in each if isinstance(step, FlatField) for path in step.files.values()]


def shaping(recipe: Recipe | None) -> dict[str, Any]:
    """What decides whether an output is done. A batch that ran out of memory resumes with less."""
    if recipe is None:
        return {"steps": "suggested"}
    if recipe.steps is None:  # as all releases have written it
        volume = {"volume": recipe.volume} if recipe.task != "destripe" else {}
        nameless = reuse.with_psfs_changed(recipe, "array", axes=None, channel=None)
        return volume | nameless.replace(memory=None).to_dict() | {VERSION_KEY: 1}
    plain = [{k: v for k, v in step.items() if k != "memory"} for step in recipe.to_dict()["steps"]]
    return {"steps": plain, "frames": [running.stamps(p) for p in files_of(recipe) if p.exists()]}


@dataclass
class Batch:
    """Without a recipe, each file gets the steps that are suggested for it, and `adjusted`."""

    recipe: Recipe | None
    orders: Orders
    jobs: Sequence[Assignment]
    defaults: Defaults = COMMAND
    stated: dict[str, Any] = field(default_factory=dict)  # axes, numbered as in each file
    adjusted: Callable[[Recipe], Recipe] = lambda recipe: recipe
    suggested: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        self._patterns = SharedPatterns(self.jobs, self.orders)

    def run(self, listener: running.Listener, settings: dict[str, Any] | None = None) -> list[Fate]:
        settings = shaping(self.recipe) if settings is None else settings
        reports.require_room(self.orders)
        fates = running.run_jobs(self.jobs, self._restore, settings, self.orders, listener)
        for fate in fates:
            if fate.outcome == running.ALREADY_DONE:
                _add_lacking_mask(fate, listener)
        reports.write(fates, self.orders, listener)
        return fates

    def recipe_for(self, job: Assignment, source: Image) -> Recipe:
        if self.recipe is not None:
            return self.recipe
        if self.defaults.doubts_unnamed_axes:
            require_clear_axes(source)
        return self.adjusted(suggestion.look(source, job.companion("mask")).recipe)

    def _restore(self, job: Assignment, report: Bar, save: Save) -> str:
        source = read_input(job, self.orders)
        with running.reporting_to(report):
            recipe = self.recipe_for(job, source)
        steps = jobs_for(recipe, source, self.defaults, **self.stated)
        blank = replace(steps[-1].output if steps else source.blank(), done=())
        output = outputs.planned(blank, recipe, job, self.orders.dtype)
        image, mask, guide, region = _read(job, source, steps, output.data.size)
        warnings.simplefilter("ignore", ConvergenceWarning)  # said once, below
        with running.reporting_to(report):
            steps = sharing(steps, self._patterns.for_run(steps))
            result = run_jobs(recipe, steps, image, mask, guide, region)
        restored = as_image(result)
        _warn_of_idle_fill(restored, has_mask=mask is not None)
        _warn_if_unconverged(result)
        made = recorded(restored).record or {}
        made |= {flag: path.name for flag, path in job.companions.items()}
        data = outputs.converted(arrays.computable("image", result.image), output.data.dtype)
        output = replace(output, data=data, record=made)
        if job.mask_target:
            outputs.save_mask(output, job.mask_target, overwrite=self.orders.overwrite)
        save(output)
        _warn_if_unconverged(result)  # of a lazy result, it is known only now
        tasks = ", ".join(step.task for step in recipe.each_step)
        chosen = f"steps: {tasks}" if tasks else "no step is needed, so the output is a copy"
        remarks = [chosen] * (self.recipe is None)
        self.suggested.update(remarks)
        taken = _from_file(recipe, steps, self.defaults)
        said = wording.of_run(restored.done, restored.channel_names)
        return "; ".join([*remarks, *taken, *said])


def _add_lacking_mask(fate: Fate, listener: running.Listener) -> None:
    """Of an output that was done before masks were asked for."""
    if (path := fate.job.mask_target) and not path.exists():
        try:
            outputs.save_mask(files.read_image(fate.job.target), path)
        except (OSError, ValueError) as error:
            fate.warn(listener, running.in_words(error))


def _read(job: Assignment, source: Image, steps: list[Job], pixels: int) -> tuple[Any, ...]:
    """The image, its mask, its guide and its region: in memory, or to be streamed."""
    tasks = [one.step for one in steps if one.step.task in TASKS]
    budgets = [values.size_in_bytes("memory", step["memory"]) for step in tasks if step["memory"]]
    budget, mask, guide = min(budgets, default=values.DEFAULT_MEMORY), None, None
    if path := job.companion("mask"):
        if not tasks:
            raise ValueError(
                "No step of the recipe uses a mask: add one that fills, such as inpaint."
            )
        mask = as_mask(path, labels=tasks[0]["mask_label"] is not None)
        made = record.with_mask_step(source.record, mask.record, job.source.name)
        source = replace(source, record=made)
    if path := job.companion("guide"):
        guide = as_image(path)
    image = loaded_or_streamed(source, pixels, budget)
    region = (path := job.companion("region")) and as_mask(path, "region")
    budget = 0 if image.is_lazy else budget
    others = (one and loaded_or_streamed(one, pixels, budget) for one in (mask, guide, region))
    return image, *others


def _warn_of_idle_fill(result: Image, *, has_mask: bool) -> None:
    used = result.done[0].settings if len(result.done) == 1 else {}
    if used.get("missing_pixels") == 0 and used.get("keep_known") and not used.get("lifted_pixels"):
        remedy = "" if has_mask else f"; {advice.of('mask')}"
        warn(f"No pixel is missing, so the output is a copy{remedy}.")


def _warn_if_unconverged(result: Result) -> None:
    if not result.converged:
        warn(f"The solver did not converge; {advice.of('max_iter')}.")


def _from_file(recipe: Recipe, steps: list[Job], defaults: Defaults) -> list[str]:
    """What the file said of its optics."""
    said = []
    for asked, job in zip(recipe.each_step, steps, strict=True):
        if (wanted := getattr(asked, "optics_from_file", None)) is None:
            continue
        with suppress(ValueError):  # then the recipe's own were used, with a warning
            taken = optics.left_open(job.image, wanted.figures)
            sizes = " x ".join(f"{size:.4g}" for size in job.grid.spacing or ())
            pixel = f", pixels of {sizes} um" * (not defaults.own_spacing)
            said += [f"from the file: {optics.in_words(taken)}{pixel}"] * bool(taken)
            has_size = taken.get("pinhole") or wanted.pinhole
            if taken.get("modality") in WITH_PINHOLE and not has_size:
                said.append("a pinhole of 1 AU assumed")
    return said
