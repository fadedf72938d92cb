"""`resolve`: what a step means for one image."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from napari_kreg.image import Image, arrays
from napari_kreg.image.record import Done
from napari_kreg.method.plan import Plan
from napari_kreg.options import TASKS, noise, values
from napari_kreg.options.table import read_options
from napari_kreg.options.tasks import fills
from napari_kreg.resolve import masks, plans, psfs
from napari_kreg.resolve.axes import choose, likeliest_depths
from napari_kreg.resolve.blurs import Blur, Blurs, Grid
from napari_kreg.resolve.companions import laid, spread
from napari_kreg.resolve.inputs import as_image, as_mask
from napari_kreg.resolve.scene import Scene
from napari_kreg.resolve.step import FUNCTION, Defaults, Step
from napari_kreg.runtime.dtypes import float_dtype
from napari_kreg.runtime.warning import noting_warnings, warn
from napari_kreg.tiling.axes import Aligned, Axes

# The default blur of super-resolution, as σ over the factor. With "center" the pixel's own area
# blurs too.
_DEFAULT_BLUR = {"center": 0.3, "corner": 0.42}


def resolve(
    step: Step, image: Any, mask: Any = None, guide: Any = None, defaults: Defaults = FUNCTION
) -> Job:
    """Settle the axes, the pixel size and the optics, and lay a mask and a guide over the image.

    No pixel is read yet, so the job's `output` can meet the next step at once.
    """
    with noting_warnings() as said:
        image = as_image(image)
        blurs = psfs.asked(step, image)
        chosen = choose(step, image, blurs, defaults)
        image, axes, listed = chosen.image, chosen.axes, chosen.listed
        order = [listed.index(axis) for axis in axes.spatial]
        found: dict[str, Any] = {
            "channel_axis": axes.channel,
            "spatial_axes": axes.spatial,
            "time_axis": chosen.time,
            "along": chosen.along,
            "alpha": _has_alpha(step, image, axes),
            "optics_from_file": None,
            "fallback_spacing": None,
        }
        if step.task != "destripe" and (step.task in TASKS or "spacing" in step.options):
            found["spacing"], blurs = psfs.on_pixels(step, blurs, chosen, defaults)
        if blurs:
            letters = "".join(image.names[axis] for axis in listed) * image.is_named
            blurs = psfs.suited(step, blurs, chosen, defaults)
            each = {blur: blur.reordered(letters, order) for blur in blurs.values()}
            found["psf"] = Blurs({channel: each[blur] for channel, blur in blurs.items()})
        step = step.replace(**found)
        for name in ("spacing", "factor"):
            if values.is_sequence(given := step[name]) and len(given) == len(order):
                step = step.replace(**{name: tuple(given[place] for place in order)})
        read = {"psf": tuple(path for blur in blurs.values() for path in blur.sources)}
        job = Job(step, image, axes, listed, read=read).given(mask, guide)
    return replace(job, warnings=tuple(said))


def _has_alpha(step: Step, image: Image, axes: Axes) -> bool:
    if axes.channel is None or axes.channels < 2:
        return False
    could_be = image.names[axes.channel] != "S" or axes.channels in (2, 4)
    is_named_so = image.alpha and axes.channel == image.channel_axis
    return bool(is_named_so or (step["alpha"] and could_be))


def _without_alpha(axes: Axes) -> Axes:
    return replace(axes, shape=tuple(n - (a == axes.channel) for a, n in enumerate(axes.shape)))


def _on_every_plane(guide: Aligned, axes: Axes) -> Aligned:
    """The tiles repeat a guide only along the channels, and along axes that are looped over."""
    own = dict(zip(guide.axes, guide.array.shape, strict=True))
    if all(own.get(axis) == axes.shape[axis] for axis in axes.spatial):
        return guide
    shape = (n if axis in axes.spatial else own.get(axis, 1) for axis, n in enumerate(axes.shape))
    return masks.whole(spread(guide, tuple(shape)))


@dataclass(frozen=True, eq=False)
class Job:
    """A step on one image. Its `step` has numbers for axes, and leaves nothing to the image.

    `axes` are those of the whole image. The `scene`, which the numerics take, has no opacity.
    """

    step: Step
    image: Image
    axes: Axes
    listed: tuple[int, ...]  # the spatial axes, in the order in which figures were given for them
    mask: Aligned | None = None
    guide: Aligned | None = None
    region: Aligned | None = None
    sigmas: Aligned | None = None  # a map of the noise's standard deviation
    read: Mapping[str, tuple[Path, ...]] = field(default_factory=dict)  # files, by argument
    warnings: tuple[str, ...] = ()

    def given(self, mask: Any, guide: Any = None, name: str = "mask") -> Job:
        """With this mask and this guide, each in any form that an image may have."""
        job, noise_map = self, self.step["noise"]
        if mask is not None:
            other = as_mask(mask, name, labels=self.step["mask_label"] is not None)
            job = job._with("mask", other, self.lay(other, name))
        if guide is not None:
            other, fine = as_image(guide, "guide"), replace(self.axes, shape=self.output.shape)
            job = job._with("guide", other, _on_every_plane(self.lay(other, "guide", fine), fine))
        if getattr(noise_map, "ndim", 0) > 1:
            job = replace(job, sigmas=self.lay(as_image(noise_map, "noise"), "noise"))
        return job

    def within(self, region: Any) -> Job:
        """To change only the pixels of a region, if one is given."""
        if region is None:
            return self
        other = as_mask(region, "region")
        marks = masks.marked(self.lay(other, "region"))
        if not other.is_lazy and not marks.array.any():
            raise ValueError("region is empty: mark what is to be restored, or leave it out.")
        return self._with("region", other, marks)

    def lay(self, other: Image, name: str, axes: Axes | None = None) -> Aligned:
        """Another image over this one's colours. It may have an opacity too, or not."""
        axes = axes or self.axes
        if self.step["alpha"] and other.shape == _without_alpha(axes).shape:
            axes = _without_alpha(axes)
        return self.colours(laid(other, self.image, axes, name))

    def _with(self, name: str, other: Image, aligned: Aligned) -> Job:
        return replace(self, read={**self.read, name: other.sources}, **{name: aligned})  # type: ignore[arg-type]

    @property
    def time_axis(self) -> int | None:
        return self.step["time_axis"]

    @property
    def but_channels(self) -> tuple[int, ...]:
        """All axes but that of the channels."""
        return tuple(axis for axis in range(len(self.axes.shape)) if axis != self.axes.channel)

    @property
    def stack_axis(self) -> int | None:
        """The axis along which a lost plane has its neighbours."""
        long = [axis for axis in self.axes.looped if self.axes.shape[axis] > 1]
        return next(reversed(likeliest_depths(self.image.names, long)), None)

    def saved_axes(self, spatial: tuple[int, ...]) -> dict[str, Any]:
        """As a recipe numbers them: from the end, and without a named image's axes of one pixel."""
        counted = range(len(self.axes.shape))
        if self.image.is_named and {*spatial, self.time_axis} <= {*self.image.long_axes(), None}:
            counted = self.image.long_axes()  # type: ignore[assignment]
        number = {axis: place - len(counted) for place, axis in enumerate(counted)}
        single = {n: number.get(self.step[n]) for n in ("channel_axis", "time_axis", "along")}
        return single | {"spatial_axes": tuple(number[axis] for axis in spatial)}

    @cached_property
    def options(self) -> dict[str, Any]:
        """Every option, checked, and with its default if it was not asked for."""
        return read_options(self.step.options)

    @cached_property
    def grid(self) -> Grid:
        count, spacing, factor = len(self.axes.spatial), self.step["spacing"], self.step["factor"]
        factor = 1 if factor is None and self.step.task != "superresolve" else factor
        factors = values.each("factor", factor, values.COUNT, count, "spatial axes")
        return Grid(spacing and Grid(None, factors).each("spacing", spacing), factors)

    @cached_property
    def output(self) -> Image:
        """The result's metadata, on zeros of the input's type."""
        factors = self.axes.per_axis(self.axes.zyx(self.grid.factor, 1), 1)
        shape = [n * factor for n, factor in zip(self.axes.shape, factors, strict=True)]
        image = self.image.finer(factors, self.step["align"]) if max(factors) > 1 else self.image
        return replace(image.blank(shape), done=(*image.done, Done(self.step.task)))

    @cached_property
    def found(self) -> dict[str, Aligned]:
        """What earlier steps have marked, and none has filled yet."""
        waiting = self.image.done[-1].found if self.image.done else {}
        return {kind: self.colours(marks) for kind, marks in waiting.items()}

    def marked_as(self, meaning: str) -> Aligned | None:
        """The part of the scene's mask that is "dimmed", "saturated" or "missing"."""
        step, masked, given = self.step, self.options["masked"], None
        found = [self.found.get(meaning)]
        if masked == meaning:
            given, found = self.mask, [*found, self.found.get("selected")]
        elif (masked, meaning) == ("defects", "saturated") and self.mask:
            found.append(masks.marked(self.mask, masks.SATURATED_LABEL))
        if given is None and not any(found):
            return None
        step = step if given else step.replace(mask_label=None, mask_invert=False)
        return masks.prepared(step, self.unblurred.image, self.unblurred.axes, given, found)

    @cached_property
    def unblurred(self) -> Scene:
        """The scene before its PSFs are built."""
        pixels = self.colours(masks.whole(self.image.data)).array
        axes, grid = _without_alpha(self.axes) if self.step["alpha"] else self.axes, self.grid
        mask = masks.prepared(self.step, pixels, axes, self.mask, [*self.found.values()])
        return Scene(pixels, axes, mask, grid.spacing or (1.0,) * len(grid.factor), grid.factor)

    @cached_property
    def scene(self) -> Scene:
        blurs = self.step["psf"]
        if not blurs and self.step.task == "superresolve":
            share = _DEFAULT_BLUR[self.options["align"]]
            blurs = Blurs({None: Blur(tuple(share * f * (f > 1) for f in self.grid.factor))})
        scene = self.unblurred
        return scene.blurred_by(blurs, self.grid, self.step["shared"]) if blurs else scene

    @cached_property
    def plan(self) -> Plan:
        task, dtype = TASKS[self.step.task], self.image.data.dtype
        options = self.options | {"noise": self._noise()}
        goal = task.goal if options["keep_known"] else "fill all"
        keeps_type = task.goal == "fill" and self.marked_as("saturated") is None
        dtype = dtype if keeps_type else float_dtype(dtype)
        plan = plans.plan_for(goal, options, self.unblurred, dtype)
        plans.refuse_if_too_large(self.unblurred, plan)  # before a PSF is made for a vast factor
        if not task.takes("psf"):
            return plan
        has_area = task.takes("align") and options["align"] == "center"
        return plans.with_blur(plan, self.scene, has_area, options["boundary"] == "wrap")

    @cached_property
    def gaps(self) -> Aligned | None:
        """The image's NaN pixels. To look for those of a lazy result would compute it twice."""
        if self.image.is_lazy and self.image.done:
            return (gaps := self.image.done[-1].gaps) and self.colours(gaps)
        return masks.gaps_in(self.unblurred.image)

    @cached_property
    def missing(self) -> Aligned | None:
        """All that the step takes for missing."""
        return masks.union([self.unblurred.mask, self.gaps], self.unblurred.axes.shape)

    @property
    def filled_before(self) -> Aligned | None:
        """The pixels that earlier steps filled. They show no noise, so none is measured there."""
        marks = self.image.filled(self.axes.channel) if fills(self.step.task) else None
        return None if marks is None else Aligned(marks, self.but_channels)

    def colours(self, aligned: Aligned) -> Aligned:
        """An array that lies on the image, without the opacity."""
        channel, array = self.axes.channel, aligned.array
        if not self.step["alpha"] or channel not in aligned.axes:
            return aligned
        place = aligned.axes.index(channel)
        kept = [slice(None)] * place + [slice(self.axes.channels - 1)]
        return aligned._replace(array=arrays.computable("image", array)[*kept])

    def with_opacity(self, colours: Any) -> Any:
        """A result with the image's opacity."""
        if not self.step["alpha"] or (channel := self.axes.channel) is None:
            return colours
        opacity = arrays.computable("image", self.image.data)[*[np.s_[:]] * channel, -1:]
        return np.concatenate([colours, self.repeated(opacity).astype(colours.dtype)], channel)

    def repeated(self, array: Any) -> Any:
        """An array of the image's shape, with its pixels repeated to fill a finer grid."""
        for axis, factor in zip(self.axes.spatial, self.grid.factor, strict=True):
            array = np.repeat(array, factor, axis) if factor > 1 else array
        return array

    def _noise(self) -> Any:
        """A denoised image shows hardly any, and would be deconvolved as if it were exact."""
        stated, earlier = self.options["noise"], self.image.denoising
        if stated is not None or not earlier or not TASKS[self.step.task].takes("psf"):
            return stated
        planes = earlier.get("planes") or [earlier]
        measured = planes[len(planes) // 2]
        fits = np.size(measured.get("noise") or ()) == self.unblurred.axes.channels
        warn(
            "The image has been denoised already. This step removes the noise itself, and works "
            "best on the raw image." + " It takes the noise that was measured before." * fits
        )
        if not fits:
            return None
        return noise.checked("noise", measured.get("noise_model") or measured["noise"])
