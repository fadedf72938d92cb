"""Averaging overlapping patches on several threads, with a result that none of them affects."""

from typing import Any

import numpy as np

from napari_kreg.runtime import threads
from napari_kreg.runtime.jit import Array, Indices, compiled
from napari_kreg.runtime.simd import LANES, if_less, load, splat, store
from napari_kreg.runtime.vectors import CHUNK

_LEAST_HEIGHT = 16


class Bands:
    """Work items that lie on rising `rows` and each write to `reach` rows, cut into bands.

    Bands that could touch add to different sheets, so all bands can run at once.
    """

    def __init__(self, rows: Indices, reach: int) -> None:
        height = max(reach if reach <= 32 else -(-reach // 2), _LEAST_HEIGHT)
        numbers, firsts = np.unique(rows // height, return_index=True)
        lasts = np.append(firsts, len(rows))[1:]
        self._sheets = 1 + -(-reach // height)
        self._table = np.stack([firsts, lasts, numbers % self._sheets], axis=1).astype(np.int64)

    def average(self, add_patches: Any, fallback: Array, *args: Any) -> Array:
        """The weighted mean of all patches, and the padded image `fallback` where there is none.

        `add_patches(start, stop, bands, sheets, *args)` is compiled. A band is (first item, last
        item + 1, sheet), and a sheet is a weighted sum followed by the sum of the weights.
        """
        sheets = np.empty((self._sheets, 2, *fallback.shape), np.float32)
        threads.run(_clear, fallback.size, CHUNK, sheets)
        threads.run(add_patches, len(self._table), 1, self._table, sheets, *args)
        mean = np.empty_like(fallback)
        threads.run(_divide, mean.size, CHUNK, sheets, fallback, mean)
        return mean


@compiled
def _clear(start: int, stop: int, sheets: Array) -> None:
    for first in range(0, sheets.size, sheets.size // (2 * len(sheets))):
        for at in range(first + start, first + stop, LANES):
            store(sheets, at, splat(0.0))


@compiled
def _divide(start: int, stop: int, sheets: Array, fallback: Array, mean: Array) -> None:
    for at in range(start, stop, LANES):
        zero = summed = weight = splat(0.0)
        for here in range(at, sheets.size, 2 * mean.size):
            summed, weight = summed + load(sheets, here), weight + load(sheets, here + mean.size)
        store(mean, at, if_less(zero, weight, summed / weight, load(fallback, at)))
