"""A stretch of a series: its frames, and each one's neighbours brought into register with it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_kreg.method.series.frame import Frame, Grid, Variance
from napari_kreg.method.series.motion import Brightness, Tracker, followed, undone
from napari_kreg.method.series.warping import LINEAR, SHARP
from napari_kreg.runtime import progress
from napari_kreg.runtime.jit import Array
from napari_kreg.runtime.lattice import Spacing, Triple

REACH = 8  # frames on either side
_LEAST_KNOWN = 0.01  # a frame with less is lost

Box = tuple[slice, ...]
Reader = Callable[[int], tuple[Array, NDArray[np.bool_]]]  # a frame's values, and which are missing


def frames_around(index: int, length: int) -> range:
    """Those that help a frame, with itself. There are as many near the ends of the series."""
    first = max(min(index - REACH, length - 2 * REACH - 1), 0)
    return range(first, min(first + 2 * REACH + 1, length))


@dataclass(frozen=True)
class Neighbour:
    frame: Frame
    distance: int  # in frames
    flow: Array  # to it, from the frame that it helps
    brightness: Brightness

    def view(self, box: Box | None = None) -> tuple[Array, Array]:
        """What it shows of that frame's pixels, at their brightness, and 1 where it saw them."""
        node = self.frame.levels[0].grid.node_in_pixels
        values, seen = self.frame.pixels.along(self.flow, node, SHARP, box)
        if self.frame.known is not None:
            known, _ = self.frame.known.along(self.flow, node, LINEAR, box)
            seen = seen * np.square(np.clip(2.5 * known - 1.5, 0, 1))
        values *= self.brightness.gain
        values += self.brightness.offset
        return values, seen


class Series:
    """Frames are read when they are first needed. Nothing depends on the order of the requests."""

    def __init__(
        self, read: Reader, length: int, size: Triple, spacing: Spacing, variance: Variance
    ) -> None:
        self._read, self.length, self.variance = read, length, variance
        self.grids, self.spacing = Grid.pyramid(size, spacing), spacing
        self._frames: dict[int, Frame | None] = {}
        self._trackers: dict[int, Tracker] = {}
        self._steps: dict[tuple[int, int], Array] = {}

    def frame(self, index: int) -> Frame | None:
        """None if it is lost."""
        if index not in self._frames:
            values, missing = self._read(index)
            is_lost = missing.mean() > 1 - _LEAST_KNOWN
            self._frames[index] = None if is_lost else self.frame_of(values, missing)
        return self._frames[index]

    def frame_of(self, values: Array, missing: NDArray[np.bool_]) -> Frame:
        return Frame(values, missing, self.grids, self.variance)

    def kept_around(self, index: int) -> Iterator[int]:
        """The other frames of its window that are not lost, the nearest first."""
        for other in sorted(frames_around(index, self.length), key=lambda k: abs(k - index)):
            if other != index and self.frame(other) is not None:
                yield other

    def neighbours(self, index: int, frame: Frame) -> Iterator[Neighbour]:
        """The nearest first. Each flow continues the last on its side, and is then corrected."""
        self._forget_all_but(frames_around(index, self.length))
        tracker = Tracker(frame) if self.frame(index) is None else self._tracker(index)
        last: dict[bool, tuple[int, Array]] = {}
        for other in self.kept_around(index):
            progress.report()
            side, target = other > index, self._kept(other)
            before = self._kept(last[side][0]) if side in last else frame
            if np.array_equal(target.values, before.values):  # a copy has the same noise
                continue
            if side in last:
                previous, flow = last[side]
                flow = followed(flow, self.step(previous, other), self.grids[0])
            else:
                flow = (
                    tracker.step(target) if self.frame(index) is None else self.step(index, other)
                )
            flow, brightness = tracker.refined(flow, target)
            last[side] = other, flow
            yield Neighbour(target, abs(other - index), flow, brightness)

    def step(self, start: int, stop: int) -> Array:
        if (start, stop) not in self._steps:
            self._steps[start, stop] = self._tracker(start).step(self._kept(stop))
        return self._steps[start, stop]

    def between(self, index: int, first: int, second: int) -> tuple[Array, NDArray[np.bool_]]:
        """A frame from two others, if the motion is steady, and the pixels that neither saw."""
        share, grid = (index - first) / (second - first or 1), self.grids[0]
        flow: Array = np.zeros((3, *grid.nodes), np.float32)
        if first != second:
            flow, _ = self._tracker(first).refined(self.step(first, second), self._kept(second))
            if share:  # as seen from between them
                flow = -undone(flow, grid, share) / share
        same = Brightness(np.ones(1, np.float32), np.zeros(1, np.float32))
        later = float(np.clip(share, 0.01, 0.99))
        sums: Any = 0
        weights: Any = 0
        for other, part, weight in ((first, -share, 1 - later), (second, 1 - share, later)):
            values, seen = Neighbour(self._kept(other), 0, part * flow, same).view()
            sums, weights = sums + weight * seen * values, weights + weight * seen
        unseen = np.broadcast_to(weights < 1e-3, sums.shape)
        return sums / np.maximum(weights, np.float32(1e-3)), unseen

    def stand_in(self, index: int) -> tuple[Array, NDArray[np.bool_]] | None:
        """For a lost frame, from the nearest on either side. None if its whole window is lost."""
        kept = list(self.kept_around(index))
        if not kept:
            return None
        opposite = [k for k in kept if (k > index) != (kept[0] > index)]
        return self.between(index, *sorted((kept[0], (opposite or kept[1:] or kept)[0])))

    def _kept(self, index: int) -> Frame:
        frame = self.frame(index)
        assert frame is not None
        return frame

    def _tracker(self, index: int) -> Tracker:
        if index not in self._trackers:
            self._trackers[index] = Tracker(self._kept(index))
        return self._trackers[index]

    def _forget_all_but(self, wanted: range) -> None:
        self._frames = {k: v for k, v in self._frames.items() if k in wanted}
        self._trackers = {k: v for k, v in self._trackers.items() if k in wanted}
        self._steps = {k: v for k, v in self._steps.items() if k[0] in wanted}
