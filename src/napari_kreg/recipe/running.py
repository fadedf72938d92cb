"""Run the steps of a fitted recipe, one on the floats of the other."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

import napari_kreg as kreg
from napari_kreg.api import destripe, tasks
from napari_kreg.image import arrays, record
from napari_kreg.options import TASKS
from napari_kreg.recipe import flat_field, masks
from napari_kreg.recipe.model import Recipe, fills
from napari_kreg.recipe.psfs import Grid
from napari_kreg.recipe.steps import DEFECT_OPTIONS, FindDefects, Preparation
from napari_kreg.resolve import alpha, shapes
from napari_kreg.runtime import progress
from napari_kreg.tiling.axes import Axes

_FUNCTIONS = {name: vars(destripe if name == "destripe" else tasks)[name] for name in TASKS}
TITLES = {
    "flat-field": "Dark frame and flat field",
    "find-defects": "Find defects",
    **{name: task.title for name, task in TASKS.items()},
}


def _nothing() -> None:
    """Unlike a lambda, it can be pickled with a result."""


@dataclass(frozen=True)
class Done:
    """One step. `filled` gives its filled pixels, and `shape` is its result's, less channels."""

    settings: dict[str, Any]
    shape: tuple[int, ...]
    converged: bool | None = None  # not known of a lazy result
    filled: Callable[[], Any] = _nothing


@dataclass(frozen=True)
class Run:
    result: kreg.Result
    steps: tuple[Done, ...]
    warned: tuple[str, ...] = ()
    """Python's own warnings can be lost while another thread changes their filters. Not these."""

    def record(
        self,
        previous: Any = None,
        source: str | None = None,
        asked: Recipe | None = None,
    ) -> record.Record | None:
        """`previous` and then these steps. `asked` is the recipe before it met the image."""
        return _record(self.steps, previous, source, asked, self.warned)


@dataclass(frozen=True, eq=False)
class Recorder:
    """Gives a result's record when called. Most results are never asked for theirs."""

    steps: tuple[Done, ...]
    arguments: tuple[Any, ...]  # of `_record`

    def __call__(self) -> Any:
        return _record(self.steps, *self.arguments)


def run_of(result: kreg.Result) -> Run:
    """The steps behind a result of `Recipe.run`."""
    assert isinstance(result._record, Recorder)
    return Run(result, result._record.steps, tuple(dict.fromkeys(result._record.arguments[-1])))


def _record(
    steps: tuple[Done, ...],
    previous: Any,
    source: str | None,
    asked: Recipe | None,
    warned: Iterable[str],
) -> record.Record | None:
    made = previous or None
    documents = [] if asked is None else Recipe(steps=asked.each_step).to_dict()["steps"]
    for index, done in enumerate(steps):
        own = warned if done is steps[-1] else ()
        step = record.step_of(done.settings, None if index else source, done.converged, own)
        step |= {"asked": documents[index]} if documents else {}
        made = record.continued(made, step, filled=done.filled(), shape=done.shape)
    return made


def run(
    recipe: Recipe,
    image: Any,
    mask: Any = None,
    *,
    guide: Any = None,
    shared: Any = None,
) -> Run:
    """The mask, and the defects that a step finds, wait for the next step that fills.

    `shared` is a pattern of stripes that was measured from several images.
    """
    image = raw = arrays.real_array("image", image)
    steps, found = recipe.each_step, None
    if guide is not None and sum(map(fills, steps)) != 1:
        raise ValueError("A guide serves one step: run the others first, without it.")
    result, done, unconverged = kreg.Result(image, image, {}), [], []
    for index, step in enumerate(steps):
        stage = f"Step {index + 1} of {len(steps)}: {TITLES[step.task]}" if steps[1:] else None
        with progress.part(index / len(steps), (index + 1) / len(steps), stage, named=True):
            axes = _axes(step, image)
            if isinstance(step, Preparation):
                prepare = _find if isinstance(step, FindDefects) else _flatten
                image, marks, settings = prepare(step, image, axes)
                found = masks.union(found, marks, axes)
                result = kreg.Result(image, image, settings | {"recipe": step.to_dict()})
                done.append(Done(result.settings, _without_channels(axes.shape, axes)))
                continue
            if step.task == "inpaint" and sum(s.task != "find-defects" for s in steps) > 1:
                image = _as_floats(image)  # or the fill would be rounded
            marks = _marks(step, image, mask, found, axes)
            more = {"guide": guide} if fills(step) else {"shared": shared}
            result = _restore(step, image, marks, axes, **more)
        is_lazy = arrays.is_lazy(result.image)
        shape = _without_channels(result.image.shape, axes)
        done.append(Done(result.settings, shape, None if is_lazy else result.converged))
        unconverged += [result] * (not result.converged)
        if fills(step):
            filled = partial(masks.filled, marks, raw, axes)
            done[-1] = dataclasses.replace(done[-1], filled=filled)
            mask = found = raw = None
        image = _kept(result.image) if is_lazy and steps[index + 1 :] else result.image
    if found is not None:
        warnings.warn(
            "The flat field is almost dark at some pixels, which are now NaN: add a step that "
            "fills them, such as inpaint.",
            stacklevel=2,
        )
    if recipe.steps is not None:
        settings = result.settings | {"steps": [one.settings for one in done]}
        log = [*unconverged, result][0]._log
        result = kreg.Result(image, result.guide, settings | {"recipe": recipe.to_dict()}, log)
    return Run(result, tuple(done))


