"""Arrays of pixels, in memory or lazy."""

from typing import Any

import numpy as np


def is_lazy(array: Any) -> bool:
    """Whether this is a Dask, Zarr or similar array, which is read chunk by chunk."""
    return getattr(array, "chunks", None) is not None and hasattr(array, "__getitem__")


def is_xarray(value: Any) -> bool:
    return hasattr(value, "dims") and hasattr(value, "data")


def real_array(name: str, value: Any) -> Any:
    """A NumPy array, or a lazy array left unread."""
    value = value.data if is_xarray(value) else value
    if not is_lazy(value):
        try:
            value = value if np.ma.isMaskedArray(value) else np.asarray(value)
        except ValueError:
            raise ValueError(f"{name} has rows of different lengths: give an array.") from None
    if value.dtype.kind == "c":
        raise TypeError(f"{name} is complex ({value.dtype}): give its magnitude or its real part.")
    if value.dtype.kind not in "biuf":
        raise TypeError(f"{name} is not numeric (dtype {value.dtype}): give an array of numbers.")
    if np.isnan(value.shape).any():
        raise ValueError(f"{name} has chunks of unknown size: call compute_chunk_sizes() on it.")
    if len(value.shape) == 0:
        raise ValueError(f"{name} is a single number: give an array.")
    if 0 in value.shape:
        raise ValueError(f"{name} is empty (shape {value.shape}): give an array with pixels.")
    return value


def computable(name: str, data: Any) -> Any:
    """A Dask array for Dask or Zarr data, which stay unread, and else a NumPy array."""
    data = real_array(name, data)
    if not is_lazy(data):
        return data
    import dask.array as da

    if isinstance(data, da.Array):
        return data
    meta = np.empty(0, data.dtype)
    return da.from_array(data, data.chunks, name=False, getitem=_read, meta=meta)


def _read(array: Any, index: tuple[slice, ...]) -> np.ndarray:
    return np.asarray(array[index])


def as_floats(data: Any) -> Any:
    """In the smallest type of floats that holds its values. A lazy array stays lazy."""
    data = computable("image", data)
    return data.astype(np.result_type(data.dtype, np.float32), copy=False)
