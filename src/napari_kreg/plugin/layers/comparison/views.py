"""Ways to look at several layers at once. Each puts the viewer back as it was when it ends."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image

from napari_kreg.plugin.layers import screen
from napari_kreg.plugin.layers.comparison import maps
from napari_kreg.plugin.layers.comparison.cases import are_other_channels
from napari_kreg.plugin.layers.display import emitters_of, look_of, move_to_top, role_of, tagged
from napari_kreg.plugin.layers.geometry import (
    Placement,
    cut,
    displayed_axes,
    index_at,
    layer_shape,
    pixel_sides,
    visible_box,
)
from napari_kreg.plugin.layers.origins import caption, root_of

_GRIP = 12  # screen pixels on either side of the curtain's edge
_LINKED = ("contrast_limits", "gamma", "colormap")


class View:
    """Shows `layers` and hides all others but the map, until `end`."""

    def __init__(self, viewer: ViewerModel, layers: Sequence[Image]) -> None:
        self.viewer, self.layers = viewer, list(layers)
        self._before: list[tuple[Any, str, Any]] = []
        self._linked: list[Image] = []
        self._names: dict[Image, tuple[str, str]] = {}
        for layer in viewer.layers:
            if layer not in maps.layers_in(viewer):
                self._change(layer, "visible", layer in self.layers)

    def link(self, leader: Image) -> None:
        """Give the layers the leader's look, and let a change to any of them change all."""
        root = root_of(leader, self.viewer)
        self._linked = [
            x for x in self.layers if not are_other_channels(root_of(x, self.viewer), root)
        ]
        for layer in self._linked:
            self._change(layer, "contrast_limits_range", layer.contrast_limits_range)
            for name in _LINKED:
                self._change(layer, name, getattr(leader, name))
        for emitter in emitters_of(self._linked, _LINKED):
            emitter.connect(self._pass_on)

    def end(self) -> None:
        for emitter in emitters_of(self._linked, _LINKED):
            emitter.disconnect(self._pass_on)
        while self._before:
            setattr(*self._before.pop())
        for layer, (own, shown) in self._names.items():
            if layer.name == shown:  # or the user has renamed it
                layer.name = own

    def _pass_on(self, event: Any) -> None:
        value = getattr(event.source, event.type)
        for layer in self._linked:
            if getattr(layer, event.type) != value:
                setattr(layer, event.type, value)

    def _show_names(self, *more: Any) -> None:
        for layer in (*self.layers, *more):
            # napari can write only a layer's name on its tile.
            own, layer.name = layer.name, caption(layer, self.viewer)
            self._names[layer] = own, layer.name
            # A long name then loses its beginning, and not what sets it apart.
            self._change(layer.name_overlay, "position", "top_right")
            self._change(layer.name_overlay, "font_size", 9)
            self._change(layer.name_overlay, "visible", True)

    def _change(self, owner: Any, name: str, value: Any) -> None:
        self._before.append((owner, name, getattr(owner, name)))
        setattr(owner, name, value)


class SideBySide(View):
    """Each box of a grid shows what the whole canvas showed."""

    def __init__(self, viewer: ViewerModel, layers: Sequence[Image]) -> None:
        super().__init__(viewer, layers)
        zoom, size = screen.camera(viewer).zoom, screen.box_size(viewer)
        for layer in maps.layers_in(viewer):
            if role_of(layer) == maps.MARKS:  # they say nothing in a box of their own
                self._change(layer, "visible", False)
        # Before the grid: napari 0.7 leaves a name that is hidden in a box that is gone.
        self._show_names(*maps.layers_in(viewer))
        for name, value in (("stride", 1), ("shape", (-1, -1)), ("spacing", 4), ("enabled", True)):
            self._change(screen.grid(viewer), name, value)
        self._shrink = np.min(screen.box_size(viewer) / size)
        self._zoom_to(zoom * self._shrink)

    def end(self) -> None:
        zoom = screen.camera(self.viewer).zoom / self._shrink
        super().end()
        self._zoom_to(zoom)

    def _zoom_to(self, zoom: float) -> None:
        if self.viewer.layers and hasattr(self.viewer, "screenshot"):
            # Forces a draw. Until one, the boxes have their old size and a zoom goes wild.
            self.viewer.screenshot(flash=False)
        screen.camera(self.viewer).zoom = float(zoom)


