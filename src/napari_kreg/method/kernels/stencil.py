"""A symmetric kernel that links each pixel to those in a window around it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_kreg.method.kernels import loops
from napari_kreg.method.kernels.cover import Cover
from napari_kreg.runtime import threads
from napari_kreg.runtime.jit import Array
from napari_kreg.runtime.lattice import Lattice, Triple, offsets_within, triple
from napari_kreg.runtime.simd import LANES, whole_vectors

_PAIRS_PER_CHUNK = 3_200_000  # about 1 ms: enough to be worth handing to a thread


class Stencil:
    """The layout of a kernel's weights, for the pixels around the `active` ones.

    Each pair is stored once, at its first pixel, as `weights[block, step, lane]`.
    """

    def __init__(self, active: NDArray[np.bool_], radius: Triple) -> None:
        radius = self.radius = triple(np.minimum(radius, np.subtract(active.shape, 1)))
        window = offsets_within(radius)
        self.steps = window[len(window) // 2 + 1 :]
        cover = self.cover = Cover(active, radius)
        self.weights_shape = 1 + cover.count, len(self.steps), LANES

        self._lattice = Lattice(active.shape, (*radius[:2], radius[2] + whole_vectors(radius[2])))
        self._padded = self._lattice.zeros()
        self._columns = tuple(range(-radius[2], radius[2] + 1)) if radius[2] <= 8 else ()
        lines = offsets_within((*radius[:2], 0))
        lines = lines[len(lines) // 2 :]
        self._line_offsets = self._lattice.offset(lines)
        _, rows, row = cover.blocks.shape
        self._line_blocks = (lines[:, 0] * rows + lines[:, 1]) * row

    def multiply(
        self,
        weights: NDArray[Any],
        diagonal: Array,
        scale: Array,
        packed: Array,
        out: Array | None = None,
    ) -> Array:
        """`scale · (K @ packed)` for each channel. `diagonal` and `scale` are packed and flat."""
        if len(self._padded) != len(packed):
            self._padded = self._lattice.zeros(len(packed))
        runs, origin = self.cover.runs, self._lattice.origin
        values = np.ascontiguousarray(packed, np.float32)
        threads.run(loops.place_runs, len(runs), len(runs), runs, values, origin, self._padded)
        out = np.empty(packed.shape, np.float32) if out is None else out
        threads.run(
            loops.apply_weights, len(runs), self.share(len(runs)) // len(packed),
            runs, self.cover.blocks, weights, self._padded, origin, self.radius[2],
            self._columns, self._line_offsets, self._line_blocks, diagonal, scale, out,
        )  # fmt: skip
        return out

    def share(self, items: int) -> int:
        """How many of the runs, or of the boxes, make one chunk of work."""
        return _PAIRS_PER_CHUNK * items // max(1, int(np.prod(self.weights_shape)))
