"""The paper's kernels, whose positive weights say how alike two pixels look in the guide."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_kreg.method.kernels import loops
from napari_kreg.method.kernels.loops import BOX_HEIGHT, BOX_WIDTH, RUN_LENGTH
from napari_kreg.method.kernels.packing import Packing
from napari_kreg.runtime import threads
from napari_kreg.runtime.jit import Array, Indices, Mask
from napari_kreg.runtime.lattice import Lattice, Spacing, Triple, offsets_within, triple
from napari_kreg.runtime.simd import LANES, whole_vectors

_PAIRS_PER_CHUNK = 3_200_000  # about 1 ms: enough to be worth handing to a thread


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
        stencil = self._stencil = _Stencil(active, shape.window_radius)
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
        return self._stencil.multiply(self._scale, values, out)

    def _build(self, guide: Array, shape: KernelShape, active: Mask) -> None:
        stencil = self._stencil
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


class _Stencil:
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
