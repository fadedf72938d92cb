"""Run a recipe on each file of a batch."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import napari_kreg as kreg
from napari_kreg import files
from napari_kreg.batch import outputs, reports, running
from napari_kreg.batch.inputs import fit_mask, read_input
from napari_kreg.batch.orders import Assignment, Orders, mask_path
from napari_kreg.batch.patterns import SharedPatterns
from napari_kreg.batch.running import Bar, Fate, Save
from napari_kreg.files.streams import Windows
from napari_kreg.image import Image, arrays, record
from napari_kreg.options import values
from napari_kreg.psf.optics import WITH_PINHOLE
from napari_kreg.recipe import FlatField, Recipe, fitting, suggestion, wording
from napari_kreg.recipe import running as steps
from napari_kreg.recipe.axes import Stated, require_clear_axes
from napari_kreg.recipe.document import VERSION_KEY
from napari_kreg.recipe.file_optics import optics_in_words
from napari_kreg.runtime.progress import reporting

# An image is streamed if it, the result and the guide would take more of the memory budget.
_IN_MEMORY_SHARE = 0.5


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
        return volume | recipe.replace(memory=None).to_dict() | {VERSION_KEY: 1}
    plain = [{k: v for k, v in step.items() if k != "memory"} for step in recipe.to_dict()["steps"]]
    return {"steps": plain, "frames": [running.stamps(p) for p in files_of(recipe) if p.exists()]}


@dataclass
class Batch:
    """Without a recipe, each file gets the steps that are suggested for it, and `adjusted`."""

    recipe: Recipe | None
    orders: Orders
    jobs: Sequence[Assignment]
    stated: Stated = field(default_factory=Stated)
    adjusted: Callable[[Recipe], Recipe] = lambda recipe: recipe
    suggested: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        self._stripes = SharedPatterns(self.jobs, self.orders)

    def run(self, listener: running.Listener, settings: dict[str, Any] | None = None) -> list[Fate]:
        settings = shaping(self.recipe) if settings is None else settings
        reports.require_room(self.orders)
        fates = running.run_jobs(
            self.jobs, self._restore, settings=settings, orders=self.orders, listener=listener
        )
        for fate in fates:
            if self.orders.save_mask and fate.outcome == running.ALREADY_DONE:
                self._add_lacking_mask(fate, listener)
        reports.write(fates, self.orders, listener)
        return fates

    def recipe_for(self, job: Assignment, source: Image) -> Recipe:
        if self.recipe is not None:
            return self.recipe
        if not self.stated.axes:
            require_clear_axes(source.squeezed())
        marks = None
        if path := job.companion("mask"):
            plain = fitting.fit(Recipe(task="inpaint"), source, Stated(axes=True)).recipe
            marks = fit_mask(files.read_mask(path), source.squeezed(), plain).data
        return self.adjusted(suggestion.look(source, marks).recipe)

    def _restore(self, job: Assignment, report: Bar, save: Save) -> str:
        source = read_input(job, self.orders)
        with reporting(lambda step: report(step.stage, step.fraction)):
            asked = self.recipe_for(job, source)
        recipe, blank, reusable = fitting.fit(asked, source, self.stated)
        output, image = outputs.planned(blank, recipe, job, self.orders.dtype), source.squeezed()
        tasks = [step for step in recipe.each_step if isinstance(step, Recipe)]
        budgets = [values.size_in_bytes("memory", s.memory) for s in tasks if s.memory]
        budget = min(budgets, default=values.size_in_bytes("memory", values.DEFAULT_MEMORY))
        in_memory = image.data.nbytes + 8 * output.data.size <= _IN_MEMORY_SHARE * budget

        def pixels(file: Image, path: Path) -> Any:
            if in_memory:
                return file.loaded().data
            return Windows(file.data if file.stored is None else file.stored, path, file.data.shape)

        mask = guide = None
        before = source.record
        if path := job.companion("mask"):
            if not tasks:
                raise ValueError(
                    "No step of the recipe uses a mask: add one that fills, such as inpaint."
                )
            drawn = files.read_mask(path, labels=tasks[0].mask_label is not None)
            mask = pixels(fit_mask(drawn, image, tasks[0]), path)
            before = record.with_mask_step(before, drawn.record, job.source.name)
        if path := job.companion("guide"):
            guide = pixels(files.read_image(path).squeezed(), path)

        warnings.simplefilter("ignore", kreg.ConvergenceWarning)  # said once, below
        with reporting(lambda step: report(step.stage, step.fraction)):
            shared = self._stripes.for_run(recipe, image)
            result = recipe.run(pixels(image, job.source), mask, guide=guide, shared=shared)
        run = steps.run_of(result)
        _warn_of_idle_fill(run, has_mask=mask is not None)
        _warn_if_unconverged(run)
        made = run.record(before, job.source.name, reusable) or {}
        made |= {flag: path.name for flag, path in job.companions.items()}
        kept = source.long_axes()
        index = tuple(slice(None) if axis in kept else None for axis in range(source.data.ndim))
        restored = arrays.computable("image", run.result.image)[index]
        output = replace(output, data=outputs.converted(restored, output.data.dtype), record=made)
        self._save_mask(output, job)
        save(output)
        _warn_if_unconverged(run)  # of a lazy result, it is known only now
        remarks = [wording.of_steps(asked)] * (self.recipe is None)
        self.suggested.update(remarks)
        return "; ".join(
            [*remarks, *_from_file(asked, recipe, source, self.stated), *wording.of_run(run)]
        )

    def _save_mask(self, output: Image, job: Assignment) -> None:
        if self.orders.save_mask:
            path = mask_path(job.target, is_batch=self.orders.is_batch)
            outputs.save_mask(output, path, overwrite=self.orders.overwrite)

    def _add_lacking_mask(self, fate: Fate, listener: running.Listener) -> None:
        """Of an output that was done before masks were asked for."""
        if mask_path(fate.job.target, is_batch=self.orders.is_batch).exists():
            return
        try:
            self._save_mask(files.read_image(fate.job.target), fate.job)
        except (OSError, ValueError) as error:
            fate.warnings.append(running.in_words(error))
            listener.warned(fate.job, fate.warnings[-1])


def _warn_of_idle_fill(run: steps.Run, *, has_mask: bool) -> None:
    used = run.steps[0].settings if len(run.steps) == 1 else {}
    if used.get("missing_pixels") == 0 and used["recipe"].get("keep_known"):
        advice = "" if has_mask else "; give --mask"
        warnings.warn(f"No pixel is missing, so the output is a copy{advice}.", stacklevel=2)


def _warn_if_unconverged(run: steps.Run) -> None:
    if not run.result.converged:
        warnings.warn("The solver did not converge; try a higher --max-iter.", stacklevel=2)


def _from_file(asked: Recipe, fitted: Recipe, source: Image, stated: Stated) -> list[str]:
    """What the file said of its optics."""
    said = []
    for step, used in zip(asked.each_step, fitted.each_step, strict=True):
        if (wanted := getattr(step, "optics_from_file", None)) is None:
            continue
        with suppress(ValueError):  # then the recipe's own were used, with a warning
            taken = wanted.left_open(source)
            sizes = " x ".join(f"{size:.4g}" for size in used.spacing or ())
            pixel = f", pixels of {sizes} um" * (not stated.spacing)
            said += [f"from the file: {optics_in_words(taken)}{pixel}"] * bool(taken)
            if taken.get("modality") in WITH_PINHOLE and not (
                taken.get("pinhole") or wanted.pinhole
            ):
                said.append("a pinhole of 1 AU assumed")
    return said
