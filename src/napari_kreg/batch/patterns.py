"""The stripes that the files of a batch share, which are measured better from them all."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from napari_kreg.batch.inputs import read_input
from napari_kreg.batch.orders import Assignment, Orders
from napari_kreg.image import Image
from napari_kreg.recipe import Recipe
from napari_kreg.resolve import alpha
from napari_kreg.runtime import progress

_MOST_FILES = 64  # more would add little, and all are read before the first result


class SharedPatterns:
    """One for each kind of image in the batch, measured when the first of that kind needs it."""

    def __init__(self, jobs: Sequence[Assignment], orders: Orders) -> None:
        self._jobs, self._orders = jobs, orders
        self._found: dict[Any, Any] = {}

    def for_run(self, recipe: Recipe, image: Image) -> Any:
        """For a fitted recipe. The files show the pattern only until a step changes all pixels."""
        later = (s for s in recipe.each_step if s.task not in ("find-defects", "inpaint"))
        step = next(later, None)
        if step is None or step.task != "destripe" or len(self._jobs) < 2:
            return None
        key = (_kind(image), step.along, step.spatial_axes)
        if key not in self._found:
            from napari_kreg.analysis import shared_stripes  # slow to import

            self._found[key] = shared_stripes(
                self._like(image, step),
                step.along,
                channel_axis=step.channel_axis,
                spatial_axes=step.spatial_axes,
                memory=step.memory,
            )
        return self._found[key]

    def _like(self, image: Image, step: Recipe) -> Iterator[Any]:
        for job in self._jobs[:: -(-len(self._jobs) // _MOST_FILES)]:
            progress.report(stage="Measuring the stripes that the files share")
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")  # said when the file has its turn
                    other = read_input(job, self._orders).squeezed()
                if _kind(other) != _kind(image):
                    continue
                data = other.loaded().data if other.data.nbytes < 2**27 else other.data
            except (OSError, ValueError):  # and so is this
                continue
            yield alpha.without_alpha(data, step.axes_of(data)) if step.alpha else data


def _kind(image: Image) -> tuple[Any, ...]:
    return image.names, *map(image.length, "CSYX")
