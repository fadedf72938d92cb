"""Threads that share a job without Python, so that even a tenth of a millisecond is worth sharing.

A sleeping thread takes about that long to wake, and is often woken on the core that is busy
already. So helpers watch a board for a few milliseconds after each job, as OpenMP's do, and give
their core to whoever else wants it meanwhile.
"""

import atexit
import ctypes
import os
import sys
import threading
from contextlib import suppress
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from napari_kreg.runtime import progress
from napari_kreg.runtime.jit import Indices, compiled, wait_until_compiled
from napari_kreg.runtime.loops import WORD, Loop
from napari_kreg.runtime.simd import INT, Memory, aligned_zeros, operation

# Places on a board. `_OPEN` holds the first chunk that nobody has taken, plus `_END` times the end.
_OPEN, _UNFINISHED, _LOOP, _WORDS, _ITEMS, _CHUNK, _SEATS, _YIELD, _CLOCK = range(9)
_END = 1 << 32
# How long a helper watches an empty board before it sleeps: 5 ms, in the ticks of C's `clock`.
# Outside Windows that counts the time of all threads, so the limit is multiplied by their number.
_PATIENCE = 5 if sys.platform == "win32" else 5_000
_IS_WALL_CLOCK = sys.platform == "win32"
_LOOKS = 32  # between two readings of the clock
_BETWEEN_REPORTS = 12  # chunks; but fewer if each has fewer items, which may then be slow ones


class _Team:
    """A board, and the helpers that watch it. One thread leads it at a time."""

    def __init__(self) -> None:
        self.board = aligned_zeros((9,), np.int64)
        if sys.platform == "win32":
            give_way, clock = ctypes.windll.kernel32.SwitchToThread, ctypes.cdll.ucrtbase.clock
        else:
            give_way, clock = ctypes.CDLL(None).sched_yield, ctypes.CDLL(None).clock
        self.board[_YIELD:] = [ctypes.cast(f, ctypes.c_void_p).value for f in (give_way, clock)]
        self._bells: list[threading.Lock] = []
        self._helpers: list[threading.Thread] = []
        self._ended = False

    def wake(self, helpers: int) -> None:
        while len(self._bells) < helpers:
            bell, seat = threading.Lock(), len(self._bells) + 1
            helper = threading.Thread(target=self._help, args=(bell, seat), daemon=True)
            helper.name = f"kreg-{seat}"
            helper.start()
            self._bells.append(bell)
            self._helpers.append(helper)
        for bell in self._bells[:helpers]:
            if bell.locked():
                bell.release()

    def end(self) -> None:
        """Helpers must have left the compiled code before Python unloads it."""
        self._ended, self.board[_SEATS] = True, 0
        with suppress(RuntimeError):  # a leader rang the same bell
            self.wake(len(self._bells))
        for helper in self._helpers:
            helper.join(1)

    def _help(self, bell: threading.Lock, seat: int) -> None:
        while bell.acquire() and not self._ended:
            _work(self.board, seat, 0)


_teams: list[_Team] = []
_free: list[_Team] = []


def share(loop: Loop, words: bytes, items: int, chunk: int, threads: int) -> None:
    """Run a loop on `range(items)`, a `chunk` at a time, on up to so many threads."""
    if items <= chunk:
        if items > 0:
            loop.call(0, items, id(words))
        return
    try:
        team = _free.pop()
    except IndexError:
        _teams.append(team := _Team())
    board, chunks = team.board, -(-items // chunk)
    seats = min(threads, chunks)
    try:
        if not _work.overloads:
            wait_until_compiled(_work, board, 0, 0)
        team.wake(seats - 1)
        board[_LOOP:_YIELD] = loop.address, id(words), items, chunk, seats
        while _work(board, 0, chunks):
            chunks = 0
            progress.report()
    except BaseException:
        board[_LOOP] = 0  # the other chunks are skipped
        while board[_UNFINISHED]:
            _work(board, 0, 0)
        raise
    finally:
        _free.append(team)


@compiled
def _work(board: Indices, seat: int, new_chunks: int) -> bool:
    """Take chunks off the board. The leader has seat 0, and is told whether to come back."""
    if new_chunks:
        board[_UNFINISHED] = new_chunks
        _swap(board, _OPEN, board[_OPEN], new_chunks * _END)
    looks, since, taken, most = 0, 0, 0, min(_BETWEEN_REPORTS, board[_CHUNK])
    while True:
        if not seat and (taken == most or not _read(board, _UNFINISHED)):
            break
        span = _read(board, _OPEN)
        first, end = span % _END, span // _END
        if first == end or seat >= board[_SEATS]:
            looks += 1
            _call(board[_YIELD], 0, 0, 0)
            if seat and looks % _LOOKS == 0:
                now = _call(board[_CLOCK], 0, 0, 0)
                since = now if looks == _LOOKS else since
                if (now - since) % _END >= _PATIENCE * (1 if _IS_WALL_CLOCK else board[_SEATS]):
                    break
        # From opposite ends, so that each core meets the rows that are still in its cache.
        elif _swap(board, _OPEN, span, span - _END if seat else span + 1):
            start, loop = (end - 1 if seat else first) * board[_CHUNK], _read(board, _LOOP)
            if loop:
                _call(loop, start, min(start + board[_CHUNK], board[_ITEMS]), board[_WORDS])
            _count_down(board, _UNFINISHED)
            looks, taken = 0, taken + 1
    return bool(_read(board, _UNFINISHED))


@operation(lambda board, _: types.int64(board, types.intp))
def _read(builder: Any, board: Memory, place: Any) -> Any:
    """A value, and with it all that its writer had written before."""
    return builder.load_atomic(board.at(place), "acquire", 8)


@operation(lambda board, *_: types.boolean(board, types.intp, types.int64, types.int64))
def _swap(builder: Any, board: Memory, place: Any, old: Any, new: Any) -> Any:
    """Write the new value if the old one is still there, and say whether it was."""
    exchanged = builder.cmpxchg(board.at(place), old, new, "acq_rel", "acquire")
    return builder.extract_value(exchanged, 1)


@operation(lambda board, _: types.int64(board, types.intp))
def _count_down(builder: Any, board: Memory, place: Any) -> Any:
    return builder.atomic_rmw("sub", board.at(place), WORD(1), "acq_rel")


@operation(types.int64(*[types.int64] * 4))
def _call(builder: Any, address: Any, start: Any, stop: Any, words: Any) -> Any:
    """A C function. The value is the low half of what it returns, if it returns anything."""
    function = builder.inttoptr(address, ir.FunctionType(INT, [WORD] * 3).as_pointer())
    return builder.zext(builder.call(function, [start, stop, words]), WORD)


@atexit.register
def _end_all() -> None:
    for team in _teams:
        team.end()


def _forget_all() -> None:
    _teams.clear()
    _free.clear()


if hasattr(os, "register_at_fork"):  # a child inherits the teams, but not their threads
    os.register_at_fork(after_in_child=_forget_all)
