"""A stretch of a series: its frames, and each one's neighbours brought into register with it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from napari_kreg.image.windows import Window
from napari_kreg.method.series import motion
from napari_kreg.method.series.frame import Frame, Grid, Variance
from napari_kreg.method.series.motion import Brightness
from napari_kreg.method.series.warping import LINEAR, SHARP, Warpable
from napari_kreg.runtime import progress
from napari_kreg.runtime.jit import Array, Mask
from napari_kreg.runtime.lattice import Spacing, Triple

REACH = 8  # frames on either side
_LEAST_KNOWN = 0.01  # a frame with less is lost

Reader = Callable[[int], tuple[Array, Mask]]  # a frame's values, and which are missing


def frames_around(index: int, length: int) -> range:
    """Those that help a frame, with itself. There are as many near the ends of the series."""
    first = max(min(index - REACH, length - 2 * REACH - 1), 0)
    return range(first, min(first + 2 * REACH + 1, length))


@dataclass(frozen=True)
class Neighbour:
    frame: Frame
    distance: int  # in frames; negative if it is earlier
    flow: Array  # to it, from the frame that it helps
    brightness: Brightness

    def view(self, box: Window | None = None) -> tuple[Array, Array]:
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
        self._flows: dict[tuple[int, int], Array] = {}

    def frame(self, index: int) -> Frame | None:
        """None if it is lost."""
        if index not in self._frames:
            values, missing = self._read(index)
            is_lost = missing.mean() > 1 - _LEAST_KNOWN
            self._frames[index] = None if is_lost else self.frame_of(values, missing)
        return self._frames[index]

    def frame_of(self, values: Array, missing: Mask) -> Frame:
        return Frame(values, missing, self.grids, self.variance)

    def kept_around(self, index: int) -> Iterator[int]:
        """The other frames of its window that are not lost, the nearest first."""
        for other in sorted(frames_around(index, self.length), key=lambda k: abs(k - index)):
            if other != index and self.frame(other) is not None:
                yield other

    def neighbours(self, index: int, frame: Frame) -> Iterator[Neighbour]:
        """The nearest first. Each flow continues the last on its side, and is then corrected."""
        wanted = frames_around(index, self.length)
        self._frames = {k: v for k, v in self._frames.items() if k in wanted}
        self._flows = {k: v for k, v in self._flows.items() if k[0] in wanted}
        last: dict[bool, tuple[int, Array]] = {}
        for other in self.kept_around(index):
            progress.report()
            side, target = other > index, self.kept(other)
            before = self.kept(last[side][0]) if side in last else frame
            if np.array_equal(target.values, before.values):  # a copy has the same noise
                continue
            if side in last:
                previous, flow = last[side]
                flow = motion.followed(flow, self._flow(previous, other), self.grids[0])
            elif self.frame(index) is None:
                flow = motion.flow_between(frame, target)
            else:
                flow = self._flow(index, other)
            flow, brightness = motion.refined(flow, frame, target)
            last[side] = other, flow
            yield Neighbour(target, other - index, flow, brightness)

    def between(
        self, index: int, others: Sequence[int], moving: Literal["none", "smooth", "dense"]
    ) -> tuple[Array, Mask]:
        """A frame from the nearest on either side, in steady motion, and what neither saw."""
        nearest, *others = sorted(others, key=lambda k: abs(k - index))
        opposite = [k for k in others if (k > index) != (nearest > index)]
        first, second = sorted((nearest, (opposite or others or [nearest])[0]))
        share, grid = (index - first) / (second - first or 1), self.grids[0]
        flow: Array = np.zeros((3, *grid.nodes), np.float32)
        if moving != "none" and first != second:
            flow, _ = motion.refined(self._flow(first, second), self.kept(first), self.kept(second))
            flow = -motion.undone(flow, grid, share) / share  # as seen from between them
        same = Brightness(np.ones(1, np.float32), np.zeros(1, np.float32))
        before, saw = Neighbour(self.kept(first), 0, -share * flow, same).view()
        after, sees = Neighbour(self.kept(second), 0, (1 - share) * flow, same).view()
        if moving == "dense" and opposite:
            target = before + saw * sees * (after - before)
            flow = motion.dense_flow(before, target, grid)
            if self.frame(index) is None:  # it is no mere trial, and worth the way back too
                flow = (flow - motion.dense_flow(target, before, grid)) / 2
            before, _ = Warpable(before).along(-share * flow, grid.cell, SHARP)
            after, _ = Warpable(after).along((1 - share) * flow, grid.cell, SHARP)
        later = float(np.clip(share, 0.01, 0.99))
        saw, sees = (1 - later) * saw, later * sees
        unseen = np.broadcast_to(saw + sees < 1e-3, before.shape)
        return (saw * before + sees * after) / np.maximum(saw + sees, np.float32(1e-3)), unseen

    def kept(self, index: int) -> Frame:
        frame = self.frame(index)
        assert frame is not None
        return frame

    def _flow(self, start: int, stop: int) -> Array:
        if (start, stop) not in self._flows:
            self._flows[start, stop] = motion.flow_between(self.kept(start), self.kept(stop))
        return self._flows[start, stop]
