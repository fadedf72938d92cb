"""Dask and Zarr layers: cut them, mask them and show their results without loading them."""

from __future__ import annotations

import itertools
import shutil
import tempfile
import threading
import uuid
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import dask.array as da
import numpy as np

from napari_kreg.plugin.layers.geometry import Window
from napari_kreg.runtime import progress

if TYPE_CHECKING:
    from napari_kreg.plugin.layers.masks import LayerMask


def is_lazy(data: Any) -> bool:
    return isinstance(data, da.Array)


def cut(data: Any, window: Window) -> Any:
    """`data[window]`: a view of a NumPy array, and a Dask array for anything stored elsewhere."""
    if hasattr(data, "dims"):  # xarray wraps one of the others
        data = data.data
    if not isinstance(data, np.ndarray | da.Array):
        chunks = getattr(data, "chunks", None) or "auto"
        data = da.from_array(data, chunks=chunks, name=False)
    return data[window]


def lazy_mask(mask: LayerMask, window: Window, chunks: Any) -> da.Array:
    """`mask.render(window)`, drawn one chunk at a time."""
    edges = [
        part.start + np.cumsum((0, *sizes)) for part, sizes in zip(window, chunks, strict=True)
    ]

    def draw(block_id: tuple[int, ...]) -> np.ndarray:
        box = (slice(int(e[i]), int(e[i + 1])) for e, i in zip(edges, block_id, strict=True))
        return mask.render(tuple(box))

    return _from_blocks(draw, chunks, np.dtype(bool))


class StoredBlocks:
    """A lazy result whose blocks are kept in a temporary folder once they are restored.

    napari reads a layer on the GUI thread whenever it draws it anew. With this it never waits
    twice for a block, and never at all for those that a worker has prepared.
    """

    def __init__(self, array: da.Array) -> None:
        self._source = array
        self._folder = Path(tempfile.mkdtemp(prefix="napari-kreg-"))
        self._lock = threading.Lock()
        weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)

    @property
    def array(self) -> da.Array:
        return _from_blocks(self._block, self._source.chunks, self._source.dtype)

    def prepare(self, window: Window) -> None:
        """Restore the blocks that overlap `window`. Axes that it leaves out are taken whole."""
        needed, free = self._source[window].nbytes, shutil.disk_usage(self._folder).free
        if needed > free:
            raise OSError(
                f"The result needs {needed / 1e9:.1f} GB in {self._folder.parent}, which has "
                f"{free / 1e9:.1f} GB free: restore less, or use the command line."
            )
        overlapping = []
        for sizes, part in itertools.zip_longest(self._source.chunks, window):
            ends = np.cumsum(sizes)
            start, stop, _ = (part or slice(None)).indices(ends[-1])
            overlapping.append(np.flatnonzero((ends > start) & (ends - sizes < stop)).tolist())
        blocks = list(itertools.product(*overlapping))
        for done, block_id in enumerate(blocks):
            with progress.step(done, len(blocks), f"Restoring block {done + 1} of {len(blocks)}"):
                self._block(block_id)

    def _block(self, block_id: tuple[int, ...]) -> np.ndarray:
        path = self._folder / f"{'-'.join(map(str, block_id))}.npy"
        with self._lock:
            if not path.exists():
                block = self._source.blocks[block_id].compute(scheduler="synchronous")
                try:
                    np.save(path, block)
                except OSError:  # a full disk only costs time
                    path.unlink(missing_ok=True)
                return block
        return np.load(path)


def _from_blocks(
    make: Callable[[tuple[int, ...]], np.ndarray], chunks: Any, dtype: np.dtype
) -> da.Array:
    return da.map_blocks(
        lambda block_id: make(block_id),
        chunks=chunks,
        dtype=dtype,
        meta=np.empty((0,) * len(chunks), dtype),
        name=f"napari-kreg-{uuid.uuid4().hex}",  # or Dask would pickle `make` to name it
    )
