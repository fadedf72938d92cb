"""Run serial, GIL-free numba functions over chunks of work, on our own threads."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

from napari_kreg.runtime import blas, loops, progress, team
from napari_kreg.runtime.jit import CompiledLoop, wait_until_compiled

_limit: ContextVar[int | None] = ContextVar("thread_limit", default=None)


@cache
def _cores() -> int:
    from dask.system import cpu_count  # knows a container's and a cluster job's quota

    return int(cpu_count())


def count() -> int:
    """The threads to use: the innermost `limit`, else $NAPARI_KREG_THREADS, else every core."""
    setting = os.environ.get("NAPARI_KREG_THREADS", "").strip()
    if setting and not (setting.isdecimal() and int(setting) > 0):
        raise ValueError(f"NAPARI_KREG_THREADS is {setting!r}: set it to a positive whole number.")
    return _limit.get() or (int(setting) if setting else _cores())


@contextmanager
def limit(threads: int | None) -> Iterator[None]:
    """Use this many threads inside the block, and none of BLAS's beside them."""
    token = _limit.set(threads)
    try:
        with blas.on_one_thread():
            yield
    finally:
        _limit.reset(token)


def run(function: CompiledLoop, items: int, chunk: int, *args: Any) -> None:
    """Call the compiled `function(start, stop, *args)` on parts of `range(items)`.

    The parts have `chunk` items on any number of threads, so no result depends on that number.
    """
    chunk = max(1, int(chunk))
    loop, words = loops.entry(function.native, args)
    if loop:
        return team.share(loop, words, items, chunk, count())
    for start in range(0, items, chunk):
        wait_until_compiled(function.from_python, start, min(start + chunk, items), *args)
        progress.report()