class Flicker(View):
    def __init__(self, viewer: ViewerModel, layers: Sequence[Image]) -> None:
        super().__init__(viewer, layers)
        self._change(screen.grid(viewer), "enabled", False)
        self._show_names()
        self._shown = -1
        self.advance()

    def advance(self) -> None:
        self._shown = (self._shown + 1) % len(self.layers)
        for number, layer in enumerate(self.layers):
            layer.visible = number == self._shown


class Curtain(View):
    """The first layer on one side of an edge that can be dragged, and the second on the other.

    napari cannot clip a 2D image, so a temporary layer on top holds a crop of the first.
    """

    def __init__(
        self, viewer: ViewerModel, layers: Sequence[Image], dragged: Callable[[float], None]
    ) -> None:
        super().__init__(viewer, layers)
        self._change(screen.grid(viewer), "enabled", False)
        front = self.layers[0]
        front.visible = False
        self._dragged, self._position = dragged, 0.5
        self._axis = displayed_axes(front, viewer)[-1]
        self.crop = Image(
            self._cropped(),
            name=f"{front.name} (curtain)",
            multiscale=front.multiscale,
            metadata=tagged("curtain", source=front.name),
            **look_of(front) | {"blending": "translucent_no_depth", "opacity": 1},
            **Placement.of(front).keywords(),
        )
        outline = self.crop.bounding_box
        outline.update({"points": False, "line_color": "orange", "line_thickness": 2})
        outline.visible = True
        viewer.add_layer(self.crop)
        self.layers.append(self.crop)
        for layer in maps.layers_in(viewer):
            move_to_top(layer, viewer)
        viewer.mouse_drag_callbacks.append(self._drag)

    def move(self, position: float) -> None:
        """Put the edge at this fraction of the first layer's width."""
        self._position = min(max(position, 0.0), 1.0)
        self.crop.data = self._cropped()

    def bring_into_sight(self) -> None:
        if self.viewer.dims.ndisplay == 2:
            seen = visible_box(self.layers[0], self.viewer)[self._axis]
            width = layer_shape(self.layers[0])[self._axis]
            if not seen.start <= self._position * width <= seen.stop:
                self._dragged((seen.start + seen.stop) / 2 / width)

    def end(self) -> None:
        if self._drag in self.viewer.mouse_drag_callbacks:
            self.viewer.mouse_drag_callbacks.remove(self._drag)
        if self.crop in self.viewer.layers:
            self.viewer.layers.remove(self.crop)
        super().end()

    def _cropped(self) -> Any:
        front = self.layers[0]
        crops = []
        for level in front.data if front.multiscale else [front.data]:
            width = max(round(self._position * level.shape[self._axis]), 1)
            crops.append(cut(level, (slice(None),) * self._axis + (slice(width),)))
        return crops if front.multiscale else crops[0]

    def _drag(self, viewer: ViewerModel, event: Any) -> Iterator[None]:
        front, camera = self.layers[0], screen.camera(viewer)
        width = layer_shape(front)[self._axis]

        def pointed_at() -> float:
            return float(index_at(front, event.position, viewer)[self._axis] + 0.5) / width

        on_screen = width * pixel_sides(front, viewer)[self._axis] * camera.zoom
        if viewer.dims.ndisplay != 2 or abs(pointed_at() - self._position) * on_screen > _GRIP:
            return
        could_pan, camera.mouse_pan = camera.mouse_pan, False
        try:
            yield
            while event.type == "mouse_move":
                self._dragged(min(max(pointed_at(), 0.0), 1.0))
                yield
        finally:
            camera.mouse_pan = could_pan
