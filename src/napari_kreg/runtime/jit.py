"""The one way in which this package compiles a function."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]  # of float32; NumPy's stubs lose the precision in arithmetic
Indices = NDArray[np.int64]

# No parallel=True: numba's workqueue layer aborts the process when napari's GUI thread and a
# worker enter it together. No "nnan" or "ninf": infinity marks patches that must not match.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},
    "no_cfunc_wrapper": True,
}


def compiled(function: Callable[..., Any]) -> Any:
    """Compile on first use, cached on disk if any cache folder is writable."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)
