"""Correct a camera's offset and a field's uneven light: `(raw − dark) / (flat − dark) · mean`."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from napari_kreg import files
from napari_kreg.recipe.steps import FlatField
from napari_kreg.runtime import progress
from napari_kreg.tiling.axes import Axes

_LEAST_RESPONSE = 0.05  # of the mean; dividing by less would make noise pass for signal


def corrected(step: FlatField, image: Any, axes: Axes) -> tuple[Any, Any]:
    """The image of floats, and where the flat field is too dark to divide by, or None.

    Those pixels become NaN.
    """
    size, window = step.part or ([axes.shape[axis] for axis in axes.spatial[-2:]], ())
    frames = {key: _frames(path, key, size, axes.channels) for key, path in step.files.items()}
    dark = frames["dark"] if "dark" in frames else np.full((1, 1, 1), step.dark or 0, np.float32)

    def laid_on_image(planes: np.ndarray) -> np.ndarray:
        planes = np.broadcast_to(planes, (len(planes), *size))[(slice(None), *window)]
        own = [axes.channel, *axes.spatial[-2:]]
        if axes.channel is None:
            planes, own = planes[0], own[1:]
        spread = planes.reshape(planes.shape + (1,) * (image.ndim - planes.ndim))
        return np.moveaxis(spread, range(len(own)), own)  # type: ignore[arg-type]

    image = image - laid_on_image(dark)
    if "flat" not in frames:
        return image, None
    light = frames["flat"] - dark
    mean = np.nanmean(light, axis=(1, 2), keepdims=True, dtype=float)
    if not (mean > 0).all():
        raise ValueError(
            f"The flat field {step.files['flat'].name} is no brighter than the dark frame: "
            "check that the two are not swapped."
        )
    response = (light / mean).astype(np.float32)
    response[~(response >= _LEAST_RESPONSE)] = np.nan
    blind = np.isnan(response := laid_on_image(response))
    return image / response, np.broadcast_to(blind, axes.shape) if blind.any() else None


def _frames(path: Path, role: str, size: Sequence[int], channels: int) -> np.ndarray:
    name = {"dark": "dark frame", "flat": "flat field"}[role]
    if not path.exists():
        raise FileNotFoundError(f"The {name} {path} does not exist.")
    state = path.stat()
    planes = _mean_planes(path, (state.st_size, state.st_mtime_ns))
    if planes.shape[1:] != tuple(size):
        raise ValueError(
            f"The {name} {path.name} has {planes.shape[1]} × {planes.shape[2]} pixels, but the "
            f"image has {size[0]} × {size[1]}: take both with the same region and binning."
        )
    if len(planes) not in (1, channels):
        raise ValueError(
            f"The {name} {path.name} has {len(planes)} channels, but the image has {channels}: "
            "give one with as many, or with one."
        )
    return planes


@functools.lru_cache(maxsize=2)  # a batch and a preview ask again and again
def _mean_planes(path: Path, state: tuple[int, int]) -> np.ndarray:
    """Each channel's mean over all frames of a file, which are read one at a time."""
    image = files.read_image(path).squeezed()
    own = [image.names.index(name) for name in "YX"]
    data = image.data
    if image.channel_axis is None:
        data = data[..., None]
    channel = data.ndim - 1 if image.channel_axis is None else image.channel_axis
    data = np.moveaxis(data, [channel, *own], [-3, -2, -1])
    total = np.zeros(data.shape[-3:])
    for index in np.ndindex(data.shape[:-3]):
        progress.report()
        total += np.asarray(data[index])
    mean = (total / math.prod(data.shape[:-3])).astype(np.float32)
    return mean[:-1] if image.alpha else mean
