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

from napari_kreg.method.kernels import batches
from napari_kreg.method.kernels.packing import Packing
from napari_kreg.method.patches import geometry
from napari_kreg.method.patches.geometry import prior_covariance
from napari_kreg.method.patches.groups import Groups
from napari_kreg.runtime import threads
from napari_kreg.runtime.jit import Array, Indices, Mask
from napari_kreg.runtime.lattice import Spacing, Triple, triple
from napari_kreg.runtime.pixelwise import Pixelwise
from napari_kreg.runtime.simd import LANES, aligned_zeros

_BAND = 8  # rows
_ENTRIES_PER_CHUNK = 25_000  # vectors of the factors: about 0.05 ms


@dataclass(frozen=True)
class PatchShape:
    """The patches of a patch-Gaussian kernel, and how their covariance is estimated."""

    name: ClassVar[str] = "patch-gaussian"

    patch: Triple
    stride: Triple
    search: Triple
    group_size: int
    floor: float = 0.01  # the Matérn covariance, as a share of the group's variance
    own_share: float = 0.25  # the reference patch's weight, beside the 1 of all the others together
    unlike: float = 200  # a patch this many levels from its reference, RMS, counts for a quarter
    spacing: Spacing = (1.0, 1.0, 1.0)
    bandwidth: float | None = None  # one level for all pixels, if the user gave one
    shear: tuple[int, int] = (0, 0)  # how far the grid of patches moves from one slice to the next

    @property
    def patch_radius(self) -> Triple:
        return triple(np.floor_divide(self.patch, 2))

    @property
    def bytes_per_pixel(self) -> float:
        """Of one channel's kernel, with its groups."""
        factor = 2 * batches.entries(math.prod(self.patch))
        return 12 + (factor + 4 * (self.group_size + 16)) / math.prod(self.stride)

    @property
    def window_radius(self) -> Triple:
        return triple(np.subtract(self.patch, 1))


class PatchGaussianDenoiser:
    """`W = D⁻¹K` for (channel, z, y, x) images, with a kernel for each channel.

    `levels` is τ, and D is about `(unit / τ)²`. The guide has one channel or one for each. Only
    patches that hold a `wanted` pixel and reach `within` a box count. W leaves the pixels of no
    patch as they are, and with `wanted`, they are `packed` away.
    """

    def __init__(
        self,
        guide: Array,
        levels: Array,
        unit: float,
        shape: PatchShape,
        wanted: Mask | None = None,
        origin: Triple = (0, 0, 0),
        within: tuple[slice, ...] = (slice(None),) * 3,
        *,
        packed: bool = True,
    ) -> None:
        size = triple(guide.shape[1:])
        lattice = geometry.searchable(size, shape.search)
        groups = Groups(lattice, len(guide), shape.patch, shape.search)
        stride = triple(np.minimum(shape.stride, groups.patch))
        phase = triple(np.negative(origin))
        corners = geometry.corners_on_grid(groups, stride, phase, shape.shear, within)
        corners = geometry.touching(groups, corners, wanted)
        bands = corners[:, 1] // max(_BAND, groups.patch[1])
        if size[0] > 1:  # slice by slice within a band, so that memory is read in long runs
            corners = corners.take(np.argsort(bands * size[0] + corners[:, 0], kind="stable"), 0)
        padded = lattice.pad(guide)
        groups.find(padded, corners, shape.group_size, every=2)
        self.applications, self._width = 0, groups.width

        steps = np.array([size[1] * size[2], size[2], 1])
        firsts, pixels = ((places @ steps).astype(np.int32) for places in (corners, groups.steps))
        patches = np.zeros(size, np.uint16)
        threads.run(batches.count_patches, len(firsts), len(firsts), firsts, pixels, patches)
        self._share = math.prod(stride) / math.prod(groups.patch)
        if not packed:  # D is as large there as elsewhere, which keeps the system well scaled
            patches[patches == 0] = round(1 / self._share)
        self.packing = Packing(np.ones(size, bool) if wanted is None else patches > 0)
        self._sharpness, self.degree = _sharpness_and_degree(
            unit, self.packing.pack(levels), self.packing.pack(patches[None]), self._share
        )

        order, real, self._turns = _in_batches(bands)
        self._starts = self.packing.places(firsts[order][:, None] + pixels[:: groups.width, None])
        length = len(groups.pixels)
        entries = batches.entries(length)
        self._factors = aligned_zeros((len(levels), len(order), entries, LANES), np.int16)
        prior = prior_covariance(groups, shape.spacing).astype(np.float32)
        numbers = [shape.floor, shape.own_share, length * shape.unlike**2, 1 / unit]
        for channel, factors in enumerate(self._factors):
            own = padded[channel % len(padded)]
            threads.run(
                batches.factorise, len(order), _ENTRIES_PER_CHUNK // (8 * entries),
                order, real, groups.members, groups.pixels, own, self._starts,
                self._sharpness[channel], prior, np.array(numbers, np.float32), factors,
            )  # fmt: skip
        self._taken = np.zeros(self.degree.shape, np.float32)

    def __call__(self, packed: Array, out: Array | None = None) -> Array:
        """`W @ packed`."""
        self.applications += 1
        values, taken = np.ascontiguousarray(packed, np.float32), self._taken
        # Bands that could touch take turns, so that no two threads add to one pixel.
        for turn in self._turns:
            threads.run(
                batches.take_away, len(turn),
                2 * len(turn) * _ENTRIES_PER_CHUNK * LANES // max(self._factors.size, 1),
                turn, self._starts, self._width, self._factors, self._sharpness, values, taken,
            )  # fmt: skip
        return _subtract(values, taken, self._share, self.degree, out=(out, taken))[0]


@Pixelwise
def _sharpness_and_degree(
    unit: float, levels: Array, patches: Array, share: float
) -> tuple[Array, Array]:
    sharpness = unit / levels
    return sharpness, np.square(sharpness) * np.maximum(patches, 1) * share


@Pixelwise
def _subtract(image: Array, taken: Array, share: float, degree: Array) -> tuple[Array, Array]:
    """The result, and zeros for the next call to add to."""
    return image - share * taken / degree, 0 * degree


def _in_batches(bands: Indices) -> tuple[Indices, Array, list[Indices]]:
    """Batches of patches that lie in one band, given the rising band number of each.

    Returns their patches; which of those are real, and not repeats that fill up a batch; and the
    (first, last + 1) batch of the even bands and of the odd ones.
    """
    numbers, firsts, counts = np.unique(bands, return_index=True, return_counts=True)
    sizes = -(-counts // LANES)
    ends = np.cumsum(sizes)
    offsets = np.repeat(firsts - LANES * (ends - sizes), sizes)
    order = (offsets + LANES * np.arange(len(offsets)))[:, None] + np.arange(LANES)
    last = np.repeat(firsts + counts - 1, sizes)[:, None]
    spans = np.stack([ends - sizes, ends], axis=1, dtype=np.int64)
    turns = [spans[numbers % 2 == parity] for parity in (0, 1)]
    return np.minimum(order, last, dtype=np.int64), (order <= last).astype(np.float32), turns
