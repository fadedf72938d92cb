"""A restoration's result, and the layers that show it."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cache, partial, reduce
from typing import Any

import numpy as np
from napari.layers import Image, Labels, Layer
from napari.utils.colormaps import Colormap

from napari_kreg.image.arrays import is_lazy
from napari_kreg.image.record import Done
from napari_kreg.options import TASKS
from napari_kreg.plugin.layers.brightness import with_own_contrast
from napari_kreg.plugin.layers.display import tagged
from napari_kreg.plugin.layers.geometry import Placement
from napari_kreg.plugin.layers.masks import mask_layer
from napari_kreg.plugin.layers.pyramids import RepairedPyramid, is_patchable
from napari_kreg.plugin.layers.restoration import Restoration
from napari_kreg.plugin.layers.selection import Selection, Source
from napari_kreg.resolve.inputs import as_image
from napari_kreg.result import Result
from napari_kreg.runtime import advice, progress
from napari_kreg.runtime.warning import warn
from napari_kreg.tiling.stored import StoredBlocks

GUIDE, DIFFERENCE, MASK_USED, UNCERTAINTY = "guide", "difference", "mask used", "uncertainty"
_LARGEST_TEXTURE = 8192
# They lie over the result, which shows through where they are zero.
_SIGNED = Colormap(
    [(0, 0, 1, 1), (0, 0, 1, 0), (1, 0, 0, 0), (1, 0, 0, 1)],
    name="darker or brighter",
    controls=[0, 0.49, 0.51, 1],
)
_GLOW = Colormap(
    [(0.3, 0, 0.6, 0), (0.3, 0, 0.6, 0.7), (1, 0.2, 0.2, 1), (1, 1, 0.4, 1)],
    name="uncertain",
    controls=[0, 0.05, 0.5, 1],
)

MakeLayer = Callable[[], Layer]


@dataclass(frozen=True)
class Output:
    """A finished restoration.

    The makers give hidden layers: a visible one reads its first plane as soon as it is made,
    which would restore that plane of a lazy result on the GUI thread.
    """

    steps: tuple[Done, ...]
    makers: list[MakeLayer]
    on_demand: bool
    """Whether some of a lazy result is still to be restored."""
    filled: float | None
    """The share of the image that a fill replaced, where that is known."""
    dimmed: bool
    """Whether a result has other contrast limits than its source."""


def restore(job: Restoration, extras: Collection[str], *, all_blocks: bool = False) -> Output:
    """Do all the slow work for the result and the `extras` layers."""
    selection = job.selection
    progress.report(stage="Reading the layers")
    image = selection.loaded("The uncertainty") if UNCERTAINTY in extras else selection.array()
    marks = job.marks(image)
    with progress.part(0.0, 0.01 if is_lazy(image) else 0.5 if UNCERTAINTY in extras else 1.0):
        result = job.run(image, marks)
    first = () if all_blocks else job.view_in_result()
    if is_patched := is_lazy(image) and is_patchable(job):
        pyramid = RepairedPyramid(job, result.image)
        pyramid.prepare(selection.window if all_blocks else selection.view)
        restored, each = pyramid.array, pyramid.levels()
    else:
        each = selection.split(restored := prepared(result.image, first))
    if not result.converged:
        warn(
            "The calculation did not converge (it stopped before the image settled), so the result "
            f"may be poor: {advice.of('max_iter')}."
        )

    makers: list[MakeLayer] = []
    details = [_inherited(job, source) for source in selection.sources]
    if MASK_USED in extras:
        used = _used(job, result, image, marks).astype(np.uint8)
        name = f"{selection.sources[0].name} {MASK_USED}"
        placement = selection.window_placement()
        makers.append(partial(mask_layer, used, name, placement, MASK_USED, visible=False))
    if GUIDE in extras:
        guides = selection.split(prepared(result.guide, first))
        look = {"visible": False, "blending": "translucent"}  # or it adds to the result
        makers += like_sources(selection, guides, job.placement, GUIDE, GUIDE, details, **look)
    if DIFFERENCE in extras:
        makers += _differences(job, image, restored, first)
    if UNCERTAINTY in extras:
        with progress.part(0.5, 1.0):
            makers += _uncertainties(job, image, marks, restored)
    shown = job if is_patched else with_own_contrast(job, image, restored)  # a pyramid is unread
    main = _result_layers(shown, result, each, lazily=is_lazy(image))
    fills = [done.filled for done in as_image(result).done if done.task == "inpaint"]
    filled = float(fills[0].mean()) if fills and isinstance(fills[0], np.ndarray) else None
    on_demand = is_lazy(restored) and restored[first].size < restored.size
    return Output(as_image(result).done, [*main, *makers], on_demand, filled, shown is not job)


def _used(job: Restoration, result: Result, image: Any, marks: Any) -> Any:
    """On the window's own axes."""
    steps = as_image(result).done if job.recipe.steps is not None else ()
    found = [one for done in steps for one in (done.filled, done.lifted) if one is not None]
    used = map(job.selection.without_channels, found)
    return reduce(np.logical_or, used) if found else job.missing(image, marks)


def image_like(
    source: Source,
    data: Any,
    placement: Placement,
    name: str,
    metadata: dict[str, Any],
    **look: Any,
) -> Image | Labels:
    """A layer that is displayed as `source` is."""
    if source.is_labels:
        look = source.look | look | placement.keywords()
        return Labels(data, name=name, metadata=metadata, **look)
    layer = _image(data, placement, name=name, metadata=metadata, **(source.look | look))
    layer.contrast_limits_range = source.contrast_range
    layer.contrast_limits = source.look["contrast_limits"]
    return layer


