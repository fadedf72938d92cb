"""Progress reports, which are also the points at which a run can be cancelled.

The reporter lives in a context variable, so the numeric code need not pass it around.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

_T = TypeVar("_T")
_SECONDS_BETWEEN_REPORTS = 0.05


class Progress(NamedTuple):
    """What a `progress` callback is given: the stage's name and the part of the run done."""

    stage: str
    fraction: float


class Cancelled(Exception):
    """Raise this from a `progress` callback to stop the run."""


@dataclass
class _Reporter:
    callback: Callable[[Progress], object]
    stage: str = "Preparing"
    start: float = 0.0
    length: float = 1.0
    done: float = 0.0
    last_stage: str = ""
    last_time: float = 0.0


_reporter: ContextVar[_Reporter | None] = ContextVar("reporter", default=None)


@contextmanager
def reporting(callback: Callable[[Progress], object] | None) -> Iterator[None]:
    """Send the reports made inside the block to `callback`."""
    token = _reporter.set(None if callback is None else _Reporter(callback))
    try:
        report(0.0)
        yield
        report(1.0, "Done")
    finally:
        _reporter.reset(token)


def report(fraction: float = 0.0, stage: str | None = None) -> None:
    """Say how much of the innermost `part` is done. With no argument, only allow cancelling."""
    reporter = _reporter.get()
    if reporter is None:
        return
    reporter.done = min(1.0, max(reporter.done, reporter.start + fraction * reporter.length))
    stage, now = stage or reporter.stage, time.monotonic()
    if stage != reporter.last_stage or now - reporter.last_time >= _SECONDS_BETWEEN_REPORTS:
        reporter.last_stage, reporter.last_time = stage, now
        reporter.callback(Progress(stage, reporter.done))


@contextmanager
def part(start: float, stop: float, stage: str | None = None) -> Iterator[None]:
    """Make the block stand for the span from `start` to `stop` of the enclosing part."""
    reporter = _reporter.get()
    if reporter is None:
        yield
        return
    outer = reporter.stage, reporter.start, reporter.length
    reporter.stage = stage or reporter.stage
    reporter.start += start * reporter.length
    reporter.length *= stop - start
    try:
        report()
        yield
    finally:
        reporter.stage, reporter.start, reporter.length = outer


def counted(items: Sequence[_T]) -> Iterator[_T]:
    """Iterate, and report each item as an equal share of the innermost part."""
    for index, item in enumerate(items):
        report(index / len(items))
        yield item
