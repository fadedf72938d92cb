"""The profiles of the ticked layers along a line."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from magicgui.widgets import CheckBox, PushButton, SpinBox
from napari import Viewer
from napari.layers import Image, Shapes

from napari_kreg.plugin.layers.comparison import findings, lines
from napari_kreg.plugin.layers.display import role_of
from napari_kreg.plugin.widgets.compare.canvas import Canvas
from napari_kreg.plugin.widgets.fields import LayerChoice, Section, TextLine, column
from napari_kreg.report.curves import Profile


class ProfileForm:
    """`changed` is called whenever the line is drawn or moved."""

    def __init__(
        self, viewer: Viewer, layers: Callable[[], list[Image]], changed: Callable[[], None]
    ) -> None:
        self._viewer, self._layers, self._changed = viewer, layers, changed
        self.new_line = PushButton(text="Draw a line", tooltip="Then drag across an object.")
        self.line = LayerChoice(
            viewer,
            lambda layer: isinstance(layer, Shapes),
            suggest=_suggest,
            none="None",
            label="Line",
            tooltip="A Shapes layer. Its selected line or path is used, or else its newest.",
        )
        self.thickness = SpinBox(
            value=1, min=1, max=200, label="Thickness", tooltip="Pixels to average across the line."
        )
        self.stretch = CheckBox(text="Scale each from 0 to 1")
        self.canvas, self._note = Canvas(), TextLine()
        self.form = column(self.line, self.thickness)
        self.options = column(self.form, self.stretch, labels=False)
        self.section = Section(
            "Profiles", self.new_line, self.options, self.canvas, self._note, labels=False
        )
        self._watched: Shapes | None = None

    def measure(self) -> list[Profile]:
        if self.line.value is None or self._viewer.dims.ndisplay != 2:
            return []
        found = lines.profiles_of(
            self._layers(), self.line.value, self._viewer, self.thickness.value
        )
        return [profile.stretched() for profile in found] if self.stretch.value else found

    def begin_line(self) -> None:
        if not (layers := self._layers()):
            raise ValueError("Tick a layer first, to draw a line on.")
        findings.hide(self._viewer)
        own = (layer for layer in self._viewer.layers if role_of(layer) == lines.LINE)
        layer: Any = next(own, None) or self._viewer.add_layer(
            lines.line_layer(layers[0], self._viewer)
        )
        self._viewer.layers.move(self._viewer.layers.index(layer), len(self._viewer.layers))
        self._viewer.layers.selection.active = self.line.value = layer
        layer.visible, layer.mode = True, "add_line"

    def refresh(self) -> None:
        self.watch(self.line.value)
        if not self.section.unfolded:
            return
        found = self.measure()
        curves = [(f"{p.name}: {p.width_in_words}", p.distances, p.values) for p in found]
        titles = f"Distance ({found[0].unit})" if found else "", "Brightness"
        self.canvas.draw(curves, titles, self._viewer.theme)
        self._note.say(
            "Each width is that of the strongest peak or dip, at half its height."
            if found
            else "Draw a line across an object, in the 2D view."
        )

    def watch(self, layer: Shapes | None) -> None:
        for watched, action in ((self._watched, "disconnect"), (layer, "connect")):
            if watched is not None and layer is not self._watched:
                getattr(watched.events.data, action)(self._on_edit)
                getattr(watched.selected_data.events.items_changed, action)(self._on_edit)
        self._watched = layer

    def _on_edit(self, *_: Any) -> None:
        self._changed()


def _suggest(layers: list[Any]) -> Any:
    own = [layer for layer in layers if role_of(layer) == lines.LINE]
    drawn = [layer for layer in layers if set(layer.shape_type) <= {"line", "path"}]
    return next(iter(own + drawn), None)
