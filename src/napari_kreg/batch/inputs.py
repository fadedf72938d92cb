"""Read an input as the user describes it, and a mask for it."""

from __future__ import annotations

import itertools

import numpy as np

from napari_kreg import files
from napari_kreg.batch.orders import Assignment, Orders
from napari_kreg.image import Image
from napari_kreg.image.model import UNKNOWN
from napari_kreg.recipe import Recipe
from napari_kreg.recipe.axes import with_channels_at


def read_input(job: Assignment, orders: Orders) -> Image:
    """The image, or the stack of its planes, with the axes that the orders say."""
    series, channel = orders.series, orders.channel_axis
    image = (
        files.read_stack(job.planes, series) if job.planes else files.read_image(job.source, series)
    )
    if orders.axes:
        image = image.renamed(orders.axes)
    if channel is None:
        return image
    ndim = image.data.ndim
    if not -ndim <= channel < ndim or ndim < 3:
        raise ValueError(f"--channel-axis {channel} does not fit the shape {image.data.shape}.")
    return with_channels_at(image, channel % ndim)


def fit_mask(mask: Image, image: Image, recipe: Recipe) -> Image:
    """The mask, in a shape that the recipe takes for this image."""
    shape = image.data.shape
    channel, spatial = recipe.axes(len(shape))
    every = list(range(len(shape)))
    without_channels = [axis for axis in every if axis != channel]
    usual = [every, without_channels, sorted(spatial), sorted(spatial)[-2:]]
    # As in napari, unnamed axes line up from the end.
    others = [list(axes) for axes in itertools.combinations(every, mask.data.ndim)][::-1]
    planes = [set(usual[-1]), {image.names.find(name) for name in "YX"}]
    named = [image.names.find(name) for name in mask.names]
    by_name = [named] if UNKNOWN not in mask.names and -1 not in named else []
    for axes in (*by_name, *usual, *others):
        fits = mask.data.shape == tuple(shape[a] for a in axes)
        if fits and any(plane <= set(axes) for plane in planes):
            break
    else:
        raise ValueError(
            f"The mask has the shape {mask.data.shape}, which does not fit the image's {shape} "
            f"({image.names}); give a mask that was made for this image."
        )
    if axes == next((u for u in usual if mask.data.shape == tuple(shape[a] for a in u)), None):
        return mask
    data = mask.data.transpose(np.argsort(axes).tolist())
    target = every if channel in axes else without_channels
    spread = data[tuple(slice(None) if axis in axes else None for axis in target)]
    data = np.broadcast_to(spread, tuple(shape[axis] for axis in target))
    return Image(data, tuple(image.axes[axis] for axis in target))
