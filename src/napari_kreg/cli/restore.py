"""The commands that run a recipe: `run`, and one for each task."""

from argparse import Namespace
from functools import partial
from typing import Any

from napari_kreg.batch import planning, restoring
from napari_kreg.batch.orders import Orders, UsageError, read_input, read_quietly
from napari_kreg.cli import settings
from napari_kreg.cli.console import Console
from napari_kreg.cli.values import AXIS_FLAGS
from napari_kreg.files import atomic
from napari_kreg.recipe import Recipe
from napari_kreg.recipe.psfs import by_channel
from napari_kreg.resolve import Defaults
from napari_kreg.resolve.optics import of_file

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
    orders = Orders.of_flags(flags, restoring.files_of(recipe))
    jobs = planning.plan(orders, console.warn, [flags[n] for n in ["save_recipe"] if n in flags])
    adjusted = partial(settings.on_steps, flags=flags)
    work = restoring.Batch(recipe, orders, jobs, _defaults(flags), _stated(flags), adjusted)
    shaping = _shaping(recipe, flags)
    if recipe is not None and settings.takes_files_optics(flags):
        recipe = _with_first_optics(work, recipe)
    if "save_recipe" in flags:
        if recipe is None:  # the first file's steps serve all, so that the recipe is true
            recipe = work.recipe = work.recipe_for(jobs[0], read_input(jobs[0], orders))
            shaping = _shaping(recipe, flags)
        save_recipe(recipe, flags)
    with console.listening(len(jobs)) as listener:
        fates = work.run(listener, shaping)
    if len(work.suggested) > 1:
        console.warn(_DIFFERENT_STEPS)
    return console.conclude(fates)


def _defaults(flags: dict[str, Any]) -> Defaults:
    return Defaults(
        own_axes=_stated(flags),
        doubts_unnamed_axes=not (flags["axes"] or "volume" in flags),
        own_spacing="spacing" in flags,
        own_modality=bool(flags.keys() & {"confocal", "modality"}),
    )


def _stated(flags: dict[str, Any]) -> dict[str, Any]:
    return {name: flags[name] for name in AXIS_FLAGS if name in flags}


def _shaping(recipe: Recipe | None, flags: dict[str, Any]) -> dict[str, Any]:
    """In the form of earlier releases, whose outputs stay done."""
    shaping = restoring.shaping(recipe)
    if recipe is None:
        shaping |= {name: flags[name] for name in ("quality", "spacing") if name in flags}
    if settings.takes_files_optics(flags):
        del shaping["optics_from_file"]
        given = {name: flags[name] for name in settings.OPTICS_FLAGS if name in flags}
        shaping["psf"] = dict.fromkeys(settings.OPTICS_FLAGS[:4]) | given
    return shaping | _stated(flags)


def _with_first_optics(work: restoring.Batch, recipe: Recipe) -> Recipe:
    """With those of the first input that has any as a fallback. If none has, a PSF is lacking."""
    unreadable, lacking = [], []
    for job in work.jobs:
        try:
            image = read_quietly(job, work.orders)
        except (OSError, ValueError) as error:
            unreadable.append(error)
            continue
        try:
            return recipe.replace(psf=by_channel(of_file(image, recipe.optics_from_file.figures)))
        except ValueError as error:
            lacking.append(UsageError(f"{job.source.name}: {error}"))
    raise [*lacking, *unreadable][0]


def save_recipe(recipe: Recipe, flags: dict[str, Any]) -> None:
    path, text = flags["save_recipe"], recipe.to_json()
    if path.suffix.lower() != ".json":
        raise UsageError(f"--save-recipe needs a name that ends in .json, not {path.name}.")
    if path.is_file() and path.read_text("utf-8", "replace") == text:
        return
    if path.exists() and "recipe" in flags and path.samefile(flags["recipe"]):
        raise UsageError(f"{path} is an input; save the recipe under another name.")
    with atomic.staged(path, overwrite=flags["overwrite"] or flags["update"]) as draft:
        recipe.save(draft)
