"""Restoring Dask and Zarr arrays as a Dask graph with one task a tile."""

import os
import threading
import uuid
import warnings
import weakref
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import dask
import dask.array as da
import numpy as np
from numpy.typing import NDArray

from napari_kreg.instrument.haze import Hazes
from napari_kreg.instrument.plane import Plane, Window, scaled
from napari_kreg.instrument.survey import Survey
from napari_kreg.method.demands import Demands
from napari_kreg.method.plan import Plan
from napari_kreg.runtime import progress, threads
from napari_kreg.runtime.lattice import radii, triple
from napari_kreg.tiling import grid
from napari_kreg.tiling.axes import Aligned, Axes
from napari_kreg.tiling.eager import nothing_known, restore_array
from napari_kreg.tiling.haze import HazeFinder, with_psfs_cut
from napari_kreg.tiling.log import ConvergenceWarning, Log
from napari_kreg.tiling.sampling import sample_windows, survey_of

# Tasks find their run's log here, if they run in the process that made the graph.
_logs: "weakref.WeakValueDictionary[str, Log]" = weakref.WeakValueDictionary()

# What the budget keeps back for chunks on their way in and out: a share, up to so many bytes.
_CHUNKS_SHARE, _CHUNKS_MOST = 0.4, 60_000_000

_one_haze_at_a_time = threading.Lock()  # each takes much of the budget

Sources = tuple[Aligned, Aligned | None, Aligned | None]  # image, mask, guide


def restore_lazily(sources: Sources, axes: Axes, plan: Plan, log: Log) -> tuple[da.Array, da.Array]:
    """The result and its guide. Only a sample of the first plane is read now."""
    plan = with_psfs_cut(plan, axes.size)
    for_chunks = min(int(_CHUNKS_SHARE * plan.memory), _CHUNKS_MOST)
    try:
        spans = _spans(axes, replace(plan, memory=plan.memory - for_chunks))
    except ValueError:  # the smallest tiles need all of the budget
        spans = _spans(axes, plan)
    tiled = any(len(axis) > 1 for axis in spans)
    first, *others = axes.planes()

    def surveyed(plane: tuple[int, ...]) -> Any:
        samples, whole = _samples(sources, axes, plan, plane), len(sample_windows(axes.size)) == 1
        return dask.delayed(_survey)(samples, axes, plan, whole=whole)

    found = surveyed(first).compute()
    if found is not None:
        log.surveys[first] = found
    elif len(sample_windows(axes.size)) == 1:
        raise ValueError(nothing_known(first, axes))

    per_axis = [
        placed or _plain_spans(length, whole=axis == axes.channel)
        for axis, (placed, length) in enumerate(
            zip(axes.per_axis(spans, None), axes.shape, strict=True)
        )
    ]
    factors = axes.per_axis(plan.factor, 1)
    blocks = [
        None if source is None else _windows(source, per_axis, factors if is_guide else None)
        for source, is_guide in zip(sources, (False, False, True), strict=True)
    ]
    # A plane that is one tile surveys itself.
    surveys = hazes = None
    finder = HazeFinder(
        plan, axes, partial(_read_now, sources, axes), _chunk_depth(sources[0], axes)
    )
    if tiled or finder.share_of_work:
        each = [dask.delayed(found, traverse=False), *map(surveyed, others)]
        surveys = _as_blocks(each, axes)
    if finder.share_of_work:  # a tile's haze comes from all of its plane
        find = dask.delayed(_HazeTask(finder, found), pure=False)
        hazes = _as_blocks(list(map(find, axes.planes(), each)), axes)

    token = uuid.uuid4().hex
    _logs[token] = log
    chunks = tuple(
        tuple((span.core.stop - span.core.start) * factor for span in axis)
        for axis, factor in zip(per_axis, factors, strict=True)
    )
    pairs = da.map_blocks(
        _TileTask(axes, plan, per_axis, token), *blocks, surveys, hazes,
        chunks=((2,), *chunks), new_axis=0, dtype=plan.dtype, name=f"kreg-{token}",
        meta=np.empty((0,) * (len(chunks) + 1), plan.dtype),
    )  # fmt: skip
    return pairs[0], pairs[1]


