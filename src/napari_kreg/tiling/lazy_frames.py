"""A series, or a cube of many bands, as a Dask graph. Each task reads a window of frames."""

import os
import threading
import uuid
import warnings
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
from numpy.typing import NDArray

from napari_kreg.instrument.plane import Plane, scaled
from napari_kreg.instrument.survey import Survey
from napari_kreg.method.series import frames_around
from napari_kreg.runtime import progress, threads
from napari_kreg.tiling import lazy
from napari_kreg.tiling.frames import Frames, part
from napari_kreg.tiling.grid import Span
from napari_kreg.tiling.log import ConvergenceWarning, Log
from napari_kreg.tiling.reading import PlaneReader, Sources, worker_threads
from napari_kreg.tiling.sampling import survey_in_memory, survey_planes

_MOST_STRETCHES = 200  # a longer series gets several frames a task, which keeps the graph small
_LONGEST_STRETCH = 8


def restore_frames_lazily(sources: Sources, frames: Frames, log: Log) -> tuple[da.Array, da.Array]:
    """The result and its guide. Only a sample of the first series is read now."""
    axes, plan = frames.axes, frames.plan
    first, *others = frames.firsts()

    survey = partial(_survey, PlaneReader(sources, axes, plan.factor), frames)
    if (found := survey(first)) is not None:
        log.surveys[first] = found
    one_series = tuple(1 if axis == frames.time else n for axis, n in enumerate(axes.shape))
    each = [dask.delayed(found, traverse=False), *map(dask.delayed(survey, traverse=False), others)]
    surveys = lazy._as_blocks(each, replace(axes, shape=one_series))

    spans = [
        placed or lazy._plain_spans(length, whole=axis == axes.channel)
        for axis, (placed, length) in enumerate(
            zip(axes.per_axis(frames.spans, None), axes.shape, strict=True)
        )
    ]
    if frames.time is not None:
        spans[frames.time] = _in_time(frames.length)
    factors = axes.per_axis(plan.factor, 1)
    blocks = [
        None if source is None else lazy._windows(source, spans, factors if is_guide else None)
        for source, is_guide in zip(sources, (False, False, True, False), strict=True)
    ]
    token = uuid.uuid4().hex
    lazy._logs[token] = log
    chunks = tuple(
        tuple((span.core.stop - span.core.start) * factor for span in axis)
        for axis, factor in zip(spans, factors, strict=True)
    )
    pairs = da.map_blocks(
        _StretchTask(frames, spans, token), *blocks, surveys,
        chunks=((2,), *chunks), new_axis=0, dtype=plan.dtype, name=f"kreg-{token}",
        meta=np.empty((0,) * (len(chunks) + 1), plan.dtype),
    )  # fmt: skip
    return pairs[0], pairs[1]


def _survey(reader: PlaneReader, frames: Frames, first: tuple[int, ...]) -> Survey | None:
    reads = [partial(reader, frames.at(first, k)) for k in frames.surveyed_frames()]
    found = survey_planes(reads, frames.axes.size, frames.plan, None, lazy.MOST_GLANCED)
    return found and replace(found, is_partial=False)  # merged frames no longer show their noise


def _in_time(length: int) -> list[Span]:
    step = min(-(-length // _MOST_STRETCHES), _LONGEST_STRETCH)
    cores = [slice(start, min(start + step, length)) for start in range(0, length, step)]
    return [
        Span(c, slice(frames_around(c.start, length).start, frames_around(c.stop - 1, length).stop))
        for c in cores
    ]


@dataclass(frozen=True)
class _StretchTask:
    frames: Frames
    spans: list[list[Span]]
    token: str

    def __call__(
        self,
        image: Any,
        mask: Any,
        guide: Any,
        sigmas: Any,
        surveys: Any,
        block_id: tuple[int, ...] = (),
    ) -> NDArray[Any]:
        block = [axis[i] for axis, i in zip(self.spans, block_id[1:], strict=True)]
        own, log, cores = Log(), lazy._logs.get(self.token), worker_threads()
        abandoned = threading.Event()

        def stop_if_abandoned(_: progress.Progress) -> None:
            if abandoned.is_set():
                raise progress.Cancelled

        def solve() -> NDArray[Any]:
            with threads.limit(cores), progress.reporting(stop_if_abandoned):
                pair = self._restored(Plane(image, mask, guide, sigmas), block, surveys.item(), own)
            if log is not None:
                log.extend(own)
            return pair

        try:
            pair = lazy._tile_thread(os.getpid()).submit(solve).result()
        finally:  # as after Ctrl+C
            abandoned.set()
        for message in (own if log is None else log).new_warnings(own, self.frames.plan):
            warnings.warn(message, UserWarning, 1)
        if not own.converged:
            warnings.warn("A tile did not converge: raise max_iter.", ConvergenceWarning, 1)
        return pair

    def _restored(
        self, arrays: Plane, block: list[Span], survey: Survey | None, log: Log
    ) -> NDArray[Any]:
        frames, single = self.frames, Span(slice(0, 1), slice(0, 1))
        axes, plan, first = frames.axes, frames.plan, (0,) * len(frames.axes.looped)
        tile = axes.zyx([block[axis] for axis in axes.spatial], single)
        when = single if frames.time is None else block[frames.time]
        planes = {
            k: axes.plane(arrays, frames.at(first, k - when.window.start))
            for k in range(when.window.start, when.window.stop)
        }
        survey = survey or survey_in_memory(list(planes.values()), plan)
        if survey is None:
            raise ValueError(frames.nothing_known(tuple(block[a].core.start for a in axes.looped)))
        stretch = frames.stretch(planes, tile, survey, log)
        lengths = [span.core.stop - span.core.start for span in block]
        pair = np.empty((2, *np.multiply(lengths, axes.per_axis(plan.factor, 1))), plan.dtype)
        kept = scaled(part(tile, "kept"), plan.factor)
        for place, index in enumerate(range(when.core.start, when.core.stop)):
            for output, values in zip(pair, stretch.restored(index), strict=True):
                axes.view(output, frames.at(first, place))[...] = values[:, *kept]
        return pair
