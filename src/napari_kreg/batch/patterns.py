"""The stripes, flat field and PSF that the files of a batch share, measured from them all."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from napari_kreg.batch.orders import Assignment, Orders, read_quietly
from napari_kreg.image import Image
from napari_kreg.options.tasks import MARKING
from napari_kreg.psf import blind
from napari_kreg.resolve import Job, Step, resolve
from napari_kreg.resolve.scene import estimate_of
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
        has_pattern = job and (job.step.task == "destripe" or job.step["flat"] == ESTIMATE)
        shared = {}
        for one in steps if len(self._jobs) > 1 else ():
            if (one is job and has_pattern) or _estimated_channels(one):
                axes = one.saved_axes(one.axes.spatial)
                key = (one.step.task, _kind(one, one.image), *axes.values())
                if key not in self._found:
                    self._found[key] = self._measured(one, axes)
                shared[one.step.task] = self._found[key]
        return shared

    def _measured(self, job: Job, axes: dict[str, Any]) -> Any:
        from napari_kreg.analysis import shared_stripes  # slow to import

        if channels := _estimated_channels(job):
            step = Step("denoise", axes | {name: job.step[name] for name in ("alpha", "spacing")})
            each = []
            for one in self._like(job, _MOST_FILES // 8):  # an estimate takes about a second
                with suppress(ValueError), warnings.catch_warnings(action="ignore"):
                    each.append([estimate_of(resolve(step, one).scene, c) for c in channels])
            return dict(zip(channels, map(blind.median, zip(*each, strict=True)), strict=False))
        if job.step.task != "destripe":
            return estimated(resolve(job.step.replace(**axes), one) for one in self._like(job))
        del axes["time_axis"]
        colours = (
            np.delete(one.data, -1, one.channel_axis) if job.step["alpha"] else one.data
            for one in self._like(job)
        )
        return shared_stripes(colours, **axes, memory=job.step["memory"])

    def _like(self, job: Job, most: int = _MOST_FILES) -> Iterator[Image]:
        for one in self._jobs[:: -(-len(self._jobs) // most)]:
            progress.report(stage="Measuring what the files share")
            try:
                other = read_quietly(one, self._orders).squeezed()
                if _kind(job, other) != _kind(job, job.image):
                    continue
                other = other.loaded() if other.data.nbytes < 2**27 else other
            except (OSError, ValueError):  # reported when the file has its turn
                continue
            yield other


def _estimated_channels(job: Job) -> list[int]:
    blurs = job.step["psf"]
    count = job.unblurred.axes.channels if blurs else 0
    each = [blurs.get(channel, blurs.get(None)) for channel in range(count)]
    return [channel for channel, blur in enumerate(each) if blur and isinstance(blur.form, str)]


def _kind(job: Job, image: Image) -> tuple[Any, ...]:
    """What files must have in common. The names of their stacks' axes do not matter."""
    image = image.blank().squeezed()
    lens = image.optics, image.channel_names, *(axis.micrometers for axis in image.axes)
    lengths = (image.length(name) if name in "CSYX" else None for name in image.names)
    return *lengths, repr(lens) if job.step["psf"] else None
