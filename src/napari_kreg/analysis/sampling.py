"""The part of an image that tells most, for what is measured on a sample."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from napari_kreg.analysis.layout import Layout, as_floats
from napari_kreg.image import windows
from napari_kreg.image.windows import Window
from napari_kreg.runtime.progress import report

_GLANCES = 9
_GLANCE = (4, 1024, 1024)  # the most of a window that is read to rate it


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
        starts = np.floor(centres) - np.floor_divide(lengths, 2)
        return windows.window_at(starts.clip(0, np.subtract(layout.shape, lengths)), lengths)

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
    shape = windows.shape_of(window)
    most = layout.within(shape, _GLANCE[-len(layout.spatial) :])
    glance = windows.moved(windows.middle(shape, most), windows.start_of(window))
    seen = np.moveaxis(as_floats(image[glance]), layout.spatial[-1], -1)
    known = np.isfinite(seen)
    if not known.any() or seen.shape[-1] < 3:
        return -math.inf
    centred = np.where(known, seen - seen.mean(where=known), 0).clip(-1e100, 1e100)
    return float(np.mean(centred[..., 2:] * centred[..., :-2]))


def sample(image: Any, layout: Layout, most_pixels: int) -> tuple[Window, Window]:
    """The `telling_window`, as its frame and a window of the spatial axes."""
    window = telling_window(image, layout, most_pixels)
    frame = layout.within(window, windows.whole(layout.spatial_shape))
    return frame, tuple(window[axis] for axis in layout.spatial)
