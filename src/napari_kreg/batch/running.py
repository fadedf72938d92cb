"""Run jobs one after the other, past failures, and skip the ones that are done."""

from __future__ import annotations

import hashlib
import json
import os
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Protocol

from napari_kreg import files
from napari_kreg.batch.orders import Assignment, Orders
from napari_kreg.image import Image
from napari_kreg.runtime import advice
from napari_kreg.runtime.progress import Cancelled, reporting
from napari_kreg.runtime.version import package_version

WRITTEN, ALREADY_DONE, FAILED = OUTCOMES = ("written", "already done", "failed")
EXPECTED_ERRORS = (OSError, ValueError, TypeError, ArithmeticError, MemoryError)
_SHAPE_OUTPUTS = ("command", "axes", "channel_axis", "series", "dtype", "compress")

Bar = Callable[[str, float], None]
Save = Callable[[Image], None]
# Computes a job, hands its image to the given function to be saved, and returns a remark.
Work = Callable[[Assignment, Bar, Save], str]


@dataclass
class Fate:
    """What became of one file."""

    job: Assignment
    outcome: str = WRITTEN
    remark: str = ""
    error: Exception | None = None
    warnings: list[str] = field(default_factory=list)
    seconds: float = 0.0

    def warn(self, listener: Listener, message: str) -> None:
        self.warnings.append(message)
        listener.warned(self.job, message)


class Listener(Protocol):
    """`advanced` may raise `Cancelled`."""

    def advanced(self, number: int, job: Assignment, stage: str, fraction: float) -> None: ...
    def warned(self, job: Assignment, message: str) -> None: ...
    def ended(self, fate: Fate) -> None: ...


def run_jobs(
    jobs: Sequence[Assignment],
    work: Work,
    settings: dict[str, Any],
    orders: Orders,
    listener: Listener,
) -> list[Fate]:
    """An output is done if it was made from these `settings` and inputs."""
    settings = {**settings, "flags": [getattr(orders, name) for name in _SHAPE_OUTPUTS]}
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()
    fates = []
    for number, job in enumerate(jobs):
        fate, start = Fate(job), time.perf_counter()
        report = partial(listener.advanced, number, job)
        try:
            report("Reading", 0)
            fingerprint = _fingerprint(job, digest)
            if _is_done(job, fingerprint, orders):
                fate.outcome = ALREADY_DONE
            else:
                save = partial(_save, fate, fingerprint, orders, report)
                with each_warning(partial(fate.warn, listener)):
                    fate.remark = work(job, report, save)
        except Cancelled:
            raise
        except Exception as error:  # whatever one file does, the others get their turn
            fate.outcome, fate.error = FAILED, error.with_traceback(None)  # which holds its pixels
        fate.seconds = time.perf_counter() - start
        listener.ended(fate)
        fates.append(fate)
    return fates


def tally(fates: Sequence[Fate]) -> str:
    return ", ".join(f"{sum(f.outcome == kind for f in fates)} {kind}" for kind in OUTCOMES)


def in_words(problem: object) -> str:
    """An error or a warning as one line."""
    text = " ".join(str(problem).split("\n"))
    if isinstance(problem, OSError) and problem.strerror:
        path = problem.filename2 or problem.filename
        return f"{problem.strerror}: {path}" if path else problem.strerror
    if isinstance(problem, MemoryError):
        return text or "Out of memory; lower --memory."
    if isinstance(problem, Exception) and not isinstance(problem, (*EXPECTED_ERRORS, Warning)):
        return f"Unexpected {type(problem).__name__}: {text}"
    return text


@contextmanager
def each_warning(show: Callable[[str], None]) -> Iterator[None]:
    """Show each different warning once, as soon as it is issued."""
    seen = set()

    def once(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            show(str(message))

    with warnings.catch_warnings(action="always", category=UserWarning):
        warnings.showwarning = once
        yield


def reporting_to(bar: Bar) -> AbstractContextManager[None]:
    return reporting(lambda step: bar(step.stage, step.fraction))


def _save(fate: Fate, fingerprint: str, orders: Orders, report: Bar, image: Image) -> None:
    own = dict(image.record or {})
    record: dict[str, Any] = {"version": package_version(), "job": fingerprint}
    record |= {} if "earlier" in own else {"source": fate.job.source.name}
    fate.warnings += [text for text in own.get("warnings", ()) if text not in fate.warnings]
    record |= own | ({"warnings": list(fate.warnings)} if fate.warnings else {})
    compressed = image.compressed if orders.compress is None else orders.compress
    stage = "Restoring tiles" if image.is_lazy else "Writing"
    report(stage, 0)
    files.write_image(
        replace(image, record=record, compressed=compressed),
        fate.job.target,
        overwrite=orders.overwrite or orders.update,
        report=lambda fraction: report(stage, fraction),
    )


def _is_done(job: Assignment, fingerprint: str, orders: Orders) -> bool:
    if orders.overwrite or not os.path.lexists(job.target):
        return False
    if not (orders.is_batch or orders.update):
        raise FileExistsError(f"{job.target} exists; {advice.of('overwrite')} to replace it.")
    if files.read_record(job.target).get("job") == fingerprint:
        return True
    if orders.update:
        return False
    raise FileExistsError(
        f"{job.target} exists, but was made from other inputs or settings; "
        f"{advice.of('update')} to replace it."
    )


def _fingerprint(job: Assignment, settings_digest: str) -> str:
    """Changes when a setting does, or the size or the date of an input: no pixel is read."""
    digest = hashlib.sha256(settings_digest.encode())
    if not job.source.exists():
        raise FileNotFoundError(f"{job.source} does not exist.")
    paths = [("source", path) for path in job.planes or [job.source]]
    for role, path in [*paths, *((flag, job.companion(flag)) for flag in job.companions)]:
        if path is not None:
            digest.update(repr((role, path.name, stamps(path))).encode())
    return digest.hexdigest()[:16]


def stamps(path: Path) -> list[tuple[int, int]]:
    parts = path.rglob("*") if path.is_dir() else files.members(path)
    # A companion is left out, as it was when earlier releases stamped their outputs.
    states = [p.stat() for p in parts if p.is_file() and p not in files.companions(path)]
    return sorted((state.st_size, state.st_mtime_ns) for state in states)
