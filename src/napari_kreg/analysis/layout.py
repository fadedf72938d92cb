"""Reading an image a frame, a channel or a piece at a time, or only the part that tells most."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from napari_kreg.image import windows
from napari_kreg.image.windows import Window, tiles
from napari_kreg.runtime.progress import report
from napari_kreg.tiling.axes import Axes

_T = TypeVar("_T")
_GLANCES = 9
_GLANCE = (4, 1024, 1024)  # the most of a window that is read to rate it


def as_floats(image: Any) -> np.ndarray:
    """A float64 copy in memory, with NaN for the masked entries of a masked array."""
    return np.ma.filled(np.asanyarray(image).astype(np.float64), np.nan)


@dataclass(frozen=True)
class Layout(Axes):
    """Axes, read a *frame* at a time: a window that is one pixel long on each looped axis."""

    @classmethod
    def of(cls, axes: Axes) -> Layout:
        return cls(axes.shape, axes.channel, axes.spatial)

    @property
    def spatial_shape(self) -> tuple[int, ...]:
        return tuple(self.shape[axis] for axis in self.spatial)

    def resized(self, spatial_shape: Sequence[int]) -> Layout:
        return replace(self, shape=self.within(self.shape, spatial_shape))

    def factors(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """For each axis, how many times as many pixels a result of this shape has."""
        if len(shape) == len(self.shape):
            factors = tuple(fine // n for fine, n in zip(shape, self.shape, strict=True))
            if self.resized([self.shape[a] * factors[a] for a in self.spatial]).shape == shape:
                return factors
        raise ValueError(
            f"The result has shape {shape}, and the raw image {self.shape}: it can only be judged "
            "by the image that it was made from, on the same pixels or a whole number of times as "
            "many along the spatial axes."
        )

    def frames(self) -> list[Window]:
        return tiles(self.shape, [1 if a in self.looped else n for a, n in enumerate(self.shape)])

    def places(self, stage: str, parts: Sequence[_T]) -> Iterator[tuple[Window, int, _T]]:
        """Each of the `parts` of each channel of each frame, with reports of the progress."""
        places = list(itertools.product(self.frames(), range(self.channels), parts))
        for done, place in enumerate(places):
            report(done / len(places), stage)
            yield place

    def within(self, frame: tuple, window: Sequence[Any], channel: int | None = None) -> tuple:
        """Narrow a frame to a window of its spatial axes, and perhaps to one channel."""
        narrowed = dict(zip(self.spatial, window, strict=True))
        if channel is not None and self.channel is not None:
            narrowed[self.channel] = slice(channel, channel + 1)
        return tuple(narrowed.get(axis, whole) for axis, whole in enumerate(frame))

    def frame(self, array: Any, index: tuple = ()) -> np.ndarray:
        """All or part of a frame, as (channels, *spatial axes). Of a NumPy array it is a view."""
        channel = () if self.channel is None else (self.channel,)
        ordered = np.asanyarray(array[index]).transpose(*self.looped, *channel, *self.spatial)
        one = ordered[(0,) * len(self.looped)]
        return one if channel else one[np.newaxis]

    def part(self, array: Any, frame: Window, channel: int, window: Sequence[Any]) -> np.ndarray:
        """A window of one channel of a frame, as it is stored."""
        return self.frame(array, self.within(frame, window, channel))[0]

    def read(self, image: Any, mask: Any, index: tuple = ()) -> tuple[np.ndarray, np.ndarray]:
        """A `frame` as floats, and where it is missing. `mask` is None or a whole one."""
        values = as_floats(self.frame(image, index))
        missing = ~np.isfinite(values)
        if mask is not None:
            missing |= self.frame(mask, index) != 0
        return values, missing

    def telling_window(
        self, image: Any, most_pixels: int, at: Mapping[int, int] | None = None
    ) -> Window:
        """All channels of a part of one frame: of a few, the one with the most structure.

        `at` fixes the position along some axes. Of a volume, as many slices as possible are kept.
        """
        at, sides = at or {}, dict(zip(self.spatial, self.spatial_shape, strict=True))
        while math.prod(sides.values()) > most_pixels:
            longest = max(sides, key=lambda axis: sides[axis])
            sides[longest] = max(sides[longest] * 7 // 8 // 2 * 2, 1)
        sides |= dict.fromkeys(self.looped, 1)
        lengths = [sides.get(axis, n) for axis, n in enumerate(self.shape)]

        def around(shares: Sequence[float]) -> Window:
            centres = [at.get(axis, share * self.shape[axis]) for axis, share in enumerate(shares)]
            starts = np.floor(centres) - np.floor_divide(lengths, 2)
            return windows.window_at(starts.clip(0, np.subtract(self.shape, lengths)), lengths)

        # The middle first. Steps of irrational length fall into no row or column.
        steps = np.sqrt([2, 3, 5, 7, 11, 13, 17, 19] * len(lengths))[: len(lengths)]
        tried: list[Window] = []
        for number in range(_GLANCES):
            if (window := around((0.5 + number * steps) % 1)) not in tried:
                tried.append(window)
        if len(tried) == 1:
            return tried[0]
        return max(tried, key=lambda window: self._structure(image, window))

    def _structure(self, image: Any, window: Window) -> float:
        """The covariance of pixels two apart, in which noise and hot pixels have no part."""
        report()
        shape = windows.shape_of(window)
        most = self.within(shape, _GLANCE[-len(self.spatial) :])
        glance = windows.moved(windows.middle(shape, most), windows.start_of(window))
        seen = np.moveaxis(as_floats(image[glance]), self.spatial[-1], -1)
        known = np.isfinite(seen)
        if not known.any() or seen.shape[-1] < 3:
            return -math.inf
        centred = np.where(known, seen - seen.mean(where=known), 0).clip(-1e100, 1e100)
        return float(np.mean(centred[..., 2:] * centred[..., :-2]))

    def sample(self, image: Any, most_pixels: int) -> tuple[Window, Window]:
        """The `telling_window`, as its frame and a window of the spatial axes."""
        window = self.telling_window(image, most_pixels)
        frame = self.within(window, windows.whole(self.spatial_shape))
        return frame, tuple(window[axis] for axis in self.spatial)
