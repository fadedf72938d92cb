"""Restoring Dask and Zarr arrays as a Dask graph with one task a tile."""

import itertools
import math
import operator
import os
import threading
import uuid
import warnings
import weakref
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.array.core import concatenate3
from dask.highlevelgraph import HighLevelGraph

from napari_kreg.image.windows import Piece, cuts, scaled, start_of, whole
from napari_kreg.instrument.haze import Hazes
from napari_kreg.instrument.plane import Plane
from napari_kreg.instrument.survey import Survey
from napari_kreg.method.demands import Demands
from napari_kreg.method.plan import Plan
from napari_kreg.runtime import progress, threads
from napari_kreg.runtime.lattice import radii, triple
from napari_kreg.tiling import grid
from napari_kreg.tiling.axes import Aligned, Axes, Index
from napari_kreg.tiling.eager import Part, nothing_known, restore_array
from napari_kreg.tiling.haze import HazeFinder, with_psfs_cut
from napari_kreg.tiling.log import ConvergenceWarning, Log
from napari_kreg.tiling.reading import PlaneReader, Sources, worker_threads
from napari_kreg.tiling.sampling import survey_planes
from napari_kreg.tiling.stored import from_blocks

# Tasks find their run's log here, if they run in the process that made the graph.
_logs: "weakref.WeakValueDictionary[str, Log]" = weakref.WeakValueDictionary()

# What the budget keeps back for chunks on their way in and out: a share, up to so many bytes.
_CHUNKS_SHARE, _CHUNKS_MOST = 0.4, 60_000_000

MOST_GLANCED = 1 << 23  # pixels. The tiles of a larger plane look for its specimen themselves.

_one_haze_at_a_time = threading.Lock()  # each takes much of the budget

_Pieces = list[list[list[slice]]]  # for each axis and block, the parts that its window is made of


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
    reader = PlaneReader(sources, axes, plan.factor)
    surveyor = partial(_survey, reader, plan)
    found = surveyor(first, None)
    if found is not None:
        log.surveys[first] = found
    elif math.prod(axes.size) <= MOST_GLANCED and not tiled:
        raise ValueError(nothing_known(first, axes))

    # A plane that is one tile surveys itself.
    surveys = hazes = None
    finder = HazeFinder(plan, axes, reader.measurements, _chunk_depth(sources[0], axes))
    if tiled or finder.share_of_work:
        shared, survey = (dask.delayed(one, traverse=False) for one in (found, surveyor))
        each = [shared, *(survey(plane, shared) for plane in others)]
        surveys = as_blocks(each, axes)
    if finder.share_of_work:  # a tile's haze comes from all of its plane
        find = dask.delayed(partial(_hazes, finder, found), pure=False)
        hazes = as_blocks(list(map(find, axes.planes(), each)), axes)
    blocks = block_spans(axes, spans)
    uncut = np.logical_and(plan.periodic, [len(axis) == 1 for axis in spans])
    restore = partial(_restore_tile, axes, replace(plan, periodic=tuple(uncut)), found)
    return restore_blocks(restore, sources, axes, plan, blocks, log, surveys, hazes)


def _restore_tile(
    axes: Axes,
    plan: Plan,
    shared: Survey | None,
    arrays: Plane,
    block: Piece,
    log: Log,
    surveys: Any,
    hazes: Any,
) -> np.ndarray:
    start, survey = start_of(block.around), shared if surveys is None else surveys.item()
    plane = tuple(start[axis] for axis in axes.looped)
    origin = triple(axes.zyx([start[axis] for axis in axes.spatial], 0))
    part = Part(plane, origin, Hazes() if hazes is None else hazes.item(), surveys is None)
    pair = restore_array(arrays, replace(axes, shape=arrays.image.shape), plan, log, survey, part)
    kept = scaled(block.inner, axes.per_axis(plan.factor, 1))
    return np.stack([array[kept] for array in pair])


