"""Which pixels a kernel is stored for, and the lists of work that visit them."""

import numpy as np
from numpy.typing import NDArray

from napari_kreg.runtime.jit import Indices
from napari_kreg.runtime.lattice import Triple
from napari_kreg.runtime.simd import LANES, whole_vectors

BOX_HEIGHT = 16
BOX_WIDTH = 128
RUN_LENGTH = 1024


class Cover:
    """The blocks, each one vector long, that hold the `active` pixels.

    `blocks[z, y, column]` numbers them from 1, with a margin of `radius`; 0 is no block. Their
    `pixels`, in raster order, are what the kernel acts on.

    A run is (z, y, x0, x1, its first entry in `blocks`, its first place among the pixels).
    A box is (z, y0, y1, x0, x1, its first entry in `blocks`).
    """

    def __init__(self, active: NDArray[np.bool_], radius: Triple) -> None:
        depth, height, width = active.shape
        whole = np.zeros((depth, -(-height // BOX_HEIGHT) * BOX_HEIGHT, whole_vectors(width)), bool)
        whole[:, :height, :width] = active
        used = whole.view(np.uint64) > 0  # eight flags at once
        self.pixels = used[:, :height].repeat(LANES, axis=2)[..., :width]
        self.count = int(np.count_nonzero(used))

        self._margin = (*radius[:2], whole_vectors(radius[2]) // LANES)
        self.first = np.multiply(self._margin, (1, 1, LANES))  # of the pixels that `blocks` spans
        numbers = (np.cumsum(used, dtype=np.int64).reshape(used.shape) * used)[:, :height]
        self.blocks = np.pad(numbers, [(m, m) for m in self._margin])

        z, y, x0, x1 = _spans(used, RUN_LENGTH, width)
        places = np.cumsum(x1 - x0) - (x1 - x0)
        self.runs = np.stack([z, y, x0, x1, self._entry(z, y, x0), places], axis=1)

        bands = used.reshape(depth, -1, BOX_HEIGHT, used.shape[2]).any(axis=2)
        z, y, x0, x1 = _spans(np.asarray(bands), BOX_WIDTH, width)
        y0, y1 = y * BOX_HEIGHT, np.minimum((y + 1) * BOX_HEIGHT, height)
        self.boxes = np.stack([z, y0, y1, x0, x1, self._entry(z, y0, x0)], axis=1)

    def _entry(self, z: Indices, y: Indices, x: Indices) -> Indices:
        index = tuple(i + m for i, m in zip((z, y, x // LANES), self._margin, strict=True))
        return np.asarray(np.ravel_multi_index(index, self.blocks.shape), np.int64)


def _spans(used: NDArray[np.bool_], longest: int, width: int) -> list[Indices]:
    """(z, y, x0, x1) of each stretch of used blocks along x, cut at multiples of `longest`."""
    joined = used[..., 1:] & used[..., :-1] & (np.arange(1, used.shape[2]) * LANES % longest > 0)
    opens, closes = used.copy(), used.copy()
    opens[..., 1:] &= ~joined
    closes[..., :-1] &= ~joined
    z, y, first = np.nonzero(opens)
    x1 = np.minimum((np.nonzero(closes)[2] + 1) * LANES, width)
    return [np.asarray(values, np.int64) for values in (z, y, first * LANES, x1)]
