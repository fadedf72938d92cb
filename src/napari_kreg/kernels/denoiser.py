"""W as a matrix-free operator."""

import numpy as np
from numpy.typing import NDArray

from napari_kreg.kernels import loops
from napari_kreg.kernels.shape import KernelShape
from napari_kreg.runtime import threads
from napari_kreg.runtime.jit import Array, Indices
from napari_kreg.runtime.lattice import Lattice, offsets_within
from napari_kreg.runtime.simd import LANES, whole_vectors

_PAIRS_PER_CHUNK = 900_000  # about 0.15 ms: enough to be worth handing to a thread


class KernelDenoiser:
    """`W = D⁻¹K` for a (channel, z, y, x) guide. All channels share the one kernel.

    Pairs that leave the image, or the `active` pixels, are dropped. On inactive pixels W is the
    identity and costs next to nothing.
    """

    def __init__(
        self, guide: Array, shape: KernelShape, active: NDArray[np.bool_] | None = None
    ) -> None:
        size = guide.shape[1:]
        active = np.ones(size, bool) if active is None else active
        radius = np.minimum(shape.window_radius, np.subtract(size, 1))
        window = offsets_within(radius)
        steps = window[len(window) // 2 + 1 :]
        similar, nearness = shape.window_weights(steps)
        if len(steps) % 2:
            steps = np.vstack([steps, np.zeros(3, np.int64)])
            similar, nearness = np.append(similar, 0), np.append(nearness, 0)

        self.applications = 0
        self.active_pixels = int(np.count_nonzero(active))
        self._steps = steps
        self._boxes = _boxes(active)
        self._lead = whole_vectors(int(radius[2]) + 1)
        # The spare last row takes the reads that run past the end of the row before it.
        rows, line = size[0] * size[1] + 2, self._lead + whole_vectors(size[2])
        self.weights = np.zeros((rows, len(steps), line), np.uint16)
        areas = (self._boxes[:, 2] - self._boxes[:, 1]) * (self._boxes[:, 4] - self._boxes[:, 3])
        self._chunk = int(_PAIRS_PER_CHUNK * len(areas) / max(1, areas.sum() * len(steps)))
        self._build(guide, shape, active, radius, similar, nearness)

        self._lattice = Lattice(size, radius)
        self._offsets = self._lattice.offset(steps)
        self._row_steps = steps[:, 0] * size[1] + steps[:, 1]
        self._column_steps = steps[:, 2].copy()
        self._padded = self._lattice.zeros()
        # Rounding moves a weight by half a unit at most. Adding that much per neighbour to the
        # diagonal keeps K positive definite (Gershgorin).
        self._diagonal = loops.WEIGHT_UNIT + len(window)
        ones = np.ones((1, *size), np.float32)
        self.degree: Array = self._multiply(ones, ones / np.float32(loops.WEIGHT_UNIT))
        self._inverse_degree = 1 / (self.degree * np.float32(loops.WEIGHT_UNIT))

    def __call__(self, image: Array) -> Array:
        """`W @ image`, for each channel."""
        self.applications += 1
        return self._multiply(image, self._inverse_degree)

    def _multiply(self, image: Array, scale: Array) -> Array:
        if len(self._padded) != len(image):
            self._padded = self._lattice.zeros(len(image))
        self._lattice.inside(self._padded)[...] = image
        out = np.empty(image.shape, np.float32)
        if self.active_pixels < image[0].size:
            out[...] = image
        threads.run(
            loops.apply_weights, len(self._boxes), self._chunk // len(image),
            self._boxes, self.weights, self._lead, self._padded, self._lattice.origin,
            self._offsets, self._row_steps, self._column_steps, self._diagonal, scale, out,
        )  # fmt: skip
        return out

    def _build(
        self,
        guide: Array,
        shape: KernelShape,
        active: NDArray[np.bool_],
        radius: Indices,
        similar: NDArray[np.float64],
        nearness: NDArray[np.float64],
    ) -> None:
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
            loops.build_weights, len(self._boxes), self._chunk // 4,
            self._boxes, self.weights, self._lead,
            padded, on, shares, rates, lattice.origin,
            active.shape[1], lattice.offset(self._steps),
            (similar * loops.WEIGHT_UNIT).astype(np.float32),
            (nearness * loops.WEIGHT_UNIT).astype(np.float32),
            layers, layer_weights, along_y, along_x, laplacian,
        )  # fmt: skip


def _boxes(active: NDArray[np.bool_]) -> Indices:
    """Boxes (z, y0, y1, x0, x1) that cover the active pixels."""
    depth, height, width = active.shape
    bands, columns = -(-height // loops.BOX_HEIGHT), -(-width // LANES)
    padded = np.zeros((depth, bands * loops.BOX_HEIGHT, columns * LANES), bool)
    padded[:, :height, :width] = active
    used = padded.reshape(depth, bands, -1, columns * LANES).any(axis=2)
    used = used.reshape(depth, bands, columns, LANES).any(axis=3)
    edges = np.diff(used.astype(np.int8), prepend=0, append=0)
    boxes = [
        (z, y, min(y + loops.BOX_HEIGHT, height), x, min(x + loops.BOX_WIDTH, end, width))
        for (z, y, first), end in zip(
            (np.argwhere(edges == 1) * (1, loops.BOX_HEIGHT, LANES)).tolist(),
            (np.nonzero(edges == -1)[2] * LANES).tolist(),
            strict=True,
        )
        for x in range(first, end, loops.BOX_WIDTH)
    ]
    return np.array(boxes, np.int64).reshape(-1, 5)
