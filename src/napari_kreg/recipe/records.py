"""From steps to the record of an image, and from a file back to its recipe."""

from dataclasses import replace
from pathlib import Path

from napari_kreg import files
from napari_kreg.image import Image, record
from napari_kreg.recipe.model import Recipe
from napari_kreg.recipe.running import saved


def recorded(image: Image) -> Image:
    """With the steps that were done in this process written into its record."""
    made = image.record or None
    for done in image.done:
        settings = done.settings
        if "recipe" not in settings:  # of a function
            recipe = saved(done.step, Recipe).to_dict() if done.step else {"task": done.task}
            settings = settings | {"recipe": recipe}
        step = record.step_of(settings, None, done.converged, done.warnings) | done.entries
        step |= record.lifted_entry(done.lifted)
        made = record.continued(made, step, filled=done.filled, shape=done.shape or None)
    return replace(image, record=made, done=())


def recipe_in(path: Path, task: str | None = None) -> Recipe:
    """Of an image, all steps since the raw file; with `task`, the last step of that kind.

    Without such a step, it is all of them too.
    """
    if not path.exists():
        raise ValueError(f"The recipe {path} does not exist.")
    try:
        recipe = _of_image(path, task) if files.is_image(path) else Recipe.load(path)
    except ValueError as error:
        raise ValueError(f"{path.name}: {error}") from None
    steps = recipe.each_step
    return steps[0] if len(steps) == 1 and steps[0].task == task else recipe


def _of_image(path: Path, task: str | None) -> Recipe:
    steps = record.steps_of(files.read_record(path))
    steps = [step for step in steps if record.task_of(step) == task][-1:] or steps
    recipes = [one for step in steps if (one := step.get("asked") or step.get("recipe"))]
    if not recipes:
        raise ValueError("This image carries no recipe.")
    return Recipe(steps=recipes)
