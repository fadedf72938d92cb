"""Contrast limits in which a result can be seen, and a warning of light that was not there."""

from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from napari_kreg.image.arrays import is_lazy
from napari_kreg.plugin.layers.restoration import Restoration
from napari_kreg.runtime.warning import warn

_SAMPLE = 2**20
_MORE_CLIPPED = 0.005  # the share of pixels that may newly exceed the contrast limits
_HIGHER_PEAK = 1.5  # how much further than before the highest peak may rise above them
_MORE_LIGHT = 1.25
_FAINT = 1 / 3  # of the contrast that the image had on the screen


def sample(pixels: Any) -> np.ndarray:
    """Finite values, spread evenly over the array, and its lowest and highest."""
    pixels = np.asarray(pixels)
    values = pixels.flat[:: pixels.size // _SAMPLE | 1]
    if len(values) < pixels.size:
        values = np.append(values, [end.reduce(pixels, axis=None) for end in (np.fmin, np.fmax)])
    return values[np.isfinite(values)]


def with_own_contrast(job: Restoration, image: Any, restored: Any) -> Restoration:
    """`job`, with other contrast limits for the sources whose results need them."""
    selection, tasks = job.selection, {step.task for step in job.recipe.each_step}
    moves_light = bool(tasks & {"deblur", "superresolve", "flat-field"})
    fills = job.mask is not None or bool(tasks & {"inpaint", "find-defects"})
    if selection.is_labels or not (moves_light or fills):
        return job
    if is_lazy(image):  # only the planes on the screen are ready
        image = image[(slice(None),) * selection.stacked + selection.view]
        restored = restored[job.view_in_result()]
        if not selection.is_whole or restored.size > 2**26:
            return job
    sources = list(selection.sources)
    for index, pair in enumerate(zip(*map(selection.split, (image, restored)), strict=True)):
        source, (before, after) = copy(sources[index]), map(sample, pair)
        if not before.size or not after.size:
            continue
        limits = low, high = source.look["contrast_limits"]
        least, most = source.contrast_range
        if "flat-field" in tasks:
            drop = float(np.median(before) - np.median(after))
            before, low, high = before - drop, low - drop, high - drop
        elif moves_light and job.mask is None and not is_lazy(image):
            _warn_of_added_light(before, after, source.name)
        if moves_light:
            high = _upper_limit(before, after, low, high)
        if fills and (seen := _without_outliers(before, after, low, high)) != (low, high):
            low, high = least, most = seen  # or the slider's two handles would lie on each other
        if (low, high) != limits and not selection.rgb:
            source.look = source.look | {"contrast_limits": (low, high)}
            source.contrast_range = min(least, low), max(most, high, float(after.max()))
            sources[index] = source
    suited = replace(selection, sources=tuple(sources))
    return job if suited.sources == selection.sources else replace(job, selection=suited)


def _upper_limit(before: np.ndarray, after: np.ndarray, low: float, limit: float) -> float:
    """The source's contrast `limit`, unless that would flatten the result's peaks.

    They may be many, or few and high, as those of beads in a large stack are.
    """
    clipped, wanted = float(np.mean(before > limit)), limit
    if np.mean(after > limit) > clipped + _MORE_CLIPPED:
        wanted = float(np.quantile(after, 1 - max(clipped, 1e-4)))
    growth = (float(after.max()) - low) / (max(float(before.max()), limit) - low)
    return max(wanted, low + (limit - low) * growth / _HIGHER_PEAK)


def _without_outliers(
    before: np.ndarray, after: np.ndarray, low: float, high: float
) -> tuple[float, float]:
    """The source's limits, unless they were set by pixels that are gone, such as a hot one."""
    old, new = (np.clip([float(x.min()), float(x.max())], low, high) for x in (before, after))
    return (float(new[0]), float(new[1])) if 0 < np.ptp(new) < _FAINT * np.ptp(old) else (low, high)


def _warn_of_added_light(before: np.ndarray, after: np.ndarray, name: str) -> None:
    if before.min() < 0 or not before.any():
        return
    ratio = after.mean(dtype=float) / before.mean(dtype=float)
    if ratio > _MORE_LIGHT:
        warn(
            f"The result is on average {ratio:.1f} times as bright as “{name}”, so do not compare "
            "their intensities. The stack may be thinner than the blur, or already deblurred."
        )
