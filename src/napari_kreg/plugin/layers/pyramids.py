"""A repair of a multiscale layer: its own levels, in which only the marked places are replaced."""

import itertools
import math
from collections.abc import Iterator
from functools import cache, partial
from typing import Any

import dask.array as da
import numpy as np
from scipy import ndimage

from napari_kreg.image import windows
from napari_kreg.image.windows import Window
from napari_kreg.plugin.layers.geometry import cut, from_windows
from napari_kreg.plugin.layers.restoration import Restoration
from napari_kreg.runtime import progress
from napari_kreg.tiling.stored import StoredBlocks

_TILE = 2048  # the mask is searched in squares of this side
_GAP = 128  # between marks that are pasted one by one


def is_patchable(job: Restoration) -> bool:
    selection = job.selection
    is_sparse = job.is_fill and job.mask is not None and not job.recipe.mask_invert
    return is_sparse and selection.is_whole and all(source.coarser for source in selection.sources)


class RepairedPyramid:
    """Only the blocks of the lazy `result` that hold a mark are ever computed."""

    def __init__(self, job: Restoration, result: da.Array) -> None:
        assert job.mask is not None
        self._mask, self._selection, self._blocks = job.mask, job.selection, StoredBlocks(result)
        spatial, shape = job.selection.spatial, job.selection.shape
        self._grown = math.ceil(job.recipe.mask_grow) * np.isin(range(len(shape)), spatial)
        self._tile = np.where(np.isin(range(len(shape)), spatial[-2:]), _TILE, 1)
        self._boxes_in, self._blends = cache(self._search), job.recipe.blend
        self.array = self._blocks.array

    def prepare(self, window: Window) -> None:
        boxes = list(self._boxes(window))
        for done, box in enumerate(boxes):
            with progress.step(done, len(boxes)):
                self._blocks.prepare((slice(None),) * self._selection.stacked + box)

    def levels(self) -> list[list[da.Array]]:
        """For each source."""
        each = zip(self._selection.sources, self._selection.split(self.array), strict=True)
        pyramids = []
        for source, restored in each:
            levels = [self._patched(level, restored) for level in (source.data, *source.coarser)]
            # NaN pixels are filled too, and no mask says where they are.
            pyramids.append([restored, *levels[1:]] if source.data.dtype.kind == "f" else levels)
        return pyramids

    def _patched(self, level: Any, restored: da.Array) -> da.Array:
        level = da.asarray(cut(level, ()))
        level = level.rechunk({-1: -1}) if self._selection.rgb else level
        return from_windows(partial(self._block, level, restored), level.chunks, restored.dtype)

    def _block(self, level: da.Array, restored: da.Array, window: Window) -> np.ndarray:
        block = np.array(level[window].compute(scheduler="synchronous"), restored.dtype)
        shape, window = self._selection.shape, window[: len(self._selection.shape)]
        ratio = np.divide(shape, level.shape[: len(shape)])
        # The filter that made a coarser level has spread the damage a little.
        rim = np.ceil(self._grown / ratio).astype(int) + (ratio > 1)
        around = windows.widened(window, rim, level.shape[: len(shape)])
        for box in self._boxes(_rescaled(around, ratio)):
            cells = windows.widened(_rescaled(box, 1 / ratio), rim, level.shape[: len(shape)])
            cells = windows.overlap(cells, around)
            if 0 in windows.shape_of(own := windows.overlap(cells, window)):
                continue
            edges = [
                np.rint(np.arange(part.start, part.stop + 1) * r).astype(int)
                for part, r in zip(cells, ratio, strict=True)
            ]
            fine = tuple(slice(int(e[0]), int(e[-1])) for e in edges)
            marked = ndimage.maximum_filter(_means(self._mask.render(fine), edges) > 0, 2 * rim + 1)
            values = restored[fine].compute(scheduler="synchronous")
            if self._blends:
                values = _means(values, edges)
                values = values if block.dtype.kind == "f" else np.rint(values)
            else:
                values = values[np.ix_(*(e[:-1] - e[0] for e in edges))]
            inner = windows.within(own, cells)
            block[windows.within(own, window)][marked[inner]] = values[inner][marked[inner]]
        return block

    def _boxes(self, window: Window) -> Iterator[Window]:
        """Around the marks in those tiles that the window touches."""
        tiles = _rescaled(window, 1 / self._tile)
        for index in itertools.product(*(range(part.start, part.stop) for part in tiles)):
            progress.report()
            yield from self._boxes_in(index)

    def _search(self, index: tuple[int, ...]) -> list[Window]:
        tile = windows.window_at((self._tile * index).tolist(), self._tile.tolist())
        tile = windows.overlap(tile, windows.whole(self._selection.shape))
        boxes = windows.boxes_around(self._mask.render(tile), [_GAP] * len(tile))
        return [windows.moved(box, windows.start_of(tile)) for box in boxes]


def _rescaled(window: Window, factors: np.ndarray) -> Window:
    """Rounded outwards."""
    each = zip(window, factors, strict=True)
    return tuple(slice(math.floor(part.start * f), math.ceil(part.stop * f)) for part, f in each)


def _means(values: np.ndarray, edges: list[np.ndarray]) -> np.ndarray:
    """Between the `edges` of each of the first axes."""
    for axis, own in enumerate(edges):
        if len(own) - 1 < values.shape[axis]:
            sums = np.add.reduceat(values, own[:-1] - own[0], axis, dtype=float)
            values = sums / np.diff(own).reshape(-1, *[1] * (values.ndim - axis - 1))
    return values
