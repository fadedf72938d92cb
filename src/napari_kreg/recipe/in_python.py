"""`Recipe.run`: fit a recipe to whatever Python hands over, and run it."""

from __future__ import annotations

from typing import Any

from napari_kreg import Result
from napari_kreg.api.arguments import arrays
from napari_kreg.recipe import fitting, running
from napari_kreg.recipe.model import Recipe
from napari_kreg.runtime.progress import Callback, reporting


def run_recipe(recipe: Recipe, image: Any, mask: Any, guide: Any, progress: Callback) -> Result:
    if not recipe.is_fitted:
        image = arrays.real_array("image", image)
        channels = [s.channel_axis for s in recipe.each_step if isinstance(s.channel_axis, int)]
        source = fitting.unnamed(image, next(iter(channels), None))
        recipe = fitting.fit(recipe, source, fitting.Stated(axes=True)).recipe
    with reporting(progress):
        return running.run(recipe, image, mask, guide=guide).result
