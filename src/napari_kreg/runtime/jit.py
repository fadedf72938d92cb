"""The ways in which this package compiles a function."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np
from numpy.typing import NDArray

from napari_kreg.runtime import progress
from napari_kreg.runtime.cache import use_disk_cache

Array = NDArray[Any]  # of float32; NumPy's stubs lose the precision in arithmetic
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]

# No parallel=True: numba's workqueue layer aborts the process when napari's GUI thread and a
# worker enter it together. No "nnan" or "ninf": infinity marks patches that must not match.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},
    "no_cfunc_wrapper": True,
    # Counting references is much of the time to compile. So compiled code cannot use `np.zeros`.
    "_nrt": False,
    "no_rewrites": True,
}
_PUBLIC = ("nogil", "error_model", "fastmath")


@cache
def _known(*names: str) -> dict[str, Any]:
    """The options, less the private ones that this numba lacks. Those only save time."""
    options = _OPTIONS | dict.fromkeys(names, True)
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {name: options[name] for name in _PUBLIC}
    return {k: v for k, v in options.items() if k in _PUBLIC or hasattr(CPUTargetOptions, k)}


def _dispatcher(function: Callable[..., Any], *options: str) -> Any:
    return numba.njit(**_known(*options))(function)


def compiled(function: Callable[..., Any], *options: str) -> Any:
    """Compile on first use, and keep the code on disk if that can be done."""
    dispatcher = _dispatcher(function, *options)
    use_disk_cache(dispatcher, function)
    return dispatcher


class CompiledLoop(NamedTuple):
    native: Any  # without numba's code to call it from Python, which is slow to compile
    from_python: Any


def compiled_loop(function: Callable[..., None]) -> CompiledLoop:
    """For a `function(start, stop, ...)` that `threads.run` calls."""
    return CompiledLoop(compiled(function, "no_cpython_wrapper"), _dispatcher(function))


def helper(function: Callable[..., Any]) -> Any:
    """For a function that only compiled code may call: a call from Python would crash."""
    return _dispatcher(function, "no_cpython_wrapper")


def wait_until_compiled(function: Any, *args: Any) -> Any:
    """Make a call that compiles on another thread, which keeps the run cancellable."""
    pool = ThreadPoolExecutor(1, "kreg-compiling")
    compiling = pool.submit(function, *args)
    pool.shutdown(wait=False)
    while not wait([compiling], timeout=0.1).done:
        progress.report(stage="Compiling")
    return compiling.result()
