"""A PSF as it was asked for, and as it is on the result's pixels."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from napari_kreg import psf as tools
from napari_kreg.image import Image
from napari_kreg.image.arrays import real_array
from napari_kreg.instrument.optics import PointSpread
from napari_kreg.options import values
from napari_kreg.psf import Optics
from napari_kreg.resolve import optics
from napari_kreg.runtime import advice
from napari_kreg.runtime.warning import warn

ESTIMATE = "estimate"
_FWHM_PER_SIGMA = 2 * math.sqrt(2 * math.log(2))


class Grid(NamedTuple):
    """The input's pixels, and how many of the result's make one."""

    spacing: tuple[float, ...] | None
    factor: tuple[int, ...]

    def each(self, name: str, given: Any, kind: Any = values.POSITIVE) -> tuple[Any, ...]:
        return values.each(name, given, kind, len(self.factor), "spatial axes")

    def fine(self, name: str, sizes: Any) -> tuple[float, ...]:
        """A pixel of the result, where those of the input have these sizes."""
        if sizes is None:
            raise ValueError(f"The PSF needs the image's pixel size; {advice.of('spacing')}.")
        return tuple(size / f for size, f in zip(self.each(name, sizes), self.factor, strict=True))


@dataclass(frozen=True, eq=False)
class Blur:
    """One channel's PSF, before it meets an image.

    Its `form` is a Gaussian's width, `Optics`, an array, "estimate", a `PointSpread` or a
    function that gives one, or None for a channel that is copied.
    """

    form: Any
    measure: str = "sigma"  # of a width, or "fwhm"
    physical: bool = False  # whether a width is in the unit of the image's spacing
    pixel_size: tuple[float, ...] | None = None  # an array's own, or the image's under optics
    remove_background: bool = False
    center: bool = False
    letters: str | None = None  # of an array's axes
    channel: str | None = None  # the name of the channel that an array was measured in
    is_metric: bool = False  # whether an array's pixel size is in µm, whatever the image's unit
    sources: tuple[Path, ...] = ()

    @classmethod
    def of_optics(cls, figures: Mapping[str, Any]) -> Blur:
        return cls(Optics(**optics.keywords_of(figures)), pixel_size=figures.get("pixel_size_um"))

    @property
    def kind(self) -> str:
        """As a recipe calls it."""
        form = self.form
        if form is None or isinstance(form, Optics):
            return "none" if form is None else "optics"
        is_estimate = isinstance(form, str) and form == ESTIMATE
        if is_estimate or callable(form) or isinstance(form, PointSpread):
            return "estimated"
        if isinstance(form, str):
            raise TypeError(f'psf is {form!r}: give an array, a σ, Optics, or "estimate".')
        each = form if isinstance(form, list | tuple) else [form]
        return "gaussian" if all(np.ndim(one) == 0 for one in each) else "array"

    @property
    def ndim(self) -> int | None:
        """How many spatial axes it implies, if it does."""
        if self.kind == "array":
            return len(real_array("psf", self.form).shape)
        return len(self.form) if isinstance(self.form, list | tuple) else None

    @property
    def has_lengths(self) -> bool:
        """Whether it is given in the unit of the image's spacing."""
        is_resampled = self.kind == "array" and bool(self.pixel_size)
        return self.physical or (is_resampled and not self.is_metric)

    def reordered(self, listed: str, order: list[int]) -> Blur:
        """From axes with the letters `listed`, to those in this `order`. Its own letters win."""
        if self.kind == "array" and self.letters and set(self.letters) <= set(listed):
            wanted = [listed[place] for place in order]
            order = [self.letters.index(letter) for letter in wanted if letter in self.letters]
        sizes, form = self.pixel_size, self.form
        if sizes and len(sizes) == len(order):
            sizes = tuple(sizes[place] for place in order)
        if self.ndim == len(order) and order != sorted(order):
            is_array = self.kind == "array"
            form = np.transpose(form, order) if is_array else tuple(form[n] for n in order)
        return replace(self, form=form, pixel_size=sizes, letters=None, channel=None)

    def sigma(self, grid: Grid) -> Any:
        """Of a Gaussian, in the result's pixels."""
        if not (self.physical or self.measure == "fwhm" or isinstance(self.form, tuple)):
            return self.form[()] if hasattr(self.form, "ndim") else self.form
        widths = grid.each("psf", self.form, values.NOT_NEGATIVE)
        pixel = grid.fine("spacing", grid.spacing) if self.physical else (1,) * len(widths)
        ratio = _FWHM_PER_SIGMA if self.measure == "fwhm" else 1
        return tuple(width / ratio / size for width, size in zip(widths, pixel, strict=True))

    def preparation(self, grid: Grid) -> dict[str, tuple[Any, ...]]:
        """The functions of `psf` that an array goes through, each with its further arguments."""
        steps: dict[str, Any] = {n: () for n in ("remove_background", "center") if getattr(self, n)}
        if self.pixel_size and grid.spacing and (ndim := np.ndim(self.form)) <= len(grid.factor):
            own = self.pixel_size * ndim if len(self.pixel_size) == 1 else self.pixel_size
            wanted = grid.fine("spacing", grid.spacing)[-ndim:]
            if len(own) != ndim or not np.allclose(own, wanted, rtol=1e-3, atol=0):
                steps["resample"] = own, wanted
        return steps

    def built(self, grid: Grid, longest: float = math.inf) -> PointSpread:
        """With an axis for each spatial one, and a sum of 1. `longest` is the image's side."""
        if self.kind == "none":
            spread = PointSpread.none()
        elif self.kind == "estimated":
            if isinstance(self.form, str):
                raise ValueError("This PSF is estimated from each image: call psf.estimate on one.")
            spread = self.form() if callable(self.form) else self.form
        elif self.kind == "optics":
            spread = PointSpread.of_optics(self.form, grid.fine("spacing", self.pixel_size))
        elif self.kind == "gaussian":
            sigma = grid.each("psf", given := self.sigma(grid), values.NOT_NEGATIVE)
            if max(sigma) > 10 * longest + 100:
                raise ValueError(f"psf is a Gaussian of σ = {max(sigma):g}: give σ in pixels.")
            spread = PointSpread(tools.gaussian(sigma), sigma=given)
        else:
            light = np.array(real_array("psf", self.form), np.float64)
            for name, arguments in self.preparation(grid).items():
                for problem in tools.problems(light) if name == "resample" else ():
                    warn(problem)  # the task looks for these too, but resampling blurs their signs
                light = getattr(tools, name)(light, *arguments)
            spread = PointSpread(light)
        return _normalised(spread, len(grid.factor))