@dataclass(frozen=True)
class _TileTask:
    axes: Axes
    plan: Plan
    spans: list[list[grid.Span]]
    token: str

    def __call__(
        self,
        image: Any,
        mask: Any,
        guide: Any,
        surveys: Any,
        hazes: Any,
        block_id: tuple[int, ...] = (),
    ) -> NDArray[Any]:
        axes, plan = self.axes, self.plan
        tile = [axis[i] for axis, i in zip(self.spans, block_id[1:], strict=True)]
        uncut = axes.zyx([len(self.spans[axis]) == 1 for axis in axes.spatial], True)
        plan = replace(plan, periodic=tuple(np.logical_and(plan.periodic, uncut)))
        origin = triple(axes.zyx([tile[axis].window.start for axis in axes.spatial], 0))
        found = None if surveys is None else surveys.item()
        haze = Hazes() if hazes is None else hazes.item()
        own, log, cores = Log(), _logs.get(self.token), _worker_threads()

        def solve() -> tuple[NDArray[Any], NDArray[Any]]:
            arrays, own_axes = Plane(image, mask, guide), replace(axes, shape=image.shape)
            with threads.limit(cores), progress.reporting(stop_if_abandoned):
                pair = restore_array(arrays, own_axes, plan, own, found, origin, haze)
            if log is not None:
                log.extend(own)
            return pair

        def stop_if_abandoned(_: progress.Progress) -> None:
            if abandoned.is_set():
                raise progress.Cancelled

        abandoned = threading.Event()
        try:
            pair = _tile_thread(os.getpid()).submit(solve).result()
        finally:  # as after Ctrl+C
            abandoned.set()
        if message := (own if log is None else log).psf_warning(own.surveys.values(), plan):
            warnings.warn(message, UserWarning, 1)
        if not own.converged:
            warnings.warn("A tile did not converge: raise max_iter.", ConvergenceWarning, 1)
        factors = axes.per_axis(plan.factor, 1)
        kept = [
            slice(s.kept.start * f, s.kept.stop * f) for s, f in zip(tile, factors, strict=True)
        ]
        return np.stack([array[*kept] for array in pair])


@dataclass(frozen=True)
class _HazeTask:
    finder: HazeFinder
    first: Survey | None

    def __call__(self, plane: tuple[int, ...], survey: Survey | None) -> Hazes:
        with _one_haze_at_a_time, threads.limit(_worker_threads()):
            self.finder.measure_cones(self.first)
            return self.finder.hazes(plane, survey)


def _read_now(sources: Sources, axes: Axes, plane: tuple[int, ...], window: Window) -> Plane:
    """A window of the image and its mask, from within a task."""
    index = _index(axes, plane, window)
    parts = [None if source is None else source.read(index) for source in sources[:2]]
    image, mask = dask.compute(*parts, scheduler=None if _worker_threads() else "synchronous")
    return axes.plane(Plane(image, mask), (0,) * len(plane))


def _index(axes: Axes, plane: tuple[int, ...], window: Window) -> list[slice]:
    index = axes.per_axis(window, slice(None))
    for axis, position in zip(axes.looped, plane, strict=True):
        index[axis] = slice(position, position + 1)
    return index


def _chunk_depth(image: Aligned, axes: Axes) -> int:
    """How many planes are stored together."""
    chunks = getattr(image.array, "chunksize", None) or getattr(image.array, "chunks", None)
    return int(np.max(chunks[axes.spatial[0]])) if chunks else 1


@cache
def _tile_thread(process_id: int) -> ThreadPoolExecutor:
    """Each process solves one tile at a time, on all its cores, however many tasks are started.

    That holds memory to the budget. A lock would not: each thread keeps memory that it has freed.
    """
    return ThreadPoolExecutor(max_workers=1, thread_name_prefix="kreg-tile")


def _worker_threads() -> int | None:
    """The threads of the Dask Distributed worker that runs this task, if one does."""
    try:
        from distributed import get_worker

        return min(int(get_worker().state.nthreads), threads.count())
    except (ImportError, ValueError):
        return None


