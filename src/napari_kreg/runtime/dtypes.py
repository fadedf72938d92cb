"""The data types of results."""

from typing import Any

import numpy as np


def float_dtype(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """float64 for float64 and wider, and float32 for all else."""
    return np.dtype(np.float64 if dtype.kind == "f" and dtype.itemsize >= 8 else np.float32)


def cast(values: np.ndarray, dtype: np.dtype[Any]) -> np.ndarray:
    """Floats in `dtype`: saturated, and rounded if that holds whole numbers."""
    if dtype.kind == "b":
        return values >= 0.5
    if dtype.kind == "f":
        limits = np.finfo(dtype)
        return np.clip(values, limits.min, limits.max, np.empty(values.shape, dtype))
    whole = np.iinfo(dtype)
    # As a float, the largest 64-bit integer rounds up and out of range.
    top = float(whole.max) if whole.bits < 64 else np.nextafter(float(whole.max), 0)
    return np.clip(np.rint(values), whole.min, top).astype(dtype)
