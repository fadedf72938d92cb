"""Reading an image a frame, a channel or a piece at a time."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from napari_kreg.image.windows import Window, tiles
from napari_kreg.runtime.progress import report
from napari_kreg.tiling.axes import Axes

_T = TypeVar("_T")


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
