"""The normal equations of the stripes `s` under a quadratic penalty `xᵀQx` on `x = y − Bs`.

`B` gives each column a value at a few knots, joined by straight lines, and multiplies it by the
pixels' `response`: 1 for offsets, and the brightness for gains. `s` has the shape (column, knot).
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy import linalg, sparse

from napari_kreg.runtime.progress import counted

Penalty = Callable[[np.ndarray], np.ndarray]  # applies Q to some rows

_ROWS_PER_STRIP = 32
_MOST_STRIPS = 8
_MOST_PIXELS = 2**20  # of one kernel


def knots_for(height: int) -> np.ndarray:
    """The rows at which the strips begin, and the end of the last."""
    count = min(max(height // _ROWS_PER_STRIP, 1), _MOST_STRIPS)
    return np.linspace(0, height, count + 1).round().astype(int)


def tents(knots: np.ndarray) -> np.ndarray:
    """The share of each knot in each row: (row, knot)."""
    rows = np.arange(knots[-1]) + 0.5
    return np.stack([np.interp(rows, knots, one) for one in np.eye(len(knots))], axis=1)


def normal_equations(
    penalty_for: Callable[[slice], Penalty],
    reach: int,
    image: np.ndarray,
    response: np.ndarray,
    knots: np.ndarray,
) -> tuple[sparse.csr_array, np.ndarray]:
    """`BᵀQB` and `BᵀQ image`, where Q is a sum over strips and ties columns up to `reach` apart.

    Columns further apart than twice that share no row of Q, so one product probes them all.
    """
    width, count, period = image.shape[1], len(knots), 2 * reach + 1
    shares, columns = tents(knots).astype(np.float32), np.arange(width)
    right, entries = np.zeros((width, count)), []
    for strip, rows in counted(_pieces(knots, width)):
        penalty, ends = penalty_for(rows), shares[rows, strip : strip + 2]
        own = response[rows]
        right[:, strip : strip + 2] += (own * penalty(image[rows])).T @ ends
        for phase, end in np.ndindex(min(period, width), 2):
            probe = own * ends[:, end, None] * (columns % period == phase)
            sums = (own * penalty(probe)).T @ ends
            source = columns + (phase - columns + reach) % period - reach
            inside = (source >= 0) & (source < width)
            for other in range(2):
                at = columns * count + strip + other, source * count + strip + end
                entries.append((sums[inside, other], at[0][inside], at[1][inside]))
    values, *places = map(np.concatenate, zip(*entries, strict=True))
    matrix = sparse.csr_array((values.astype(float), tuple(places)), shape=(right.size,) * 2)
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


def _pieces(knots: np.ndarray, width: int) -> list[tuple[int, slice]]:
    """Each strip's number and rows. A large strip comes in pieces, which bounds the memory."""
    pieces = []
    for strip, (top, bottom) in enumerate(pairwise(knots.tolist())):
        count = -(-(bottom - top) // max(_MOST_PIXELS // width, _ROWS_PER_STRIP))
        edges = np.linspace(top, bottom, count + 1).round().astype(int).tolist()
        pieces += [(strip, slice(*pair)) for pair in pairwise(edges)]
    return pieces
