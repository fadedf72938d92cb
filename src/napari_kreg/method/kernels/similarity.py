"""The paper's kernels, whose positive weights say how alike two pixels look in the guide."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_kreg.method.kernels import loops
from napari_kreg.method.kernels.packing import Packing
from napari_kreg.method.kernels.stencil import Stencil
from napari_kreg.runtime import threads
from napari_kreg.runtime.jit import Array, Indices, Mask
from napari_kreg.runtime.lattice import Lattice, Spacing, Triple
from napari_kreg.runtime.simd import LANES


class Similarity(NamedTuple):
    patches: bool  # whether it compares patches, or single pixels
    laplacian: bool = False  # whether it falls with their distance, or with its square
    tapered: bool = False  # whether a Gaussian in space multiplies it


PAPER_KERNELS = {
    "nlm": Similarity(patches=True),
    "nlm-laplacian": Similarity(patches=True, laplacian=True),
    "bilateral": Similarity(patches=False, tapered=True),
    "yaroslavsky": Similarity(patches=False),
}


@dataclass(frozen=True)
class KernelShape:
    """`K[s, t] = hat(s − t) · ((1 − floor) · similarity(s, t) + floor · near(s, t))`.

    Each factor is a positive semidefinite kernel, and so K is one. With `d` the weighted root
    mean square difference of two patches, the similarity is `exp(−d² / h²)`, or `exp(−d / h)` for
    "nlm-laplacian".

    `near` is a Gaussian one pixel wide, over `√(1 + d² / bandwidth²)`. It ties pixels with rare
    patches to their neighbours, which keeps the system well conditioned. Falling as `1 / d`, it
    carries the same flux across small steps and large ones, and so keeps an edge's profile.

    One `h` cannot suit both faint texture and strong edges. So the similarity is the mixture
    `Σⱼ aⱼ(s) aⱼ(t) similarity(hⱼ)` over `hⱼ = bandwidth · 2 / 3ʲ`, which is semidefinite
    too. The shares `a` have unit length, and favour a wider `h` where the guide is steeper.
    """

    name: str
    window_radius: Triple
    patch_radius: Triple
    bandwidth: float
    floor: float
    spacing: Spacing = (1.0, 1.0, 1.0)  # relative to the finest axis

    def patch_weights(self, axis: int) -> Array:
        """The Gaussian weights of a patch's pixels along one axis, summing to 1."""
        radius = self.patch_radius[axis] if PAPER_KERNELS[self.name].patches else 0
        steps = np.arange(-radius, radius + 1)
        weights = np.exp(-0.5 * (steps / max(0.6, radius / 2 - 0.2)) ** 2)
        return (weights / weights.sum()).astype(np.float32)

    def window_weights(self, offsets: Indices) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """For each offset, the spatial factors of the similarity and of `near`."""
        reach = np.array(self.window_radius) + 1
        hat = np.prod(1 - np.abs(offsets) / reach, axis=1)
        similar = hat
        if PAPER_KERNELS[self.name].tapered:
            similar = hat * np.exp(-0.5 * np.sum((2 * offsets / reach) ** 2, axis=1))
        # Neighbouring slices stay tied, however far apart they are.
        distances = offsets * np.minimum(self.spacing, 2.0)
        near = hat * np.exp(-0.5 * np.sum(distances**2, axis=1))
        return (1 - self.floor) * similar, self.floor * near


class KernelDenoiser:
    """`W = D⁻¹K` for a (channel, z, y, x) guide. All channels share the one kernel.

    Pairs that leave the image, or the `active` pixels, are dropped, so W leaves the
    other pixels as they are. Each weight is multiplied by the `strength` of both its pixels.
    """

    def __init__(
        self,
        guide: Array,
        shape: KernelShape,
        active: Mask | None = None,
        strength: Array | None = None,
    ) -> None:
        size = guide.shape[1:]
        active = np.ones(size, bool) if active is None else active
        stencil = self.stencil = Stencil(active, shape.window_radius)
        self.packing, self.applications = Packing(stencil.cover.pixels), 0
        self.weights = stencil.weights
        self._build(guide, shape, active)

        self._even = strength is None
        strength = np.ones((1, *size), np.float32) if strength is None else strength
        self._strength = self.packing.pack(strength)
        scale = self._strength.ravel() / np.float32(loops.WEIGHT_UNIT)
        self.degree: Array = stencil.multiply(scale, self._strength)
        self._scale = scale / self.degree.ravel()

    def __call__(self, packed: Array, out: Array | None = None) -> Array:
        """`W @ packed`, for each channel."""
        self.applications += 1
        values = packed if self._even else packed * self._strength
        return self.stencil.multiply(self._scale, values, out)

    def _build(self, guide: Array, shape: KernelShape, active: Mask) -> None:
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
