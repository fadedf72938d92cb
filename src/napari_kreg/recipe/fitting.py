"""Fit a recipe to the axes, the pixel size and the optics of one image."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from napari_kreg.image import Image
from napari_kreg.options import TASKS, values
from napari_kreg.recipe import acquisition, portable
from napari_kreg.recipe.axes import Stated, fit_axes
from napari_kreg.recipe.model import Recipe
from napari_kreg.recipe.psfs import OpticsPSF
from napari_kreg.recipe.steps import Preparation
from napari_kreg.runtime.warning import warn


class Fitted(NamedTuple):
    recipe: Recipe  # for the pixels of the squeezed image
    output: Image  # the result's metadata, on pixels that take no memory
    reusable: Recipe  # for other images


def fit(recipe: Recipe, source: Image, stated: Stated) -> Fitted:
    """Each step meets the image as the steps before have left it."""
    steps: list[Any] = []
    reusable: list[Any] = []
    for step in recipe.each_step:
        if isinstance(step, Preparation):
            planes = step.model_dump(include={"channel_axis", "spatial_axes", "alpha"})
            axes = fit_axes(Recipe(task="denoise", **planes), source, Stated(axes=stated.axes))[0]
            steps.append(step.replace(**{name: getattr(axes, name) for name in planes}))
            reusable.append(step)
            continue
        steps.append(_fit_task(step, source, stated))
        reusable.append(portable.with_fallbacks(step, steps[-1], source.squeezed().names))
        source = _result_of(steps[-1], source)
    if recipe.steps is None:
        return Fitted(steps[0], source, reusable[0])
    return Fitted(Recipe(steps=steps), _blank(source), Recipe(steps=reusable))


def _fit_task(recipe: Recipe, source: Image, stated: Stated) -> Recipe:
    if (wanted := recipe.optics_from_file) is not None:
        try:
            psf = wanted.psf_for(source)
        except ValueError:
            if (psf := recipe.psf) is None:
                raise
            warn("The image does not name its optics, so it gets those saved with the recipe.")
        recipe = recipe.replace(psf=psf, optics_from_file=None)
        stated = replace(stated, modality=stated.modality or wanted.modality is not None)
    fitted, image = fit_axes(recipe, source, stated)
    if not TASKS[recipe.task].takes("spacing"):
        return fitted
    saved = isinstance(recipe.spatial_axes, tuple)
    fitted, micrometers = _with_pixel_size(fitted, image, saved=saved, given=stated.spacing)
    letters = "".join(image.names[axis] for axis in fitted.spatial_axes)
    taken = acquisition.Acquisition(letters, micrometers, source.optics_and_history)
    return acquisition.fit(fitted, taken, modality_chosen=stated.modality)


def _with_pixel_size(
    recipe: Recipe, image: Image, *, saved: bool, given: bool
) -> tuple[Recipe, Any]:
    """Fill in what the recipe leaves open from the file; what it says, it keeps.

    Also gives the pixel size in µm, if that is known.
    """
    axes = [image.axes[axis] for axis in recipe.spatial_axes or ()]
    sizes = [axis.micrometers for axis in axes]
    micrometers = recipe.spacing if given else tuple(sizes) if all(sizes) else None
    psfs = recipe.psfs
    needs_lengths = portable.needs_lengths(recipe)
    in_file = micrometers
    if in_file is None and not needs_lengths and len({axis.unit for axis in axes}) == 1:
        in_file = [axis.size for axis in axes] if all(axis.size for axis in axes) else None
    spacing: Any = recipe.spacing
    if spacing is None and (needs_lengths or not saved):
        spacing = in_file or recipe.fallback_spacing
    elif needs_lengths and not given and micrometers and not np.allclose(spacing, 1):
        acquisition.warn_of_other_pixels(spacing, micrometers, "spacing")
    elif in_file and len(spacing or ()) in (0, 1, len(axes)):
        ratios = np.array(in_file) / np.array(spacing or 1.0)
        if ratios.max() > 1.05 * ratios.min():
            warn(
                f"The recipe's pixels have other proportions than the file's {tuple(in_file)}; "
                "the recipe's are used, unless you give --spacing.",
            )
    are_open = any(isinstance(psf, OpticsPSF) and not psf.pixel_size_um for psf in psfs.values())
    if not micrometers and recipe.fallback_spacing and (needs_lengths or are_open):
        micrometers = recipe.fallback_spacing
        listed = " x ".join(f"{size:.4g}" for size in micrometers)
        warn(
            f"The image does not name its pixel size, so it is taken to be {listed} µm, as in the "
            "image for which the recipe was made."
        )
    if given:  # the flag overrules the recipe
        recipe = portable.with_pixel_size(recipe, None)
    return recipe.replace(spacing=spacing, fallback_spacing=None), micrometers


def _blank(image: Image, shape: Any = None) -> Image:
    data = np.broadcast_to(np.zeros((), image.data.dtype), shape or image.data.shape)
    return replace(image, data=data, stored=None, coded=None)


def _result_of(step: Recipe, source: Image) -> Image:
    """The metadata after a fitted step."""
    factors = [1] * source.data.ndim
    given = values.each(
        "factor", step.factor or 1, values.COUNT, len(step.spatial_axes), "spatial axes"
    )
    for axis, factor in zip(step.spatial_axes, given, strict=True):
        factors[source.long_axes()[axis]] = factor

    shape = [n * factor for n, factor in zip(source.data.shape, factors, strict=True)]
    return _blank(source.finer(factors, step.align), shape)
