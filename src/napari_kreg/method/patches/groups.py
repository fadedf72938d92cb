"""Groups of similar patches: finding them, reading them, and averaging them back."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_kreg.method.patches.sheets import Sheets
from napari_kreg.runtime import threads
from napari_kreg.runtime.jit import Array, Indices, compiled_loop, helper
from napari_kreg.runtime.lattice import Lattice, Triple, offsets_within, triple
from napari_kreg.runtime.simd import (
    LANES,
    WIDE,
    bit_count,
    fma,
    index_scratch,
    lanes_below,
    load,
    load_wide,
    lowest_bit,
    peek,
    poke,
    release,
    scratch,
    smaller,
    splat,
    splat_wide,
    store,
    whole_vectors,
)

Members = NDArray[np.int32]

_SWEEP = 3 * LANES  # displacements along x come in multiples of this
_AT_ONCE = 6  # vectors of displacements
_TIE, _LEAST_DISTANCE = 1e-6, 1e-12  # distances are equal within this share, and below this
_SPARE = 5  # candidates more than are wanted, which are quicker to rank than to exclude


def searchable(size: Triple, search: Triple) -> Lattice:
    """A lattice with the margin that a search this wide reads."""
    reach = triple(np.minimum(search, np.subtract(size, 1)))
    return Lattice(size, (*reach[:2], _searched_width(reach) // 2))


def _searched_width(search: Triple) -> int:
    """The displacements along x: whole sweeps, or in a volume a single vector if that will do."""
    if search[0] and search[1] and search[2] <= LANES // 2:
        return LANES
    return -(-(2 * search[2] + 1) // _SWEEP) * _SWEEP


@lru_cache(maxsize=64)
def _taper(patch: Triple, rows: int, power: float) -> Array:
    steps = np.indices(patch).reshape(3, -1).T
    tent = np.prod(1 - np.abs((2 * steps + 1) / patch - 1), axis=1) ** power
    weights = np.zeros((rows, whole_vectors(patch[2])), np.float32)
    weights[:, : patch[2]] = np.resize(tent, (rows, patch[2]))
    return weights


class Groups:
    """For each reference patch, the most similar patches nearby, nearest first.

    A patch is named by the flat position of its first corner in `lattice`. It is read as `rows`
    of `width` pixels, and spans `joint` channels.
    """

    def __init__(
        self, lattice: Lattice, channels: int, patch: Triple, search: Triple, joint: int = 1
    ) -> None:
        self.lattice, size = lattice, lattice.shape
        self.patch = triple(np.minimum(patch, size))
        self.corners = triple(np.subtract(size, self.patch) + 1)
        self.search = triple(np.minimum(search, np.subtract(self.corners, 1)))
        # Each vector holds eight displacements along x.
        self._reach = min(_searched_width(self.search) // 2, lattice.margin[2])
        down = lattice.offset(offsets_within((*self.search[:2], 0)))
        vectors = np.add.outer(down, np.arange(-self._reach, self._reach, LANES)).ravel()
        self._vectors = np.append(vectors, vectors[-1].repeat(-len(vectors) % _AT_ONCE))
        self._repeats = len(self._vectors) - len(vectors)

        self.steps = np.indices(self.patch).reshape(3, -1).T
        self.width = self.patch[2]
        channel_starts = np.arange(channels, dtype=np.int64) * lattice.volume
        self.pixels = np.add.outer(channel_starts[:joint], lattice.offset(self.steps)).ravel()
        self.rows = self.pixels[:: self.width].copy()
        # The last run of channels overlaps the one before, if they do not divide evenly.
        self.layers = np.minimum(channel_starts[::joint], channel_starts[-joint])

    def taper(self, power: float) -> Array:
        """Weights for averaging overlapping patches, as rows padded to whole vectors."""
        return _taper(self.patch, len(self.rows), power)

    def find(self, image: Array, corners: Indices, size: int, every: int = 1) -> None:
        """Match patches of the padded `image`, in groups of this `size`.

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
        size = min(size, int(np.prod(in_a_corner)))
        self.members: Members = np.empty((len(references), size), np.int32)
        channel_starts = np.arange(len(image), dtype=np.int64) * self.lattice.volume
        steps = self.steps[self.steps.sum(axis=1) % every == 0]
        compared = np.add.outer(channel_starts, self.lattice.offset(steps)).ravel()
        threads.run(
            _match, len(references), 32,
            references, image, costs, compared, self._vectors, self._repeats, self.members,
        )  # fmt: skip

    def average(self, sheets: Sheets, patch_filter: Any, fallback: Array, *args: Any) -> Array:
        """Run a compiled filter on every group, and average its patches into a padded image."""
        return sheets.average(
            patch_filter, self._tops, 2 * self.search[1] + self.patch[1], fallback,
            self.members, self.layers, self.rows, self.width, *args,
        )  # fmt: skip


