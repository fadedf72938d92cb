"""What a result remembers of its input and of its own making."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_kreg import files
from napari_kreg.image import Image, arrays
from napari_kreg.image.acquisition import DECONVOLVED
from napari_kreg.image.model import UNKNOWN, is_photograph
from napari_kreg.notebook import axes, blur
from napari_kreg.notebook.call import Call
from napari_kreg.options import TASKS
from napari_kreg.resolve import shapes
from napari_kreg.result import Result
from napari_kreg.tiling.log import Log

_NOT_KEPT = ("image", "y", "operator", "mask", "guide", "progress")  # large, or no data


@dataclass(frozen=True, eq=False)
class Step:
    """Gives the record when called. Most results are never asked for theirs."""

    previous: Any  # a record, or the `Step` that gives it
    keywords: dict[str, Any]
    settings: dict[str, Any]
    log: Log | None  # None while the pixels are not computed
    names: dict[str, str]  # of the files that were read
    warnings: tuple[str, ...]
    filled: Any
    shape: tuple[int, ...]  # the result's, without channels

    def __call__(self) -> dict[str, Any]:
        from napari_kreg.image import record  # slow to import

        used = self.settings if "recipe" in self.settings else self.settings | self._recipe()
        converged = None if self.log is None else self.log.converged
        step = record.step_of(used, None, converged, self.warnings)
        previous = self.previous() if callable(self.previous) else self.previous
        return record.continued(previous, step | self.names, filled=self.filled, shape=self.shape)

    def _recipe(self) -> dict[str, Any]:
        from napari_kreg.recipe import Recipe

        task = self.keywords["task"]
        given = {key: value for key, value in self.keywords.items() if key in Recipe.model_fields}
        if task not in TASKS:
            return {"recipe": {"task": task}}
        if isinstance(given.get("noise"), Mapping):
            given["noise"] = dict(given["noise"])
        if isinstance(psf := given.get("psf"), Mapping):
            psf = dict(psf)
        if psf is not None:
            given["psf"] = blur.for_recipe(psf, self.settings["spacing"])
        return {"recipe": Recipe(**given).to_dict()}


def attached(result: Result, call: Call, warnings: list[str]) -> Result:
    settings = result.settings
    image = _output(result, call)
    channel = settings["channel_axis"]
    read = {"source": () if isinstance(call.input, Result) else image.sources, **call.companions}
    step = Step(
        getattr(call.input, "_record", None) or image.record,
        _keywords(call, settings, len(result.image.shape)),
        settings,
        None if arrays.is_lazy(result.image) else result._log,
        {name: paths[0].name for name, paths in read.items() if paths},
        tuple(warnings),
        _filled(call, settings),
        tuple(n for axis, n in enumerate(result.image.shape) if axis != channel),
    )
    sources = (*image.sources, *(path for paths in call.companions.values() for path in paths))
    optics = image.optics_and_history
    file = replace(image.without_pixels(), record=None, sources=sources, optics=optics)
    if call.task == "deblur":  # a later step is told so without working out the record
        file = replace(file, optics=replace(file.optics, processed=DECONVOLVED))
    return replace(result, _file=file, _record=step)


def _output(result: Result, call: Call) -> Image:
    settings, image = result.settings, call.image
    if image is None or call.task == "restore":
        sources = image.sources if image else ()
        unnamed = (files.Axis(UNKNOWN),) * len(result.image.shape)
        image = Image(result.image, unnamed, sources=sources)
    spatial = settings["spatial_axes"]
    image = axes.named_as_used(image, settings["channel_axis"], settings.get("time_axis"), spatial)
    if call.image is None and image.names.endswith("YXC") and is_photograph(result.image):
        image = replace(image, axes=(*image.axes[:-1], files.Axis("S")))
    if "factor" not in settings:
        return image
    factors = dict(zip(spatial, settings["factor"], strict=True))
    return image.finer([factors.get(a, 1) for a in range(len(image.axes))], settings["align"])


def _keywords(call: Call, settings: dict[str, Any], ndim: int) -> dict[str, Any]:
    """Those that a recipe holds, with the axes that were used, counted from the end."""
    given = {key: value for key, value in call.keywords.items() if key not in _NOT_KEPT}
    if getattr(given.get("noise"), "ndim", 0) > 1:
        del given["noise"]  # a map
    given["spatial_axes"] = [axis - ndim for axis in settings["spatial_axes"]]
    for key in ("channel_axis", "time_axis"):
        if settings.get(key) is not None:
            given[key] = settings[key] - ndim
    if given.get("along") is not None:
        given["along"] = int(given["along"]) % ndim - ndim
    if given.get("spacing") is not None:
        given["spacing"] = settings["spacing"]
    extras = {"volume": len(given["spatial_axes"]) == 3, "alpha": call.has_alpha}
    return {"task": call.task, **given, **{key: True for key, on in extras.items() if on}}


def _filled(call: Call, settings: dict[str, Any]) -> Any:
    """The missing pixels of any channel. They are lazy if the image is."""
    if call.task in ("destripe", "restore") or settings["missing_pixels"] == 0:
        return None
    image = arrays.computable("image", call.keywords["image"])
    used = shapes.axes_of(image.shape, settings["channel_axis"], settings["spatial_axes"])
    marks = []
    if (mask := shapes.mask_for(call.keywords.get("mask"), used)) is not None:
        drawn = arrays.computable("mask", mask.array)
        marks.append(shapes.spread(mask._replace(array=drawn != 0), used.shape))
    if np.ma.isMaskedArray(image):
        marks.append(np.ma.getmaskarray(image).copy())
    # To look for gaps in a lazy result would compute it twice, and only destriping leaves any.
    is_whole = isinstance(call.input, Result) and call.input.settings.get("task") != "destripe"
    if image.dtype.kind == "f" and not is_whole:
        gaps = ~np.isfinite(np.ma.getdata(image) if np.ma.isMaskedArray(image) else image)
        marks += [gaps] if arrays.is_lazy(gaps) or gaps.any() else []
    if not marks:
        return None
    missing = sum(marks[1:], marks[0])
    if used.channel is None:
        return missing
    is_shared = isinstance(missing, np.ndarray) and missing.strides[used.channel] == 0
    return np.moveaxis(missing, used.channel, 0)[0] if is_shared else missing.any(used.channel)
