"""A series, or a cube of many bands, as a Dask graph. Each task reads a window of frames."""

from dataclasses import replace
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np

from napari_kreg.image.windows import Piece, cuts, scaled, shape_of
from napari_kreg.instrument.plane import Plane
from napari_kreg.instrument.survey import Survey
from napari_kreg.method.series import frames_around
from napari_kreg.tiling import lazy
from napari_kreg.tiling.axes import Index
from napari_kreg.tiling.frames import Frames
from napari_kreg.tiling.grid import Span
from napari_kreg.tiling.log import Log
from napari_kreg.tiling.reading import PlaneReader, Sources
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
    surveys = lazy.as_blocks(each, replace(axes, shape=one_series))

    spans = lazy.block_spans(axes, frames.spans)
    if frames.time is not None:
        spans[frames.time] = _in_time(frames.length)
    restore = partial(_restore_stretch, frames)
    return lazy.restore_blocks(restore, sources, axes, plan, spans, log, surveys)


def _survey(reader: PlaneReader, frames: Frames, first: Index) -> Survey | None:
    reads = [partial(reader, frames.at(first, k)) for k in frames.surveyed_frames()]
    found = survey_planes(reads, frames.axes.size, frames.plan, None, lazy.MOST_GLANCED)
    return found and replace(found, is_partial=False)  # merged frames no longer show their noise


def _in_time(length: int) -> list[Span]:
    step = min(-(-length // _MOST_STRETCHES), _LONGEST_STRETCH)
    return [
        Span(c, slice(frames_around(c.start, length).start, frames_around(c.stop - 1, length).stop))
        for c in cuts(length, step)
    ]


def _restore_stretch(
    frames: Frames, arrays: Plane, block: Piece, log: Log, surveys: Any
) -> np.ndarray:
    axes, plan, single = frames.axes, frames.plan, slice(0, 1)
    tile = Piece(*(axes.zyx([window[axis] for axis in axes.spatial], single) for window in block))
    own, around = (single if frames.time is None else window[frames.time] for window in block)
    first = (0,) * len(axes.looped)
    planes = {
        k: axes.plane(arrays, frames.at(first, k - around.start))
        for k in range(around.start, around.stop)
    }
    survey = surveys.item() or survey_in_memory(list(planes.values()), plan)
    if survey is None:
        raise ValueError(frames.nothing_known(tuple(block.own[a].start for a in axes.looped)))
    stretch, kept = frames.stretch(planes, tile, survey, log), scaled(tile.inner, plan.factor)
    pair = np.empty((2, *shape_of(scaled(block.own, axes.per_axis(plan.factor, 1)))), plan.dtype)
    for place, index in enumerate(range(own.start, own.stop)):
        for output, values in zip(pair, stretch.restored(index), strict=True):
            axes.view(output, frames.at(first, place))[...] = values[:, *kept]
    return pair