class Blurs(dict[Any, Blur]):
    """By channel number. The key None stands for every channel."""

    @classmethod
    def of(cls, each: Sequence[Blur]) -> Blurs:
        return cls({None: each[0]} if len(each) == 1 else enumerate(each))

    @property
    def ndim(self) -> int | None:
        return max(filter(None, (blur.ndim for blur in self.values())), default=None)

    @property
    def has_optics(self) -> bool:
        return any(isinstance(blur.form, Optics) for blur in self.values())


def points(image: Image) -> list[Blur]:
    """One for each channel of an image of a point. Grey that was saved as RGB is one."""
    image, channel = image.loaded(), image.channel_axis
    each = [image.data] if channel is None else list(np.moveaxis(image.data, channel, 0))
    each = each[:-1] if image.alpha else each
    each = each[:1] if all(np.array_equal(one, each[0]) for one in each) else each
    axes = [axis for index, axis in enumerate(image.axes) if index != channel]
    letters, sizes = "".join(a.name for a in axes), [axis.micrometers or 0 for axis in axes]
    channels = (image.channel_names or ())[: len(each)] if len(each) > 1 else ()
    return [
        Blur(
            light,
            pixel_size=tuple(sizes) if all(sizes) else None,
            letters=letters if set(letters) <= set("ZYX") else None,
            channel=channels[index] if len(channels) == len(each) else None,
            is_metric=True,
            sources=image.sources,
        )
        for index, light in enumerate(each)
    ]


def _normalised(spread: PointSpread, count: int) -> PointSpread:
    light = spread.values
    if light.ndim > count:
        raise ValueError(
            f"psf has {light.ndim} axes, but {count} axes of the image are restored: "
            "give a psf with as many, or set spatial_axes."
        )
    if not np.isfinite(light).all():
        raise ValueError("psf holds NaN or infinite values: replace them, with zero if unsure.")
    if light.sum() <= 1e-6 * np.abs(light).sum():
        problem = "is all zero" if not light.any() else "does not have a positive sum"
        raise ValueError(f"psf {problem}: give an image of a point of light.")
    shape = (1,) * (count - light.ndim) + light.shape
    return replace(spread, values=light.reshape(shape) / light.sum())
