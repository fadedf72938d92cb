"""PSFs from layers and as layers."""

import math
from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import numpy as np
from napari.layers import Image

from napari_kreg.image.names import letter_of
from napari_kreg.instrument.optics import PointSpread
from napari_kreg.plugin.layers.display import tagged
from napari_kreg.plugin.layers.geometry import (
    Placement,
    full_resolution,
    has_length_units,
    has_scale,
    layer_shape,
    pixel_size,
)
from napari_kreg.plugin.layers.selection import Selection
from napari_kreg.recipe import ArrayPSF, EstimatedPSF, Recipe
from napari_kreg.recipe.running import jobs_for
from napari_kreg.resolve.step import PANEL

_MOST_PIXELS = 2**27


def psf_axes(layer: Image) -> tuple[int, ...]:
    """The layer's axes without the leading ones of length 1."""
    shape = layer_shape(layer)
    first = next((axis for axis, n in enumerate(shape[:-2]) if n > 1), layer.ndim - 2)
    return tuple(range(first, layer.ndim))


def micrometres(image: Image, axes: Sequence[int]) -> tuple[float, ...] | None:
    """The pixel size in µm. A scale without a unit is taken to be in µm."""
    are_lengths = all(image.units[axis].is_compatible_with("meter") for axis in axes)
    if not has_scale(image) or (has_length_units(image) and not are_lengths):
        return None
    return pixel_size(image, axes, "micrometer")


def measured_psf(
    layer: Image, image: Image, selection: Selection, channel: int, **cleaning: Any
) -> ArrayPSF:
    """A channel's PSF in `layer`, to be resampled if both it and `image` have a scale."""
    if layer is image:
        raise ValueError(f"“{layer.name}” is both the image and the blur: choose another blur.")
    axes, shape = psf_axes(layer), layer_shape(layer)
    if len(axes) > len(selection.spatial):
        remedy = "work on a volume, or " if len(axes) == 3 and image.ndim > 2 else ""
        raise ValueError(
            f"The PSF “{layer.name}” has {len(axes)} axes, but {len(selection.spatial)} are "
            f"restored: {remedy}choose a PSF with as many."
        )
    if math.prod(shape) > _MOST_PIXELS:
        raise ValueError(f"“{layer.name}” is too large for a PSF: crop it around one bead.")
    values = np.asarray(full_resolution(layer))
    if values.dtype.kind not in "biuf" or not np.isfinite(values).all():
        raise ValueError(f"The PSF “{layer.name}” must hold real numbers, without NaN or infinity.")
    channels = list(np.moveaxis(values[..., :3], -1, 0)) if layer.rgb else [values]
    if len(channels) not in (1, selection.channel_count):
        channels = [np.mean(channels, axis=0)]
    flat = len(selection.spatial) - len(axes)  # a 2D PSF blurs each plane of a volume
    spacing = None
    if has_scale(layer) and has_scale(image):
        unit = image.units[selection.spatial[-1]] if has_length_units(image) else None
        spacing = selection.spacing[:flat] + pixel_size(layer, axes, unit)
    values = channels[channel % len(channels)].reshape((1,) * flat + shape[axes[0] :])
    letters = "".join(letter_of(layer.axis_labels[axis]) for axis in axes)
    own = "".join(selection.letters[axis] for axis in selection.spatial)
    is_turned = letters != own and sorted(letters) == sorted(own) and set(own) <= set("ZYX")
    return ArrayPSF(values=values, spacing=spacing, axes=letters if is_turned else None, **cleaning)


def with_own_estimates(recipe: Recipe, selection: Selection) -> Recipe:
    """The recipe, whose estimated PSFs are those of all of `selection` wherever it is run."""

    @cache
    def of_the_whole() -> tuple[PointSpread, ...]:
        unmasked = recipe.replace(mask_label=None, mask_invert=False, mask_grow=0)
        return jobs_for(unmasked, selection.as_image(selection.array()), PANEL)[0].scene.psfs

    def found(channel: int) -> PointSpread:
        return of_the_whole()[channel]

    psfs = recipe.psfs
    if isinstance(psfs.get(None), EstimatedPSF):
        psfs = dict.fromkeys(range(selection.channel_count), psfs[None])
    for channel, psf in psfs.items():
        if isinstance(psf, EstimatedPSF):
            psfs[channel] = EstimatedPSF.found_by(partial(found, channel))
    return recipe.with_psfs(psfs) if psfs else recipe


def psf_layer(
    values: np.ndarray, name: str, pixels: Placement, axes: Sequence[int], *, visible: bool = True
) -> Image:
    """A PSF as a layer whose pixels are as large as those that `pixels` has along `axes`."""
    axes = list(axes)
    return Image(
        values,
        name=name,
        rgb=False,
        colormap="magma",
        visible=visible,
        scale=(np.linalg.norm(pixels.affine[:-1, :-1], axis=0) * np.abs(pixels.scale))[axes],
        units=[pixels.units[axis] for axis in axes],
        metadata=tagged("psf"),
    )
