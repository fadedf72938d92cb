"""Ways to look at several layers at once. Each puts the viewer back as it was when it ends."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image

from napari_kreg.plugin.layers import screen
from napari_kreg.plugin.layers.display import look_of, tagged
from napari_kreg.plugin.layers.geometry import (
    Placement,
    displayed_axes,
    index_at,
    layer_shape,
    pixel_sides,
)
from napari_kreg.plugin.layers.lazy import cut

_GRIP = 12  # screen pixels on either side of the curtain's edge


class View:
    """Shows `layers` and hides all others, until `end`."""

    def __init__(self, viewer: ViewerModel, layers: Sequence[Image]) -> None:
        self.viewer, self.layers = viewer, list(layers)
        self._before: list[tuple[Any, str, Any]] = []
        for layer in viewer.layers:
            self._change(layer, "visible", layer in self.layers)

    def end(self) -> None:
        while self._before:
            setattr(*self._before.pop())

    def _show_names(self) -> None:
        for layer in self.layers:
            self._change(layer.name_overlay, "font_size", 9)
            self._change(layer.name_overlay, "visible", True)

    def _change(self, owner: Any, name: str, value: Any) -> None:
        self._before.append((owner, name, getattr(owner, name)))
        setattr(owner, name, value)


class SideBySide(View):
    """Each box of a grid shows what the whole canvas showed."""

    def __init__(self, viewer: ViewerModel, layers: Sequence[Image]) -> None:
        super().__init__(viewer, layers)
        zoom, size = screen.camera(viewer).zoom, self._box_size()
        for name, value in (("stride", 1), ("shape", (-1, -1)), ("spacing", 4), ("enabled", True)):
            self._change(screen.grid(viewer), name, value)
        self._show_names()
        self._shrink = np.min(self._box_size() / size)
        self._zoom_to(zoom * self._shrink)

    def end(self) -> None:
        zoom = screen.camera(self.viewer).zoom / self._shrink
        super().end()
        self._zoom_to(zoom)

    def _box_size(self) -> np.ndarray:
        return screen.box_size(self.viewer)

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
            metadata=tagged("curtain"),
            **look_of(front) | {"blending": "translucent_no_depth", "opacity": 1},
            **Placement.of(front).keywords(),
        )
        outline = self.crop.bounding_box
        outline.update({"points": False, "line_color": "orange", "line_thickness": 2})
        outline.visible = True
        viewer.add_layer(self.crop)
        viewer.mouse_drag_callbacks.append(self._drag)

    def move(self, position: float) -> None:
        """Put the edge at this fraction of the first layer's width."""
        self._position = min(max(position, 0.0), 1.0)
        self.crop.data = self._cropped()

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
