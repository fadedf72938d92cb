"""Keeping NumPy's and SciPy's BLAS to one thread while a run lasts.

After even a small product its threads spin for a tenth of a second, on the cores that ours need.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401 (a library is only found once it is loaded)
from threadpoolctl import ThreadpoolController

_lock, _limits = threading.Lock(), ExitStack()
_runs = 0


@cache
def _libraries() -> Any:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def on_one_thread() -> Iterator[None]:
    """The limit holds for the whole process, so the last of several runs takes it away."""
    global _runs
    with _lock:
        if not _runs:
            _limits.enter_context(_libraries().limit(limits=1))
        _runs += 1
    try:
        yield
    finally:
        with _lock:
            _runs -= 1
            if not _runs:
                _limits.close()
