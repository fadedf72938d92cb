"""Keep the opacity channel out of a restoration."""

from __future__ import annotations

from typing import Any

import numpy as np

from napari_kreg.image.arrays import computable
from napari_kreg.tiling.axes import Axes


def without_alpha(data: Any, axes: Axes) -> Any:
    """The image, a mask or a guide less the last channel, if it has channels."""
    if axes.channel is None or axes.channels < 2:
        raise ValueError('"alpha" needs a channel_axis with at least two channels.')
    if data is None or (array := computable("image", data)).ndim != len(axes.shape):
        return data
    return array[(slice(None),) * axes.channel + (slice(axes.channels - 1),)]


def with_alpha(colors: Any, image: Any, axes: Axes) -> Any:
    """`colors` with the opacity of `image`, whose pixels are repeated to fill a finer grid."""
    assert axes.channel is not None
    opacity = computable("image", image)[(slice(None),) * axes.channel + (slice(-1, None),)]
    for axis in axes.spatial:
        opacity = np.repeat(opacity, colors.shape[axis] // axes.shape[axis], axis)
    return np.concatenate([colors, opacity.astype(colors.dtype)], axes.channel)
