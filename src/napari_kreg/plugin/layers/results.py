"""A restoration's result, and the layers that show it."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial, reduce
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from napari.layers import Image, Labels, Layer
from napari.utils.colormaps import Colormap

from napari_kreg.image.record import Done
from napari_kreg.image.windows import whole
from napari_kreg.options import TASKS
from napari_kreg.plugin.layers import brightness
from napari_kreg.plugin.layers.display import details_of, role_of, tagged
from napari_kreg.plugin.layers.geometry import Placement
from napari_kreg.plugin.layers.lazy import is_lazy
from napari_kreg.plugin.layers.masks import mask_layer
from napari_kreg.plugin.layers.pyramids import RepairedPyramid, is_patchable
from napari_kreg.plugin.layers.restoration import Restoration, warn_if_unconverged
from napari_kreg.plugin.layers.selection import Source
from napari_kreg.plugin.layers.siblings import name_apart, what_differs
from napari_kreg.resolve.inputs import as_image
from napari_kreg.result import Result
from napari_kreg.runtime import progress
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

_origins: WeakKeyDictionary[Layer, Restoration] = WeakKeyDictionary()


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
    marks = selection.mask_array(job.mask, image)
    with progress.part(0.0, 0.01 if is_lazy(image) else 0.5 if UNCERTAINTY in extras else 1.0):
        result = job.run(image, marks)
    first = () if all_blocks else job.view_in_result()
    if is_lazy(image) and is_patchable(job):
        pyramid = RepairedPyramid(job, result.image)
        pyramid.prepare(selection.window if all_blocks else selection.view)
        restored, each = pyramid.array, pyramid.levels()
    else:
        each = selection.split(restored := prepared(result.image, first))
    warn_if_unconverged(result)

    makers: list[MakeLayer] = []
    if MASK_USED in extras:
        used = _used(job, result, image, marks).astype(np.uint8)
        name = f"{selection.sources[0].name} {MASK_USED}"
        placement = selection.window_placement()
        makers.append(partial(mask_layer, used, name, placement, MASK_USED, visible=False))
    if GUIDE in extras:
        makers += _like_sources(job, selection.split(prepared(result.guide, first)), GUIDE, GUIDE)
    if DIFFERENCE in extras:
        makers += _differences(job, image, restored, first)
    if UNCERTAINTY in extras:
        with progress.part(0.5, 1.0):
            makers += _uncertainties(job, image, marks, restored)
    details = {
        "settings": result.settings,
        "history": result.history,
        "converged": result.converged,
    }
    shown = _with_own_contrast(job, image, restored)
    suffix = "restored" if job.recipe.steps is not None else TASKS[job.recipe.task].suffix
    records = _records(job, result, lazily=is_lazy(image))
    main = _like_sources(shown, each, suffix, "result", records, **details)
    fills = [done.filled for done in as_image(result).done if done.task == "inpaint"]
    filled = float(fills[0].mean()) if fills and isinstance(fills[0], np.ndarray) else None
    on_demand = is_lazy(restored) and restored[first].size < restored.size
    return Output(as_image(result).done, [*main, *makers], on_demand, filled, shown is not job)


def _records(job: Restoration, result: Result, *, lazily: bool) -> list[Any]:
    """For each source. A lazy run's mask is read only when its record is asked for."""
    makers = [cache(partial(job.record, result, source)) for source in job.selection.sources]
    return makers if lazily else [make() for make in makers]


def _used(job: Restoration, result: Result, image: Any, marks: Any) -> Any:
    """On the window's own axes."""
    steps = as_image(result).done if job.recipe.steps is not None else ()
    found = [one for done in steps for one in (done.filled, done.lifted) if one is not None]
    used = map(job.selection.without_channels, found)
    return reduce(np.logical_or, used) if found else job.missing(image, marks)


def _with_own_contrast(job: Restoration, image: Any, restored: Any) -> Restoration:
    """`job`, with other contrast limits for the sources whose results need them."""
    selection, tasks = job.selection, {step.task for step in job.recipe.each_step}
    moves_light = bool(tasks & {"deblur", "superresolve", "flat-field"})
    fills = job.mask is not None or bool(tasks & {"inpaint", "find-defects"})
    is_pyramid = is_lazy(image) and is_patchable(job)  # most of it was never read
    if selection.is_labels or is_pyramid or not (moves_light or fills):
        return job
    if is_lazy(image):  # only the planes on the screen are ready
        if (
            selection.window != whole(selection.shape)
            or restored[job.view_in_result()].size > 2**26
        ):
            return job
        image = image[(slice(None),) * selection.stacked + selection.view]
        restored = restored[job.view_in_result()]
    sources, is_whole = [], not is_lazy(image) and job.mask is None
    for source, *pair in zip(
        selection.sources, selection.split(image), selection.split(restored), strict=True
    ):
        before, after = map(brightness.sample, pair)
        limits = low, high = source.look["contrast_limits"]
        least, most = source.contrast_range
        if "flat-field" in tasks and before.size and after.size:
            drop = float(np.median(before) - np.median(after))
            before, low, high = before - drop, low - drop, high - drop
        elif is_whole and moves_light:
            brightness.warn_of_added_light(before, after, source.name)
        if moves_light:
            high = brightness.upper_limit(before, after, low, high)
        if fills:
            seen = brightness.without_outliers(before, after, low, high)
            if seen != (low, high):  # or the slider's two handles would lie on each other
                low, high = least, most = seen
        if (low, high) != limits and not selection.rgb:
            span = min(least, low), max(most, high, float(after.max()))
            look = source.look | {"contrast_limits": (low, high)}
            source = replace(source, look=look, contrast_range=span)
        sources.append(source)
    if all(new is old for new, old in zip(sources, selection.sources, strict=True)):
        return job
    return replace(job, selection=replace(selection, sources=tuple(sources)))


