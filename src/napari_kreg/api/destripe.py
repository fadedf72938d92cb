"""Destriping."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_kreg.api.arguments import Scene, arrays, entry, read_scene, values
from napari_kreg.api.result import Result
from napari_kreg.api.run import package_version
from napari_kreg.method.destriping import SMALLEST, destripe_array, destripe_lazily
from napari_kreg.runtime.progress import Progress


@entry
def destripe(
    image: ArrayLike,
    *,
    along: int,
    mask: ArrayLike | None = None,
    channel_axis: int | None = None,
    spatial_axes: Sequence[int] | None = None,
    progress: Callable[[Progress], object] | None = None,
) -> Result:
    """Remove an offset or a gain from every line, and leave all else, the noise too.

    The stripes may fade slowly along their length. Each plane of each channel is taken alone.

    Parameters
    ----------
    mask
        Nonzero where a pixel must not count in measuring the stripes. It is still corrected.
        NaN, infinite and no-data pixels do not count either, and stay as they are.
    spatial_axes
        The two axes of a plane, `along` among them. By default the other is the last one that is
        neither `along` nor the channel axis.
    $options

    Returns
    -------
    Result
        Its `image` is float32, or float64 for float64 input. `settings["stripes"]` has the `kind`
        (offset, gain or none), the `size` and the gains' `zero` for each plane of an array in
        memory. The size is a root mean square, in the image's units or as a share.

    References
    ----------
    $method

    Examples
    --------
    >>> import numpy as np
    >>> import napari_kreg as kreg
    >>> rng = np.random.default_rng(0)
    >>> striped = rng.normal(100, 1, (96, 96)) + rng.normal(0, 5, (1, 96))
    >>> result = kreg.destripe(striped, along=0)
    >>> result.settings["stripes"][0]["kind"], round(float(result.image.std()))
    ('offset', 1)
    """
    started = time.perf_counter()
    scene = read_scene(image, channel_axis=channel_axis, spatial_axes=spatial_axes)
    plane = _plane_axes(scene, along, spatial_axes is not None)
    scene = read_scene(image, mask, channel_axis=channel_axis, spatial_axes=sorted(plane))
    result: Any
    if arrays.is_lazy(scene.image):
        lazy = arrays.computable("image", scene.image)
        result, found = destripe_lazily(lazy, scene.whole_mask, plane), None
    else:
        missing = None if mask is None else np.asarray(scene.whole_mask)
        result, found = destripe_array(scene.image, missing, plane)
    settings = {
        "task": "destripe",
        "along": plane[0],
        "spatial_axes": sorted(plane),
        "channel_axis": scene.axes.channel,
        "stripes": None if found is None else [stripes._asdict() for stripes in found],
        "version": package_version(),
        "seconds": time.perf_counter() - started,
    }
    return Result(result, result, settings)


def _plane_axes(scene: Scene, along: Any, named: bool) -> tuple[int, int]:
    """The axis along the stripes, and the one across them."""
    shape, channel = scene.axes.shape, scene.axes.channel
    given = values.INTEGER("along", along)
    usable = scene.axes.spatial if named else [a for a in range(len(shape)) if a != channel]
    if len(usable) < 2:
        raise ValueError(f"Stripes need two spatial axes, but the image of shape {shape} has one.")
    if not -len(shape) <= given < len(shape) or given % len(shape) not in usable:
        raise ValueError(
            f"along is {given}, which is not a spatial axis of the image of shape {shape}: "
            f"use {' or '.join(map(str, usable))}."
        )
    axis = given % len(shape)
    across = [other for other in usable if other != axis][-1]
    if min(shape[axis], shape[across]) < SMALLEST:
        raise ValueError(
            f"The planes have {shape[axis]} × {shape[across]} pixels, too few to tell stripes from "
            f"the image: give at least {SMALLEST} each way, or check along and channel_axis."
        )
    return axis, across
