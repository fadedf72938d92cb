"""The commands that run a recipe: `run`, and one for each task."""

from __future__ import annotations

import warnings
from argparse import Namespace
from functools import partial
from typing import Any

from napari_kreg.batch import planning, restoring
from napari_kreg.batch.inputs import read_input
from napari_kreg.batch.orders import UsageError
from napari_kreg.cli import batch, optics, settings
from napari_kreg.cli.console import Console
from napari_kreg.cli.values import AXIS_FLAGS
from napari_kreg.files import atomic
from napari_kreg.recipe import Recipe
from napari_kreg.recipe.axes import Stated

_DIFFERENT_STEPS = (
    "The files got different steps, so do not compare their results. To treat all alike, save one "
    "file's steps with --save-recipe, and give that --recipe."
)


def run(arguments: Namespace, console: Console) -> int:
    flags = vars(arguments)
    try:
        recipe = settings.recipe_from(flags)
    except (OSError, TypeError, ValueError) as error:
        raise UsageError(error) from None
    orders = batch.orders_of(flags, restoring.files_of(recipe))
    jobs = planning.plan(orders, console.warn, [flags[n] for n in ["save_recipe"] if n in flags])
    work = restoring.Batch(
        recipe, orders, jobs, _stated(flags), partial(settings.on_steps, flags=flags)
    )
    shaping = _shaping(recipe, flags)
    if recipe is not None and optics.are_wanted(arguments.command, flags):
        recipe = _with_first_optics(work, recipe)
    if "save_recipe" in flags:
        if recipe is None:  # the first file's steps serve all, so that the recipe is true
            recipe = work.recipe = work.recipe_for(jobs[0], read_input(jobs[0], orders))
            shaping = _shaping(recipe, flags)
        _save_recipe(recipe, flags)
    with batch.printer(console, len(jobs)) as listener:
        fates = work.run(listener, shaping)
    if len(work.suggested) > 1:
        console.warn(_DIFFERENT_STEPS)
    return batch.conclude(fates, console)


def _stated(flags: dict[str, Any]) -> Stated:
    return Stated(
        axes=bool(flags["axes"]) or "volume" in flags,
        spacing="spacing" in flags,
        modality=bool(flags.keys() & {"confocal", "modality"}),
        **{name: flags[name] for name in AXIS_FLAGS if name in flags},
    )


def _shaping(recipe: Recipe | None, flags: dict[str, Any]) -> dict[str, Any]:
    """In the form of earlier releases, whose outputs stay done."""
    shaping = restoring.shaping(recipe)
    if recipe is None:
        shaping |= {name: flags[name] for name in ("quality", "spacing") if name in flags}
    if optics.are_wanted(flags["command"], flags):
        del shaping["optics_from_file"]
        given = {name: flags[name] for name in optics.FLAGS if name in flags}
        shaping["psf"] = dict.fromkeys(optics.FLAGS[:4]) | given
    return shaping | {name: flags[name] for name in AXIS_FLAGS if name in flags}


def _with_first_optics(work: restoring.Batch, recipe: Recipe) -> Recipe:
    """With those of the first input that has any as a fallback. If none has, a PSF is lacking."""
    unreadable, lacking = [], []
    for job in work.jobs:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # said when the file has its turn
                image = read_input(job, work.orders)
        except (OSError, ValueError) as error:
            unreadable.append(error)
            continue
        try:
            return recipe.replace(psf=recipe.optics_from_file.psf_for(image))
        except ValueError as error:
            lacking.append(UsageError(f"{job.source.name}: {error}"))
    raise [*lacking, *unreadable][0]


def _save_recipe(recipe: Recipe, flags: dict[str, Any]) -> None:
    path, text = flags["save_recipe"], recipe.to_json()
    if path.suffix.lower() != ".json":
        raise UsageError(f"--save-recipe needs a name that ends in .json, not {path.name}.")
    if path.is_file() and path.read_text("utf-8", "replace") == text:
        return
    if path.exists() and "recipe" in flags and path.samefile(flags["recipe"]):
        raise UsageError(f"{path} is an input; save the recipe under another name.")
    with atomic.staged(path, overwrite=flags["overwrite"] or flags["update"]) as draft:
        recipe.save(draft)
