"""Dask and Zarr layers: cut them and mask them without loading them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import dask.array as da
import numpy as np
from napari.layers import Image

from napari_kreg.image.windows import Window, moved, start_of
from napari_kreg.plugin.layers.geometry import full_resolution
from napari_kreg.plugin.layers.masks import LayerMask
from napari_kreg.tiling.stored import from_blocks


def is_lazy(data: Any) -> bool:
    return isinstance(data, da.Array)


def cut(data: Any, window: Window) -> Any:
    """`data[window]`: a view of a NumPy array, and a Dask array for anything stored elsewhere."""
    if hasattr(data, "dims"):  # xarray wraps one of the others
        data = data.data
    if not isinstance(data, np.ndarray | da.Array):
        chunks = getattr(data, "chunks", None) or "auto"
        data = da.from_array(data, chunks=chunks, name=False)
    return data[window]


def pixels_in(layer: Image, window: Window) -> Any:
    """That window of the layer at full resolution, without the opacity of a colour image."""
    return cut(full_resolution(layer), (*window, *(slice(3),) * layer.rgb))


def from_windows(make: Callable[[Window], np.ndarray], chunks: Any, dtype: np.dtype) -> da.Array:
    """An array whose chunks are made from their windows."""
    edges = [np.cumsum((0, *sizes)).tolist() for sizes in chunks]

    def block(index: tuple[int, ...]) -> np.ndarray:
        return make(tuple(slice(e[i], e[i + 1]) for e, i in zip(edges, index, strict=True)))

    return from_blocks(block, chunks, dtype)


def lazy_mask(mask: LayerMask, window: Window, chunks: Any) -> da.Array:
    """`mask.render(window)`, drawn one chunk at a time."""
    start = start_of(window)
    return from_windows(lambda box: mask.render(moved(box, start)), chunks, np.dtype(bool))
