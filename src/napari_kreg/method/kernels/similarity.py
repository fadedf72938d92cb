"""The paper's kernels, whose positive weights say how alike two pixels look in the guide."""

import numpy as np
from numpy.typing import NDArray

from napari_kreg.method.kernels import loops
from napari_kreg.method.kernels.packing import Packing
from napari_kreg.method.kernels.shape import PAPER_KERNELS, KernelShape
from napari_kreg.method.kernels.stencil import Stencil
from napari_kreg.runtime import threads
from napari_kreg.runtime.jit import Array
from napari_kreg.runtime.lattice import Lattice
from napari_kreg.runtime.simd import LANES


class KernelDenoiser:
    """`W = D⁻¹K` for a (channel, z, y, x) guide. All channels share the one kernel.

    Pairs that leave the image, or the `active` pixels, are dropped, so W leaves the
    other pixels as they are. Each weight is multiplied by the `strength` of both its pixels.
    """

    def __init__(
        self,
        guide: Array,
        shape: KernelShape,
        active: NDArray[np.bool_] | None = None,
        strength: Array | None = None,
    ) -> None:
        size = guide.shape[1:]
        active = np.ones(size, bool) if active is None else active
        stencil = self.stencil = Stencil(active, shape.window_radius)
        self.packing, self.applications = Packing(stencil.cover.pixels), 0
        self.weights = np.empty(stencil.weights_shape, np.uint16)
        self.weights[0] = 0
        self._build(guide, shape, active)

        ones, unit = (
            self.packing.pack(np.ones((1, *size), np.float32)),
            np.float32(loops.WEIGHT_UNIT),
        )
        # Rounding moves a weight by half a unit at most. Adding that much per neighbour to the
        # diagonal keeps K positive definite (Gershgorin).
        self._diagonal = ones.ravel() * (unit + 2 * len(stencil.steps) + 1)
        self._strength = ones if strength is None else self.packing.pack(strength)
        scale = self._strength.ravel() / unit
        self.degree: Array = stencil.multiply(self.weights, self._diagonal, scale, self._strength)
        self._scale, self._even = scale / self.degree.ravel(), strength is None

    def __call__(self, packed: Array, out: Array | None = None) -> Array:
        """`W @ packed`, for each channel."""
        self.applications += 1
        values = packed if self._even else packed * self._strength
        return self.stencil.multiply(self.weights, self._diagonal, self._scale, values, out)

    def _build(self, guide: Array, shape: KernelShape, active: NDArray[np.bool_]) -> None:
        stencil = self.stencil
        radius, boxes, steps = np.array(stencil.radius), stencil.cover.boxes, stencil.steps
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
        laplacian = PAPER_KERNELS[shape.name].laplacian
        rates = np.power(loops.BANDWIDTHS, -1 if laplacian else -2).astype(np.float32)
        slices = np.arange(-reach[0], reach[0] + 1, dtype=np.int64) * lattice.plane
        layers = np.add.outer(np.arange(len(guide)) * lattice.volume, slices).ravel()
        layer_weights = np.tile(along_z, len(guide)) / np.float32(len(guide) * shape.bandwidth**2)
        threads.run(
            loops.build_weights, len(boxes), stencil.share(len(boxes)) // 8,
            boxes, stencil.cover.blocks, self.weights,
            padded, on, shares, rates, lattice.origin, lattice.offset(steps),
            (similar * loops.WEIGHT_UNIT).astype(np.float32),
            (nearness * loops.WEIGHT_UNIT).astype(np.float32),
            layers, layer_weights, tuple(along_y), tuple(along_x), laplacian,
        )  # fmt: skip
