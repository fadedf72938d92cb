"""The windows of a plane that are surveyed: spread over it, and where its specimen is."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from napari_kreg.image.windows import Window, whole, window_at
from napari_kreg.instrument.plane import Plane
from napari_kreg.instrument.survey import Survey, survey
from napari_kreg.method.plan import Plan
from napari_kreg.runtime.lattice import Triple, triple

_SAMPLE_PIXELS = 1 << 18
_WINDOWS = 16

# Windows of one plane. They may have steps, and then only the image and the mask are wanted.
Read = Callable[[list[Window]], list[Plane]]


def survey_planes(
    reads: Sequence[Read],
    size: Triple,
    plan: Plan,
    shared: Survey | None = None,
    most_glanced: float = math.inf,
) -> Survey | None:
    """Of a plane, or of a few frames together. None if a channel has no known pixel.

    A larger plane than `most_glanced` is read only in part.
    """
    windows, is_partial = [whole(size)], math.prod(size) > most_glanced
    if math.prod(size) > 1.5 * _SAMPLE_PIXELS:
        windows = _spread(size) if is_partial else _telling(reads[len(reads) // 2], size)
    most = 2000 if plan.choices.goal == "fill" else 4000  # a fill hardly depends on the noise
    samples = [pair for read in reads for pair in zip(read(windows), windows, strict=True)]
    found = survey(samples, size, plan.instrument, most=most, shared=shared)
    return found and replace(found, is_partial=is_partial)


def survey_in_memory(
    planes: Sequence[Plane], plan: Plan, shared: Survey | None = None
) -> Survey | None:
    size = triple(planes[0].image.shape[1:])

    def read(plane: Plane, windows: list[Window]) -> list[Plane]:
        own = plane if windows[0][2].step is None else plane._replace(guide=None)
        return [own.crop(window, plan.factor) for window in windows]

    if found := survey_planes([partial(read, plane) for plane in planes], size, plan, shared):
        return found
    # A glance can miss the only known pixels.
    samples = [(plane.crop(whole(size), plan.factor), whole(size)) for plane in planes]
    return survey(samples, size, plan.instrument, most=2000)


def survey_of_part(tile: Plane, plan: Plan, sampled: Survey | None) -> Survey | None:
    """That of a plane which was read only in part, unless this tile of it shows other noise."""
    own = survey_in_memory([tile], plan, sampled)
    if own is None:
        return sampled
    pairs = zip(own.in_user_units(), (sampled or own).in_user_units(), strict=True)
    if sampled and all(math.isclose(one.sigma, other.sigma) for one, other in pairs):
        return sampled
    return replace(own, models=tuple(replace(model, field=None) for model in own.models))


def _window_size(size: Triple) -> Triple:
    side = 128 if size[0] == 1 else 64  # in a volume, deep enough to show the blur along z
    tall, wide = min(size[1], side), min(size[2], side)
    deep = np.clip(_SAMPLE_PIXELS // (_WINDOWS * tall * wide), min(size[0], 12), size[0])
    return int(deep), tall, wide


def _around(centre: tuple[float, ...], size: Triple) -> Window:
    """It starts at even rows and columns, as a colour mosaic's cells do."""
    lengths = _window_size(size)
    starts = np.clip(np.subtract(centre, np.divide(lengths, 2)), 0, np.subtract(size, lengths))
    return window_at(starts.astype(int) // (1, 2, 2) * (1, 2, 2), lengths)


def _spread(size: Triple) -> list[Window]:
    return [
        _around(tuple((np.array([index * 7 % 16 / 4 - 0.375, row, column]) + 0.5) / 4 * size), size)
        for index, (row, column) in enumerate(itertools.product(range(4), repeat=2))
    ]


def _telling(read: Read, size: Triple) -> list[Window]:
    """From a glance at a thinned plane: the windows with most contrast, and some of all others."""
    lengths = _window_size(size)
    step = min(int((math.prod(size) / _SAMPLE_PIXELS) ** 0.5) | 1, 31)
    steps = [min(step, max(length // 4, 1)) for length in lengths]
    (glance,) = read([tuple(slice(0, n, s) for n, s in zip(size, steps, strict=True))])
    known = ~glance.missing()
    values = np.where(known, np.ma.getdata(glance.image), 0).astype(float).clip(-1e30, 1e30)
    starts = [
        np.arange(0, n, max(length // s, 1))
        for n, length, s in zip(known.shape[1:], lengths, steps, strict=True)
    ]

    def sums(array: np.ndarray) -> np.ndarray:
        for axis, cuts in enumerate(starts, 1):
            array = np.add.reduceat(array, cuts, axis, dtype=float)
        return array.reshape(len(array), -1)

    counts = sums(known)
    means = sums(values) / np.maximum(counts, 1)
    contrast = np.maximum(sums(values**2) / np.maximum(counts, 1) - means**2, 0)
    contrast = (contrast / (contrast.max(axis=1, keepdims=True) + 1e-300)).max(axis=0)
    usable = np.flatnonzero((counts.min(axis=0) > 0) & ((contrast > 0) | ~contrast.any()))
    if not len(usable):
        return _spread(size)
    best = usable[np.argsort(-contrast[usable], kind="stable")[: _WINDOWS // 3]]
    rest = np.setdiff1d(usable, best)
    # Steps of the golden ratio fall into no row or column.
    turns = np.arange(_WINDOWS - len(best)) * 0.618034 % 1
    others = rest if len(rest) <= len(turns) else np.unique(rest[np.int64(turns * len(rest))])
    cells = np.unravel_index(np.r_[best, others], [len(cuts) for cuts in starts])
    centres = [
        cuts[at] * s + n / 2 for cuts, at, s, n in zip(starts, cells, steps, lengths, strict=True)
    ]
    return [_around(centre, size) for centre in zip(*centres, strict=True)]
