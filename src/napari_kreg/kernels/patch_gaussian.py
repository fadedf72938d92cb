"""A kernel of signed weights, which can keep a peak where one of positive weights flattens it.

It follows Teodoro, Bioucas-Dias and Figueiredo (2019), with a Gaussian for each patch in place of
their mixture. With `P` cutting out a patch, and `T` the diagonal of its pixels' levels τ²,

    K = Σ Pᵀ (T⁻¹ − Q) P,    D = Σ Pᵀ T⁻¹ P,    Q = (C + T + ∞ · 11ᵀ)⁻¹

`C` is the second moment of the guide's most similar patches, plus some Matérn covariance. As
`0 ≤ Q ≤ T⁻¹`, K is semidefinite and W's eigenvalues are in [0, 1]. As `Q 1 = 0`, W keeps constants.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from napari_kreg.kernels.stencil import Stencil
from napari_kreg.patches import geometry
from napari_kreg.patches.groups import Groups, Members, gather
from napari_kreg.patches.matrices import factor, multiply
from napari_kreg.patches.prior import prior_covariance
from napari_kreg.runtime import threads
from napari_kreg.runtime.jit import Array, Indices, compiled
from napari_kreg.runtime.lattice import Spacing, Triple, grown, triple, window_sums
from napari_kreg.runtime.simd import (
    LANES,
    fma,
    load,
    peek,
    poke,
    splat,
    store,
    total,
    whole_vectors,
)

_BAND = 16  # rows


@dataclass(frozen=True)
class PatchShape:
    """The patches of a patch-Gaussian kernel, and how their covariance is estimated."""

    name: ClassVar[str] = "patch-gaussian"

    patch: Triple
    stride: Triple
    search: Triple
    group_size: int
    floor: float  # the Matérn covariance, as a share of the group's variance
    own_share: float  # the reference patch's weight, beside the 1 of all the others together
    unlike: float  # a patch this many levels from its reference, RMS, counts for a quarter
    spacing: Spacing = (1.0, 1.0, 1.0)
    bandwidth: float | None = None  # one level for all pixels, if the user gave one

    @property
    def patch_radius(self) -> Triple:
        return triple(np.floor_divide(self.patch, 2))

    @property
    def window_radius(self) -> Triple:
        return triple(np.subtract(self.patch, 1))


class PatchGaussianDenoiser:
    """`W = D⁻¹K` for (channel, z, y, x) images, with a kernel for each channel.

    `levels` is τ, and D is about `(unit / τ)²`. The guide has one channel or one for each. Only
    patches that hold a `wanted` pixel count, and W leaves the pixels of no patch as they are.
    """

    def __init__(
        self,
        guide: Array,
        levels: Array,
        unit: float,
        shape: PatchShape,
        wanted: NDArray[np.bool_] | None = None,
        origin: Triple = (0, 0, 0),
    ) -> None:
        size = triple(guide.shape[1:])
        lattice = geometry.searchable(size, shape.search)
        groups = self.groups = Groups(lattice, len(guide), shape.patch, shape.search)
        stride = triple(np.minimum(shape.stride, groups.patch))
        corners = geometry.corners_on_grid(groups, stride, triple(np.negative(origin)))
        radius, active = triple(np.subtract(groups.patch, 1)), np.ones(size, bool)
        if wanted is not None:
            corners = corners[window_sums(wanted, groups.patch)[tuple(corners.T)]]
            active = grown(wanted, radius)
        padded = lattice.pad(guide)
        groups.find(padded, corners, shape.group_size, every=2)
        self.corners, self.stencil, self.applications = corners, Stencil(active, radius), 0

        share = math.prod(stride) / math.prod(groups.patch)
        patches = np.zeros(size, np.float32)
        patches[tuple(corners.T)] = share
        patches = window_sums(np.pad(patches, [(r, 0) for r in radius]), groups.patch)
        sharpness = np.float32(unit) / levels
        self.degree: Array = self.stencil.pack(np.maximum(patches, share) * np.square(sharpness))
        self._kernels = []
        for channel, degree in enumerate(self.degree):
            own = padded[channel % len(padded)] / np.float32(unit)
            weights = self._weights(own, lattice.pad(sharpness[channel, None]), shape, share)
            ones, flat = np.ones_like(degree[None]), degree.ravel()
            links = self.stencil.multiply(weights, 0 * flat, ones.ravel(), ones).ravel()
            self._kernels.append((weights, flat - links, 1 / flat))

    def __call__(self, packed: Array) -> Array:
        """`W @ packed`."""
        self.applications += 1
        channels = zip(self._kernels, packed[:, None], strict=True)
        results = [self.stencil.multiply(*kernel, values) for kernel, values in channels]
        return results[0] if len(results) == 1 else np.concatenate(results)

    def _weights(self, guide: Array, sharpness: Array, shape: PatchShape, share: float) -> Array:
        groups, stencil = self.groups, self.stencil
        length, line = len(groups.pixels), whole_vectors(len(groups.pixels))
        prior = np.zeros((line, line), np.float32)
        prior[:length, :length] = prior_covariance(groups, guide[None], shape.spacing)
        window = 2 * np.array(stencil.radius) + 1
        steps = groups.steps - groups.steps[:, None] + stencil.radius
        places = np.ravel_multi_index(tuple(np.moveaxis(steps, -1, 0)), tuple(window))
        places = ((places - window.prod() // 2 - 1) * LANES).astype(np.int64)
        weights = np.zeros(stencil.weights_shape, np.float32)
        numbers, firsts = np.unique(self.corners[:, 1] // max(_BAND, groups.patch[1]), True)
        bands = np.stack([firsts, np.append(firsts, len(self.corners))[1:]], axis=1, dtype=np.int64)
        corners = self.corners + stencil.cover.first
        # Bands that could touch take turns, so that no two threads add to one weight.
        for turn in (bands[numbers % 2 == 0], bands[numbers % 2 == 1]):
            threads.run(
                _add_patches, len(turn), 1,
                turn, corners, np.ascontiguousarray(groups.steps, np.int64),
                groups.members, groups.rows, groups.width, groups.pixels, guide, sharpness, prior,
                np.array([shape.floor, shape.own_share, share, shape.unlike], np.float32),
                stencil.cover.blocks, places, weights,
            )  # fmt: skip
        return weights


@compiled
def _add_patches(
    start: int,
    stop: int,
    bands: Indices,
    corners: Indices,
    steps: Indices,
    members: Members,
    rows: Indices,
    width: int,
    pixels: Indices,
    guide: Array,
    sharpness: Array,
    prior: Array,
    numbers: Array,
    blocks: Indices,
    places: Indices,
    weights: Array,
) -> None:
    """Subtract each group's Q from the weights. All is in units of the levels until then."""
    floor, own_share, share = numbers[0], numbers[1], numbers[2]
    count, length, line = members.shape[1], len(pixels), len(prior)
    row, zero, one = 2 * line + 2 * LANES, np.int64(0), np.int64(1)
    patches = np.zeros((count + 2) * line, np.float32)
    mean = np.zeros(line, np.float32)
    constant = np.zeros(line, np.float32)
    matrix = np.zeros(line * line, np.float32)
    system = np.zeros(line * row, np.float32)
    for band in range(start, stop):
        for group in range(bands[band, 0], bands[band, 1]):
            gather(guide, members, group, zero, rows, width, patches, mean)
            for i in range(length):
                poke(constant, i, peek(sharpness, members[group, 0] + peek(pixels, i)))
            weight = _weigh(patches, mean, constant, count, own_share, length * numbers[3] ** 2)
            multiply(patches, zero, one, line, patches, zero, line, matrix, line, count, line, one)
            spread = np.float32(0)
            for i in range(length):
                spread += peek(matrix, i * line + i)
            scale, smooth = splat(1 / weight), splat(floor * spread / (weight * length))
            for i in range(length):
                for j in range(0, line, LANES):
                    at = i * line + j
                    store(
                        system, i * row + j, fma(load(matrix, at), scale, load(prior, at) * smooth)
                    )
                for j in range(line, row, LANES):
                    store(system, i * row + j, splat(0.0))
                # Far above the level, a relative ridge keeps float32 rounding harmless.
                poke(system, i * row + i, 1 + peek(system, i * row + i) * (1 + 1e-5))
                poke(system, i * row + line + i, 1.0)
            factor(system, length, row, line, 1.0)
            _pass_constants(system, length, row, constant, mean)
            multiply(system, line, one, row, system, line, row, matrix, line, length, line, one)
            for i in range(length - 1):
                z, y = corners[group, 0] + steps[i, 0], corners[group, 1] + steps[i, 1]
                x = corners[group, 2] + steps[i, 2]
                first = blocks[z, y, x // LANES] * weights.shape[1] * LANES + x % LANES
                for j in range(i + 1, length):
                    at = first + peek(places, i * length + j)
                    poke(weights, at, peek(weights, at) - share * peek(matrix, i * line + j))


@compiled
def _weigh(
    patches: Array, mean: Array, constant: Array, count: int, own_share: float, reach: float
) -> float:
    """Turn gathered patches into weighted ones in levels, less their means. Sums the weights."""
    line, summed = len(mean), splat(0.0)
    for j in range(0, line, LANES):
        summed = fma(load(constant, j), load(constant, j), summed)
    norm, weights = total(summed), np.float32(0)
    for member in range(count):
        at, summed = member * line, splat(0.0)
        for j in range(0, line, LANES):
            value = (load(patches, at + j) + load(mean, j)) * load(constant, j)
            store(patches, at + j, value)
            summed = fma(value, load(constant, j), summed)
        level, summed = splat(total(summed) / norm), splat(0.0)
        for j in range(0, line, LANES):
            value = load(patches, at + j) - level * load(constant, j)
            store(patches, at + j, value)
            summed = fma(value - load(patches, j), value - load(patches, j), summed)
        if member:
            root = np.float32(1) / (np.float32(1) + total(summed) / np.float32(reach))
            weights += root * root
            for j in range(0, line, LANES):
                store(patches, at + j, load(patches, at + j) * splat(root))
    own = own_share * weights + 1e-3
    for j in range(0, line, LANES):
        store(patches, j, load(patches, j) * splat(np.sqrt(own)))
    return float(weights + own)


@compiled
def _pass_constants(system: Array, length: int, row: int, constant: Array, work: Array) -> None:
    """Given `L` with `LᵀL = (C + I)⁻¹` in the right half, make `LᵀL` the Q of the pixels."""
    line, norm = len(constant), np.float32(1e-30)
    for j in range(0, line, LANES):
        store(work, j, splat(0.0))
    for i in range(length):
        at, summed = i * row + line, splat(0.0)
        for j in range(0, line, LANES):
            value = load(system, at + j) * load(constant, j)
            store(system, at + j, value)
            summed = summed + value
        response = total(summed)
        poke(system, i * row, response)
        norm += response * response
        for j in range(0, line, LANES):
            store(work, j, fma(splat(response), load(system, at + j), load(work, j)))
    for i in range(length):
        at, part = i * row + line, splat(peek(system, i * row) / norm)
        for j in range(0, line, LANES):
            store(system, at + j, load(system, at + j) - part * load(work, j))