def origin_of(layer: Layer, *, any_role: bool = False) -> Restoration | None:
    """The run that made a result layer, or with `any_role` an extra one, in this process."""
    return _origins.get(layer) if any_role or role_of(layer) == "result" else None


def source_of(layer: Layer) -> Layer | None:
    """The layer from which a result or an extra one was made, in this process."""
    job = origin_of(layer, any_role=True)
    if job is None:
        return None
    sources = job.selection.sources
    name = details_of(layer).get("source")
    return next((source for source in sources if source.name == name), sources[0]).layer()


def is_synthetic(layer: Layer) -> bool:
    """Whether it is the result of a natural fill, in this process."""
    return (job := origin_of(layer)) is not None and job.is_synthetic


def was_filled(mask: Layer, image: Layer | None) -> bool:
    """Whether the mask went into a run from which the image descends."""
    if image is None or (job := origin_of(image)) is None:
        return False
    is_used = job.mask is not None and any(used() is mask for used in job.mask.layers)
    return is_used or was_filled(mask, source_of(image))


def latest_repair(layer: Layer, layers: Sequence[Layer], panel: str) -> Layer:
    """`layer` as the other panels have repaired it, if they have. `layers` go from the top down.

    A denoised or deblurred result is no repair, since its noise no longer is the camera's.
    """
    for other in layers:
        job = origin_of(other)
        if job is None or job.panel == panel or source_of(other) is not layer:
            continue
        is_whole = job.selection.window == whole(job.selection.shape)
        if is_whole and all(s.task in ("inpaint", "destripe") and s.keep_known for s in job.tasks):
            return latest_repair(other, layers, panel)
    return layer


def set_origin(layer: Layer, job: Restoration) -> None:
    is_new, _origins[layer] = layer not in _origins, job
    name_apart(layer, distinction(layer, list(_origins)), is_new=is_new)


def distinction(layer: Layer, others: Sequence[Layer]) -> str:
    """How a result differs from those of the `others` that are of its kind and its source."""
    if (own := origin_of(layer)) is None:
        return ""
    jobs = filter(None, (origin_of(x) for x in others if source_of(x) is source_of(layer)))
    return what_differs(own.recipe, (j.recipe for j in jobs if j.recipe.task == own.recipe.task))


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


def _like_sources(
    job: Restoration,
    each: Sequence[Any],
    suffix: str,
    role: str,
    records: Sequence[Any] = (),
    **details: Any,
) -> list[MakeLayer]:
    own = [{"record": record} for record in records] or [{}] * len(job.selection.sources)
    # Separate layers were restored in a dtype that holds them all.
    keeps_range = job.recipe.task == "inpaint" and job.recipe.masked in ("missing", "dimmed")
    keeps_dtype = job.selection.stacked and keeps_range and role == "result"
    return [
        partial(
            image_like,
            source,
            _in_dtype(data, source.data.dtype) if keeps_dtype else data,
            job.placement,
            f"{source.name} {suffix}" + " (synthetic)" * (job.is_synthetic and role == "result"),
            tagged(role, source=source.name, **_inherited(job, source), **details, **more),
            visible=False,
            **{"blending": "translucent"} if role == GUIDE else {},  # or it adds to the result
        )
        for source, data, more in zip(job.selection.sources, each, own, strict=True)
    ]


def _inherited(job: Restoration, source: Source) -> dict[str, Any]:
    """What saving, updating or restoring the layer needs to know of its source."""
    limits = [float(limit) for limit in source.look.get("contrast_limits", ())]
    is_deblurred = source.history.is_deblurred or any(step.task == "deblur" for step in job.tasks)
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
    return [
        partial(
            _image,
            data,
            job.placement,
            rgb=False,
            visible=False,
            name=f"{source.name} {role}",
            metadata=tagged(role, source=source.name),
            **look,
        )
        for source, data in zip(job.selection.sources, job.selection.split(array), strict=True)
    ]
