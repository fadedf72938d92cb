"""The stripes and the flat field that the files of a batch share, measured from them all."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from napari_kreg.batch.orders import Assignment, Orders, read_input
from napari_kreg.image import Image
from napari_kreg.options.tasks import MARKING
from napari_kreg.resolve import Job, resolve
from napari_kreg.runtime import progress
from napari_kreg.steps.flattening import ESTIMATE, estimated

_MOST_FILES = 64  # more would add little, and all are read before the first result


class SharedPatterns:
    """One for each kind of image in the batch, measured when the first of that kind needs it."""

    def __init__(self, jobs: Sequence[Assignment], orders: Orders) -> None:
        self._jobs, self._orders = jobs, orders
        self._found: dict[Any, Any] = {}

    def for_run(self, steps: Sequence[Job]) -> dict[str, Any]:
        """By task. The files show a pattern only until a step changes all pixels."""
        job = next((one for one in steps if one.step.task not in (*MARKING, "inpaint")), None)
        if job is None or len(self._jobs) < 2:
            return {}
        task, axes = job.step.task, job.saved_axes(job.axes.spatial)
        if task != "destripe" and job.step["flat"] != ESTIMATE:
            return {}
        if (key := (_kind(steps[0].image), *axes.values())) not in self._found:
            self._found[key] = self._measured(job, axes)
        return {task: self._found[key]}

    def _measured(self, job: Job, axes: dict[str, Any]) -> Any:
        from napari_kreg.analysis import shared_stripes  # slow to import

        if job.step.task != "destripe":
            return estimated(resolve(job.step.replace(**axes), one) for one in self._like(job))
        del axes["time_axis"]
        colours = (
            np.delete(one.data, -1, one.channel_axis) if job.step["alpha"] else one.data
            for one in self._like(job)
        )
        return shared_stripes(colours, **axes, memory=job.step["memory"])

    def _like(self, job: Job) -> Iterator[Image]:
        for one in self._jobs[:: -(-len(self._jobs) // _MOST_FILES)]:
            progress.report(stage="Measuring what the files share")
            try:
                with warnings.catch_warnings(action="ignore"):  # said when the file has its turn
                    other = read_input(one, self._orders).squeezed()
                if _kind(other) != _kind(job.image):
                    continue
                other = other.loaded() if other.data.nbytes < 2**27 else other
            except (OSError, ValueError):  # and so is this
                continue
            yield other


def _kind(image: Image) -> tuple[Any, ...]:
    """What files must have in common. The names of their stacks' axes do not matter."""
    image = image.blank().squeezed()
    return tuple(image.length(name) if name in "CSYX" else None for name in image.names)
