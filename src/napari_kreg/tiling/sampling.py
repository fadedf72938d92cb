"""The windows of a plane that are surveyed."""

import itertools

import numpy as np

from napari_kreg.instrument.plane import Plane, Window
from napari_kreg.instrument.survey import Survey, survey
from napari_kreg.method.plan import Plan
from napari_kreg.runtime.lattice import Triple

_SAMPLE_PIXELS = 1 << 18


def sample_windows(size: Triple) -> list[Window]:
    """The whole of a small plane, or sixteen windows spread over a large one."""
    depth, height, width = size
    if depth * height * width <= 1.5 * _SAMPLE_PIXELS:
        return [(slice(0, depth), slice(0, height), slice(0, width))]
    side = 128 if depth == 1 else 64  # in a volume, deep enough to show the blur along z
    tall, wide = min(height, side), min(width, side)
    deep = int(np.clip(_SAMPLE_PIXELS // (16 * tall * wide), min(depth, 12), depth))

    def span(place: float, length: int, full: int) -> slice:
        start = int(np.clip(place * full - length / 2, 0, full - length))
        return slice(start, start + length)

    return [
        (
            span((index * 7 % 16 + 0.5) / 16, deep, depth),
            span((row + 0.5) / 4, tall, height),
            span((column + 0.5) / 4, wide, width),
        )
        for index, (row, column) in enumerate(itertools.product(range(4), repeat=2))
    ]


def survey_plane(plane: Plane, plan: Plan) -> Survey | None:
    """Survey a plane held in memory. None if a channel has no known pixel."""
    size = plane.image.shape[1:]
    windows = sample_windows((size[0], size[1], size[2]))
    found = survey_of([plane.crop(window, plan.factor) for window in windows], plan, whole=False)
    return found or survey_of([plane], plan, whole=True)


def survey_of(samples: list[Plane], plan: Plan, *, whole: bool) -> Survey | None:
    rough = plan.choices.goal == "fill"  # a fill hardly depends on the noise
    return survey(samples, plan.instrument, whole=whole, rough=rough)
