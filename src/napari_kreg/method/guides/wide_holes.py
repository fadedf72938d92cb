"""What is special about holes that are wider than a patch, in a plane."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from napari_kreg.method.guides.smooth import smooth_fill
from napari_kreg.runtime.jit import Array
from napari_kreg.runtime.lattice import Spacing, grown

# Distances to the nearest known pixel.
_SHALLOW = 3
_WIDE = 5
_PATCH_REACH = 7

# Sides of windows.
_TEXTURE = 7
_SURROUNDINGS = 25


def any_in(holes: NDArray[np.bool_]) -> bool:
    return bool(_deeper_than(_WIDE, holes).any())


def deep(holes: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """The holes without their rims."""
    return _deeper_than(_SHALLOW, holes)


def carried_inward(new: Array, old: Array, holes: NDArray[np.bool_], spacing: Spacing) -> Array:
    """`new`, continued smoothly where patches do not reach, with the fine texture of `old`.

    All of `old` would show a step there, and the smears of objects that `new` has closed off.
    """
    inner = _deeper_than(_PATCH_REACH, holes)
    if not inner.any():
        return new
    texture = old - _mean(old, _TEXTURE)
    base = smooth_fill(new - texture, np.broadcast_to(~inner, new.shape), spacing)
    return np.where(inner, base + texture, new)


def hedged(bold: Array, cautious: Array, holes: NDArray[np.bool_]) -> Array:
    """`bold`, but nearer to `cautious` where it adds detail of no direction deep in a hole.

    Edges and fibres can be followed far into a hole. Other detail would be invented.
    """
    down, across = np.gradient(_mean(bold, 3), axis=(2, 3))
    yy, xx, xy = (
        _mean(np.sum(a * b, axis=0), _SURROUNDINGS)
        for a, b in ((down, down), (across, across), (down, across))
    )
    coherence = _share(np.hypot(yy - xx, 2 * xy), yy + xx)
    inside = deep(holes)
    bold_detail, cautious_detail = (
        _mean(inside * np.square(np.gradient(image, axis=(2, 3))).sum(axis=(0, 1)), _SURROUNDINGS)
        for image in (bold, cautious)
    )
    boldness = _share(bold_detail, cautious_detail) ** 3
    doubt = _mean(inside, 2 * _SHALLOW + 3) * (1 - coherence) * boldness
    return bold + doubt * (cautious - bold)


def _deeper_than(depth: int, holes: NDArray[np.bool_]) -> NDArray[np.bool_]:
    return ~grown(~holes, (0, depth, depth))


def _mean(values: NDArray[Any], side: int) -> Array:
    return ndimage.uniform_filter(values, (*[1] * (values.ndim - 2), side, side), np.float32)


def _share(part: Array, whole: Array) -> Array:
    return np.clip(part / (np.abs(whole) + np.float32(1e-12)), 0, 1)
