"""A symmetric kernel that links each pixel to those in a window around it."""

import numpy as np

from napari_kreg.method.kernels import loops
from napari_kreg.method.kernels.loops import BOX_HEIGHT, BOX_WIDTH, RUN_LENGTH
from napari_kreg.runtime import threads
from napari_kreg.runtime.jit import Array, Indices, Mask
from napari_kreg.runtime.lattice import Lattice, Triple, offsets_within, triple
from napari_kreg.runtime.simd import LANES, whole_vectors

_PAIRS_PER_CHUNK = 3_200_000  # about 1 ms: enough to be worth handing to a thread


class Stencil:
    """A kernel's weights, for the pixels around the `active` ones. They are yet to be filled in.

    Each pair is stored once, at its first pixel, as `weights[block, step, lane]`.
    """

    def __init__(self, active: Mask, radius: Triple) -> None:
        radius = self.radius = triple(np.minimum(radius, np.subtract(active.shape, 1)))
        window = offsets_within(radius)
        self.steps = window[len(window) // 2 + 1 :]
        cover = self.cover = Cover(active, radius)
        self.weights = np.empty((1 + cover.count, len(self.steps), LANES), np.uint16)
        self.weights[0] = 0
        # Rounding moves a weight by half a unit at most. Adding that much per neighbour to the
        # diagonal keeps K positive definite (Gershgorin).
        self._diagonal = np.float32(loops.WEIGHT_UNIT + 2 * len(self.steps) + 1)

        self._lattice = Lattice(active.shape, (*radius[:2], radius[2] + whole_vectors(radius[2])))
        self._padded = self._lattice.zeros()
        self._columns = tuple(range(-radius[2], radius[2] + 1)) if radius[2] <= 8 else ()
        lines = offsets_within((*radius[:2], 0))
        lines = lines[len(lines) // 2 :]
        self._line_offsets = self._lattice.offset(lines)
        _, rows, row = cover.blocks.shape
        self._line_blocks = (lines[:, 0] * rows + lines[:, 1]) * row

    def multiply(self, scale: Array, packed: Array, out: Array | None = None) -> Array:
        """`scale · (K @ packed)` for each channel. `scale` is packed and flat."""
        if len(self._padded) != len(packed):
            self._padded = self._lattice.zeros(len(packed))
        runs, origin = self.cover.runs, self._lattice.origin
        values = np.ascontiguousarray(packed, np.float32)
        threads.run(loops.place_runs, len(runs), len(runs), runs, values, origin, self._padded)
        out = np.empty(packed.shape, np.float32) if out is None else out
        threads.run(
            loops.apply_weights, len(runs), self.share(len(runs)) // len(packed),
            runs, self.cover.blocks, self.weights, self._padded, origin, self.radius[2],
            self._columns, self._line_offsets, self._line_blocks, self._diagonal, scale, out,
        )  # fmt: skip
        return out

    def share(self, items: int) -> int:
        """How many of the runs, or of the boxes, make one chunk of work."""
        return _PAIRS_PER_CHUNK * items // max(1, self.weights.size)


class Cover:
    """The blocks, each one vector long, that hold the `active` pixels.

    `blocks[z, y, column]` numbers them from 1, with a margin of `radius`; 0 is no block. Their
    `pixels`, in raster order, are what the kernel acts on.

    A run is (z, y, x0, x1, its first entry in `blocks`, its first place among the pixels).
    A box is (z, y0, y1, x0, x1, its first entry in `blocks`).
    """

    def __init__(self, active: Mask, radius: Triple) -> None:
        depth, height, width = active.shape
        whole = np.zeros((depth, -(-height // BOX_HEIGHT) * BOX_HEIGHT, whole_vectors(width)), bool)
        whole[:, :height, :width] = active
        used = whole.view(np.uint64) > 0  # eight flags at once
        self.pixels = used[:, :height].repeat(LANES, axis=2)[..., :width]
        self.count = int(np.count_nonzero(used))

        self._margin = (*radius[:2], whole_vectors(radius[2]) // LANES)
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


def _spans(used: Mask, longest: int, width: int) -> list[Indices]:
    """(z, y, x0, x1) of each stretch of used blocks along x, cut at multiples of `longest`."""
    joined = used[..., 1:] & used[..., :-1] & (np.arange(1, used.shape[2]) * LANES % longest > 0)
    opens, closes = used.copy(), used.copy()
    opens[..., 1:] &= ~joined
    closes[..., :-1] &= ~joined
    z, y, first = np.nonzero(opens)
    x1 = np.minimum((np.nonzero(closes)[2] + 1) * LANES, width)
    return [np.asarray(values, np.int64) for values in (z, y, first * LANES, x1)]
