"""Draw about a fill part by part, with the same pixels in memory and in a lazy array."""

import functools
import itertools
import math
import uuid
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import ndimage

from napari_kreg.analysis.fills.holes import Surroundings
from napari_kreg.analysis.fills.scatter import scatters
from napari_kreg.analysis.fills.simulation import BATCH
from napari_kreg.analysis.fills.trials import Trials, in_channel
from napari_kreg.image import arrays, windows
from napari_kreg.image.windows import Window, start_of
from napari_kreg.resolve import Job, masks
from napari_kreg.resolve.companions import spread
from napari_kreg.runtime import blas
from napari_kreg.runtime.dtypes import cast
from napari_kreg.runtime.progress import step
from napari_kreg.runtime.warning import warn
from napari_kreg.tiling.axes import Aligned

_FADE = 4  # px to each side of a cut

Change = tuple[np.ndarray, np.ndarray]
"""The indices of some pixels and what to add to them, a row for each pixel."""


class Drawer:
    """A part makes its changes from itself and its margin alone. They may reach its neighbours."""

    def __init__(self, job: Job, filled: Any, marks: Aligned | None, seed: int) -> None:
        self.trials, self.seed = Trials(job), seed
        self.layout, self.margin = self.trials.holes.layout, self.trials.holes.margin
        mask = spread(masks.marked(marks), filled.shape) if marks else np.False_
        both = arrays.computable("filled", filled), np.broadcast_to(mask, filled.shape)
        self.filled, self.mask = (a[None] if self.trials.scene.padded else a for a in both)
        cuts = [
            windows.cuts(n, n if axis == self.layout.channel else 1)
            for axis, n in enumerate(self.layout.shape)
        ]
        self.cuts = self.layout.within(tuple(cuts), self.trials.holes.cuts())

    def in_memory(self, count: int) -> np.ndarray:
        layout, grid = self.layout, [len(cuts) for cuts in self.cuts]

        @functools.lru_cache(3 * math.prod(grid[axis] for axis in layout.spatial[1:]) + 3)
        def changes(place: tuple[int, ...]) -> list[Change]:
            around = self._piece(place).around
            return self._changes(self.filled[around], self.mask[around], place, range(count))

        drawn = np.repeat(self.filled[None], count, axis=0)
        places = sorted(np.ndindex(*grid), key=lambda place: [place[a] for a in layout.looped])
        for done, place in enumerate(places):
            with step(done, len(places), "Drawing fills"):
                near = [
                    range(max(i - 1, 0), min(i + 2, n)) if axis in layout.spatial else [i]
                    for axis, (i, n) in enumerate(zip(place, grid, strict=True))
                ]
                own = self._piece(place).own
                _add(drawn[:, *own], own, map(changes, itertools.product(*near)))
        return drawn[:, 0] if self.trials.scene.padded else drawn

    def lazily(self, count: int) -> Any:
        import dask.array as da  # slow to import

        def make(filled: Any, mask: Any, numbers: range, block_id: tuple[int, ...]) -> np.ndarray:
            box = np.empty((1,) * filled.ndim, object)
            box.flat[0] = self._changes(filled, mask, block_id, numbers)
            return box

        def add(filled: Any, boxes: Any, count: int, block_id: tuple[int, ...]) -> np.ndarray:
            drawn = np.repeat(filled[None], count, axis=0)
            _add(drawn, self._piece(block_id[1:]).own, boxes.flat)
            return drawn

        def overlapping(array: Any, depth: int) -> Any:
            depths = {axis: depth for axis in self.layout.spatial if len(chunks[axis]) > 1}
            return da.overlap.overlap(array, depths, "none", allow_rechunk=False)

        def mapped(function: Any, *arguments: Any, dtype: Any, chunks: Any, **more: Any) -> Any:
            meta, name = np.empty((0,) * len(chunks), dtype), f"napari-kreg-{uuid.uuid4().hex}"
            return da.map_blocks(function, *arguments, chunks=chunks, meta=meta, name=name, **more)

        chunks = tuple(windows.shape_of(cuts) for cuts in self.cuts)
        filled, mask = in_chunks(self.filled, chunks), in_chunks(self.mask, chunks)
        wide, batches = [overlapping(a, self.margin) for a in (filled, mask)], []
        for start in range(0, count, BATCH):
            numbers = range(start, min(start + BATCH, count))
            boxes = mapped(make, *wide, numbers, dtype=object, chunks=(1,) * len(chunks))
            given, sizes = (filled, overlapping(boxes, 1), len(numbers)), ((len(numbers),), *chunks)
            batches.append(mapped(add, *given, dtype=filled.dtype, chunks=sizes, new_axis=0))
        drawn = da.concatenate(batches)
        return drawn[:, 0] if self.trials.scene.padded else drawn

    def _piece(self, place: tuple[int, ...]) -> windows.Piece:
        own = tuple(cuts[i] for cuts, i in zip(self.cuts, place, strict=True))
        halo = [self.margin * (axis in self.layout.spatial) for axis in range(len(own))]
        return windows.Piece.of(own, halo, self.layout.shape)

    @blas.on_one_thread()  # also when Dask calls: other rounding would choose other pieces
    def _changes(self, filled: Any, mask: Any, place: tuple, numbers: range) -> list[Change]:
        """`filled` and `mask` are the part with its margin. `numbers` starts at a whole batch."""
        layout, piece = self.layout, self._piece(place)
        if not mask.any():
            return []
        inner = tuple(piece.inner[axis] for axis in layout.spatial)
        shares = _shares(layout.frame(mask).max(axis=0), inner, self.margin)
        if not shares.any():
            return []
        crop = windows.widened(windows.bounds(shares > 0), self.margin, shares.shape)
        local = layout.within(windows.whole(mask.shape), crop)
        index, shares = windows.moved(local, start_of(piece.around)), shares[crop]
        values, missing = layout.read(filled, mask, local)
        wanted = missing & np.isfinite(values) & (shares > 0)
        if not wanted.any():
            return []
        rng = np.random.default_rng([self.seed, 0, *place])
        window = Surroundings(index, values, missing, wanted)
        tried = self.trials.run(window, np.zeros_like(missing), rng)
        seen = self.trials.sightings.within(index)
        if not seen and any(m.all() and w.any() for m, w in zip(missing, wanted, strict=True)):
            warn("Some holes have no known pixel near them, so their draws vary too little.")
        errors: dict[int, list[np.ndarray]] = {}
        for start in numbers[::BATCH]:
            rng = np.random.default_rng([self.seed, 1 + start, *place])
            for c, scatter in scatters(values, missing, wanted, rng).items():
                own = seen and seen.at(c).at(wanted[c])
                batch = scatter.errors(values[c, wanted[c]], in_channel(c, tried), own, rng)
                errors.setdefault(c, []).append(batch[:, : numbers.stop - start])
        changes = []
        for c, batches in errors.items():
            at = layout.within((0,) * len(index), np.nonzero(wanted[c]))
            at = tuple(c if axis == layout.channel else i for axis, i in enumerate(at))
            points = np.column_stack(np.broadcast_arrays(*at)) + start_of(index)
            changes.append((points, np.hstack(batches) * shares[wanted[c], None]))
        return changes