def _axes(step: Recipe | Preparation, image: Any) -> Axes:
    if isinstance(step, Recipe):
        return step.axes_of(image)
    return shapes.axes_of(image.shape, step.channel_axis, step.spatial_axes)


def _without_channels(shape: tuple[int, ...], axes: Axes) -> tuple[int, ...]:
    return tuple(int(n) for axis, n in enumerate(shape) if axis != axes.channel)


def _as_floats(image: Any) -> Any:
    image = arrays.computable("image", image)
    return image.astype(np.result_type(image.dtype, np.float32), copy=False)


def _kept(lazy: Any) -> Any:
    """The next step reads each block several times, for its survey and its tiles' margins."""
    from napari_kreg.tiling.stored import StoredBlocks  # Dask is slow to import

    return StoredBlocks(lazy).array


def _find(step: Any, image: Any, axes: Axes) -> tuple[Any, Any, dict[str, Any]]:
    from napari_kreg.analysis import describe_defects, find_defects  # slow to import

    labels = find_defects(
        alpha.without_alpha(image, axes) if step.alpha else image,
        channel_axis=axes.channel,
        spatial_axes=axes.spatial[-2:],
        **{name: getattr(step, name) for name in DEFECT_OPTIONS},
    )
    plane = [a - (axes.channel is not None and axes.channel < a) for a in axes.spatial[-2:]]
    labels = masks.without_margins(labels, plane)
    return image, labels, {"found": describe_defects(labels)}


def _flatten(step: Any, image: Any, axes: Axes) -> tuple[Any, Any, dict[str, Any]]:
    colors = _as_floats(alpha.without_alpha(image, axes) if step.alpha else image)
    flat, blind = flat_field.corrected(step, colors, _axes(step, colors))
    if step.alpha:
        flat = alpha.with_alpha(flat, image, axes)
        blind = None if blind is None else blind.any(axis=axes.channel)
    return flat, blind, {}


def _marks(step: Recipe, image: Any, given: Any, found: Any, axes: Axes) -> Any:
    """A label is taken from the given mask, and that is inverted. Found pixels only grow."""
    if found is not None:
        own = None if given is None else step.replace(mask_grow=0).prepare_mask(image, given)
        given, step = (
            masks.union(own, found, axes),
            step.replace(mask_label=None, mask_invert=False),
        )
    if step.mask_label is not None or step.mask_invert or step.mask_grow:
        return step.prepare_mask(image, given)
    return given


def _restore(
    step: Recipe, image: Any, mask: Any, axes: Axes, guide: Any = None, shared: Any = None
) -> kreg.Result:
    keywords = step.keywords() | {"spatial_axes": axes.spatial}
    spacing = step.spacing and shapes.spacing_of(step.spacing, axes)
    grid = Grid(len(axes.spatial), spacing, step.factor)
    if step.psf is not None:
        keywords["psf"] = {channel: psf.build(grid) for channel, psf in step.psfs.items()}
    colors = image
    if step.alpha:
        colors, mask, guide = (alpha.without_alpha(a, axes) for a in (image, mask, guide))
    keywords |= {k: v for k, v in (("guide", guide), ("shared", shared)) if v is not None}
    result = _FUNCTIONS[step.task](colors, mask=mask, **keywords)
    result.settings["recipe"] = step.to_dict()
    if step.grain:
        result = dataclasses.replace(result, image=_with_grain(step, result.image, colors, mask))
    if step.alpha:
        own = ("image", "guide") if guide is None else ("image",)
        whole = {name: alpha.with_alpha(getattr(result, name), image, axes) for name in own}
        result = dataclasses.replace(result, **whole)
    return result


def _with_grain(step: Recipe, filled: Any, image: Any, mask: Any) -> Any:
    from napari_kreg.analysis import add_grain  # slow to import

    axes = step.axes_of(image)
    missing = masks.with_invalid_pixels(mask, image, axes)
    if missing is None:
        return filled
    layout: dict[str, Any] = {"channel_axis": axes.channel, "spatial_axes": axes.spatial}
    return add_grain(filled, missing, seed=step.grain_seed, **layout)
