"""The stripes that the files of a batch share, which are measured better from them all."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from napari_kreg.batch.orders import Assignment, Orders, read_input
from napari_kreg.image import Image
from napari_kreg.resolve import Job
from napari_kreg.runtime import progress

_MOST_FILES = 64  # more would add little, and all are read before the first result


class SharedPatterns:
    """One for each kind of image in the batch, measured when the first of that kind needs it."""

    def __init__(self, jobs: Sequence[Assignment], orders: Orders) -> None:
        self._jobs, self._orders = jobs, orders
        self._found: dict[Any, Any] = {}

    def for_run(self, steps: Sequence[Job]) -> Any:
        """The files show the pattern only until a step changes all pixels."""
        job = next((one for one in steps if one.step.task not in ("find-defects", "inpaint")), None)
        if job is None or job.step.task != "destripe" or len(self._jobs) < 2:
            return None
        axes = job.saved_axes(job.axes.spatial)
        if (key := (_kind(steps[0].image), *axes.values())) not in self._found:
            from napari_kreg.analysis import shared_stripes  # slow to import

            del axes["time_axis"]
            self._found[key] = shared_stripes(self._like(job), **axes, memory=job.step["memory"])
        return self._found[key]

    def _like(self, job: Job) -> Iterator[Any]:
        for one in self._jobs[:: -(-len(self._jobs) // _MOST_FILES)]:
            progress.report(stage="Measuring the stripes that the files share")
            try:
                with warnings.catch_warnings(action="ignore"):  # said when the file has its turn
                    other = read_input(one, self._orders).squeezed()
                if _kind(other) != _kind(job.image):
                    continue
                data = other.loaded().data if other.data.nbytes < 2**27 else other.data
            except (OSError, ValueError):  # and so is this
                continue
            yield data if not job.step["alpha"] else np.delete(data, -1, other.channel_axis)


def _kind(image: Image) -> tuple[Any, ...]:
    """What files must have in common. The names of their stacks' axes do not matter."""
    image = image.blank().squeezed()
    return tuple(image.length(name) if name in "CSYX" else None for name in image.names)