def in_chunks(array: Any, chunks: Any) -> Any:
    import dask.array as da

    if arrays.is_lazy(array):
        return array.rechunk(chunks)
    return da.from_array(array, chunks, name=False, asarray=False)


def _shares(missing: np.ndarray, own: Window, margin: int) -> np.ndarray:
    """How much a part draws of each missing pixel. The squares of all parts' shares add up to 1.

    A hole that fits the margin is drawn whole, by one part. Larger ones fade across the cuts.
    """
    shares = missing.astype(float)
    if windows.shape_of(own) == missing.shape:
        return shares
    for at, part, n in zip(np.ix_(*map(np.arange, missing.shape)), own, missing.shape, strict=True):
        for inward in [at - part.start] * (part.start > 0) + [part.stop - 1 - at] * (part.stop < n):
            shares *= np.sqrt(np.clip(0.5 + (inward + 0.5) / (2 * _FADE), 0, 1))
    labels, _ = ndimage.label(missing)
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        if max(windows.shape_of(box)) < margin - _FADE:
            is_own = all(p.start <= b.start < p.stop for p, b in zip(own, box, strict=True))
            shares[box][labels[box] == label] = is_own
    return shares


def _add(drawn: np.ndarray, own: Window, changes: Iterable[list[Change]]) -> None:
    """`drawn` holds copies of the window `own`. One without negative values gets none."""
    if not (listed := list(itertools.chain.from_iterable(changes))):
        return
    points, steps = (np.concatenate(each) for each in zip(*listed, strict=True))
    points, shape = points - start_of(own), drawn.shape[1:]
    inside = ((points >= 0) & (points < shape)).all(axis=1)
    flat, rows = np.unique(np.ravel_multi_index((*points[inside].T,), shape), return_inverse=True)
    at: Any = (slice(None), *np.unravel_index(flat, shape))
    values = np.asarray(drawn[at], float).T
    np.add.at(values, rows, steps[inside])
    drawn[at] = cast(values.T if np.any(drawn[0] < 0) else values.T.clip(0), drawn.dtype)
