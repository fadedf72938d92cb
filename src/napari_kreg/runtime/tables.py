"""Looking up a whole image in a table."""

import numpy as np
from numpy.typing import NDArray

from napari_kreg.runtime import threads
from napari_kreg.runtime.jit import Array, Indices, compiled_loop
from napari_kreg.runtime.simd import peek, poke

_BUCKETS = 4096


def interpolated(image: np.ndarray, knots: np.ndarray, values: np.ndarray) -> Array:
    """`np.interp` of finite values, in float32. Its search is slow on noise."""
    result = np.array(image, np.float32, order="C")
    if not result.size:
        return result
    steps, slopes = np.diff(knots), np.zeros(len(knots))
    np.divide(np.diff(values), steps, out=slopes[:-1], where=steps > 0)
    table = np.stack([knots, np.append(knots[1:], np.inf), values, slopes], axis=1, dtype=float)
    low, high = float(result.min()), float(result.max())
    edges = np.linspace(low, high, _BUCKETS + 1)
    firsts = np.maximum(np.searchsorted(knots, edges) - 1, 0).astype(np.int64)
    density = _BUCKETS / (high - low) if high > low else 0.0
    threads.run(_look_up, result.size, 8192, table, firsts, low, density, result.reshape(-1))
    return result


@compiled_loop
def _look_up(
    start: int,
    stop: int,
    table: NDArray[np.float64],
    firsts: Indices,
    low: float,
    density: float,
    image: Array,
) -> None:
    """A row of the table is a knot, the next knot, a value and a slope.

    The search starts at one of `firsts`, which stand for equal steps from `low` on.
    """
    for pixel in range(start, stop):
        value = np.float64(peek(image, pixel))
        at = 4 * peek(firsts, min(max(int((value - low) * density), 0), _BUCKETS))
        while peek(table, at + 1) < value:
            at += 4
        beyond = max(value - peek(table, at), 0.0)
        poke(image, pixel, peek(table, at + 2) + peek(table, at + 3) * beyond)
