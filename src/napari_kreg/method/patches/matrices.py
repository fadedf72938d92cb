"""Products and Cholesky factors of the small matrices that patch filters need.

Matrices are row-major inside flat scratch arrays, and their rows are padded to whole vectors.
"""

from typing import Any

import numpy as np

from napari_kreg.runtime.jit import Array, helper
from napari_kreg.runtime.simd import (
    LANES,
    WIDE,
    fma,
    load_wide,
    peek,
    splat_wide,
    store,
    transpose_block,
)

_PANEL = 4  # rows that are factorised together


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

    `rows` and `columns` are multiples of 8. Eight rows of a wide vector are summed in registers.
    Of a product that is known to be `symmetric`, only half is computed.
    """
    for i in range(0, rows, LANES):
        # From the right: a last vector that runs over into the next row is overwritten there.
        for j in range((columns - 1) // WIDE * WIDE, i - WIDE if symmetric else -1, -WIDE):
            s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = splat_wide(0.0)
            left, right = a_start + i * a_row, b_start + j
            for _ in range(inner):
                values = load_wide(b, right)
                s0 = fma(splat_wide(peek(a, left)), values, s0)
                s1 = fma(splat_wide(peek(a, left + a_row)), values, s1)
                s2 = fma(splat_wide(peek(a, left + 2 * a_row)), values, s2)
                s3 = fma(splat_wide(peek(a, left + 3 * a_row)), values, s3)
                s4 = fma(splat_wide(peek(a, left + 4 * a_row)), values, s4)
                s5 = fma(splat_wide(peek(a, left + 5 * a_row)), values, s5)
                s6 = fma(splat_wide(peek(a, left + 6 * a_row)), values, s6)
                s7 = fma(splat_wide(peek(a, left + 7 * a_row)), values, s7)
                left += a_column
                right += b_row
            at = i * columns + j
            store(out, at, s0)
            store(out, at + columns, s1)
            store(out, at + 2 * columns, s2)
            store(out, at + 3 * columns, s3)
            store(out, at + 4 * columns, s4)
            store(out, at + 5 * columns, s5)
            store(out, at + 6 * columns, s6)
            store(out, at + 7 * columns, s7)
    for i in range(0, rows if symmetric else 0, LANES):
        for j in range(0, i // WIDE * WIDE, LANES):
            transpose_block(out, j * columns + i, columns, out, i * columns + j, columns)


@helper
def rows_above(matrix: Array, here: int, row: int, i: int, j: int) -> tuple[Any, Any, Any, Any]:
    """Four vectors, from column `j` on, of the rows before `here`, each times its entry `i`."""
    s0 = s1 = s2 = s3 = splat_wide(0.0)
    for above in range(0, here, row):
        share = splat_wide(peek(matrix, above + i))
        s0 = fma(share, load_wide(matrix, above + j), s0)
        s1 = fma(share, load_wide(matrix, above + j + WIDE), s1)
        s2 = fma(share, load_wide(matrix, above + j + 2 * WIDE), s2)
        s3 = fma(share, load_wide(matrix, above + j + 3 * WIDE), s3)
    return s0, s1, s2, s3


@helper
def factor(matrix: Array, size: int, row: int, beside: int, least: float) -> None:
    """Turn `[A | I]` into `[U | U⁻ᵀ]` in place, where `A = UᵀU`. Reads A's upper triangle.

    The identity starts at column `beside`, and `size` is a multiple of four. Pivots are kept above
    `least`, so rounding cannot break the factorisation.
    """
    for top in range(0, size, _PANEL):
        first, last, here = top // WIDE * WIDE, beside + top + _PANEL, top * row
        for j in range(first, last, WIDE):
            at = here + j
            s0, s1 = load_wide(matrix, at), load_wide(matrix, at + row)
            s2, s3 = load_wide(matrix, at + 2 * row), load_wide(matrix, at + 3 * row)
            for above in range(0, here, row):
                values = load_wide(matrix, above + j)
                s0 = fma(splat_wide(-peek(matrix, above + top)), values, s0)
                s1 = fma(splat_wide(-peek(matrix, above + top + 1)), values, s1)
                s2 = fma(splat_wide(-peek(matrix, above + top + 2)), values, s2)
                s3 = fma(splat_wide(-peek(matrix, above + top + 3)), values, s3)
            store(matrix, at, s0)
            store(matrix, at + row, s1)
            store(matrix, at + 2 * row, s2)
            store(matrix, at + 3 * row, s3)
        for i in range(top, top + _PANEL):
            here = i * row
            inverse = np.float32(1) / max(peek(matrix, here + i), np.float32(least))
            for below in range(i + 1, top + _PANEL):
                share = splat_wide(-inverse * peek(matrix, here + below))
                for j in range(first, last, WIDE):
                    at = below * row + j
                    value = fma(share, load_wide(matrix, here + j), load_wide(matrix, at))
                    store(matrix, at, value)
            for at in range(here + first, here + last, WIDE):
                store(matrix, at, load_wide(matrix, at) * splat_wide(np.sqrt(inverse)))
