"""Keep the blocks of a lazy result, so that none is restored twice."""

import itertools
import shutil
import tempfile
import threading
import uuid
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np

from napari_kreg.runtime import progress


class StoredBlocks:
    """A lazy result whose blocks are kept in a temporary folder once they are restored.

    napari reads a layer on the GUI thread whenever it draws it anew, and a later step reads its
    input several times. With this neither waits twice for a block.
    """

    def __init__(self, array: da.Array) -> None:
        self._source = array
        self._folder = Path(tempfile.mkdtemp(prefix="napari-kreg-"))
        self._lock = threading.Lock()
        weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)

    def __reduce__(self) -> tuple[type, tuple[da.Array]]:
        """Another process cannot see this one's folder."""
        return StoredBlocks, (self._source,)

    @property
    def array(self) -> da.Array:
        return from_blocks(self._block, self._source.chunks, self._source.dtype)

    def prepare(self, window: tuple[slice, ...]) -> None:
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


def from_blocks(
    make: Callable[[tuple[int, ...]], np.ndarray], chunks: Any, dtype: np.dtype
) -> da.Array:
    return da.map_blocks(
        lambda block_id: make(block_id),
        chunks=chunks,
        dtype=dtype,
        meta=np.empty((0,) * len(chunks), dtype),
        name=f"napari-kreg-{uuid.uuid4().hex}",  # or Dask would pickle `make` to name it
    )


def kept(array: da.Array) -> da.Array:
    """For a later step to read. A cluster's scheduler shares the blocks by itself."""
    is_on_a_cluster = "distributed" in str(dask.config.get("scheduler", ""))
    return array if is_on_a_cluster else StoredBlocks(array).array
