"""Changing a few windows of a large array, in memory or lazily, at the cost of those windows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from napari_kreg.image import windows
from napari_kreg.image.windows import Piece, Window
from napari_kreg.tiling.axes import Aligned

Patch = tuple[Window, np.ndarray]

_CELL = 32  # marks are located to cells of this many pixels


def pieces_around(
    marks: Aligned, shape: tuple[int, ...], spatial: Sequence[int], margin: int
) -> list[Piece]:
    """One for each group of marks, with `margin` pixels around it. All other axes are whole."""
    cells = marks.read([slice(None)] * len(shape))
    cells = cells.any(axis=tuple(a for a in range(len(shape)) if a not in spatial), keepdims=True)
    for axis in spatial:
        cells = np.pad(cells, [(0, (a == axis) * (-n % _CELL)) for a, n in enumerate(cells.shape)])
        split = (*cells.shape[:axis], -1, _CELL, *cells.shape[axis + 1 :])
        cells = cells.reshape(split).any(axis=axis + 1)
    sides = [_CELL if count > 1 else n for count, n in zip(cells.shape, shape, strict=True)]
    boxes = windows.boxes_around(np.asarray(cells), [2 * margin // _CELL] * len(shape))
    each = (windows.overlap(windows.scaled(box, sides), windows.whole(shape)) for box in boxes)
    return [Piece.of(own, margin, shape) for own in each]


def pasted(array: Any, patches: Sequence[Patch]) -> Any:
    """A copy with the patches in it. It is lazy if the array is."""

    def paste(block: np.ndarray, block_info: Any = None) -> np.ndarray:
        ends = block_info[0]["array-location"] if block_info else [(0, n) for n in block.shape]
        place, block = tuple(slice(*pair) for pair in ends), block.copy()
        for window, values in patches:
            if all(windows.shape_of(both := windows.overlap(window, place))):
                block[windows.within(both, place)] = values[windows.within(both, window)]
        return block

    return paste(array) if isinstance(array, np.ndarray) else array.map_blocks(paste, meta=array)
