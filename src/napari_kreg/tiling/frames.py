"""Cutting a series, or a cube of many bands, into stretches that fit the memory budget."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from napari_kreg.image.windows import Piece, cuts, scaled, start_of, whole, widened
from napari_kreg.instrument.plane import Plane
from napari_kreg.instrument.survey import Survey
from napari_kreg.method.demands import Demands
from napari_kreg.method.plan import Plan
from napari_kreg.method.series import frames_around
from napari_kreg.runtime import progress
from napari_kreg.runtime.lattice import radii, triple
from napari_kreg.runtime.sizes import readable
from napari_kreg.tiling import grid
from napari_kreg.tiling.axes import Axes, Index
from napari_kreg.tiling.eager import nothing_known
from napari_kreg.tiling.haze import with_psfs_cut
from napari_kreg.tiling.log import Log
from napari_kreg.tiling.sampling import survey_in_memory
from napari_kreg.tiling.stretch import Stretch, is_spectral

_OWN_SHARE = 0.6  # of the budget; the rest is for restoring one image
# Peaks, measured with tracemalloc: for each frame of a window, and for the frame being restored.
_BYTES_PER_WAITING_VALUE = {True: 44, False: 24}  # in a fill, and otherwise
_BYTES_PER_VALUE = 60
_BYTES_PER_RESULT_VALUE = 60
_DRIFT = 32  # pixels of halo in which a tile's content is still found in other frames
_SURVEYED_PIXELS = 400_000


@dataclass(frozen=True)
class Frames:
    """An image's axes, of which a looped one may be `time`. Without, each plane is a series."""

    axes: Axes
    time: int | None
    plan: Plan

    @property
    def length(self) -> int:
        return 1 if self.time is None else self.axes.shape[self.time]

    def firsts(self) -> Iterator[Index]:
        """The first plane of each series."""
        return np.ndindex(*(1 if a == self.time else self.axes.shape[a] for a in self.axes.looped))

    def at(self, plane: Index, frame: int) -> Index:
        """Another frame of the same series."""
        each = zip(self.axes.looped, plane, strict=True)
        return tuple(frame if axis == self.time else i for axis, i in each)

    def surveyed_frames(self) -> list[int]:
        """Spread over the series, which has one survey, so that nothing flickers."""
        count = min(np.clip(_SURVEYED_PIXELS // math.prod(self.axes.size), 3, 8), self.length)
        return ((np.arange(count) + 0.5) * self.length / count).astype(int).tolist()

    @cached_property
    def spans(self) -> grid.Spans:
        """For z, y and x. The halo leaves room for drift, if the budget allows."""
        plan, size = self.plan, np.array(self.axes.size)
        context = Demands(with_psfs_cut(plan, self.axes.size), 1).context
        drift = 0 if self.length == 1 else _DRIFT if size[0] == 1 else _DRIFT / 2
        for more in (drift, 0):
            halo = np.add(context, radii(more, plan.choices.spacing))
            counts = np.ones(3, int)
            while True:
                cores = -(-size // counts)
                needed = self._bytes(np.minimum(cores + 2 * halo, size)) / _OWN_SHARE
                if needed <= plan.memory:
                    return list(map(_spans, size.tolist(), cores.tolist(), halo.tolist()))
                room = cores / np.maximum(halo, 4) * (size > 2 * halo)
                room[0] *= not plan.choices.deconvolving_a_volume  # haze comes from all depths
                if room.max() <= 1:
                    break
                counts[np.argmax(room)] += 1
        raise ValueError(
            f"With time_axis, this job needs about {readable(needed)} even in its smallest tiles, "
            f"and memory is {readable(plan.memory)}: raise memory, or use fewer channels."
        )

    @cached_property
    def plan_of_a_tile(self) -> Plan:
        """With the memory that is left. Raises if that is too little."""
        largest = grid.largest(self.spans)
        periodic = tuple(np.logical_and(self.plan.periodic, [len(a) == 1 for a in self.spans]))
        plan = replace(self.plan, memory=self.plan.memory - self._bytes(largest), periodic=periodic)
        try:
            grid.split(whole(largest), largest, self.axes.channels, plan)
        except ValueError:
            raise ValueError(
                f"With time_axis, memory of {readable(self.plan.memory)} is too little for this "
                "job: raise memory, or use fewer channels."
            ) from None
        return plan

    def _bytes(self, window: Any) -> int:
        each = _BYTES_PER_VALUE + _BYTES_PER_RESULT_VALUE * math.prod(self.plan.factor)
        if self.length > 1:
            waiting = _BYTES_PER_WAITING_VALUE[self.plan.choices.goal == "fill"]
            each += waiting * len(frames_around(0, self.length))
        return int(each * self.axes.channels * math.prod(window))

    def stretch(self, frames: dict[int, Plane], tile: Piece, survey: Survey, log: Log) -> Stretch:
        """`frames` are cut to the tile's window."""
        origin = triple(start_of(tile.around))
        return Stretch(frames, self.length, self.plan_of_a_tile, survey, origin, log)

    def stretches(self, arrays: Plane, first: Index, log: Log) -> Iterator[tuple[Piece, Stretch]]:
        """Those of one whole series, of arrays that have the user's axes."""
        planes = [self.axes.plane(arrays, self.at(first, k)) for k in range(self.length)]
        some, factor = [planes[k] for k in self.surveyed_frames()], self.plan.factor
        each = (survey_in_memory([plane], self.plan) for plane in planes)
        found = survey_in_memory(some, self.plan) or next(filter(None, each), None)
        if found is None:
            raise ValueError(self.nothing_known(first))
        log.surveys[first] = found
        for tile in grid.tiles(self.spans):
            frames = {k: plane.crop(tile.around, factor) for k, plane in enumerate(planes)}
            yield tile, self.stretch(frames, tile, found, log)

    def nothing_known(self, first: Index) -> str:
        return nothing_known(first if self.time is None else (), self.axes)


def frames_of(axes: Axes, time: int | None, plan: Plan, *, guided: bool) -> Frames | None:
    """None if every plane is restored in the ordinary way."""
    time = None if time is None or axes.shape[time] == 1 else time
    if time is None and not is_spectral(axes.channels, plan, guided=guided):
        return None
    frames = Frames(axes, time, with_psfs_cut(plan, axes.size))
    try:
        _ = frames.plan_of_a_tile
    except ValueError:
        if time is None:  # bands can also be restored a few at a time
            return None
        raise
    return frames


def restore_frames(arrays: Plane, frames: Frames, log: Log) -> tuple[np.ndarray, np.ndarray]:
    """The result and its guide. `arrays` are in memory, and have the axes of the user's image."""
    axes, plan = frames.axes, frames.plan
    shape = np.multiply(axes.shape, axes.per_axis(plan.factor, 1))
    outputs = np.empty(shape, plan.dtype), np.empty(shape, plan.dtype)
    total = len(list(axes.planes())) * math.prod(map(len, frames.spans))
    done = itertools.count()
    for first in frames.firsts():
        for tile, stretch in frames.stretches(arrays, first, log):
            core, kept = scaled(tile.own, plan.factor), scaled(tile.inner, plan.factor)
            for index, frame in stretch.frames.items():
                with progress.step(next(done), total):
                    pair = stretch.restored(index)
                missing = frame._replace(guide=None).crop(tile.inner).missing()
                log.missing_pixels += int(np.count_nonzero(missing.any(axis=0)))
                for output, values in zip(outputs, pair, strict=True):
                    axes.view(output, frames.at(first, index))[:, *core] = values[:, *kept]
    return outputs


def _spans(length: int, core: int, halo: int) -> list[grid.Span]:
    return [grid.Span(own, *widened((own,), halo, (length,))) for own in cuts(length, core)]
