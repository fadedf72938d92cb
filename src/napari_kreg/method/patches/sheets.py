"""Averaging overlapping patches, with the same result on any number of threads."""

from typing import Any

import numpy as np

from napari_kreg.runtime import threads
from napari_kreg.runtime.jit import Array, Indices, compiled_loop
from napari_kreg.runtime.simd import LANES, if_less, load, splat, store, total

_LEAST_HEIGHT = 16
_MOST_SHEETS = 3


class Sheets:
    """Room to add up patches in, for padded images of one shape.

    Work is cut into bands of rows. Bands that could touch add to different sheets, so all bands
    can run at once. A sheet is a weighted sum, followed by the sum of the weights.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._sheets = np.zeros((_MOST_SHEETS, 2, *shape), np.float32)

    def average(
        self, add_patches: Any, rows: Indices, reach: int, fallback: Array, *args: Any
    ) -> Array:
        """The weighted mean of all patches, and `fallback` where there is none.

        The items of work lie on rising `rows`, and each writes to `reach` rows. They are done by
        the compiled `add_patches(start, stop, bands, sheets, *args)`, in which a band is (first
        item, last item + 1, sheet).
        """
        sheets = self._sheets[: 2 if reach <= 2 * _LEAST_HEIGHT else _MOST_SHEETS]
        height = max(-(-reach // (len(sheets) - 1)), _LEAST_HEIGHT)
        numbers, firsts = np.unique(rows // height, return_index=True)
        lasts = np.append(firsts, len(rows))[1:]
        bands = np.stack([firsts, lasts, numbers % len(sheets)], axis=1).astype(np.int64)
        threads.run(add_patches, len(bands), 1, bands, sheets, *args)
        mean = np.empty_like(fallback)
        threads.run(_divide_and_clear, mean.size // LANES, 2048, sheets, fallback, mean)
        return mean


@compiled_loop
def _divide_and_clear(start: int, stop: int, sheets: Array, fallback: Array, mean: Array) -> None:
    for at in range(start * LANES, stop * LANES, LANES):
        zero = summed = weight = splat(0.0)
        for here in range(at, sheets.size, 2 * mean.size):
            share = load(sheets, here + mean.size)
            if total(share) != 0:
                summed, weight = summed + load(sheets, here), weight + share
                store(sheets, here, zero)
                store(sheets, here + mean.size, zero)
        store(mean, at, if_less(zero, weight, summed / weight, load(fallback, at)))
