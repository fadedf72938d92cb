"""Frames in pieces that fit the memory, and the part of an image that tells most."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from napari_kreg.analysis.layout import Layout, as_floats
from napari_kreg.options import OPTIONS, values
from napari_kreg.runtime.progress import report
from napari_kreg.runtime.sizes import readable

Window = tuple[slice, ...]

_LEAST_SIDE = 16
_MOST_PIXELS = 1 << 22  # larger pieces are no faster
_GLANCES = 9
_GLANCE_SIDE = 256


class Piece(NamedTuple):
    own: Window
    around: Window
    """`own` with its halo, cut off at the frame."""

    @property
    def inner(self) -> Window:
        """The index of `own` in an array that holds `around`."""
        return within(self.own, self.around)


def budget(memory: Any) -> int:
    return int(OPTIONS["memory"].read("memory", memory) or values.DEFAULT_MEMORY)


def pieces(
    shape: Sequence[int], halo: Sequence[int], bytes_per_pixel: float, memory: int
) -> list[Piece]:
    """Long sides are cut at multiples of 16."""
    sides = list(shape)

    def pixels() -> int:
        return math.prod(min(s + 2 * h, n) for s, h, n in zip(sides, halo, shape, strict=True))

    while pixels() * bytes_per_pixel > memory or math.prod(sides) > _MOST_PIXELS:
        gains = [
            s / (h + 1) * (s > (_LEAST_SIDE if h else 1)) for s, h in zip(sides, halo, strict=True)
        ]
        if not any(gains):
            raise ValueError(
                f"The smallest piece needs {readable(pixels() * bytes_per_pixel)}, and memory is "
                f"{readable(memory)}: raise memory."
            )
        axis = int(np.argmax(gains))
        step = _LEAST_SIDE if halo[axis] else 1
        sides[axis] = math.ceil(sides[axis] / 2 / step) * step
    cuts = [
        [slice(start, min(start + side, n)) for start in range(0, n, side)]
        for side, n in zip(sides, shape, strict=True)
    ]
    return [Piece(own, widened(own, halo, shape)) for own in itertools.product(*cuts)]


def widened(window: Window, halo: Sequence[int], shape: Sequence[int]) -> Window:
    return tuple(
        slice(max(part.start - h, 0), min(part.stop + h, n))
        for part, h, n in zip(window, halo, shape, strict=True)
    )


def within(inner: Window, outer: Window) -> Window:
    return tuple(
        slice(a.start - b.start, a.stop - b.start) for a, b in zip(inner, outer, strict=True)
    )


def finer(window: Window, factor: Sequence[int]) -> Window:
    return tuple(slice(p.start * f, p.stop * f) for p, f in zip(window, factor, strict=True))


def read(layout: Layout, array: Any, index: tuple, channel: int, window: Window) -> np.ndarray:
    """A window of one channel of a frame, as it is stored."""
    narrowed = list(layout.within(index, window))
    if layout.channel is not None:
        narrowed[layout.channel] = slice(channel, channel + 1)
    return layout.frame(array, tuple(narrowed))[0]


def telling_window(
    image: Any, layout: Layout, most_pixels: int, at: Mapping[int, int] | None = None
) -> Window:
    """All channels of a part of one frame, with the most structure among a few that are tried.

    `at` fixes the position along some axes. Of a volume, as many slices as possible are kept.
    """
    at, sides = at or {}, dict(zip(layout.spatial, layout.spatial_shape, strict=True))
    while math.prod(sides.values()) > most_pixels:
        longest = max(sides, key=lambda axis: sides[axis])
        sides[longest] = max(sides[longest] * 7 // 8 // 2 * 2, 1)
    sides |= dict.fromkeys(layout.looped, 1)
    lengths = [sides.get(axis, n) for axis, n in enumerate(layout.shape)]

    def around(shares: Sequence[float]) -> Window:
        centres = [at.get(axis, share * layout.shape[axis]) for axis, share in enumerate(shares)]
        starts = [
            int(np.clip(math.floor(centre) - length // 2, 0, n - length))
            for centre, length, n in zip(centres, lengths, layout.shape, strict=True)
        ]
        return tuple(slice(s, s + length) for s, length in zip(starts, lengths, strict=True))

    # The middle first. Steps of irrational length fall into no row or column.
    steps = np.sqrt([2, 3, 5, 7, 11, 13, 17, 19] * len(lengths))[: len(lengths)]
    tried: list[Window] = []
    for number in range(_GLANCES):
        if (window := around((0.5 + number * steps) % 1)) not in tried:
            tried.append(window)
    if len(tried) == 1:
        return tried[0]
    return max(tried, key=lambda window: _structure(image, layout, window))


def _structure(image: Any, layout: Layout, window: Window) -> float:
    """The covariance of pixels that are two apart, in which noise and hot pixels have no part."""
    report()
    glance = list(window)
    for axis in layout.spatial:
        part, most = window[axis], _GLANCE_SIDE * 4 if axis in layout.spatial[-2:] else 4
        start = max(part.start, (part.start + part.stop - most) // 2)
        glance[axis] = slice(start, min(part.stop, start + most))
    seen = np.moveaxis(as_floats(image[tuple(glance)]), layout.spatial[-1], -1)
    known = np.isfinite(seen)
    if not known.any() or seen.shape[-1] < 3:
        return -math.inf
    centred = np.where(known, seen - seen.mean(where=known), 0).clip(-1e100, 1e100)
    return float(np.mean(centred[..., 2:] * centred[..., :-2]))


def sample(image: Any, layout: Layout, most_pixels: int) -> tuple[tuple[int | slice, ...], Window]:
    """The `telling_window`, as the index of its frame and a slice for each spatial axis."""
    window = telling_window(image, layout, most_pixels)
    index = tuple(p.start if a in layout.looped else slice(None) for a, p in enumerate(window))
    return index, tuple(window[axis] for axis in layout.spatial)
