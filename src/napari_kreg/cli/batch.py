"""A batch from the flags, and what it prints."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from napari_kreg.batch import planning, running
from napari_kreg.batch.orders import Assignment, Orders
from napari_kreg.batch.running import ALREADY_DONE, FAILED, Bar, Fate, Work
from napari_kreg.cli.console import Console


def orders_of(flags: dict[str, Any], helpers: Sequence[Path] = ()) -> Orders:
    names = {field.name for field in dataclasses.fields(Orders)}
    return Orders(
        **{name: flags[name] for name in names & flags.keys()},
        companions={flag: flags[flag] for flag in ("mask", "guide", "region") if flag in flags},
        helpers=(*flags.get("psf", ()), *helpers),
    )


def run(orders: Orders, work: Work, settings: dict[str, Any], console: Console) -> int:
    """Plan the jobs and run them. Returns the exit code."""
    jobs = planning.plan(orders, console.warn)
    with printer(console, len(jobs)) as listener:
        fates = running.run_jobs(jobs, work, settings=settings, orders=orders, listener=listener)
    return conclude(fates, console)


def conclude(fates: Sequence[Fate], console: Console) -> int:
    if len(fates) > 1:
        console.say(running.tally(fates))
    return int(any(fate.outcome == FAILED for fate in fates))


@contextmanager
def printer(console: Console, count: int) -> Iterator[running.Listener]:
    with console.bar(shown=count > 1) as overall, console.bar() as own:
        yield _Printer(console, count, overall, own)


@dataclasses.dataclass(frozen=True)
class _Printer:
    console: Console
    count: int
    overall: Bar
    own: Bar

    def advanced(self, number: int, job: Assignment, stage: str, fraction: float) -> None:
        self.overall(f"File {number + 1} of {self.count}", number / self.count)
        self.own(f"{job.source.name}: {stage}", fraction)

    def warned(self, job: Assignment, message: str) -> None:
        self.console.warn(message, job.source.name)

    def ended(self, fate: Fate) -> None:
        source, target = fate.job.source, fate.job.target
        if fate.error is not None:
            self.console.error(fate.error, source.name)
        elif fate.outcome == ALREADY_DONE:
            self.console.say(f"{target} is already done")
        else:
            self.console.say(f"{source} -> {target} ({fate.seconds:.1f} s) {fate.remark}".strip())
