"""Windows of an array, and the cutting of an array into them. No pixels are read here.

Wherever a function takes a length for each axis, one number serves all axes.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from napari_kreg.runtime.sizes import readable

Window = tuple[slice, ...]
"""A box of pixels: one slice for each axis, each with its start and its stop."""
Lengths = int | Sequence[int] | np.ndarray

_LEAST_SIDE = 16
_MOST_PIXELS = 1 << 22  # larger pieces are no faster


def _along(axes: Sequence[Any], lengths: Lengths) -> Iterable[tuple[Any, int]]:
    each = map(int, lengths) if isinstance(lengths, Iterable) else [int(lengths)] * len(axes)
    return zip(axes, each, strict=True)


def whole(shape: Iterable[int]) -> Window:
    return tuple(slice(0, n) for n in shape)


def window_at(start: Lengths, shape: Sequence[int]) -> Window:
    return moved(whole(shape), start)


def shape_of(window: Window) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in window)


def start_of(window: Window) -> tuple[int, ...]:
    return tuple(part.start for part in window)


def moved(window: Window, by: Lengths) -> Window:
    return tuple(slice(part.start + n, part.stop + n) for part, n in _along(window, by))


def scaled(window: Window, factor: Lengths) -> Window:
    """The same box, where there are `factor` times as many pixels."""
    return tuple(slice(part.start * f, part.stop * f) for part, f in _along(window, factor))


def overlap(one: Window, other: Window) -> Window:
    """What both hold. Along an axis on which they are apart, it is empty."""
    return tuple(
        slice(start := max(a.start, b.start), max(min(a.stop, b.stop), start))
        for a, b in zip(one, other, strict=True)
    )


def widened(window: Window, halo: Lengths, shape: Sequence[int]) -> Window:
    """With a halo on both sides, cut off at the edges of an array of this shape."""
    wide = tuple(slice(part.start - h, part.stop + h) for part, h in _along(window, halo))
    return overlap(wide, whole(shape))


def within(inner: Window, outer: Window) -> Window:
    """The index of `inner` in an array that holds `outer`."""
    return moved(inner, [-part.start for part in outer])


def middle(shape: Sequence[int], most: Lengths) -> Window:
    """The centre of an array, with sides of at most `most`."""
    return tuple(slice(max(n - m, 0) // 2, min((n + m) // 2, n)) for n, m in _along(shape, most))


def _used(marks: np.ndarray) -> list[np.ndarray]:
    """For each axis, the positions that hold a true entry."""
    axes = range(marks.ndim)
    return [np.flatnonzero(marks.any(axis=tuple(a for a in axes if a != axis))) for axis in axes]


def bounds(marks: np.ndarray) -> Window:
    """The smallest window that holds every true entry. It is empty if there is none."""
    return tuple(slice(int(u[0]), int(u[-1]) + 1) if u.size else slice(0, 0) for u in _used(marks))


def boxes_around(marks: np.ndarray, gap: Sequence[int]) -> list[Window]:
    """Windows that hold every true entry, split where `gap` or more empty entries lie between."""
    if not marks.any():
        return []
    used = _used(marks)
    gaps = [np.diff(u, append=u[-1] + 1) - 1 for u in used]
    axis = int(np.argmax([g.max() / least for g, least in zip(gaps, gap, strict=True)]))
    if gaps[axis].max() < gap[axis]:
        return [bounds(marks)]
    ends = used[axis][gaps[axis] >= gap[axis]] + 1
    return [
        moved(box, offset * (np.arange(marks.ndim) == axis))
        for offset, part in zip([0, *ends.tolist()], np.split(marks, ends, axis), strict=True)
        for box in boxes_around(part, gap)
    ]


def cuts(length: int, step: int) -> list[slice]:
    """An axis in parts of `step` pixels. The last may be shorter."""
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]


def equal_cuts(length: int, most: int) -> list[slice]:
    """An axis in the fewest parts of at most `most` pixels, whose lengths differ by one at most."""
    edges = np.linspace(0, length, -(-length // most) + 1).round().astype(int).tolist()
    return list(map(slice, edges[:-1], edges[1:]))


def tiles(shape: Sequence[int], sides: Lengths) -> list[Window]:
    """An array in `cuts` along every axis."""
    return list(itertools.product(*(cuts(n, side) for n, side in _along(shape, sides))))


def equal_tiles(shape: Sequence[int], most: Lengths) -> list[Window]:
    """An array in `equal_cuts` along every axis."""
    return list(itertools.product(*(equal_cuts(n, side) for n, side in _along(shape, most))))


class Piece(NamedTuple):
    """A window that is worked on together with its surroundings."""

    own: Window
    around: Window

    @classmethod
    def of(cls, own: Window, halo: Lengths, shape: Sequence[int]) -> "Piece":
        return cls(own, widened(own, halo, shape))

    @property
    def inner(self) -> Window:
        """The index of `own` in an array that holds `around`."""
        return within(self.own, self.around)


def pieces(
    shape: Sequence[int], halo: Sequence[int], bytes_per_pixel: float, memory: int
) -> list[Piece]:
    """Pieces that fit `memory` with their halos. Long sides are cut at multiples of 16."""
    sides = list(shape)

    def pixels() -> int:
        return math.prod(min(s + 2 * h, n) for s, h, n in zip(sides, halo, shape, strict=True))

    while pixels() * bytes_per_pixel > memory or math.prod(sides) > _MOST_PIXELS:
        gains = [
            s / (h + 1) * (s > (_LEAST_SIDE if h else 1)) for s, h in zip(sides, halo, strict=True)
        ]
        if not any(gains):
            raise ValueError(
                f"The smallest piece needs {readable(pixels() * bytes_per_pixel)}, and memory is "
                f"{readable(memory)}: raise memory."
            )
        axis = int(np.argmax(gains))
        step = _LEAST_SIDE if halo[axis] else 1
        sides[axis] = math.ceil(sides[axis] / 2 / step) * step
    return [Piece.of(own, halo, shape) for own in tiles(shape, sides)]
