"""Products and Cholesky factors of the small matrices that patch filters need.

Matrices are row-major inside flat scratch arrays, and their rows are padded to whole vectors.
"""

from typing import Any

import numpy as np

from napari_kreg.runtime.jit import Array, helper
from napari_kreg.runtime.simd import (
    LANES,
    fma,
    load,
    peek,
    poke,
    splat,
    store,
    transpose_block,
)


@helper
def multiply(
    a: Array,
    a_start: int,
    a_row: int,
    a_column: int,
    b: Array,
    b_start: int,
    b_row: int,
    out: Array,
    rows: int,
    inner: int,
    columns: int,
    symmetric: int,
) -> None:
    """`out = A @ B`, with `A[i, k] = a[a_start + i·a_row + k·a_column]`; swap those for Aᵀ.

    `rows` and `columns` are multiples of 8. Each 4 × 16 block of `out` is summed in registers.
    Of a product that is known to be `symmetric`, only half is computed.
    """
    for i in range(0, rows, 4):
        for j in range(i // LANES * LANES if symmetric else 0, columns, 2 * LANES):
            beside = min(LANES, columns - LANES - j)  # zero repeats the last of an odd number
            s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = splat(0.0)
            left, right = a_start + i * a_row, b_start + j
            for _ in range(inner):
                first, second = load(b, right), load(b, right + beside)
                share = splat(peek(a, left))
                s0, t0 = fma(share, first, s0), fma(share, second, t0)
                share = splat(peek(a, left + a_row))
                s1, t1 = fma(share, first, s1), fma(share, second, t1)
                share = splat(peek(a, left + 2 * a_row))
                s2, t2 = fma(share, first, s2), fma(share, second, t2)
                share = splat(peek(a, left + 3 * a_row))
                s3, t3 = fma(share, first, s3), fma(share, second, t3)
                left += a_column
                right += b_row
            at = i * columns + j
            store(out, at, s0)
            store(out, at + beside, t0)
            store(out, at + columns, s1)
            store(out, at + columns + beside, t1)
            store(out, at + 2 * columns, s2)
            store(out, at + 2 * columns + beside, t2)
            store(out, at + 3 * columns, s3)
            store(out, at + 3 * columns + beside, t3)
    for i in range(0, rows if symmetric else 0, LANES):
        for j in range(0, i, LANES):
            transpose_block(out, j * columns + i, columns, out, i * columns + j, columns)


@helper
def rows_above(matrix: Array, here: int, row: int, i: int, j: int) -> tuple[Any, Any, Any, Any]:
    """Four vectors, from column `j` on, of the rows before `here`, each times its entry `i`."""
    s0 = s1 = s2 = s3 = splat(0.0)
    for above in range(0, here, row):
        share = splat(peek(matrix, above + i))
        s0 = fma(share, load(matrix, above + j), s0)
        s1 = fma(share, load(matrix, above + j + LANES), s1)
        s2 = fma(share, load(matrix, above + j + 2 * LANES), s2)
        s3 = fma(share, load(matrix, above + j + 3 * LANES), s3)
    return s0, s1, s2, s3


@helper
def factor(matrix: Array, size: int, row: int, beside: int, least: float) -> None:
    """Turn `[A | I]` into `[U | U⁻ᵀ]` in place, where `A = UᵀU`. Reads A's upper triangle.

    The identity starts at column `beside`. Pivots are kept above `least`, so rounding cannot break
    the factorisation. Rows need two spare vectors.
    """
    for i in range(size):
        first, last = i // LANES * LANES, beside + i + 1
        here, j = i * row, first
        while j + 2 * LANES < last:
            s0, s1, s2, s3 = rows_above(matrix, here, row, i, j)
            at = here + j
            store(matrix, at, load(matrix, at) - s0)
            store(matrix, at + LANES, load(matrix, at + LANES) - s1)
            store(matrix, at + 2 * LANES, load(matrix, at + 2 * LANES) - s2)
            store(matrix, at + 3 * LANES, load(matrix, at + 3 * LANES) - s3)
            j += 4 * LANES
        if j < last:
            s0 = s1 = splat(0.0)
            for above in range(0, here, row):
                share = splat(peek(matrix, above + i))
                s0 = fma(share, load(matrix, above + j), s0)
                s1 = fma(share, load(matrix, above + j + LANES), s1)
            at = here + j
            store(matrix, at, load(matrix, at) - s0)
            store(matrix, at + LANES, load(matrix, at + LANES) - s1)
            j += 2 * LANES
        pivot = np.sqrt(max(peek(matrix, here + i), np.float32(least)))
        scale = splat(np.float32(1.0) / pivot)
        for at in range(here + first, here + j, LANES):
            store(matrix, at, load(matrix, at) * scale)
        poke(matrix, here + i, pivot)
