"""Warnings that point at the caller's line, and that a run can note for its record."""

import contextlib
import functools
import inspect
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path

_OURS = str(Path(__file__).parents[1]), functools.__file__  # which runs our cached properties
_heard: ContextVar[list[str] | None] = ContextVar("heard", default=None)


@contextlib.contextmanager
def noting_warnings() -> Iterator[list[str]]:
    """What `warn` says meanwhile. Unlike `warnings.catch_warnings`, it is safe among threads."""
    heard: list[str] = []
    token = _heard.set(heard)
    try:
        yield heard
    finally:
        _heard.reset(token)
        if (outer := _heard.get()) is not None:
            outer += heard


def warn(message: str) -> None:
    """A `UserWarning` at the line that called into this package."""
    if (heard := _heard.get()) is not None:
        heard.append(message)
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_OURS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, level)


@functools.cache
def warn_once(loss: str) -> None:
    """Of what a changed library has cost."""
    warnings.warn(f"napari-kreg {loss}. Upgrading napari-kreg may mend this.", RuntimeWarning, 2)
