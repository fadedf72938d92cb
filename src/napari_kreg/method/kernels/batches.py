"""The compiled loops of the patch-Gaussian kernel, on batches of eight patches: one in each lane.

With S = T^-½, and Π taking a patch's mean away, `Q = S Π U Uᵀ Π S`. U is triangular with entries
within ±1, and is stored in 16 bits. Whatever the rounding, such a Q is semidefinite.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_kreg.method.patches.groups import Members
from napari_kreg.runtime.jit import Array, Indices, compiled_loop, helper
from napari_kreg.runtime.simd import (
    LANES,
    add_each,
    flat,
    fma,
    index_scratch,
    larger,
    load,
    load_each,
    peek,
    poke,
    prefetch,
    release,
    root,
    rounded,
    scratch,
    smaller,
    splat,
    store,
)

_UNIT = 32767.0
_HEADROOM = 1 - 1e-4  # so that rounding does not lift Q above T⁻¹
_RIDGE = 1e-5  # of the diagonal: far above the level, it keeps float32 rounding harmless


def entries(length: int) -> int:
    """Of a stored U: for each pair of columns, their entries down to the diagonal, side by side."""
    pairs = (length + 1) // 2
    return 2 * pairs * (pairs + 1)


@compiled_loop
def count_patches(
    start: int, stop: int, firsts: NDArray[np.int32], pixels: NDArray[np.int32], counts: Any
) -> None:
    """Add one to each pixel of the patches that start at `firsts`."""
    for patch in range(start, stop):
        for i in range(len(pixels)):
            at = peek(firsts, patch) + peek(pixels, i)
            poke(counts, at, peek(counts, at) + 1)


@compiled_loop
def factorise(
    start: int,
    stop: int,
    order: Indices,
    real: Array,
    members: Members,
    pixels: Indices,
    guide: Array,
    starts: NDArray[np.int32],
    sharpness: Array,
    prior: Array,
    numbers: Array,
    factors: NDArray[np.int16],
) -> None:
    """Find each patch's U. Matrices are in units of the levels."""
    count, length, rows = members.shape[1], len(pixels), starts.shape[1]
    side, width, zero, one = (length + 3) // 4 * 4, length // rows, splat(0.0), splat(1.0)
    row, line = (side + 1) * LANES, (count | 1) * LANES  # odd, to spread over the cache's sets
    matrix, patches, places = scratch(side * row), scratch(side * line), index_scratch(LANES)
    sharp, own, patch = scratch(side * LANES), scratch(side * LANES), scratch(side * LANES)
    end = length * LANES
    for batch in range(start, stop):
        norm = zero
        for i in range(length):
            value = load_each(sharpness, i % width, starts, (batch * rows + i // width) * LANES)
            store(sharp, i * LANES, value)
            norm = fma(value, value, norm)
        norm = one / norm

        # The members, less their means and times the roots of their weights.
        weights = squares = own_squares = zero
        for member in range(count):
            for lane in range(LANES):
                reference = peek(order, batch * LANES + lane)
                poke(places, lane, peek(members, reference * count + member))
            first, mean, unlike, power = load_each(guide, 0, places, 0), zero, zero, zero
            for i in range(length):
                value = load_each(guide, peek(pixels, i), places, 0) - first
                value = value * splat(peek(numbers, 3)) * load(sharp, i * LANES)
                store(patch, i * LANES, value)
                mean = fma(value, load(sharp, i * LANES), mean)
            mean, target = mean * norm, patch if member else own
            for i in range(0, end, LANES):
                value = load(patch, i) - mean * load(sharp, i)
                store(target, i, value)
                power, value = fma(value, value, power), value - load(own, i)
                unlike = fma(value, value, unlike)
            if member == 0:
                own_squares = power
                continue
            share = one / (one + unlike / splat(peek(numbers, 2)))
            weights, squares = fma(share, share, weights), fma(share * share, power, squares)
            for i in range(length):
                store(patches, i * line + member * LANES, load(patch, i * LANES) * share)
        share = fma(splat(peek(numbers, 1)), weights, splat(1e-3))
        scale, own_root = one / (weights + share), root(share)
        smooth = fma(share, own_squares, squares) * scale * splat(peek(numbers, 0) / length)

        # The prior's part is `Π P Π = P − s uᵀ − u sᵀ`, with `u` in `patch`.
        both = zero
        for i in range(length):
            store(patches, i * line, load(own, i * LANES) * own_root)
            value = zero
            for j in range(length):
                value = fma(splat(peek(prior, i * length + j)), load(sharp, j * LANES), value)
            store(patch, i * LANES, value * norm)
            both = fma(value * norm, load(sharp, i * LANES), both)
        both = both * norm * splat(0.5)
        for i in range(0, end, LANES):
            store(patch, i, load(patch, i) - both * load(sharp, i))
        for i in range(length):
            s, u = load(sharp, i * LANES), load(patch, i * LANES)
            for j in range(i + 1):
                value = fma(s, load(patch, j * LANES), u * load(sharp, j * LANES))
                value = (splat(peek(prior, i * length + j)) - value) * smooth
                store(matrix, i * row + j * LANES, value)
        for j in range(0, length, 2):
            for i in range(j // 4 * 4, length, 4):
                _add_products(matrix, row, i, j, patches, line, j - j, count, scale)
        for i in range(length):
            at = i * (row + LANES)
            store(matrix, at, fma(load(matrix, at) + smooth, splat(_RIDGE), load(matrix, at) + one))
        stored = load(real, batch * LANES) * splat(_HEADROOM * _UNIT)
        _invert_root(matrix, row, length, stored, flat(factors), batch * factors.shape[1] * LANES)
    release((matrix, patches, places, sharp, own, patch))


@helper
def _add_products(
    matrix: Array, row: int, i: int, j: int, a: Array, line: int, first: int, last: int, times: Any
) -> None:
    """Add `times · A Aᵀ`, of some of A's columns, to four rows from i and two columns from j."""
    s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = splat(0.0)
    for k in range(first * LANES, last * LANES, LANES):
        left, right, at = load(a, j * line + k), load(a, (j + 1) * line + k), i * line + k
        value = load(a, at)
        s0, t0 = fma(value, left, s0), fma(value, right, t0)
        value = load(a, at + line)
        s1, t1 = fma(value, left, s1), fma(value, right, t1)
        value = load(a, at + 2 * line)
        s2, t2 = fma(value, left, s2), fma(value, right, t2)
        value = load(a, at + 3 * line)
        s3, t3 = fma(value, left, s3), fma(value, right, t3)
    at = i * row + j * LANES
    for left, right in ((s0, t0), (s1, t1), (s2, t2), (s3, t3)):
        store(matrix, at, fma(times, left, load(matrix, at)))
        store(matrix, at + LANES, fma(times, right, load(matrix, at + LANES)))
        at += row


@helper
def _invert_root(
    matrix: Array, row: int, length: int, stored: Any, factors: NDArray[np.int16], at: int
) -> None:
    """Write `stored · U`, where `U Uᵀ` is the inverse of a matrix that is at least the identity.

    This is Cholesky's method, two columns at a time. Once a row of its factor has served, the row
    is given to the identity, which the same steps turn into U.
    """
    zero, one, side = splat(0.0), splat(1.0), (length + 3) // 4 * 4
    for j in range(0, length, 2):
        for i in range(0, length, 4):
            _add_products(matrix, row, i, j, matrix, row, i if i + 4 <= j else 0, j, zero - one)
        corner = j * (row + LANES)
        first = one / root(larger(load(matrix, corner), one))
        link = load(matrix, corner + row) * first
        second = one / root(larger(load(matrix, corner + row + LANES) - link * link, one))
        for k in range(j * row, j * row + side * LANES, LANES):
            store(matrix, k, zero)
            store(matrix, k + row, zero)
        store(matrix, corner, one)
        store(matrix, corner + row + LANES, splat(j + 1 < length))
        for i in range(length + length % 2):
            here = i * row + j * LANES
            left = load(matrix, here) * first
            right = (load(matrix, here + LANES) - left * link) * second
            store(matrix, here, left)
            store(matrix, here + LANES, right)
            if i < j + 2:
                store(factors, at, rounded(smaller(larger(left, zero - one), one) * stored))
                store(
                    factors, at + LANES, rounded(smaller(larger(right, zero - one), one) * stored)
                )
                at += 2 * LANES


@compiled_loop
def take_away(
    start: int,
    stop: int,
    bands: Indices,
    starts: NDArray[np.int32],
    width: int,
    factors: NDArray[np.int16],
    sharpness: Array,
    image: Array,
    taken: Array,
) -> None:
    """Add `Pᵀ Q P image` to `taken`. `starts[batch, row, lane]` is where a patch's row starts."""
    channels, batches, size = factors.shape[0], factors.shape[1], factors.shape[2] * LANES
    rows, zero = starts.shape[1], splat(0.0)
    end = rows * width * LANES
    sharp, patch, result = scratch(end), scratch(end + LANES), scratch(end + LANES)
    for item in range(start * channels, stop * channels):
        band, channel = item // channels, item % channels
        layer = channel * (image.size // channels)
        for batch in range(peek(bands, 2 * band), peek(bands, 2 * band + 1)):
            soon = min(batch + 4, batches - 1) * rows * LANES
            for r in range(soon, soon + rows * LANES, LANES // 2):
                prefetch(sharpness, layer + peek(starts, r))
                prefetch(image, layer + peek(starts, r))
                prefetch(taken, layer + peek(starts, r))
            norm, mean, i = zero, zero, 0
            for r in range(batch * rows * LANES, (batch + 1) * rows * LANES, LANES):
                for x in range(layer, layer + width):
                    s, value = load_each(sharpness, x, starts, r), load_each(image, x, starts, r)
                    store(sharp, i, s)
                    store(patch, i, value)
                    norm, mean = fma(s, s, norm), fma(s * s, value, mean)
                    i += LANES
            mean = mean / norm
            for i in range(0, end, LANES):
                store(patch, i, (load(patch, i) - mean) * load(sharp, i))
                store(result, i, zero)

            at = (channel * batches + batch) * size
            for reach in range(2 * LANES, end + 2 * LANES, 2 * LANES):
                a = b = c = d = zero
                for i in range(0, reach, 2 * LANES):
                    here, upper, lower = at + 2 * i, load(patch, i), load(patch, i + LANES)
                    prefetch(factors, here + 2048)
                    a = fma(load(factors, here), upper, a)
                    b = fma(load(factors, here + LANES), upper, b)
                    c = fma(load(factors, here + 2 * LANES), lower, c)
                    d = fma(load(factors, here + 3 * LANES), lower, d)
                a, b = (a + c) * splat(_UNIT**-2), (b + d) * splat(_UNIT**-2)
                for i in range(0, reach, LANES):
                    value = fma(load(factors, at), a, load(result, i))
                    store(result, i, fma(load(factors, at + LANES), b, value))
                    at += 2 * LANES

            mean = zero
            for i in range(0, end, LANES):
                mean = fma(load(result, i), load(sharp, i), mean)
            mean, i = mean / norm, 0
            for r in range(batch * rows * LANES, (batch + 1) * rows * LANES, LANES):
                for x in range(layer, layer + width):
                    s = load(sharp, i)
                    add_each(taken, x, starts, r, (load(result, i) - mean * s) * s)
                    i += LANES
    release((sharp, patch, result))
