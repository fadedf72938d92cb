"""Groups of similar patches: finding them, reading them, and averaging them back."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_kreg.method.patches.sheets import Sheets
from napari_kreg.runtime import threads
from napari_kreg.runtime.jit import Array, Indices, compiled, helper
from napari_kreg.runtime.lattice import Lattice, Triple, offsets_within, triple
from napari_kreg.runtime.simd import (
    LANES,
    fma,
    if_less,
    index_scratch,
    lanes_below,
    load,
    lowest_bit,
    peek,
    poke,
    release,
    scratch,
    splat,
    store,
    total,
    whole_vectors,
)

Members = NDArray[np.int32]

_SWEEP = 3 * LANES  # displacements that are tried at once


def searchable(size: Triple, search: Triple) -> Lattice:
    """A lattice with the margin that a search this wide reads."""
    reach = triple(np.minimum(search, np.subtract(size, 1)))
    return Lattice(size, (*reach[:2], _searched_width(reach) // 2))


def _searched_width(search: Triple) -> int:
    """The displacements along x: whole sweeps, or in a volume a single vector if that will do."""
    if search[0] and search[1] and search[2] <= LANES // 2:
        return LANES
    return -(-(2 * search[2] + 1) // _SWEEP) * _SWEEP


class Groups:
    """For each reference patch, the most similar patches nearby, nearest first.

    A patch is named by the flat position of its first corner in `lattice`. It is read as `rows`
    of `width` pixels, and spans `joint` channels.
    """

    def __init__(
        self, lattice: Lattice, channels: int, patch: Triple, search: Triple, joint: int = 1
    ) -> None:
        self.channels, size = channels, lattice.shape
        self.patch = triple(np.minimum(patch, size))
        self.corners = triple(np.subtract(size, self.patch) + 1)
        self.search = triple(np.minimum(search, np.subtract(self.corners, 1)))
        self.lattice = lattice
        # Each vector holds eight displacements along x. A sweep takes three vectors.
        self._reach = min(_searched_width(self.search) // 2, lattice.margin[2])
        down = lattice.offset(offsets_within((*self.search[:2], 0)))
        vectors = np.add.outer(down, np.arange(-self._reach, self._reach, LANES)).ravel()
        self._vectors = np.pad(vectors, (0, -len(vectors) % 3), "edge")
        self._repeats = len(self._vectors) - len(vectors)

        self.steps = np.indices(self.patch).reshape(3, -1).T
        self.width = self.patch[2]
        channel_starts = np.arange(self.channels, dtype=np.int64) * lattice.volume
        self.pixels = np.add.outer(channel_starts[:joint], lattice.offset(self.steps)).ravel()
        self.rows = self.pixels[:: self.width].copy()
        # The last run of channels overlaps the one before, if they do not divide evenly.
        self.layers = np.minimum(channel_starts[::joint], channel_starts[-joint])

    def taper(self, power: float) -> Array:
        """Weights for averaging overlapping patches, as rows padded to whole vectors."""
        tent = np.prod(1 - np.abs((2 * self.steps + 1) / self.patch - 1), axis=1) ** power
        weights = np.zeros((len(self.rows), whole_vectors(self.width)), np.float32)
        weights[:, : self.width] = np.resize(tent, (len(self.rows), self.width))
        return weights

    def find(
        self, image: Array, corners: Indices, size: int, ranked: int = 0, every: int = 1
    ) -> None:
        """Match patches of the padded `image`. The first `ranked` of each `size` are in order.

        The references are at `corners`, a list of (z, y, x) in which y rises. Patches are
        compared on one diagonal in `every`.
        """
        references = self.lattice.origin + self.lattice.offset(corners)
        self._tops = corners[:, 1]

        # Added to each distance, so that a patch that leaves the image never matches.
        costs = np.full(self.lattice.padded_shape, np.inf, np.float32)
        depth, height, width = self.corners
        self.lattice.inside(costs)[:depth, :height, :width] = 0
        in_a_corner = np.minimum(self.corners, (*np.add(self.search[:2], 1), self._reach))
        self.members: Members = np.empty(
            (len(references), min(size, int(np.prod(in_a_corner)))), np.int32
        )
        channel_starts = np.arange(len(image), dtype=np.int64) * self.lattice.volume
        steps = self.steps[self.steps.sum(axis=1) % every == 0]
        compared = np.add.outer(channel_starts, self.lattice.offset(steps)).ravel()
        threads.run(
            _match, len(references), 256,
            references, image, costs, compared, self._vectors, self._repeats, ranked, self.members,
        )  # fmt: skip

    def average(self, sheets: Sheets, patch_filter: Any, fallback: Array, *args: Any) -> Array:
        """Run a compiled filter on every group, and average its patches into a padded image."""
        return sheets.average(
            patch_filter, self._tops, 2 * self.search[1] + self.patch[1], fallback,
            self.members, self.layers, self.rows, self.width, *args,
        )  # fmt: skip


@compiled
def _match(
    start: int,
    stop: int,
    references: Indices,
    image: Array,
    costs: Array,
    compared: Indices,
    vectors: Indices,
    repeats: int,
    ranked: int,
    members: Members,
) -> None:
    """The last `repeats` of the `vectors` only fill up a sweep."""
    size, count, used = members.shape[1], len(vectors) * LANES, len(vectors) - repeats
    distances = scratch(count)
    nearest, positions = scratch(count + size), index_scratch(count + size)
    zero, one = splat(0.0), splat(1.0)
    limit, itself = 1.0, 0
    for vector in range(used):
        if -LANES < peek(vectors, vector) <= 0:
            itself = vector * LANES - peek(vectors, vector)
    for index in range(start, stop):
        reference = peek(references, index)
        for vector in range(0, len(vectors), 3):
            a, b = reference + peek(vectors, vector), reference + peek(vectors, vector + 1)
            c = reference + peek(vectors, vector + 2)
            s0, s1, s2 = load(costs, a), load(costs, b), load(costs, c)
            for k in range(len(compared)):
                pixel = peek(compared, k)
                value = splat(peek(image, reference + pixel))
                d0, d1 = load(image, a + pixel) - value, load(image, b + pixel) - value
                d2 = load(image, c + pixel) - value
                s0, s1, s2 = fma(d0, d0, s0), fma(d1, d1, s1), fma(d2, d2, s2)
            at = vector * LANES
            store(distances, at, s0)
            store(distances, at + LANES, s1)
            store(distances, at + 2 * LANES, s2)
        for vector in range(used, len(vectors)):
            store(distances, vector * LANES, splat(np.inf))
        poke(distances, itself, np.inf)  # it is put first below

        # Bisect for a distance that admits just enough candidates.
        low, high = 0.0, np.inf
        for _ in range(40):
            below = zero
            for at in range(0, count, _SWEEP):
                hits = if_less(load(distances, at), splat(limit), one, zero)
                hits = hits + if_less(load(distances, at + LANES), splat(limit), one, zero)
                hits = hits + if_less(load(distances, at + 2 * LANES), splat(limit), one, zero)
                below = below + hits
            if total(below) < size - 1:
                low = limit
            else:
                high = limit
                if total(below) <= size + 1 or high < 1e-12:
                    break
            limit = low * 4 if high == np.inf else high / 4 if low == 0 else (low + high) / 2
        limit = min(max(limit, 1e-12), 1e12)
        found, bound = 0, np.float32(high)
        for vector in range(used):
            hits = lanes_below(load(distances, vector * LANES), splat(bound))
            while hits:
                lane = lowest_bit(hits)
                hits &= hits - 1
                poke(nearest, found, peek(distances, vector * LANES + lane))
                poke(positions, found, reference + peek(vectors, vector) + lane)
                found += 1
        while found >= size and found <= size + 1:  # drop the farthest of the few too many
            worst = 0
            for k in range(found):
                worst = k if peek(nearest, k) > peek(nearest, worst) else worst
            found -= 1
            nearest[worst], positions[worst] = nearest[found], positions[found]

        members[index, 0] = reference
        for rank in range(size - 1):
            best, least = rank, peek(nearest, rank)
            for k in range(rank + 1, found if rank + 1 < ranked else 0):
                if peek(nearest, k) < least:
                    best, least = k, peek(nearest, k)
            members[index, rank + 1] = positions[best] if rank < found else reference
            nearest[best], positions[best] = nearest[rank], positions[rank]
    release((distances, nearest, positions))


@helper
def gather(
    image: Array,
    members: Members,
    group: int,
    layer: int,
    rows: Indices,
    width: int,
    patches: Array,
    mean: Array,
) -> None:
    """Read a group's patches into the rows of `patches`, and move their mean to `mean`."""
    count, length, line = members.shape[1], len(rows) * width, len(mean)
    for member in range(count):
        corner = layer + members[group, member]
        at = member * line
        # Each store runs over into the next row's place, and is overwritten from there.
        if width <= LANES:
            for r in range(len(rows)):
                store(patches, at + r * width, load(image, corner + peek(rows, r)))
        else:
            for r in range(len(rows)):
                for x in range(0, width, LANES):
                    store(patches, at + r * width + x, load(image, corner + peek(rows, r) + x))
        store(patches, at + length, splat(0.0))
    for j in range(0, line, LANES):
        summed = splat(0.0)
        for member in range(count):
            summed = summed + load(patches, member * line + j)
        summed = summed * splat(1 / count)
        store(mean, j, summed)
        for member in range(count):
            store(patches, member * line + j, load(patches, member * line + j) - summed)


@helper
def scatter(
    patches: Array,
    first: int,
    corner: int,
    rows: Indices,
    width: int,
    taper: Array,
    weight: float,
    sheet: Array,
) -> None:
    """Add the patch that starts at `patches[first]` to the sheet's average at `corner`."""
    line, weights = taper.shape[1], sheet.size // 2
    for x in range(0, width, LANES):
        for r in range(len(rows)):
            at = corner + peek(rows, r) + x
            share = load(taper, r * line + x) * splat(weight)
            store(sheet, at, fma(share, load(patches, first + r * width + x), load(sheet, at)))
            store(sheet, weights + at, load(sheet, weights + at) + share)
