"""The `Recipe` class."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from pydantic import (
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)

import napari_kreg as kreg
from napari_kreg import options
from napari_kreg import psf as psf_tools
from napari_kreg.api import arrays, values
from napari_kreg.recipe import alpha, document, masks, source
from napari_kreg.recipe.fields import Factors, Lengths, Memory, Noise
from napari_kreg.recipe.psfs import ArrayPSF, GaussianPSF, Grid, OpticsPSF, PSFs
from napari_kreg.tiling.axes import Axes

_CHOICES = {
    "quality": options.QUALITIES,
    "kernel": options.KERNELS,
    "solver": options.SOLVERS,
    "boundary": options.BOUNDARIES,
    "align": options.ALIGNMENTS,
}
_ONLY_FOR = {
    "psf": ("deblur", "superresolve"),
    "boundary": ("deblur", "superresolve"),
    "factor": ("superresolve",),
    "align": ("superresolve",),
    "keep_known": ("inpaint",),
    "grain": ("inpaint",),
}
# Settings that the recipe applies itself; every other one is a keyword of the task's function.
_OWN = {"task", "volume", "alpha", "mask_label", "mask_invert", "mask_grow", "grain", "grain_seed"}


class Recipe(document.Section):
    """A task with every setting that affects its pixels. Recipes are immutable.

    Most fields are the keywords of `kreg.inpaint`, `kreg.deblur` and `kreg.superresolve`, with
    the same defaults. The others are:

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

    task: Literal["inpaint", "deblur", "superresolve"]
    quality: str = "balanced"
    factor: Factors | None = None
    psf: PSFs | None = None
    boundary: str = "unknown"
    align: str = "center"
    keep_known: bool = True
    volume: bool = False
    spatial_axes: tuple[int, ...] | None = None
    channel_axis: int | None = None
    alpha: bool = False
    spacing: Lengths | None = None
    mask_label: int | None = None
    mask_invert: bool = False
    mask_grow: NonNegativeFloat = 0
    noise: Noise | None = None
    nonnegative: bool | None = None
    grain: bool = False
    grain_seed: NonNegativeInt = 0
    kernel: str | None = None
    solver: str = "cg"
    rho: PositiveFloat | None = None
    tol: PositiveFloat | None = None
    max_iter: PositiveInt | None = None
    expert: kreg.Expert | None = None
    memory: Memory | None = None

    def __init__(self, /, **settings: Any) -> None:
        try:
            super().__init__(**settings)
        except ValidationError as error:
            sections = (Recipe, GaussianPSF, OpticsPSF, ArrayPSF)
            keys = [key for section in sections for key in section.model_fields]
            keys += [
                f.name for c in (kreg.Expert, kreg.PoissonGaussian) for f in dataclasses.fields(c)
            ]
            raise ValueError(document.explain(error, keys)) from None

    @field_validator(*_CHOICES)
    @classmethod
    def _check_choice(cls, value: str | None, info: ValidationInfo) -> str | None:
        choices = _CHOICES[str(info.field_name)]
        if value is not None and value not in choices:
            raise ValueError(
                f'"{info.field_name}" must be one of {", ".join(choices)}, but is {value!r}.'
            )
        return value

    @field_validator("expert", "noise", "memory")
    @classmethod
    def _check_as_the_tasks_do(cls, value: Any, info: ValidationInfo) -> Any:
        if info.field_name == "noise":
            values.noise(value, len(value) if isinstance(value, tuple) else 1)
        else:
            getattr(values, str(info.field_name))(value)
        return None if value == kreg.Expert() else value

    @model_validator(mode="after")
    def _check_task(self) -> Self:
        for name in self._changed():
            if self.task not in _ONLY_FOR.get(name, (self.task,)):
                tasks = " and ".join(_ONLY_FOR[name])
                raise ValueError(f'"{name}" is a setting of {tasks}, but the task is {self.task}.')
        if self.volume and self.spatial_ndim != 3:
            raise ValueError('"volume" contradicts "spatial_axes"; remove one of them.')
        needed = {"deblur": "psf", "superresolve": "factor"}.get(self.task)
        if needed and getattr(self, needed) is None:
            raise ValueError(f'The task {self.task} needs a "{needed}".')
        return self

    def replace(self, **changes: Any) -> Recipe:
        """A copy with some settings changed."""
        return Recipe(**{**dict(self), **changes})

    def to_dict(self) -> dict[str, Any]:
        """The JSON document. Defaults are written out too, so that they can be edited."""
        foreign = {name for name, tasks in _ONLY_FOR.items() if self.task not in tasks}
        settings = self.model_dump(mode="json", exclude=foreign, exclude_none=True)
        if not self.grain and not self.grain_seed:
            del settings["grain_seed"]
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
        if isinstance(self.psf, dict):
            keywords["psf"] = {i: psf.build(self._grid()) for i, psf in self.psf.items()}
        elif self.psf is not None:
            keywords["psf"] = self.psf.build(self._grid())
        colors = image
        if self.alpha:
            colors, mask, guide = (alpha.without_alpha(a, axes) for a in (image, mask, guide))

        result = getattr(kreg, self.task)(colors, mask=mask, guide=guide, **keywords)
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
        image = masks.computable("image", image)
        if mask is not None:
            mask = masks.computable("mask", mask)
            missing = mask != 0 if self.mask_label is None else mask == self.mask_label
            missing = ~missing if self.mask_invert else missing
        elif self.mask_invert or self.mask_label is not None:
            raise ValueError("There is no mask to invert or to take a label from; give one.")
        else:
            missing = masks.invalid_pixels(image) if self.mask_grow else None
        if missing is None or not self.mask_grow:
            return missing
        spacing = self._grid().per_axis("spacing", self.spacing or (1.0,))
        return masks.grow(missing, self.mask_grow, self._axes_of(image), spacing)

    def psf_array(self, channel: int = 0) -> np.ndarray:
        """The PSF that `run` uses for a channel, on the output's pixels and with a sum of 1."""
        psf = self.psf.get(channel) if isinstance(self.psf, dict) else self.psf
        if psf is None:
            raise ValueError(f"The recipe has no PSF for channel {channel}.")
        built = psf.build(self._grid())
        if isinstance(built, tuple):
            return psf_tools.gaussian(built)
        if not built.sum() > 0:
            raise ValueError(f"The PSF must have a positive sum, but sums to {built.sum():g}.")
        return built / built.sum()

    def axes(self, ndim: int) -> tuple[int | None, tuple[int, ...]]:
        """The channel axis and the spatial axes in an image with `ndim` axes, counted from 0."""
        for axis in (self.channel_axis, *(self.spatial_axes or ())):
            if axis is not None and not -ndim <= axis < ndim:
                raise ValueError(f"The recipe names axis {axis}, but the image has {ndim} axes.")
        channel_axis = None if self.channel_axis is None else self.channel_axis % ndim
        if self.spatial_axes is not None:
            return channel_axis, tuple(axis % ndim for axis in self.spatial_axes)
        others = tuple(axis for axis in range(ndim) if axis != channel_axis)
        if len(others) < self.spatial_ndim > 2:
            raise ValueError(
                f"The settings need {self.spatial_ndim} spatial axes, but the image has "
                f"{len(others)}."
            )
        return channel_axis, others[-self.spatial_ndim :]

    @property
    def spatial_ndim(self) -> int:
        """How many axes are restored together: 2 for planes, 3 for volumes."""
        if self.spatial_axes is not None:
            return len(self.spatial_axes)
        psfs = self.psf.values() if isinstance(self.psf, dict) else [self.psf]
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
        if implied_volume or (changed.keys() & _OWN) - {"task", "volume", "grain_seed"}:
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
        keywords = {name: value for name, value in self._changed().items() if name not in _OWN}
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
