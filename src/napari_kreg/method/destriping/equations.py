"""The normal equations of the stripes `s` under a quadratic penalty `xᵀQx` on `x = y − Bs`.

`B` gives each column a value at a few knots, joined by straight lines, and multiplies it by the
pixels' `response`: 1 for offsets, and the brightness for gains. The values at the knots are a sum
of a few `modes`, (knot, mode), and `s` has the shape (column, mode).
"""

from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from napari_kreg.image.windows import equal_cuts, moved

Penalty = Callable[[np.ndarray], np.ndarray]  # applies Q to some rows

ROWS_PER_STRIP = 32
_MOST_STRIPS = 8
_MOST_PIXELS = 2**15  # of one kernel


class Piece(NamedTuple):
    """Some rows of one strip."""

    strip: int
    rows: slice
    image: np.ndarray
    response: np.ndarray
    penalty: Penalty


def knots_for(height: int) -> np.ndarray:
    """The rows at which the strips begin, and the end of the last."""
    count = min(max(height // ROWS_PER_STRIP, 1), _MOST_STRIPS)
    return np.linspace(0, height, count + 1).round().astype(int)


def tents(knots: np.ndarray) -> np.ndarray:
    """The share of each knot in each row: (row, knot)."""
    rows = np.arange(knots[-1]) + 0.5
    return np.stack([np.interp(rows, knots, one) for one in np.eye(len(knots))], axis=1)


def normal_equations(
    pieces: Iterable[Piece], reach: int, width: int, knots: np.ndarray, modes: np.ndarray
) -> tuple[sparse.csr_array, np.ndarray]:
    """`BᵀQB` and `BᵀQ image`, where Q is a sum over pieces and ties columns up to `reach` apart.

    Columns further apart than twice that share no row of Q, so one product probes them all.
    """
    count, period = modes.shape[1], 2 * reach + 1
    shares, columns = tents(knots).astype(np.float32), np.arange(width)
    right, blocks = np.zeros((width, count)), np.zeros((width, period, count, count))
    for strip, rows, image, response, penalty in pieces:
        ends, mixing = shares[rows, strip : strip + 2], modes[strip : strip + 2]
        if count == 1:  # half the products will do
            ends, mixing = (ends @ mixing).astype(np.float32), np.ones((1, 1))
        right += (response * penalty(image)).T @ ends @ mixing
        for phase, end in np.ndindex(min(period, width), len(mixing)):
            probe = response * ends[:, end, None] * (columns % period == phase)
            sums = (response * penalty(probe)).T @ ends @ mixing
            blocks[columns, (phase - columns + reach) % period] += sums[..., None] * mixing[end]
        del penalty  # before the next kernel is built
    sources = columns[:, None] + np.arange(-reach, reach + 1)
    inside = (sources >= 0) & (sources < width)
    starts = np.append(0, np.cumsum(inside.sum(axis=1)))
    matrix = sparse.bsr_array((blocks[inside], sources[inside], starts), (right.size,) * 2).tocsr()
    return (matrix + matrix.T) / 2, right.ravel()


def solve(
    matrix: sparse.csr_array, right: np.ndarray, prior: sparse.csr_array, spared: sparse.csr_array
) -> np.ndarray:
    """The most likely stripes, given their covariance and that of real lines beside them.

    This form needs no inverse of either, so a variance may be zero.
    """
    system = (sparse.eye_array(right.size) + matrix @ (prior + spared)).tocoo()
    below = system.row - system.col
    half = int(np.abs(below).max())
    bands = np.zeros((2 * half + 1, right.size))
    bands[half + below, system.col] = system.data
    return prior @ linalg.solve_banded((half, half), bands, right, overwrite_ab=True)


def pieces_of(knots: np.ndarray, width: int) -> list[tuple[int, slice]]:
    """Each strip's number and rows. A large strip comes in pieces, which bounds the memory."""
    return [
        (strip, moved((rows,), top)[0])
        for strip, (top, bottom) in enumerate(pairwise(knots.tolist()))
        for rows in equal_cuts(bottom - top, max(_MOST_PIXELS // width, ROWS_PER_STRIP))
    ]
