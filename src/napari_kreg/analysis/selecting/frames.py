"""The windows of an image around clicks, and their places in the mask."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from napari_kreg.analysis.layout import Layout, as_floats
from napari_kreg.image import arrays, windows
from napari_kreg.image.windows import Window
from napari_kreg.instrument.sheet import computed
from napari_kreg.options.values import require_room_for
from napari_kreg.resolve import read_scene

Point = tuple[int, ...]


class Frames:
    """An image, read in windows of one frame: a plane or a volume, with all its channels."""

    def __init__(self, image: Any, channel_axis: Any, spatial_axes: Any) -> None:
        scene = read_scene(image, channel_axis=channel_axis, spatial_axes=spatial_axes)
        self.image, self.layout = arrays.computable("image", scene.image), Layout.of(scene.axes)
        self.kept = [axis for axis in range(self.image.ndim) if axis != self.layout.channel]
        self.shape = tuple(self.image.shape[axis] for axis in self.kept)
        self.sides = self.layout.spatial_shape

    def read(self, frame: Point, window: Window) -> np.ndarray:
        index = [*self.placed(frame, window)]
        if self.layout.channel is not None:
            index.insert(self.layout.channel, slice(None))
        return as_floats(self.layout.frame(computed(self.image[tuple(index)])))

    def placed(self, frame: Point, window: Window) -> Window:
        """As a window of the mask."""
        parts = (*windows.window_at(frame, [1] * len(frame)), *window)
        return tuple(parts[n] for n in np.argsort([*self.layout.looped, *self.layout.spatial]))

    def part(self, frame: Point, window: Window, marks: np.ndarray) -> tuple[Window, np.ndarray]:
        order = np.argsort([*self.layout.looped, *self.layout.spatial])
        return self.placed(frame, window), marks[(None,) * len(frame)].transpose(order)

    def located(self, name: str, points: Any) -> list[tuple[Point, Point]]:
        """The frame of each point, and its place in that."""
        advice = (
            f"give {len(self.shape)} indices for each point, one for each axis but the channels"
        )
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
            frame, place = (
                tuple(map(at.__getitem__, axes))
                for axes in (self.layout.looped, self.layout.spatial)
            )
            found.append((frame, place))
        return found

    def mask(self, parts: Iterator[tuple[Window, np.ndarray]]) -> np.ndarray:
        require_room_for("The mask", math.prod(self.shape), "take a few planes at a time")
        mask = np.zeros(self.shape, bool)
        for window, marks in parts:
            mask[window] |= marks
        return mask
