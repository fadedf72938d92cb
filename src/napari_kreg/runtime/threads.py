"""Run serial, GIL-free numba functions over chunks of work in our own thread pool."""

import os
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

from napari_kreg.runtime import progress

_limit: ContextVar[int | None] = ContextVar("thread_limit", default=None)


@cache
def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def count() -> int:
    """The threads to use: the innermost `limit`, else $NAPARI_KREG_THREADS, else every core."""
    setting = os.environ.get("NAPARI_KREG_THREADS", "").strip()
    if setting and not (setting.isdecimal() and int(setting) > 0):
        raise ValueError(f"NAPARI_KREG_THREADS is {setting!r}: set it to a positive whole number.")
    return _limit.get() or (int(setting) if setting else _cores())


@contextmanager
def limit(threads: int | None) -> Iterator[None]:
    """Use this many threads inside the block."""
    token = _limit.set(threads)
    try:
        yield
    finally:
        _limit.reset(token)


@cache
def _pool(process_id: int) -> ThreadPoolExecutor:
    # Keyed by process, because a forked child inherits the pool but not its threads.
    return ThreadPoolExecutor(max_workers=max(8, 2 * _cores()), thread_name_prefix="kreg")


def run(function: Any, items: int, chunk: int, *args: Any) -> list[Any]:
    """Call `function(start, stop, *args)` on parts of `range(items)` of about `chunk` items.

    Returns their results in order.

    The chunks do not depend on the number of threads, and so neither does any result.
    """
    pool = _pool(os.getpid())
    if not getattr(function, "overloads", True):
        # An empty range compiles the function. Waiting from outside keeps the run cancellable.
        compiling = pool.submit(function, 0, 0, *args)
        while not wait([compiling], timeout=0.1).done:
            progress.report(stage="Compiling")
        compiling.result()

    chunk = max(1, int(chunk))
    if 0 < items <= chunk:
        return [function(0, items, *args)]
    # Equal chunks, as many as a power of two, leave no thread waiting for the last one.
    pieces = 1 << (items // chunk).bit_length() - 1 if items else 1
    chunk = 1 if chunk == 1 else max(1, -(-items // max(2, pieces)))
    starts = deque(range(0, items, chunk))
    results: list[Any] = [None] * len(starts)

    def work(take: Callable[[], int]) -> None:
        while starts:
            try:
                start = take()
            except IndexError:  # another thread was quicker
                return
            results[start // chunk] = function(start, min(start + chunk, items), *args)
            progress.report()  # does nothing in the pool, whose threads have no reporter

    # From opposite ends, so that each core meets the rows that are still in its cache.
    helpers = [pool.submit(work, starts.pop) for _ in range(min(count(), len(starts)) - 1)]
    try:
        work(starts.popleft)
    finally:
        starts.clear()  # after a cancel, leave the helpers nothing more to start
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    return results
