"""Recipes and their runs, in a few words."""

from __future__ import annotations

from napari_kreg.recipe.acquisition import psfs_in_words
from napari_kreg.recipe.model import Recipe
from napari_kreg.recipe.running import Run
from napari_kreg.result import noise_in_words


def of_steps(recipe: Recipe) -> str:
    tasks = ", ".join(step.task for step in recipe.each_step)
    return f"steps: {tasks}" if tasks else "no step is needed, so the output is a copy"


def of_run(run: Run) -> list[str]:
    """What the steps filled, removed and measured. The noise is that of the last."""
    said: list[str | None] = []
    for settings in (done.settings for done in run.steps):
        if missing := settings.get("missing_pixels"):
            said.append(f"{missing:,} pixels filled")
        if removed := settings.get("removed"):
            said.append(removed[0].lower() + removed[1:].rstrip("."))
        said.append(psfs_in_words(settings))
    noises = [words for done in run.steps if (words := noise_in_words(done.settings))]
    return [*filter(None, said), *noises[-1:]]
