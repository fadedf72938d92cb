"""`Recipe.run`: fit a recipe to whatever Python hands over, and run it."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

from napari_kreg import Result, files
from napari_kreg.image import Image, arrays
from napari_kreg.recipe import fitting, running
from napari_kreg.recipe.axes import Stated, unnamed
from napari_kreg.recipe.fields import AXIS_OPTIONS
from napari_kreg.recipe.model import Recipe
from napari_kreg.resolve.inputs import as_image, is_path, says_more_than_pixels, with_file
from napari_kreg.runtime.progress import Callback, reporting
from napari_kreg.runtime.warning import noting_warnings


def run_recipe(
    recipe: Recipe, image: Any, mask: Any, guide: Any, shared: Any, progress: Callback
) -> Result:
    if progress is not None and not callable(progress):
        raise TypeError(f"progress is {progress!r}: give a function, or None.")
    if is_described := says_more_than_pixels(image):
        source = as_image(image)
        image = source.data
    else:
        image = arrays.real_array("image", image)
        channels = [s.channel_axis for s in recipe.each_step if isinstance(s.channel_axis, int)]
        source = unnamed(image, next(iter(channels), None))
    mask, guide = pixels_of(mask, "mask"), pixels_of(guide, "guide")
    fitted, output, reusable = recipe, source, None
    with noting_warnings() as said, reporting(progress):
        if is_described or not recipe.is_fitted:
            source = (
                source if is_described else replace(source, data=arrays.computable("image", image))
            )
            fitted, output, reusable = fitting.fit(recipe, source, Stated(axes=True))
            fitted = _with_short_axes(fitted, source)
        run = running.run(fitted, image, mask, guide=guide, shared=shared)
    name = source.sources[0].name if source.sources else None
    record = running.Recorder(run.steps, (source.record, name, reusable, said))
    return replace(with_file(run.result, output), _record=record)


def pixels_of(value: Any, name: str) -> Any:
    if name == "mask" and is_path(value):
        return files.read_mask(Path(value).expanduser()).data
    return as_image(value, name).data if says_more_than_pixels(value) else value


def _with_short_axes(fitted: Recipe, source: Image) -> Recipe:
    """With the numbers that its axes have among all of `source`'s, also those of one pixel."""
    kept, ndim = source.long_axes(), source.data.ndim

    def moved(axes: Any) -> Any:
        return tuple(map(moved, axes)) if isinstance(axes, tuple) else kept[axes] - ndim

    steps = [
        step.replace(**{n: moved(v) for n, v in step if n in AXIS_OPTIONS and v is not None})
        for step in fitted.each_step
    ]
    return steps[0] if fitted.steps is None else Recipe(steps=steps)
