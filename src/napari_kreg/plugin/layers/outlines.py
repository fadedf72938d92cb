"""Shapes and points as pixels.

`Shapes.to_labels` ignores transforms and line widths. Here each pixel centre near a figure is
taken to the figure's own coordinates and tested there, which is exact under any transform.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from skimage.measure import points_in_poly

from napari_kreg.image.windows import Window, overlap, shape_of, within

_PIECE_PIXELS = 64  # long strokes are cut up, so that the work follows their length


class Figure(NamedTuple):
    """A shape or a point in its layer's coordinates. A point's `width` is its diameter."""

    kind: str
    vertices: np.ndarray
    width: float


class _Area(NamedTuple):
    """A test of which points lie inside, and the box beyond which none does."""

    low: np.ndarray
    high: np.ndarray
    contains: Callable[[np.ndarray], np.ndarray]


def rasterise(
    figures: Sequence[Figure], to_figures: np.ndarray, window: Window, on_screen: Sequence[int]
) -> np.ndarray:
    """Mark the pixels of `window` that the figures cover.

    `to_figures` takes a pixel index to the figures' coordinates, and `on_screen` names the axes
    of those that a figure extends along where its vertices leave that open.
    """
    marked = np.zeros(shape_of(window), dtype=bool)
    linear, offset = to_figures[:, :-1], to_figures[:, -1]
    to_pixels = np.linalg.pinv(linear)
    pixel_size = np.linalg.norm(linear, axis=1)
    # Breaks ties, so that a line 4 px wide through pixel centres covers 4 rows and not 5.
    nudge = 1e-6 * np.sqrt(np.arange(2, len(window) + 2))
    for figure in figures:
        along = _extent_axes(figure, on_screen)
        across = [axis for axis in range(len(offset)) if axis not in along]
        level = figure.vertices[0, across]
        half_depth = np.maximum(pixel_size[across], 1) / 2
        for area in _areas(figure, along, float(pixel_size[along].max())):
            centre, reach = np.empty((2, len(offset)))
            centre[along], reach[along] = (area.high + area.low) / 2, (area.high - area.low) / 2
            centre[across], reach[across] = level, half_depth
            box = overlap(_box(to_pixels @ (centre - offset), np.abs(to_pixels) @ reach), window)
            if 0 in shape_of(box):
                continue
            points = (np.mgrid[box].reshape(len(box), -1).T + nudge) @ linear.T + offset
            inside = area.contains(points[:, along])
            inside &= (np.abs(points[:, across] - level) <= half_depth).all(axis=1)
            marked[within(box, window)] |= inside.reshape(shape_of(box))
    return marked


def _extent_axes(figure: Figure, on_screen: Sequence[int]) -> list[int]:
    """The axes of the plane that the figure was drawn in (three for a path through a volume)."""
    axes = np.flatnonzero(np.ptp(figure.vertices, axis=0) > 1e-6).tolist()
    if set(axes) <= set(on_screen):
        return sorted(on_screen)
    spare = [axis for axis in reversed(on_screen) if axis not in axes]
    return sorted(axes + spare[: max(2 - len(axes), 0)])


def _box(centre: np.ndarray, reach: np.ndarray) -> Window:
    start, stop = np.floor(centre - reach), np.ceil(centre + reach) + 1
    return tuple(slice(int(a), int(b)) for a, b in zip(start, stop, strict=True))


def _areas(figure: Figure, along: list[int], pixel_size: float) -> Iterator[_Area]:
    vertices = figure.vertices[:, along]
    radius = max(figure.width, pixel_size) / 2
    if figure.kind == "point" or not np.ptp(vertices, axis=0).any():
        yield _ball(vertices[0], radius, pixel_size)
        return
    if figure.kind == "ellipse":
        yield _ellipse(vertices, radius)
        return
    if figure.kind in ("line", "path"):
        joints = vertices[1:-1]
    else:
        if len(along) == 2:
            inside = partial(points_in_poly, verts=vertices)
            yield _Area(vertices.min(axis=0), vertices.max(axis=0), inside)
        joints = vertices
        vertices = np.vstack([vertices, vertices[:1]])
    for start, end in pairwise(vertices):
        pieces = int(np.ceil(np.linalg.norm(end - start) / (_PIECE_PIXELS * pixel_size)))
        for first, last in pairwise(np.linspace(start, end, pieces + 1)):
            yield _stroke(first, last, radius, pixel_size)
    if radius > pixel_size / 2:
        yield from (_ball(joint, radius, pixel_size) for joint in joints)


def _ellipse(corners: np.ndarray, margin: float) -> _Area:
    """The ellipse within four corners, with `margin` added to both of its half axes."""
    centre, half_axes = corners.mean(axis=0), (corners[[1, 3]] - corners[0]) / 2
    lengths = np.linalg.norm(half_axes, axis=1, keepdims=True)
    if not lengths.all():
        return _stroke(corners[0], corners[2], margin, margin)
    half_axes *= 1 + margin / lengths
    to_disc, reach = np.linalg.pinv(half_axes), np.linalg.norm(half_axes, axis=0)

    def contains(points: np.ndarray) -> np.ndarray:
        return np.linalg.norm((points - centre) @ to_disc, axis=1) <= 1

    return _Area(centre - reach, centre + reach, contains)


def _ball(centre: np.ndarray, radius: float, pixel_size: float) -> _Area:
    def contains(points: np.ndarray) -> np.ndarray:
        away = points - centre
        nearest_pixel = np.abs(away).max(axis=1) <= pixel_size / 2
        return nearest_pixel | (np.linalg.norm(away, axis=1) <= radius)

    return _Area(centre - radius, centre + radius, contains)


def _stroke(start: np.ndarray, end: np.ndarray, radius: float, pixel_size: float) -> _Area:
    """A straight stroke with flat ends, which include the pixels under its two vertices."""
    length = np.linalg.norm(end - start)
    direction = (end - start) / length

    def contains(points: np.ndarray) -> np.ndarray:
        away = points - (start + end) / 2
        ahead = away @ direction
        aside = np.linalg.norm(away - ahead[:, None] * direction, axis=1)
        return (np.abs(ahead) <= (length + pixel_size) / 2) & (aside <= radius)

    reach = radius + pixel_size
    return _Area(np.minimum(start, end) - reach, np.maximum(start, end) + reach, contains)
