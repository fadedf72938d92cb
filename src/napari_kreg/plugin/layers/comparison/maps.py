"""The one layer that shows where a result departs from another image, and its worst places."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Labels, Layer
from napari.utils.colormaps import Colormap, DirectLabelColormap
from scipy import ndimage

from napari_kreg.analysis.judging.marks import Mark
from napari_kreg.image.windows import shape_of, widened, window_at
from napari_kreg.plugin.layers import screen
from napari_kreg.plugin.layers.display import details_of, move_to_top, role_of, tagged
from napari_kreg.plugin.layers.geometry import Placement, pixel_sides, world_matrix

RESIDUAL, DIFFERENCE, MARKS = "residual", "difference", "marks"
_CLEAR = {RESIDUAL: 0.5, DIFFERENCE: 0.1}  # the share of the contrast range that is transparent
_MOST_PLACES = 12
_SPOT, _APART, _SPAN = 1.5, 16, 48  # pixels: a place's σ, its distance from the next, its view


@dataclass(frozen=True)
class Place:
    words: str
    index: tuple[int, ...]
    span: int
    """How many pixels to show across."""


@dataclass(frozen=True, eq=False)
class Map:
    """`data` is positive, and shown in red, where the result is the brighter."""

    name: str
    role: str
    data: Any
    limit: float
    placement: Placement
    places: Sequence[Place] = ()
    marks: np.ndarray | None = None


def worst_places(
    data: np.ndarray,
    plane: Sequence[int],
    describe: Callable[[tuple[int, ...], float], str],
    marks: np.ndarray | None = None,
) -> list[Place]:
    """Where `data` is furthest from 0 over a few pixels, or with `marks`, once in each of them.

    `describe` is given the index, and the mean around it.
    """
    in_plane = np.isin(range(data.ndim), plane)
    mean = ndimage.gaussian_filter(data, _SPOT * in_plane, mode="constant")
    left, places = np.abs(mean), list[Place]()
    if marks is not None:
        pieces, _ = ndimage.label(marks)
        boxes = ndimage.find_objects(pieces)
        left[pieces == 0] = 0
    while len(places) < _MOST_PLACES and left.any():
        at, span = tuple(map(int, np.unravel_index(left.argmax(), left.shape))), _SPAN
        if marks is None:
            left[widened(window_at(at, [1] * data.ndim), 1 + _APART * in_plane, data.shape)] = 0
        else:
            box = boxes[pieces[at] - 1]
            left[box][pieces[box] == pieces[at]] = 0
            span = max(span, *(2 * shape_of(box)[axis] for axis in plane))
        places.append(Place(describe(at, float(mean[at])), at, span))
    return places


def layers_in(viewer: ViewerModel) -> list[Layer]:
    """The map and its marks, as far as they are there."""
    return [layer for layer in viewer.layers if details_of(layer).get("is_map")]


def map_in(viewer: ViewerModel) -> Layer | None:
    return next((layer for layer in layers_in(viewer) if role_of(layer) != MARKS), None)


def show(shown: Map, viewer: ViewerModel) -> None:
    """Add the map and its marks, or renew those that are there."""
    stale = layers_in(viewer)
    for new in _layers(shown):
        old: Any = next((x for x in stale if (type(x), x.ndim) == (type(new), new.ndim)), None)
        if old is None:
            viewer.add_layer(new)
            continue
        stale.remove(old)
        looks = ("colormap", "contrast_limits_range", "contrast_limits") * isinstance(new, Image)
        for name in ("data", "name", "metadata", *looks, "visible"):
            setattr(old, name, getattr(new, name))
        shown.placement.apply_to(old)
        move_to_top(old, viewer)
    for layer in stale:
        viewer.layers.remove(layer)


def hide(viewer: ViewerModel) -> None:
    for layer in layers_in(viewer):
        layer.visible = False


def go_to(place: Place, layer: Layer, viewer: ViewerModel) -> None:
    """Bring a place of the map's `layer` to the middle of the screen."""
    dims, camera = viewer.dims, screen.camera(viewer)
    world = np.array(dims.point, float)
    world[-layer.ndim :] = (world_matrix(layer, viewer) @ [*place.index, 1])[:-1]
    dims.point = tuple(world)
    pixel = pixel_sides(layer, viewer)[max(dims.displayed[-1] - dims.ndim, -layer.ndim)]
    camera.zoom = float(screen.box_size(viewer).min() / (place.span * pixel))
    camera.center = tuple(world[list(dims.displayed)])


def _layers(shown: Map) -> list[Layer]:
    clear = _CLEAR[shown.role] / 2
    colours = Colormap(
        colors=[(0, 0.4, 1, 1), (0, 0.4, 1, 0), (1, 0, 0, 0), (1, 0, 0, 1)],
        controls=[0, 0.5 - clear, 0.5 + clear, 1],
        name=f"kreg {shown.role}",
    )
    image = Image(
        shown.data,
        name=shown.name,
        rgb=False,
        multiscale=False,
        colormap=colours,
        contrast_limits=(-shown.limit, shown.limit),
        blending="translucent_no_depth",
        metadata=tagged(shown.role, is_map=True),
        **shown.placement.keywords(),
    )
    if shown.marks is None:
        return [image]
    inks = {0: "transparent", int(Mark.LOST): "orange", int(Mark.MADE_UP): "lime", None: "grey"}
    marks = Labels(
        shown.marks,
        name=f"{shown.name.removesuffix(RESIDUAL)}{MARKS}",
        colormap=DirectLabelColormap(color_dict=inks),
        opacity=1,
        metadata=tagged(MARKS, is_map=True),
        **shown.placement.keywords(),
    )
    marks.contour = 1
    return [image, marks]