def restore_blocks(
    restore: Callable[..., np.ndarray],
    sources: Sources,
    axes: Axes,
    plan: Plan,
    spans: grid.Spans,
    log: Log,
    *more: da.Array | None,
) -> tuple[da.Array, da.Array]:
    """The result and its guide, with a task for each block of the `spans` of all axes.

    `restore(arrays, block, log, *more)` gets the block's window, and stacks both on its core.
    """
    factors, token = axes.per_axis(plan.factor, 1), uuid.uuid4().hex
    windows = [
        None if source is None else _windows(source, spans, factors if name == "guide" else None)
        for source, name in zip(sources, Plane._fields, strict=True)
    ]
    _logs[token] = log
    chunks = tuple(
        tuple((span.core.stop - span.core.start) * factor for span in axis)
        for axis, factor in zip(spans, factors, strict=True)
    )
    pairs = da.map_blocks(
        _BlockTask(restore, plan, spans, token), *windows, *more,
        chunks=((2,), *chunks), new_axis=0, dtype=plan.dtype, name=f"kreg-{token}",
        meta=np.empty((0,) * (len(chunks) + 1), plan.dtype),
    )  # fmt: skip
    return pairs[0], pairs[1]


@dataclass(frozen=True)
class _BlockTask:
    restore: Callable[..., np.ndarray]
    plan: Plan
    spans: grid.Spans
    token: str

    def __call__(self, *arrays: Any, block_id: tuple[int, ...] = ()) -> np.ndarray:
        block = grid.tile_of([axis[i] for axis, i in zip(self.spans, block_id[1:], strict=True)])
        count = len(Plane._fields)
        own, log, cores = Log(), _logs.get(self.token), worker_threads()

        def solve() -> np.ndarray:
            with threads.limit(cores), progress.reporting(stop_if_abandoned):
                pair = self.restore(Plane(*arrays[:count]), block, own, *arrays[count:])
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
        for message in (own if log is None else log).new_warnings(own, self.plan):
            warnings.warn(message, UserWarning, 1)
        if not own.converged:
            warnings.warn("A tile did not converge: raise max_iter.", ConvergenceWarning, 1)
        return pair


def _hazes(finder: HazeFinder, first: Survey | None, plane: Index, own: Survey | None) -> Hazes:
    with _one_haze_at_a_time, threads.limit(worker_threads()):
        finder.measure_cones(first)
        return finder.hazes(plane, own)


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


