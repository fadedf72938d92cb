"""What is special about holes that are wider than a patch."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from napari_kreg.method.guides import stationary
from napari_kreg.method.guides.smooth import smooth_fill
from napari_kreg.runtime.jit import Array
from napari_kreg.runtime.lattice import Spacing, grown, radii

# Distances to the nearest known pixel.
_SHALLOW = 3
_WIDE = 5
_PATCH_REACH = 7
_WIDE_IN_A_VOLUME = 3

_BOLD_SHARE = 0.1

# Sides of windows.
_TEXTURE = 7
_SURROUNDINGS = 25


class Surroundings:
    """Carries directions and periods through wide holes, as far as a test on their rims allows."""

    def __init__(self, image: Array, known: NDArray[np.bool_], spacing: Spacing) -> None:
        holes = ~np.asarray(known.any(axis=0))
        depth = _WIDE if len(holes) == 1 else _WIDE_IN_A_VOLUME
        cores = ~grown(~holes, radii(depth, spacing, least=1))
        is_line = np.isfinite(spacing).sum() < 2
        found = stationary.pieces(holes, cores, spacing) if cores.any() and not is_line else ()
        self._known, self._pieces = known, [(p, p.trust(image, known)) for p in found]

    def started(self, rough: Array) -> Array:
        """A better start for the patches, which can still overrule it."""
        return self._blended(rough, 0.5, lambda p: p.kriged(rough, self._known, filled=False))

    def finished(self, cautious: Array, bold: Array) -> Array:
        """From two fills by patches. Where structure can be followed, the bold one has a say."""

        def fill(piece: stationary.Piece) -> Array:
            kriged = piece.kriged(cautious, self._known, filled=True)
            return kriged + _BOLD_SHARE * (bold[:, *piece.window] - kriged)

        return self._blended(cautious, 1.0, fill)

    def _blended(
        self, image: Array, power: float, fill: Callable[[stationary.Piece], Array]
    ) -> Array:
        if not any(trust for _, trust in self._pieces):
            return image
        change, shares = np.zeros_like(image), np.zeros_like(image[0])
        for piece, trust in self._pieces:
            share, window = piece.share * piece.hole, piece.window
            shares[window] += share
            if trust:
                change[:, *window] += trust**power * share * (fill(piece) - image[:, *window])
        return image + change / np.maximum(shares, 1)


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
    caution = _mean(inside, 2 * _SHALLOW + 3) * (1 - coherence) * boldness
    return bold + caution * (cautious - bold)


def _deeper_than(depth: int, holes: NDArray[np.bool_]) -> NDArray[np.bool_]:
    return ~grown(~holes, (0, depth, depth))


def _mean(values: NDArray[Any], side: int) -> Array:
    return ndimage.uniform_filter(values, (*[1] * (values.ndim - 2), side, side), np.float32)


def _share(part: Array, whole: Array) -> Array:
    return np.clip(part / (np.abs(whole) + np.float32(1e-12)), 0, 1)
