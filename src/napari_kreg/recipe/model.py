"""The `Recipe` class."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    Discriminator,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    Tag,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)

import napari_kreg as kreg
from napari_kreg import options
from napari_kreg import psf as psf_tools
from napari_kreg.recipe import document, masks, source
from napari_kreg.recipe.psfs import ArrayPSF, Factors, GaussianPSF, Grid, Lengths, OpticsPSF, PSFs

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


def _noise_form(noise: Any) -> str:
    if isinstance(noise, dict | kreg.PoissonGaussian):
        return "<model>"
    return "<name>" if isinstance(noise, str) else "<many>" if np.iterable(noise) else "<one>"


Noise = Annotated[
    Annotated[NonNegativeFloat, Tag("<one>")]
    | Annotated[tuple[NonNegativeFloat, ...], Tag("<many>")]
    | Annotated[Literal["poisson"], Tag("<name>")]
    | Annotated[kreg.PoissonGaussian, Tag("<model>")],
    Discriminator(_noise_form),
]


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
    nonnegative: bool = False
    grain: bool = False
    grain_seed: NonNegativeInt = 0
    kernel: str = "nlm"
    solver: str = "cg"
    rho: PositiveFloat | None = None
    tol: NonNegativeFloat | None = None
    max_iter: PositiveInt | None = None
    expert: kreg.Expert | None = None
    memory: int | float | str | None = None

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
    def _check_choice(cls, value: str, info: ValidationInfo) -> str:
        choices = _CHOICES[str(info.field_name)]
        if value not in choices:
            raise ValueError(
                f'"{info.field_name}" must be one of {", ".join(choices)}, but is {value!r}.'
            )
        return value

    @model_validator(mode="after")
    def _check_task(self) -> Self:
        for name in self._changed():
            if self.task not in _ONLY_FOR.get(name, (self.task,)):
                tasks = " and ".join(_ONLY_FOR[name])
                raise ValueError(f'"{name}" is a setting of {tasks}, but the task is {self.task}.')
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
        image = masks.as_array(image)
        mask = self.prepare_mask(image, mask)
        channel_axis, spatial_axes = self.axes(image.ndim)
        keywords = self._keywords(image.ndim)
        if self.psf is not None:
            keywords["psf"] = self._each_psf(lambda psf, grid: psf.build(grid))
        opacity = None
        if self.alpha:
            if channel_axis is None or image.shape[channel_axis] < 2:
                raise ValueError('"alpha" needs a channel_axis with at least two channels.')
            opacity = image[(slice(None),) * channel_axis + (slice(-1, None),)]
            colors = (slice(None),) * channel_axis + (slice(image.shape[channel_axis] - 1),)
            image, mask, guide = (
                data[colors] if np.ndim(data) == opacity.ndim else data
                for data in (image, mask, guide)
            )
        result = getattr(kreg, self.task)(
            image, mask=mask, guide=guide, progress=progress, **keywords
        )
        restored, guide = result.image, result.guide
        if self.grain:
            restored = self._with_grain(restored, image, mask, progress)
        if opacity is not None:
            factors = self._grid().per_axis("factor", self.factor or (1,))
            for axis, factor in zip(spatial_axes, factors, strict=True):
                opacity = np.repeat(opacity, factor, axis)
            restored, guide = (
                np.concatenate([data, opacity.astype(data.dtype)], channel_axis)
                for data in (restored, guide)
            )
        result.settings["recipe"] = self.to_dict()
        return dataclasses.replace(result, image=restored, guide=guide)

    def prepare_mask(self, image: Any, mask: Any = None) -> Any:
        """The boolean mask that `run` uses. Without a mask, the image's NaN pixels are grown."""
        image = masks.as_array(image)
        if mask is None:
            if self.mask_invert or self.mask_label is not None:
                raise ValueError("There is no mask to invert or to take a label from; give one.")
            missing = masks.invalid_pixels(image) if self.mask_grow else None
        else:
            mask = masks.as_array(mask)
            if mask.dtype.kind not in "biuf":
                raise TypeError(f"mask must be an array of real numbers, not of {mask.dtype}.")
            missing = mask != 0 if self.mask_label is None else mask == self.mask_label
            missing = ~missing if self.mask_invert else missing
        if missing is None or not self.mask_grow:
            return missing
        channel_axis, spatial_axes = self.axes(image.ndim)
        covered = masks.covered_axes(missing.shape, image.shape, channel_axis, spatial_axes)
        spacing = self._grid().per_axis("spacing", self.spacing or (1.0,))
        steps = {
            covered.index(axis): step / min(spacing)
            for axis, step in zip(spatial_axes, spacing, strict=True)
            if axis in covered
        }
        return masks.grow(missing, self.mask_grow, steps)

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
        if len(others) < self.spatial_ndim:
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
        if changed.keys() & _OWN - {"task", "volume"}:
            return source.recipe_call(changed)
        return source.task_call(self.task, self._keywords(), self._grid())

    def _changed(self) -> dict[str, Any]:
        fields = Recipe.model_fields
        return {name: value for name, value in self if value != fields[name].default}

    def _grid(self) -> Grid:
        return Grid(self.spatial_ndim, self.spacing, self.factor)

    def _each_psf(self, apply: Callable[[Any, Grid], Any]) -> Any:
        if isinstance(self.psf, dict):
            return {channel: apply(psf, self._grid()) for channel, psf in self.psf.items()}
        return apply(self.psf, self._grid())

    def _keywords(self, ndim: int | None = None) -> dict[str, Any]:
        keywords = {name: value for name, value in self._changed().items() if name not in _OWN}
        if self.spacing is not None:
            keywords["spacing"] = self._grid().per_axis("spacing", self.spacing)
        if self.factor is not None and len(self.factor) == 1:
            keywords["factor"] = self.factor[0]
        if ndim is not None:
            keywords["spatial_axes"] = self.axes(ndim)[1]
        elif self.spatial_axes is None and self.spatial_ndim > 2:
            last = [axis for axis in (-4, -3, -2, -1) if axis != self.channel_axis]
            keywords["spatial_axes"] = tuple(last[-3:])
        return keywords

    def _with_grain(self, filled: Any, image: Any, mask: Any, progress: Any) -> Any:
        from napari_kreg.analysis import add_grain

        channel_axis, spatial_axes = self.axes(image.ndim)
        invalid = masks.invalid_pixels(image)
        if mask is None:
            mask = invalid
        elif invalid is not None:
            covered = masks.covered_axes(mask.shape, image.shape, channel_axis, spatial_axes)
            spread = tuple(slice(None) if a in covered else None for a in range(image.ndim))
            mask = invalid | mask[spread]
        if mask is None:
            return filled
        return add_grain(
            filled,
            mask,
            seed=self.grain_seed,
            channel_axis=channel_axis,
            spatial_axes=spatial_axes,
            progress=progress,
        )
