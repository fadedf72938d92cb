"""Compile in the background, while the user is still choosing layers and painting."""

import threading
from contextlib import suppress
from functools import cache

import numpy as np

from napari_kreg.api import tasks
from napari_kreg.options import TASKS
from napari_kreg.runtime.progress import Cancelled, Progress


@cache
def warm_up(task: str) -> threading.Thread:
    """Once in a process for each task. A run that starts meanwhile shares the work."""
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
