"""Run a recipe on a selection. It takes the same path as on the command line."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
from napari.layers import Image

from napari_kreg import files
from napari_kreg.image import record
from napari_kreg.image.arrays import is_lazy
from napari_kreg.image.windows import Window, scaled, shape_of
from napari_kreg.plugin.layers.geometry import Placement, cut, full_resolution, layer_shape
from napari_kreg.plugin.layers.masks import LayerMask
from napari_kreg.plugin.layers.selection import Selection, Source
from napari_kreg.recipe import FlatField, Recipe
from napari_kreg.recipe.records import recorded
from napari_kreg.recipe.running import as_document, jobs_for, run_jobs, sharing
from napari_kreg.resolve.inputs import as_image
from napari_kreg.resolve.step import PANEL
from napari_kreg.result import Result


class GuideLayer:
    """The pixels of a layer that guides the restoration."""

    def __init__(self, layer: Image) -> None:
        self.name, self.data, self.shape = layer.name, full_resolution(layer), layer_shape(layer)

    def array(self, selection: Selection, zoom: tuple[int, ...], lazy: bool) -> Any:
        """The guide for the selection's window. One with fewer axes serves every plane."""
        shape = tuple(n * f for n, f in zip(selection.shape, zoom, strict=True))
        axes = list(range(len(shape)))
        if self.shape != shape and selection.channel is not None:
            axes.remove(selection.channel)
        own = axes[-len(self.shape) :]
        if self.shape != tuple(shape[axis] for axis in own):
            raise ValueError(
                f"The guide “{self.name}” has shape {self.shape}, but the result will have "
                f"{shape}: choose a guide on the result's pixels."
            )
        window = scaled(selection.window, zoom)
        guide = cut(self.data, tuple(window[axis] for axis in own))
        guide = guide if lazy else np.asarray(guide)
        colours = guide.shape[len(own) :]
        if colours and not (selection.rgb and colours == selection.sources[0].data.shape[-1:]):
            guide, colours = guide[..., :3].mean(axis=-1), ()
        return np.broadcast_to(guide, shape_of(tuple(window[axis] for axis in axes)) + colours)


@dataclass(frozen=True)
class Restoration:
    """Everything that one press of Run needs, taken from the layers at that moment."""

    selection: Selection
    recipe: Recipe
    mask: LayerMask | None = None
    guide: GuideLayer | None = None
    reusable: Recipe | None = None
    """The recipe for other images."""
    panel: str = ""
    region: LayerMask | None = None
    flat: Callable[[], files.ImageFile] | None = None
    """Gives the flat field that is estimated from all planes, of which fewer may be run."""

    @property
    def tasks(self) -> list[Recipe]:
        """The steps that do more than prepare the image."""
        return [step for step in self.recipe.each_step if isinstance(step, Recipe)]

    @property
    def last(self) -> Recipe | None:
        return next(reversed(self.tasks), None)

    @property
    def is_fill(self) -> bool:
        """Whether it changes only the pixels that are marked or NaN."""
        return self.recipe.task == "inpaint" and self.recipe.keep_known

    @property
    def is_synthetic(self) -> bool:
        return any(step.grain for step in self.tasks)

    @property
    def zoom(self) -> tuple[int, ...]:
        return self.selection.zoom(self.last.factor if self.last else None)

    def within(self, window: Window) -> Restoration:
        return replace(self, selection=replace(self.selection, window=window))

    def with_each(self, change: Callable[[Recipe], Recipe]) -> Restoration:
        """With every task changed."""
        steps = [change(s) if isinstance(s, Recipe) else s for s in self.recipe.each_step]
        return replace(self, recipe=steps[0] if self.recipe.steps is None else Recipe(steps=steps))

    @property
    def placement(self) -> Placement:
        """Where the result lies."""
        align = self.last.align if self.last else "center"
        return self.selection.window_placement().resampled(self.zoom, align)

    @property
    def on_marks(self) -> Recipe:
        """The step that takes the mask, from which rendering has already taken the label."""
        return (self.tasks or [Recipe(task="inpaint")])[0].replace(mask_label=None)

    def marks(self, image: Any) -> Any:
        """The mask for `image`, which is the selection's `array`."""
        return self.selection.mask_array(self.mask, image)

    def run(self, image: Any, marks: Any) -> Result:
        selection = self.selection
        recipe = self.with_each(lambda step: step.replace(mask_label=None)).recipe
        if recipe.steps and isinstance(first := recipe.steps[0], FlatField):
            own = [selection.layer_axis(axis) for axis in first.spatial_axes or ()]
            part = [selection.shape[axis] for axis in own], [selection.window[axis] for axis in own]
            recipe = Recipe(steps=[first.on_part(*part), *recipe.steps[1:]])
        source = selection.as_image(image)
        jobs = sharing(jobs_for(recipe, source, PANEL), {"flat-field": self.flat and self.flat()})
        region = selection.mask_array(self.region, image)
        if isinstance(region, np.ndarray) and not region.any():
            raise ValueError("The region covers nothing here: draw it, or restore everywhere.")
        result = run_jobs(recipe, jobs, source, marks, self._guide(image), region)
        asked = self.reusable.each_step if self.reusable else ()
        for index, done in enumerate(as_image(result).done):
            done.settings["recipe"] = self.recipe.each_step[index].to_dict()
            done.entries.update({"asked": as_document(asked[index])} if asked else {})
        result.settings["recipe"] = self.recipe.to_dict()
        return result

    def record(self, result: Result, source: Source) -> record.Record | None:
        """That of a source, and then this run."""
        image, file = as_image(result), source.file
        before = self.selection.record_of(source)
        if self.mask is not None:
            before = record.with_mask_step(before, {"find_defects": self.mask.found_by}, file)
        first = replace(
            image.done[0], entries=image.done[0].entries | ({"source": file} if file else {})
        )
        return recorded(replace(image, record=before, done=(first, *image.done[1:]))).record

    def missing(self, image: Any, marks: Any) -> Any:
        """The pixels that `run` treats as missing, on the window's own axes."""
        used = self.on_marks.prepare_mask(image, marks)
        parts = [] if used is None else [used]
        if image.dtype.kind == "f" or not parts:
            parts.append(~np.isfinite(image))
        return reduce(np.logical_or, map(self.selection.without_channels, parts))

    def analysis_inputs(self, image: np.ndarray, marks: Any) -> tuple[Any, Any, dict[str, Any]]:
        """The image, the mask and the keywords of `kreg.inpaint` that this run amounts to."""
        names: tuple[str, ...] = ("quality", "noise", "kernel", "solver", "rho", "tol", "max_iter")
        names += ("expert", "nonnegative", "memory", "time_axis")
        keywords = {name: getattr(self.last, name) for name in names}
        keywords |= self.selection.axes() | {"spacing": self.selection.spacing}
        mask, guide = self.on_marks.prepare_mask(image, marks), self._guide(image)
        image, mask, guide = (self.colours(data, image.ndim) for data in (image, mask, guide))
        return image, mask, keywords | {"guide": guide}

    def colours(self, data: Any, ndim: int) -> Any:
        """`data` without the opacity of an RGBA image with `ndim` axes."""
        return data[..., :3] if self.selection.alpha and np.ndim(data) == ndim else data

    def view_in_result(self) -> Window:
        """The part of the result that the viewer will show first."""
        shown = scaled(self.selection.view, self.zoom) if self.selection.is_whole else ()
        return (slice(None),) * self.selection.stacked + shown

    def _guide(self, image: Any) -> Any:
        return self.guide and self.guide.array(self.selection, self.zoom, is_lazy(image))
