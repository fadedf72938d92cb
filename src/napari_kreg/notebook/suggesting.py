"""`kreg.suggest`."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from napari_kreg.options import values
from napari_kreg.options.decorator import entry
from napari_kreg.resolve import shapes
from napari_kreg.resolve.inputs import as_image
from napari_kreg.runtime.progress import Progress

if TYPE_CHECKING:
    from napari_kreg.recipe import Recipe


@entry
def suggest(
    image: Any,
    mask: Any = None,
    *,
    channel_axis: int | None = None,
    progress: Callable[[Progress], object] | None = None,
) -> Recipe:
    """The steps that an image shows a need for, and no others.

    It looks at the middle of a few planes. Deblurring is suggested only where the image names its
    optics and its pixel size, and it then stands in for denoising.

    Parameters
    ----------
    image
        An array, an xarray, the path of a file, or a `Result`.
    mask
        Nonzero where you have marked damage. Give it to the recipe's `run` too.
    channel_axis
        Of an array that does not name its axes. A last axis of 3 or 4 is taken for colours.
    $options

    Returns
    -------
    Recipe
        With `steps`, of which there may be none.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_kreg as kreg
    >>> image = np.random.default_rng(0).poisson(20 + 100 * np.hanning(96), (96, 96))
    >>> kreg.suggest(image).to_dict()["steps"]
    [{'task': 'denoise'}]
    """
    from napari_kreg.recipe import Recipe, suggestion
    from napari_kreg.recipe.axes import with_channels_at
    from napari_kreg.recipe.in_python import pixels_of

    source = as_image(image)
    shape = source.data.shape
    axes: dict[str, int] = {}
    if len(shape) < 2:
        raise ValueError(f"image has shape {shape}: give one with at least two axes.")
    is_unnamed = source.channel_axis is None and "Q" in source.names
    if channel_axis is None and is_unnamed and shape[-1] in (3, 4):
        channel_axis = -1
    if channel_axis is not None:
        channel = values.INTEGER("channel_axis", channel_axis)
        shapes.axes_of(shape, channel, None)  # refuses one that the image lacks
        source = with_channels_at(source, channel % len(shape))
        axes = {"channel_axis": channel % len(shape) - len(shape)}
    steps = suggestion.look(source, pixels_of(mask, "mask")).recipe.steps
    if axes:  # beside letters, the number serves only images that name no channels
        steps = [
            s.replace(**axes, spatial_axes="ZYX" if vars(s).get("volume") else "YX") for s in steps
        ]
    return Recipe(steps=steps)