def _image(data: Any, placement: Placement, *, rgb: bool, **options: Any) -> Image:
    plane = slice(-3, -1) if rgb else slice(-2, None)
    # napari would read all of a large lazy plane only to thin it out for the graphics card.
    if is_lazy(data) and max(data.shape[plane]) > _LARGEST_TEXTURE:
        data, halve = [data], np.s_[..., ::2, ::2, :] if rgb else np.s_[..., ::2, ::2]
        while max(data[-1].shape[plane]) > _LARGEST_TEXTURE // 4:
            data.append(data[-1][halve])
    return Image(
        data, multiscale=isinstance(data, list), rgb=rgb, **placement.keywords(), **options
    )


def prepared(array: Any, window: tuple[slice, ...]) -> Any:
    if not is_lazy(array):
        return array
    blocks = StoredBlocks(array)
    blocks.prepare(window)
    return blocks.array


def like_sources(
    selection: Selection,
    each: Sequence[Any],
    placement: Placement,
    suffix: str,
    role: str,
    details: Sequence[dict[str, Any]],
    **look: Any,
) -> list[MakeLayer]:
    """A layer for each source, from its entries in `each` and `details`."""
    makers: list[MakeLayer] = []
    for source, data, own in zip(selection.sources, each, details, strict=True):
        name, metadata = f"{source.name} {suffix}", tagged(role, source=source.name, **own)
        makers.append(partial(image_like, source, data, placement, name, metadata, **look))
    return makers


def outcome_of(result: Result) -> dict[str, Any]:
    return {"settings": result.settings, "history": result.history, "converged": result.converged}


def _result_layers(job: Restoration, result: Result, each: list, lazily: bool) -> list[MakeLayer]:
    selection, recipe, details = job.selection, job.recipe, []
    for source in selection.sources:
        record = cache(partial(job.record, result, source))  # it reads a lazy run's mask
        known = _inherited(job, source) | outcome_of(result)
        details.append(known | {"record": record if lazily else record()})
    # Separate layers were restored in a dtype that holds them all.
    if selection.stacked and recipe.task == "inpaint" and recipe.masked in ("missing", "dimmed"):
        each = [*map(_in_dtype, each, (source.data.dtype for source in selection.sources))]
    suffix = "restored" if recipe.steps is not None else TASKS[recipe.task].suffix
    suffix += " (synthetic)" * job.is_synthetic
    return like_sources(selection, each, job.placement, suffix, "result", details, visible=False)


def _inherited(job: Restoration, source: Source) -> dict[str, Any]:
    """What saving, updating or restoring the layer needs to know of its source."""
    limits = [float(limit) for limit in source.look.get("contrast_limits", ())]
    is_deblurred = source.is_deblurred or any(step.task == "deblur" for step in job.tasks)
    known = {"acquisition": source.acquisition, "deblurred": is_deblurred}
    return {"axes": job.selection.letters, "limits": limits, **known}


def _in_dtype(data: Any, dtype: np.dtype) -> Any:
    if isinstance(data, list):
        return [_in_dtype(level, dtype) for level in data]
    if dtype.kind in "iu" and data.dtype != dtype:
        limits = np.iinfo(dtype)
        data = np.clip(np.rint(data), limits.min, limits.max)
    return data.astype(dtype, copy=False)


def _differences(
    job: Restoration, image: Any, restored: Any, shown: tuple[slice, ...]
) -> list[MakeLayer]:
    for axis, factor in enumerate(job.zoom):
        if factor > 1:
            image = np.repeat(image, factor, axis + job.selection.stacked)
    difference = restored.astype(np.result_type(restored.dtype, np.float32)) - image
    difference = np.where(np.isfinite(difference), difference, 0)
    if job.selection.rgb:
        difference = difference[..., :3].mean(axis=-1)
    sample = difference[shown] if is_lazy(difference) else difference
    reach = float(abs(sample).max()) or 1.0
    return _maps(job, difference, DIFFERENCE, colormap=_SIGNED, contrast_limits=(-reach, reach))


def _uncertainties(
    job: Restoration, image: np.ndarray, marks: Any, restored: Any
) -> list[MakeLayer]:
    from napari_kreg.analysis import uncertainty

    if job.is_synthetic:
        warn("The uncertainty is that of a smooth fill: a natural one is further from the truth.")
    colours, mask, keywords = job.analysis_inputs(image, marks)
    filled = job.colours(restored, image.ndim)
    deviation = uncertainty(colours, mask, filled, **keywords)
    if job.selection.rgb:
        deviation = np.sqrt(np.mean(deviation**2, axis=-1))
    limits = (0, float(np.nan_to_num(deviation).max()) or 1.0)
    return _maps(job, deviation, UNCERTAINTY, colormap=_GLOW, contrast_limits=limits)


def _maps(job: Restoration, array: Any, role: str, **look: Any) -> list[MakeLayer]:
    make = partial(_image, placement=job.placement, rgb=False, visible=False, **look)
    return [
        partial(make, data, name=f"{source.name} {role}", metadata=tagged(role, source=source.name))
        for source, data in zip(job.selection.sources, job.selection.split(array), strict=True)
    ]
