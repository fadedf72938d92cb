"""W as a matrix-free operator."""

import numpy as np
from numpy.typing import NDArray

from napari_kreg.kernels import loops
from napari_kreg.kernels.cover import Cover
from napari_kreg.kernels.shape import KernelShape
from napari_kreg.runtime import threads
from napari_kreg.runtime.jit import Array, Indices
from napari_kreg.runtime.lattice import Lattice, offsets_within, triple
from napari_kreg.runtime.simd import LANES, whole_vectors

_PAIRS_PER_CHUNK = 3_200_000  # about 1 ms: enough to be worth handing to a thread


class KernelDenoiser:
    """`W = D⁻¹K` for a (channel, z, y, x) guide. All channels share the one kernel.

    Pairs that leave the image, or the `active` pixels, are dropped, so W leaves the other pixels
    as they are. It is stored for, and applied to, only the covered pixels around the active ones.
    """

    def __init__(
        self, guide: Array, shape: KernelShape, active: NDArray[np.bool_] | None = None
    ) -> None:
        size = guide.shape[1:]
        active = np.ones(size, bool) if active is None else active
        radius = self._radius = triple(np.minimum(shape.window_radius, np.subtract(size, 1)))
        window = offsets_within(radius)
        steps = window[len(window) // 2 + 1 :]
        cover = self._cover = Cover(active, radius)

        self.applications = 0
        self.active_pixels = int(np.count_nonzero(active))
        self._covered = None if cover.pixels.all() else np.flatnonzero(cover.pixels)
        self.weights = np.empty((1 + cover.count, len(steps), LANES), np.uint16)
        self.weights[0] = 0
        self._build(guide, shape, active, steps)

        self._lattice = Lattice(size, (*radius[:2], radius[2] + whole_vectors(radius[2])))
        self._padded = self._lattice.zeros()
        self._columns = tuple(range(-radius[2], radius[2] + 1)) if radius[2] <= 8 else ()
        lines = offsets_within((*radius[:2], 0))
        lines = lines[len(lines) // 2 :]
        self._line_offsets = self._lattice.offset(lines)
        _, rows, row = cover.blocks.shape
        self._line_blocks = (lines[:, 0] * rows + lines[:, 1]) * row
        # Rounding moves a weight by half a unit at most. Adding that much per neighbour to the
        # diagonal keeps K positive definite (Gershgorin).
        self._diagonal = loops.WEIGHT_UNIT + len(window)
        ones = self.pack(np.ones((1, *size), np.float32))
        self.degree: Array = self._multiply(ones, ones.ravel() / np.float32(loops.WEIGHT_UNIT))
        self._inverse_degree = 1 / (self.degree.ravel() * np.float32(loops.WEIGHT_UNIT))

    def __call__(self, packed: Array) -> Array:
        """`W @ packed`, for each channel."""
        self.applications += 1
        return self._multiply(packed, self._inverse_degree)

    def pack(self, image: Array) -> Array:
        """The covered pixels: the image itself if that is all of them, and else one long row."""
        if self._covered is None:
            return image
        return image.reshape(len(image), 1, 1, -1).take(self._covered, axis=3)

    def unpack(self, packed: Array, rest: Array) -> Array:
        """An image with these values at the covered pixels, and those of `rest` elsewhere."""
        if self._covered is None:
            return packed
        image = rest.copy()
        for channel, values in zip(image, packed, strict=True):
            channel.put(self._covered, values)
        return image

    def _multiply(self, packed: Array, scale: Array) -> Array:
        if len(self._padded) != len(packed):
            self._padded = self._lattice.zeros(len(packed))
        runs, origin = self._cover.runs, self._lattice.origin
        values = np.ascontiguousarray(packed, np.float32)
        threads.run(loops.place_runs, len(runs), len(runs), runs, values, origin, self._padded)
        out = np.empty(packed.shape, np.float32)
        threads.run(
            loops.apply_weights, len(runs), self._share(len(runs)) // len(packed),
            runs, self._cover.blocks, self.weights, self._padded, origin, self._radius[2],
            self._columns, self._line_offsets, self._line_blocks, self._diagonal, scale, out,
        )  # fmt: skip
        return out

    def _share(self, items: int) -> int:
        """How many of the runs, or of the boxes, make one chunk of work."""
        return _PAIRS_PER_CHUNK * items // max(1, self.weights.size)

    def _build(
        self, guide: Array, shape: KernelShape, active: NDArray[np.bool_], steps: Indices
    ) -> None:
        radius, boxes = np.array(self._radius), self._cover.boxes
        similar, nearness = shape.window_weights(steps)
        along_z, along_y, along_x = (shape.patch_weights(axis) for axis in range(3))
        reach = np.array([len(along_z), len(along_y), len(along_x)]) // 2
        # A whole vector of margin, so that a one-row image is never read before its start.
        lattice = Lattice(active.shape, np.maximum(radius + reach, (0, 0, LANES)))
        padded, on = lattice.pad(guide, "reflect"), lattice.pad(active[None])
        shares = lattice.zeros(len(loops.BANDWIDTHS))
        # Along the finely sampled axes only, where a step is short enough to show a slope.
        fine = (radius > 0) & (np.array(shape.spacing) < 1.5)
        threads.run(
            loops.share_bandwidths, lattice.volume // lattice.row, 65536 // lattice.row,
            padded, on, lattice.offset(np.eye(3)[fine]), shares,
        )  # fmt: skip
        laplacian = shape.name == "nlm-laplacian"
        rates = np.power(loops.BANDWIDTHS, -1 if laplacian else -2).astype(np.float32)
        slices = np.arange(-reach[0], reach[0] + 1, dtype=np.int64) * lattice.plane
        layers = np.add.outer(np.arange(len(guide)) * lattice.volume, slices).ravel()
        layer_weights = np.tile(along_z, len(guide)) / np.float32(len(guide) * shape.bandwidth**2)
        threads.run(
            loops.build_weights, len(boxes), self._share(len(boxes)) // 8,
            boxes, self._cover.blocks, self.weights,
            padded, on, shares, rates, lattice.origin, lattice.offset(steps),
            (similar * loops.WEIGHT_UNIT).astype(np.float32),
            (nearness * loops.WEIGHT_UNIT).astype(np.float32),
            layers, layer_weights, tuple(along_y), tuple(along_x), laplacian,
        )  # fmt: skip
