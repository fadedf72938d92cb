"""How well other frames saw the pixels that a frame lacks."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from napari_kreg.instrument.plane import Plane
from napari_kreg.method.series import frames_around
from napari_kreg.method.series.filling import sighting
from napari_kreg.resolve import Job
from napari_kreg.tiling.axes import Aligned
from napari_kreg.tiling.frames import Frames
from napari_kreg.tiling.log import Log


class Seen(NamedTuple):
    """Variances, in the image's units."""

    error: np.ndarray
    """Of what other frames show; infinite where none saw the pixel."""
    noise: np.ndarray
    """Of the pixel itself."""

    def at(self, index: Any) -> Seen:
        return Seen(self.error[index], self.noise[index])

    def beside(self, guessed: np.ndarray | float) -> np.ndarray:
        """The variance of the fill, given that of one from within the frame."""
        seen = np.minimum(self.error + self.noise, np.maximum(guessed, self.noise))
        return np.where(np.isfinite(self.error), seen, guessed)


class Sightings:
    """The last frame is kept."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._last: tuple[tuple[int, ...], Seen] | None = None

    def within(self, index: tuple) -> Seen | None:
        """For a window of the scene in planes, as (channels, *spatial axes). None if no series."""
        axes, time = self._job.scene.axes, self._job.time_axis
        if time is None or axes.shape[time] == 1:
            return None
        index = index[len(index) - len(axes.shape) :]
        plane = tuple(index[axis].start for axis in axes.looped)
        if (last := self._last) is None or last[0] != plane:  # another thread may replace it
            last = self._last = plane, self._of_frame(plane, time)
        box = axes.zyx([index[axis] for axis in axes.spatial], slice(None))
        return last[1].at((slice(None), box[0] if len(axes.spatial) == 3 else 0, *box[1:]))

    def _of_frame(self, plane: tuple[int, ...], time: int) -> Seen:
        scene = self._job.scene
        axes, index = scene.axes, [slice(None)] * len(scene.axes.shape)
        for axis, position in zip(axes.looped, plane, strict=True):
            index[axis] = slice(position, position + 1)
        frame = index[time].start
        near = frames_around(frame, axes.shape[time])
        index[time] = slice(near.start, near.stop)
        image = np.asanyarray(Aligned(scene.image, tuple(range(len(index)))).read(index))
        mask = None if scene.mask is None else np.asanyarray(scene.mask.read(index))

        frames = Frames(replace(axes, shape=image.shape), time, self._job.plan)
        seen = Seen(*np.full((2, axes.channels, *axes.size), np.inf))
        for tile, stretch in frames.stretches(Plane(image, mask), (0,) * len(plane), Log()):
            if (found := sighting(stretch.series, frame - near.start)) is not None:
                variances = found.variance, stretch.series.variance(found.values)
                for whole, variance in zip(seen, variances, strict=True):
                    scaled = variance * stretch.survey.units.scale**2
                    whole[:, *tile.own] = scaled[:, *tile.inner]
        return seen