def _spans(axes: Axes, plan: Plan) -> list[list[grid.Span]]:
    depth, height, width = axes.size
    plane = slice(0, depth), slice(0, height), slice(0, width)
    spans = grid.split(plane, axes.size, axes.channels, plan)
    if plan.instrument.psfs or len(axes.spatial) == 3:
        return spans
    # The holes are not known yet, and one is filled seamlessly only if each tile that it crosses
    # sees all of it. So take as wide a halo as is cheap.
    cores = [axis[0].core.stop for axis in spans if len(axis) > 1]
    wide = radii(min(128, min(cores, default=0) // 12), plan.choices.spacing)
    halo = triple(np.maximum(Demands(plan, axes.channels).context, wide))
    return grid.split(plane, axes.size, axes.channels, plan, halo)


def _plain_spans(length: int, *, whole: bool) -> list[grid.Span]:
    parts = [slice(0, length)] if whole else [slice(i, i + 1) for i in range(length)]
    return [grid.Span(part, part) for part in parts]


def _samples(sources: Sources, axes: Axes, plan: Plan, plane: tuple[int, ...]) -> list[Any]:
    """Delayed reads of the windows that a plane is surveyed on."""

    def read(source: Aligned | None, window: Window) -> Any:
        if source is None:
            return None
        index = _index(axes, plane, window)
        if isinstance(source.array, np.ndarray | da.Array):
            # Delayed like the other reads: Dask reorders a list that mixes the two kinds.
            return dask.delayed(np.asanyarray)(source.read(index))
        return dask.delayed(_Reader(source, []).read, pure=False)(index)

    image, mask, guide = sources
    return [
        [read(image, window), read(mask, window), read(guide, scaled(window, plan.factor))]
        for window in sample_windows(axes.size)
    ]


def _survey(samples: Any, axes: Axes, plan: Plan, *, whole: bool) -> Survey | None:
    only = (0,) * len(axes.looped)
    return survey_of([axes.plane(Plane(*arrays), only) for arrays in samples], plan, whole=whole)


def _as_blocks(surveys: list[Any], axes: Axes) -> da.Array:
    """An object array with one block for each plane, which broadcasts over the plane's tiles."""
    boxed = [dask.delayed(np.full)((1,), one, object) for one in surveys]
    flat = da.concatenate([da.from_delayed(box, (1,), dtype=object) for box in boxed])
    return flat.reshape([n if axis in axes.looped else 1 for axis, n in enumerate(axes.shape)])


def _windows(source: Aligned, per_axis: list[list[grid.Span]], factors: list[int] | None) -> Any:
    """A Dask array whose blocks are the tiles' windows, halos included."""
    lengths = dict(zip(source.axes, source.array.shape, strict=True))
    pieces = []
    for axis, spans in enumerate(per_axis):
        factor, length = factors[axis] if factors else 1, lengths.get(axis, 1)
        windows = [slice(s.window.start * factor, s.window.stop * factor) for s in spans]
        pieces.append([_unwrapped(w, length) for w in windows] if length > 1 else [[slice(0, 1)]])
    chunks = tuple(tuple(sum(p.stop - p.start for p in parts) for parts in axis) for axis in pieces)

    if not isinstance(source.array, np.ndarray | da.Array):
        # Each task reads its own window from the store, so no chunk waits in memory.
        meta = np.empty((0,) * len(chunks), source.array.dtype)
        name = f"kreg-read-{uuid.uuid4().hex}"
        return da.map_blocks(_Reader(source, pieces), chunks=chunks, meta=meta, name=name)

    array = source.read([slice(None)] * len(per_axis))
    if isinstance(array, np.ndarray):
        cores = [max(sizes) for sizes in chunks]
        array = da.from_array(array, chunks=cores, name=False)
    for axis, along in enumerate(pieces):
        parts = [part for window in along for part in window]
        if len(parts) > 1 and sum(chunks[axis]) != array.shape[axis]:
            array = da.concatenate([array[(slice(None),) * axis + (p,)] for p in parts], axis)
        array = array.rechunk({axis: chunks[axis]}, method="tasks")
    return array


def _unwrapped(window: slice, length: int) -> list[slice]:
    """A window that may run round a periodic axis, as slices within it."""
    turns = range(window.start // length, -(-window.stop // length))
    return [
        slice(max(window.start - turn * length, 0), min(window.stop - turn * length, length))
        for turn in turns
    ]


@dataclass(frozen=True)
class _Reader:
    source: Aligned
    pieces: list[list[list[slice]]]

    def read(self, index: list[slice]) -> NDArray[Any]:
        return self.source.read(index)

    def __call__(self, block_id: tuple[int, ...] = ()) -> NDArray[Any]:
        window = [axis[i] for axis, i in zip(self.pieces, block_id, strict=True)]

        def nested(index: list[slice]) -> Any:
            if len(index) == len(window):
                return self.read(index)
            return [nested([*index, part]) for part in window[len(index)]]

        return np.block(nested([]))
