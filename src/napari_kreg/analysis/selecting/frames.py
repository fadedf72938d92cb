"""The windows of an image around clicks, and their places in the mask."""

import itertools
from typing import Any

import numpy as np

from napari_kreg.analysis.layout import Layout, as_floats
from napari_kreg.image import arrays, windows
from napari_kreg.image.windows import Window
from napari_kreg.instrument.sheet import computed
from napari_kreg.resolve import read_scene
from napari_kreg.runtime.progress import counted

Point = tuple[int, ...]
Click = tuple[Point, Point]  # a frame, and a place in it

_PIECE_PIXELS = 2**20
_WHITES = (1, 255, 4095, 65535)


def near(point: Point, radius: int, shape: Point) -> Window:
    return windows.widened(windows.window_at(point, [1] * len(point)), radius, shape)


class Frames:
    """An image, read in windows of one frame: a plane or a volume, with all its channels."""

    def __init__(self, image: Any, channel_axis: Any, spatial_axes: Any) -> None:
        scene = read_scene(image, channel_axis=channel_axis, spatial_axes=spatial_axes)
        self.image, self.layout = arrays.computable("image", scene.image), Layout.of(scene.axes)
        self.kept = [axis for axis in range(self.image.ndim) if axis != self.layout.channel]
        self.shape = tuple(self.image.shape[axis] for axis in self.kept)
        self.sides = self.layout.spatial_shape
        self._order = np.argsort([*self.layout.looped, *self.layout.spatial])

    def read(self, frame: Point, window: Window) -> np.ndarray:
        index = [*self.placed(frame, window)]
        if self.layout.channel is not None:
            index.insert(self.layout.channel, slice(None))
        return as_floats(self.layout.frame(computed(self.image[tuple(index)])))

    def tiles(self) -> list[tuple[Point, Window]]:
        tiles = windows.equal_tiles(self.sides, round(_PIECE_PIXELS ** (1 / len(self.sides))))
        frames = np.ndindex(*(self.image.shape[axis] for axis in self.layout.looped))
        return list(itertools.product(frames, tiles))

    def white(self) -> int:
        """The top of the usual scale that holds the values. Restored ones may overshoot it."""
        if self.image.dtype == np.uint8:
            return 255
        tiles = (self.read(*tile) for tile in counted(self.tiles()))
        top = max(tile.max(where=np.isfinite(tile), initial=0) for tile in tiles)
        whites = _WHITES if self.image.dtype.kind in "fb" else _WHITES[2:]
        return next((white for white in whites if top < 2 * white), whites[-1])

    def placed(self, frame: Point, window: Window) -> Window:
        """As a window of the mask."""
        parts = (*windows.window_at(frame, [1] * len(frame)), *window)
        return tuple(parts[n] for n in self._order)

    def part(self, frame: Point, window: Window, found: np.ndarray) -> tuple[Window, np.ndarray]:
        return self.placed(frame, window), found[(None,) * len(frame)].transpose(self._order)

    def located(self, name: str, points: Any) -> list[Click]:
        """The frame of each point, and its place in that."""
        advice = f"give {len(self.shape)} indices for each point, with none for the channels"
        try:
            rows = np.atleast_2d(np.rint(np.asarray(() if points is None else points, float)))
        except (TypeError, ValueError):
            raise ValueError(f"{name} is not a list of points: {advice}.") from None
        if rows.size and rows.shape[1:] != (len(self.shape),):
            raise ValueError(f"{name} has the shape {rows.shape}: {advice}.")
        found = []
        for row in rows if rows.size else ():
            if not ((row >= 0) & (row < self.shape)).all():
                raise ValueError(
                    f"The point ({', '.join(f'{n:g}' for n in row)}) lies outside the image, "
                    f"whose shape is {self.shape}: click inside it."
                )
            at = dict(zip(self.kept, map(int, row), strict=True))
            frame = tuple(at[axis] for axis in self.layout.looped)
            found.append((frame, tuple(at[axis] for axis in self.layout.spatial)))
        return found
