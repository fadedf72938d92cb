"""What is special about holes that are wider than a patch."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from napari_kreg.runtime.jit import Array
from napari_kreg.runtime.lattice import triple, window_sums

_MARGIN = 3  # a damaged pixel is deep if no known one is this near
_LEAST_CORE = 6  # a wide hole holds a square of deep pixels with this side
_SURROUNDINGS = 25  # pixels


def deep_pixels(damaged: NDArray[np.bool_]) -> NDArray[np.bool_] | None:
    """The pixels of a plane that are far from any known one, or None if no hole is wide."""
    if min(damaged.shape[1:]) < 2:
        return None
    known = np.pad(~damaged, [(0, 0), (_MARGIN, _MARGIN), (_MARGIN, _MARGIN)])
    deep = ~window_sums(known, (1, 2 * _MARGIN + 1, 2 * _MARGIN + 1))
    core = triple(np.minimum(deep.shape, _LEAST_CORE))
    return None if window_sums(~deep, core).all() else deep


def hedged(bold: Array, cautious: Array, deep: NDArray[np.bool_]) -> Array:
    """`bold`, but nearer to `cautious` deep in holes around which no direction stands out.

    Edges and fibres can be followed far into a hole. Detail of no direction would be invented.
    """
    down, across = np.gradient(_mean(bold, 3), axis=(2, 3))
    yy, xx, xy = (
        _mean(np.sum(a * b, axis=0), _SURROUNDINGS)
        for a, b in ((down, down), (across, across), (down, across))
    )
    coherence = np.hypot(yy - xx, 2 * xy) / (np.abs(yy + xx) + np.float32(1e-12))
    doubt = _mean(deep, 2 * _MARGIN + 3) * np.clip(1 - coherence, 0, 1)
    return bold + doubt * (cautious - bold)


def _mean(values: NDArray[Any], side: int) -> Array:
    return ndimage.uniform_filter(values, (*[1] * (values.ndim - 2), side, side), np.float32)