def _spans(axes: Axes, plan: Plan) -> grid.Spans:
    plane = whole(axes.size)
    spans = grid.split(plane, axes.size, axes.channels, plan)
    if plan.instrument.psfs or len(axes.spatial) == 3:
        return spans
    # The holes are not known yet, and one is filled seamlessly only if each tile that it crosses
    # sees all of it. So take as wide a halo as is cheap.
    cores = [axis[0].core.stop for axis in spans if len(axis) > 1]
    wide = radii(min(128, min(cores, default=0) // 12), plan.choices.spacing)
    halo = triple(np.maximum(Demands(plan, axes.channels).context, wide))
    return grid.split(plane, axes.size, axes.channels, plan, halo)


def block_spans(axes: Axes, zyx: grid.Spans) -> grid.Spans:
    """For each axis of the image. A block has all channels, and one plane."""
    return [
        placed or [grid.Span(part, part) for part in cuts(n, n if axis == axes.channel else 1)]
        for axis, (placed, n) in enumerate(zip(axes.per_axis(zyx, None), axes.shape, strict=True))
    ]


def _survey(reader: PlaneReader, plan: Plan, plane: Index, shared: Survey | None) -> Survey | None:
    if plan.choices.goal == "fill" and math.prod(reader.axes.size) > MOST_GLANCED:
        return None  # the few tiles with holes survey themselves
    return survey_planes([partial(reader, plane)], reader.axes.size, plan, shared, MOST_GLANCED)


def as_blocks(surveys: list[Any], axes: Axes) -> da.Array:
    """An object array with one block for each plane, which broadcasts over the plane's tiles."""
    boxed = [dask.delayed(np.full)((1,), one, object) for one in surveys]
    flat = da.concatenate([da.from_delayed(box, (1,), dtype=object) for box in boxed])
    return flat.reshape([n if axis in axes.looped else 1 for axis, n in enumerate(axes.shape)])


def _windows(source: Aligned, per_axis: grid.Spans, factors: list[int] | None) -> Any:
    """A Dask array whose blocks are the tiles' windows, halos included."""
    lengths = dict(zip(source.axes, source.array.shape, strict=True))
    pieces = []
    for axis, spans in enumerate(per_axis):
        factor, length = factors[axis] if factors else 1, lengths.get(axis, 1)
        windows = scaled(tuple(span.window for span in spans), factor)
        pieces.append([_unwrapped(w, length) for w in windows] if length > 1 else [[slice(0, 1)]])
    chunks = tuple(tuple(sum(p.stop - p.start for p in parts) for parts in axis) for axis in pieces)

    if not isinstance(source.array, np.ndarray | da.Array):
        # Each task reads its own window from the store, so no chunk waits in memory.
        return from_blocks(partial(_read, source, pieces), chunks, source.array.dtype)

    array = source.read([slice(None)] * len(per_axis))
    if isinstance(array, np.ndarray):
        cores = [max(sizes) for sizes in chunks]
        array = da.from_array(array, chunks=cores, name=False)
    return _gathered(array, pieces, chunks)


def _gathered(array: da.Array, pieces: _Pieces, chunks: Any) -> da.Array:
    """One task a block. To plan it by slicing and rechunking takes as long as a small fill."""

    def within_chunks(parts: list[slice], sizes: Any) -> list[tuple[int, slice]]:
        starts = [0, *itertools.accumulate(sizes)]
        return [
            (n, slice(max(part.start - starts[n], 0), part.stop - starts[n]))
            for part in parts
            for n in range(bisect_right(starts, part.start) - 1, bisect_left(starts, part.stop))
        ]

    def part_of_a_chunk(taken: Any) -> Any:
        numbers, slices = zip(*taken, strict=True)
        return operator.getitem, (array.name, *numbers), slices

    each = zip(pieces, array.chunks, strict=True)
    along = [[within_chunks(parts, sizes) for parts in axis] for axis, sizes in each]
    name, places = f"kreg-window-{uuid.uuid4().hex}", np.ndindex(*map(len, along))
    blocks = (_nested(part_of_a_chunk, block) for block in itertools.product(*along))
    tasks: Any = {(name, *at): (concatenate3, one) for at, one in zip(places, blocks, strict=True)}
    graph = HighLevelGraph.from_collections(name, tasks, [array])  # type: ignore[list-item]
    return da.Array(graph, name, chunks, meta=array)


def _unwrapped(window: slice, length: int) -> list[slice]:
    """A window that may run round a periodic axis, as slices within it."""
    turns = range(window.start // length, -(-window.stop // length))
    return [
        slice(max(window.start - turn * length, 0), min(window.stop - turn * length, length))
        for turn in turns
    ]


def _read(source: Aligned, pieces: _Pieces, block_id: tuple[int, ...]) -> np.ndarray:
    window = [axis[i] for axis, i in zip(pieces, block_id, strict=True)]
    return np.block(_nested(source.read, window))


def _nested(leaf: Callable[[Any], Any], axes: Sequence[list[Any]], chosen: Any = ()) -> Any:
    """Lists of lists, with the `leaf` of each way to choose one part on every axis."""
    if len(chosen) == len(axes):
        return leaf(chosen)
    return [_nested(leaf, axes, (*chosen, part)) for part in axes[len(chosen)]]
