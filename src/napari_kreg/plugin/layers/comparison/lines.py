"""The profiles of layers along a line that the user has drawn."""

import math
from collections.abc import Sequence

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Shapes

from napari_kreg.analysis.judging import profiles
from napari_kreg.analysis.layout import as_floats
from napari_kreg.image.model import calibrated
from napari_kreg.image.windows import widened
from napari_kreg.plugin.layers.display import tagged
from napari_kreg.plugin.layers.geometry import (
    displayed_axes,
    index_at,
    layer_shape,
    pixel_sides,
    pixels_in,
    world_matrix,
)
from napari_kreg.report import wording
from napari_kreg.report.curves import Profile

LINE = "line"
_POINTS_PER_PIXEL = 4
_MOST_POINTS = 4000
_MARGIN = 6  # pixels, for the splines


def line_layer(image: Image, viewer: ViewerModel) -> Shapes:
    """An empty one on the image's plane, so that its line shows wherever the sliders are."""
    plane = list(displayed_axes(image, viewer)[-2:])
    count = 2 if sorted(plane) == [image.ndim - 2, image.ndim - 1] else image.ndim
    return Shapes(
        ndim=count,
        name="Profile line",
        edge_color="yellow",
        edge_width=max(layer_shape(image)[plane[-1]] / 300, 0.5),
        scale=np.abs(image.scale[-count:]),
        units=image.units[-count:],
        metadata=tagged(LINE),
    )


def profiles_of(
    layers: Sequence[Image], shapes: Shapes, viewer: ViewerModel, thickness: int
) -> list[Profile]:
    """Along the selected line or else the newest, in the planes at the sliders.

    `thickness` is in pixels of the first layer. Layers that the line misses are left out.
    """
    lines = [n for n, kind in enumerate(shapes.shape_type) if kind in ("line", "path")]
    if not lines or not layers:
        return []
    chosen = max(set(lines) & set(shapes.selected_data), default=lines[-1])
    vertices = np.asarray(shapes.data[chosen], float)
    placed = world_matrix(shapes, viewer) @ np.vstack([vertices.T, np.ones(len(vertices))])
    shown = [axis - viewer.dims.ndim for axis in viewer.dims.order[-2:]]
    layers = [layer for layer in layers if -min(shown) <= layer.ndim]
    if -min(shown) > shapes.ndim or not layers:
        return []
    corners = placed[:-1][shown]
    reached = np.r_[0, np.cumsum(np.hypot(*np.diff(corners)))]
    pixels = [min(pixel_sides(x, viewer)[[*displayed_axes(x, viewer)[-2:]]]) for x in layers]
    if reached[-1] < min(pixels):
        return []
    count = min(math.ceil(_POINTS_PER_PIXEL * reached[-1] / min(pixels)), _MOST_POINTS) + 1
    distances = np.linspace(0, reached[-1], count)
    path = np.array([np.interp(distances, reached, axis) for axis in corners])
    heading = np.gradient(path, axis=1)
    sideways = heading[::-1] * [[1], [-1]] / (np.hypot(*heading) + 1e-300)
    offsets = (np.arange(thickness) - (thickness - 1) / 2) * pixels[0]
    world = np.tile(np.reshape(viewer.dims.point, (-1, 1, 1)), (1, thickness, count)).astype(float)
    world[shown] = path[:, None] + sideways[:, None] * offsets[:, None]

    units = viewer.layers.extent.units or layers[0].units
    unit = wording.unit_of([calibrated("X", pixels[0], str(units[shown[-1]]))])
    found = []
    for layer, pixel in zip(layers, pixels, strict=True):
        if np.isfinite(values := _along(layer, world, viewer)).any():
            width = profiles.full_width(distances, values, pixel)
            found.append(Profile(layer.name, distances, values, width, unit))
    return found


def _along(layer: Image, world: np.ndarray, viewer: ViewerModel) -> np.ndarray:
    places, plane = index_at(layer, world, viewer), sorted(displayed_axes(layer, viewer)[-2:])
    is_in_plane = np.isin(range(layer.ndim), plane)
    nearest = np.floor(places + 0.5).astype(int).reshape(layer.ndim, -1)
    first = nearest.min(axis=1)
    stop = np.where(is_in_plane, nearest.max(axis=1), first) + 1
    window = widened(tuple(map(slice, first, stop)), _MARGIN * is_in_plane, layer_shape(layer))
    part = as_floats(pixels_in(layer, window))
    if not part.size:
        return np.full(world.shape[-1], np.nan)
    part = (part.mean(axis=-1) if layer.rgb else part).reshape([part.shape[a] for a in plane])
    return profiles.sampled(part, np.array([places[a] - window[a].start for a in plane]))