@compiled_loop
def _match(
    start: int,
    stop: int,
    references: Indices,
    image: Array,
    costs: Array,
    compared: Indices,
    vectors: Indices,
    repeats: int,
    members: Members,
) -> None:
    """The last `repeats` of the `vectors` only fill up the last turn."""
    size, count, used = members.shape[1], len(vectors) * LANES, len(vectors) - repeats
    # The least of each of these sets of distances shows how far the nearest can be.
    sets = min((size // 2 + 2) | 1, len(vectors)) * LANES
    distances, least = scratch(count + LANES * LANES), scratch(sets)
    nearest, positions = scratch(count + LANES), index_scratch(count + LANES)
    first_limit = second_limit = 1.0
    itself, far = 0, splat(np.inf)
    for vector in range(used):
        if -LANES < peek(vectors, vector) <= 0:
            itself = vector * LANES - peek(vectors, vector)
    for index in range(start, stop):
        reference = peek(references, index)
        for vector in range(0, len(vectors), _AT_ONCE):
            _compare(image, costs, compared, reference, vectors, vector, distances)
        for at in range(used * LANES, count + LANES * LANES, LANES):
            store(distances, at, far)
        poke(distances, itself, np.inf)  # it is put first below
        for j in range(0, sets, LANES):
            low = far
            for at in range(j, count, sets):
                low = smaller(load(distances, at), low)
            store(least, j, low)

        bound = _admitting(least, sets, size - 1, first_limit)
        first_limit, found = bound, 0
        for block in range(0, count, LANES * LANES):
            hits = 0
            for j in range(0, LANES * LANES, LANES):
                hits |= lanes_below(load(distances, block + j), splat(bound)) << j
            while hits:
                at = block + lowest_bit(hits)
                hits &= hits - 1
                poke(nearest, found, peek(distances, at))
                poke(positions, found, reference + peek(vectors, at >> 3) + (at & 7))
                found += 1
        store(nearest, found, far)
        if found > 2 * size:
            bound = second_limit = _admitting(nearest, found, size - 1, second_limit)
            kept, ties, tied = 0, 0, bound * (1 - 2 * _TIE) * (bound >= _LEAST_DISTANCE)
            for k in range(found):
                distance = peek(nearest, k)
                poke(positions, kept, peek(positions, k))
                poke(nearest, kept, distance)
                ties += (tied <= distance) & (distance < bound)
                kept += (distance < tied) | ((distance < bound) & (ties <= size))
            found = kept
            store(nearest, found, far)

        for rank in range(size):
            poke(members, index * size + rank, reference)
        for k in range(found):
            # Ranked by counting, which has no branch to mispredict. Ties keep their order.
            own, rank = splat(peek(nearest, k)), 1
            for j in range(0, found, LANES):
                other, earlier = load(nearest, j), (1 << min(max(k - j, 0), LANES)) - 1
                rank += bit_count(lanes_below(other, own) | (earlier & ~lanes_below(own, other)))
            if rank < size:
                poke(members, index * size + rank, peek(positions, k))
    release((distances, least, nearest, positions))


@helper
def _compare(
    image: Array,
    costs: Array,
    compared: Indices,
    reference: int,
    vectors: Indices,
    first: int,
    distances: Array,
) -> None:
    """The squared distances of six vectors of displacements, from the `first` on."""
    a, b = reference + peek(vectors, first), reference + peek(vectors, first + 1)
    c, d = reference + peek(vectors, first + 2), reference + peek(vectors, first + 3)
    e, f = reference + peek(vectors, first + 4), reference + peek(vectors, first + 5)
    s0, s1, s2 = load(costs, a), load(costs, b), load(costs, c)
    s3, s4, s5 = load(costs, d), load(costs, e), load(costs, f)
    for k in range(len(compared)):
        pixel = peek(compared, k)
        value = splat(peek(image, reference + pixel))
        d0, d1 = value - load(image, a + pixel), value - load(image, b + pixel)
        d2, d3 = value - load(image, c + pixel), value - load(image, d + pixel)
        d4, d5 = value - load(image, e + pixel), value - load(image, f + pixel)
        s0, s1, s2 = fma(d0, d0, s0), fma(d1, d1, s1), fma(d2, d2, s2)
        s3, s4, s5 = fma(d3, d3, s3), fma(d4, d4, s4), fma(d5, d5, s5)
    at = first * LANES
    store(distances, at, s0)
    store(distances, at + LANES, s1)
    store(distances, at + 2 * LANES, s2)
    store(distances, at + 3 * LANES, s3)
    store(distances, at + 4 * LANES, s4)
    store(distances, at + 5 * LANES, s5)


@helper
def _admitting(values: Array, count: int, wanted: int, guess: float) -> float:
    """A limit that the `wanted` number of values lie below, or a few more; by bisection."""
    low, high, limit = 0.0, np.inf, min(max(guess, _LEAST_DISTANCE), 1e12)
    for _ in range(60):
        below = 0
        for at in range(0, count, LANES):
            below += bit_count(lanes_below(load(values, at), splat(limit)))
        if below < wanted:
            low = limit
        else:
            high = limit
            if below <= wanted + _SPARE or high < _LEAST_DISTANCE:
                break
        if low > high * (1 - _TIE):
            break
        limit = low * 4 if high == np.inf else high / 4 if low == 0 else (low + high) / 2
    return float(np.float32(high))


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
    for j in range(0, line, WIDE):
        summed = splat_wide(0.0)
        for at in range(j, count * line, line):
            summed = summed + load_wide(patches, at)
        summed = summed * splat_wide(1 / count)
        store(mean, j, summed)
        for at in range(j, count * line, line):
            store(patches, at, load_wide(patches, at) - summed)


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
