"""The `Recipe` class."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from pydantic import ValidationError, create_model, model_validator

import napari_kreg as kreg
from napari_kreg import psf as psf_tools
from napari_kreg.api.arguments import CAMERA, EXPERT, TASKS, alpha, arrays
from napari_kreg.api.arguments.psfs import given_psfs
from napari_kreg.instrument.optics import PointSpread
from napari_kreg.recipe import document, masks, source
from napari_kreg.recipe.fields import recipe_fields
from napari_kreg.recipe.psfs import ArrayPSF, GaussianPSF, Grid, OpticsPSF, PSFs
from napari_kreg.tiling.axes import Axes

if TYPE_CHECKING:

    class _Fields(document.Section):
        def __getattr__(self, name: str) -> Any: ...
else:
    _Fields = create_model("_Fields", __base__=document.Section, **recipe_fields(psf=PSFs))


class Recipe(_Fields):
    """A task with every setting that affects its pixels. Recipes are immutable.

    Most fields are the keywords of the task's function, with the same defaults. The others are:

    volume
        Without `spatial_axes`, restore the last three axes that are not the channel, not two.
    alpha
        The last channel is opacity: it is copied, not restored.
    mask_label, mask_invert, mask_grow
        Applied to the mask in this order: take one label, invert, grow by so many pixels.
    grain, grain_seed
        Add noise like the surroundings' to the filled pixels.

    >>> recipe = Recipe(task="deblur", psf=GaussianPSF(width=3.0, measure="fwhm"))
    >>> Recipe.from_json(recipe.to_json()) == recipe
    True
    """

    def __init__(self, /, **settings: Any) -> None:
        try:
            super().__init__(**settings)
        except ValidationError as error:
            sections = (Recipe, GaussianPSF, OpticsPSF, ArrayPSF)
            keys = [key for section in sections for key in section.model_fields]
            raise ValueError(document.explain(error, [*keys, *EXPERT, *CAMERA])) from None

    @model_validator(mode="after")
    def _check_task(self) -> Self:
        task = TASKS[self.task]
        for name in self._changed().keys() - {"task"}:
            if not task.takes(name):
                tasks = " and ".join(key for key, other in TASKS.items() if other.takes(name))
                raise ValueError(f'"{name}" is a setting of {tasks}, but the task is {self.task}.')
        if self.volume and self.spatial_ndim != 3:
            raise ValueError('"volume" contradicts "spatial_axes"; remove one of them.')
        if task.needs and getattr(self, task.needs) is None:
            raise ValueError(f'The task {self.task} needs a "{task.needs}".')
        return self

    def replace(self, **changes: Any) -> Recipe:
        """A copy with some settings changed."""
        return Recipe(**{**dict(self), **changes})

    @property
    def psfs(self) -> dict[Any, Any]:
        """A new dict of the PSFs by channel. The key None stands for every channel."""
        return given_psfs(self.psf)

    def with_psfs(self, psfs: Mapping[Any, Any]) -> Recipe:
        """A copy with other `psfs`."""
        return self.replace(psf=psfs.get(None, dict(psfs) or None))

    def to_dict(self) -> dict[str, Any]:
        """The JSON document. Defaults are written out too, so that they can be edited."""
        foreign = {name for name, _ in self if name != "task" and not TASKS[self.task].takes(name)}
        settings = self.model_dump(mode="json", exclude=foreign, exclude_none=True)
        if not self.grain and not self.grain_seed:
            settings.pop("grain_seed", None)
        if self.strength == 1:  # so that releases without it can read the recipe
            settings.pop("strength", None)
        return {document.VERSION_KEY: document.FORMAT_VERSION, **settings}

    @classmethod
    def from_dict(cls, entries: Mapping[str, Any]) -> Recipe:
        return cls(**document.settings_of(entries))

    def to_json(self) -> str:
        return document.dumps(self.to_dict())

    @classmethod
    def from_json(cls, text: str | bytes) -> Recipe:
        return cls.from_dict(document.loads(text))

    def save(self, path: str | os.PathLike[str]) -> None:
        Path(path).write_text(self.to_json(), encoding="utf-8")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Recipe:
        return cls.from_json(Path(path).read_bytes())

    def run(
        self,
        image: Any,
        mask: Any = None,
        *,
        guide: Any = None,
        progress: Callable[[kreg.Progress], object] | None = None,
    ) -> kreg.Result:
        """Restore `image`. The result's settings hold this recipe under ``"recipe"``."""
        image = arrays.real_array("image", image)
        axes = self._axes_of(image)
        if self.mask_label is not None or self.mask_invert or self.mask_grow:
            mask = self.prepare_mask(image, mask)
        keywords = self._keywords() | {"spatial_axes": axes.spatial, "progress": progress}
        spacing = self.spacing and arrays.spacing_of(self.spacing, axes)
        grid = Grid(len(axes.spatial), spacing, self.factor)
        if self.psf is not None:
            keywords["psf"] = {channel: psf.build(grid) for channel, psf in self.psfs.items()}
        colors = image
        if self.alpha:
            colors, mask, guide = (alpha.without_alpha(a, axes) for a in (image, mask, guide))

        if guide is not None:
            keywords["guide"] = guide
        result = getattr(kreg, self.task)(colors, mask=mask, **keywords)
        result.settings["recipe"] = self.to_dict()
        if self.grain:
            result = dataclasses.replace(
                result, image=self._with_grain(result.image, colors, mask, progress)
            )
        if self.alpha:
            own = ("image", "guide") if guide is None else ("image",)
            whole = {name: alpha.with_alpha(getattr(result, name), image, axes) for name in own}
            result = dataclasses.replace(result, **whole)
        return result

    def prepare_mask(self, image: Any, mask: Any = None) -> Any:
        """The boolean mask that `run` uses. Without a mask, the image's NaN pixels are grown."""
        image = arrays.computable("image", image)
        if mask is not None:
            mask = arrays.computable("mask", mask)
            missing = mask != 0 if self.mask_label is None else mask == self.mask_label
            missing = ~missing if self.mask_invert else missing
        elif self.mask_invert or self.mask_label is not None:
            raise ValueError("There is no mask to invert or to take a label from; give one.")
        else:
            missing = masks.invalid_pixels(image) if self.mask_grow else None
        if missing is None or not self.mask_grow:
            return missing
        axes = self._axes_of(image)
        return masks.grow(missing, self.mask_grow, axes, arrays.spacing_of(self.spacing, axes))

    def psf_array(self, channel: int = 0) -> np.ndarray:
        """The PSF that `run` uses for a channel, on the output's pixels and with a sum of 1."""
        psf = self.psfs.get(channel) or self.psfs.get(None)
        if psf is None:
            raise ValueError(f"The recipe has no PSF for channel {channel}.")
        built = psf.build(self._grid())
        if isinstance(built, str):
            raise ValueError("This PSF is estimated from each image: call psf.estimate on one.")
        if isinstance(built, tuple):
            return psf_tools.gaussian(built)
        if isinstance(built, PointSpread):
            return built.values
        if not built.sum() > 0:
            raise ValueError(f"The PSF must have a positive sum, but sums to {built.sum():g}.")
        return built / built.sum()

    def axes(self, ndim: int) -> tuple[int | None, tuple[int, ...]]:
        """The channel axis and the spatial axes in an image with `ndim` axes, counted from 0."""
        for axis in (self.channel_axis, self.time_axis, *(self.spatial_axes or ())):
            if axis is not None and not -ndim <= axis < ndim:
                raise ValueError(f"The recipe names axis {axis}, but the image has {ndim} axes.")
        channel_axis = None if self.channel_axis is None else self.channel_axis % ndim
        if self.spatial_axes is not None:
            return channel_axis, tuple(axis % ndim for axis in self.spatial_axes)
        time_axis = None if self.time_axis is None else self.time_axis % ndim
        others = tuple(axis for axis in range(ndim) if axis not in (channel_axis, time_axis))
        if len(others) < self.spatial_ndim and (self.spatial_ndim > 2 or time_axis is not None):
            raise ValueError(
                f"The settings need {self.spatial_ndim} spatial axes, but the image has "
                f"{len(others)}{' beside time' * (time_axis is not None)}."
            )
        return channel_axis, others[-self.spatial_ndim :]

    @property
    def spatial_ndim(self) -> int:
        """How many axes are restored together: 2 for planes, 3 for volumes."""
        if self.spatial_axes is not None:
            return len(self.spatial_axes)
        psfs = self.psfs.values()
        sizes = [len(self.factor or ()), 3 if self.volume else 2]
        sizes += [psf.values.ndim for psf in psfs if isinstance(psf, ArrayPSF)]
        sizes += [len(psf.width) for psf in psfs if isinstance(psf, GaussianPSF)]
        return max(sizes)

    def python_call(self) -> str:
        """Python code with the same result, given the variables `image`, `mask` and `psf`.

        `psf` stands for a measured PSF's array, or for a dict of them by channel.
        """
        changed = self._changed()
        # Without the image, it is not known which axes make the volume.
        implied_volume = self.spatial_axes is None and self.spatial_ndim > 2
        if implied_volume or (changed.keys() & TASKS[self.task].extras) - {"volume", "grain_seed"}:
            return source.recipe_call(changed)
        return source.task_call(self.task, self._keywords(), self._grid())

    def _changed(self) -> dict[str, Any]:
        fields = Recipe.model_fields
        return {name: value for name, value in self if value != fields[name].default}

    def _grid(self) -> Grid:
        return Grid(self.spatial_ndim, self.spacing, self.factor)

    def _axes_of(self, image: Any) -> Axes:
        return arrays.axes_of(image.shape, *self.axes(len(image.shape)))

    def _keywords(self) -> dict[str, Any]:
        taken = TASKS[self.task].keywords
        keywords = {name: value for name, value in self._changed().items() if name in taken}
        for name in keywords.keys() & {"spacing", "factor"}:
            if len(keywords[name]) == 1:
                (keywords[name],) = keywords[name]
        return keywords

    def _with_grain(self, filled: Any, image: Any, mask: Any, progress: Any) -> Any:
        from napari_kreg.analysis import add_grain  # slow to import

        axes = self._axes_of(image)
        missing = masks.with_invalid_pixels(mask, image, axes)
        if missing is None:
            return filled
        layout: dict[str, Any] = {"channel_axis": axes.channel, "spatial_axes": axes.spatial}
        return add_grain(filled, missing, seed=self.grain_seed, progress=progress, **layout)
