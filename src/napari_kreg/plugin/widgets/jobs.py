"""Work in the background: a job in a napari thread worker, and compiling before the first."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
from napari.qt.threading import create_worker
from superqt.utils import FunctionWorker

from napari_kreg.api import tasks
from napari_kreg.options import TASKS
from napari_kreg.runtime import advice
from napari_kreg.runtime.progress import Cancelled, Progress, reporting


@dataclass
class Outcome:
    """How a job ended: with a value or an error, and with the warnings meant for users."""

    value: Any = None
    error: Exception | None = None
    warnings: list[str] = field(default_factory=list)


class Job:
    """`work()` in a worker, then `finish(outcome)` on the GUI thread.

    A cancelled job is abandoned, not awaited: numba cannot be interrupted while it compiles.
    Its thread stops at the next report, and `finish` is never called.
    """

    def __init__(self, work: Callable[[], Any], finish: Callable[[Outcome], None]) -> None:
        self.progress = Progress("Starting", 0.0)
        self._under_way = time.monotonic(), 0.0
        self._work: Callable[[], Any] | None = work
        self._finish: Callable[[Outcome], None] | None = finish
        self._outcome = Outcome()
        # superqt's class, unlike napari's, does not repeat each warning as a notification.
        self._worker = create_worker(self._run, _worker_class=FunctionWorker, _start_thread=False)
        self._worker.warned.connect(self._keep_warning)
        self._worker.finished.connect(self._deliver)
        self._worker.start()

    def __repr__(self) -> str:
        return "napari-kreg"  # napari shows this when it asks whether to close during a job

    def cancel(self) -> None:
        self._finish = None
        self._worker.quit()

    def _report(self, progress: Progress) -> None:
        if self._worker.abort_requested:  # napari sets this too, when its window closes
            raise Cancelled
        if progress.stage == "Compiling" or not self.progress.fraction:
            self._under_way = time.monotonic(), progress.fraction
        self.progress = progress

    def seconds_left(self) -> float | None:
        """At the pace so far. None until that is known."""
        since, first = self._under_way
        taken, done = time.monotonic() - since, self.progress.fraction - first
        return taken / done * (1 - self.progress.fraction) if taken > 3 and done > 0 else None

    def _run(self) -> None:
        # napari keeps every worker until its window closes, so let go of the arrays.
        work, self._work = self._work, None
        try:
            if work is not None and not self._worker.abort_requested:
                with advice.door("panel"), reporting(self._report):
                    self._outcome.value = work()
        except Cancelled:
            pass
        except Exception as error:  # a RuntimeError would end the worker without any signal
            self._outcome.error = error

    def _keep_warning(self, shown: tuple[Any, ...]) -> None:
        message, category = str(shown[0]), shown[1]
        if issubclass(category, UserWarning) and message not in self._outcome.warnings:
            self._outcome.warnings.append(message)

    def _deliver(self) -> None:
        finish, outcome = self._finish, self._outcome
        self._finish, self._outcome = None, Outcome()
        if finish is not None and not self._worker.abort_requested:
            finish(outcome)


@cache
def warm_up(task: str) -> threading.Thread:
    """Compile while the user is still choosing layers. A run that starts meanwhile shares that."""
    thread = threading.Thread(target=_restore_a_small_image, args=[task], name="kreg-warm-up")
    thread.start()
    return thread


def _restore_a_small_image(task: str) -> None:
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.hanning(48) * 100, (6, 48, 48)).astype(np.float32)
    options: dict = {"quality": "fast", "noise": "poisson", "progress": _stop_at_exit}
    with suppress(Exception):  # a real run will meet the same fault, and report it
        if task == "denoise":
            tasks.denoise(counts[0], **options)
        elif task == "inpaint":
            tasks.inpaint(counts[0], rng.random((48, 48)) < 0.7, **options)
        elif TASKS[task].takes("psf"):
            tasks.deblur(counts[0], 0.5, **options)
            options["noise"] = "white"
            tasks.deblur(counts, (0.7, 0.7, 0.7), **options)


def _stop_at_exit(_: Progress) -> None:
    if not threading.main_thread().is_alive():
        raise Cancelled
