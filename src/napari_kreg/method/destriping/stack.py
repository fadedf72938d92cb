"""Destriping each plane of an array. `plane` is the axis along the stripes and the one across."""

from typing import Any

import numpy as np

from napari_kreg.instrument.no_data import find_no_data
from napari_kreg.method.destriping.plane import Stripes, destripe_plane
from napari_kreg.runtime import progress
from napari_kreg.runtime.dtypes import cast, float_dtype


def destripe_array(
    image: np.ndarray, mask: np.ndarray | None, plane: tuple[int, int]
) -> tuple[np.ndarray, list[Stripes]]:
    result = np.empty(image.shape, float_dtype(image.dtype))
    missing = np.broadcast_to(False if mask is None else mask, image.shape)
    sources, masks, targets = (np.moveaxis(a, plane, (-2, -1)) for a in (image, missing, result))
    indices, found = list(np.ndindex(sources.shape[:-2])), []
    for done, index in enumerate(indices):
        values = np.ma.filled(sources[index].astype(float, order="C"), np.nan)
        with progress.step(done, len(indices), "Removing stripes"):
            known = np.isfinite(values)
            known &= ~find_no_data(values[None], known[None])[0][0]
            level, stripes = destripe_plane(np.where(known, values, np.nan), masks[index] != 0)
        targets[index] = np.where(known, cast(level, result.dtype), values)
        found.append(stripes)
    return result, found


def destripe_lazily(image: Any, mask: Any, plane: tuple[int, int]) -> Any:
    """A Dask array with one task for each plane."""
    import dask.array as da  # slow to import

    image = image.rechunk([-1 if axis in plane else 1 for axis in range(image.ndim)])
    if mask is not None:  # naming it by its contents would copy a broadcast mask in full
        mask = mask if isinstance(mask, da.Array) else da.from_array(mask, image.chunks, name=False)
        mask = mask.rechunk(image.chunks)
    meta = np.empty((0,) * image.ndim, float_dtype(image.dtype))
    return da.map_blocks(_destripe_block, image, mask, plane=plane, dtype=meta.dtype, meta=meta)


def _destripe_block(image: np.ndarray, mask: Any, plane: tuple[int, int]) -> np.ndarray:
    return destripe_array(image, mask, plane)[0]
