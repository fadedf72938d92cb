"""The choice of A and B, and among side by side, flicker and curtain."""

from collections.abc import Callable, Sequence
from typing import Any

from magicgui.widgets import Slider
from napari import Viewer
from napari.layers import Image

from napari_kreg.plugin.layers.comparison.cases import are_other_channels
from napari_kreg.plugin.layers.comparison.views import Curtain, Flicker, SideBySide, View
from napari_kreg.plugin.layers.display import role_of
from napari_kreg.plugin.layers.origins import distinction, root_of
from napari_kreg.plugin.widgets.compare.inputs import is_comparable
from napari_kreg.plugin.widgets.fields import Choice, LayerChoice, checkbox, timer

_FLICKER_MS = 600
_CURTAIN_STEPS = 10_000
_VIEWS = [
    ("As usual", "usual"),
    ("Side by side", "grid"),
    ("Flicker", "flicker"),
    ("Curtain", "curtain"),
]


class _SiblingChoice(LayerChoice):
    """What sets a result apart comes first, since a narrow list cuts off the rest."""

    def offer(self, entries: Sequence[tuple[str, Any]], value: Any) -> None:
        def text(name: str, words: str) -> str:
            return f"{words}: {name.removesuffix(f', {words}')}" if words else name

        layers = self._viewer.layers
        super().offer([(text(name, distinction(x, layers)), x) for name, x in entries], value)


class ViewForm:
    """`layers` gives the reference, if there is one, and then the ticked layers from below.

    `bases` are the fields of the reference and of the raw image.
    """

    def __init__(
        self, viewer: Viewer, layers: Callable[[], list[Image]], *bases: LayerChoice
    ) -> None:
        self._viewer, self._layers, self._bases = viewer, layers, bases
        self.a = _SiblingChoice(
            viewer,
            is_comparable,
            suggest=self._suggest_a,
            label="A",
            tooltip="The layer whose verdict, residual or differences are shown.",
        )
        self.b = _SiblingChoice(
            viewer,
            is_comparable,
            suggest=self._suggest_b,
            label="B",
            tooltip="What A is set against in Flicker, Curtain and the differences.",
        )
        self.linked = checkbox(
            "Same contrast",
            "The layers share their contrast, gamma and colour map, beginning with A's.",
            value=True,
        )
        self.view = Choice(
            name="view",
            choices=_VIEWS,
            label="View",
            tooltip="How to show the chosen layers. The others are hidden meanwhile.",
        )
        self.curtain = Slider(
            min=0,
            max=_CURTAIN_STEPS,
            value=_CURTAIN_STEPS // 2,
            readout=False,
            label="Edge",
            visible=False,
            tooltip="You can also drag the curtain's edge in the image.",
        )
        self.fields = self.view, self.linked, self.curtain, self.a, self.b
        self.description, self.is_stale = "", False
        self._view: View | None = None
        self._wanted: tuple[object, ...] = ()
        self._timer = timer(self.view, self._flick, repeats=True)
        self.curtain.changed.connect(self._move_curtain)

    def refresh(self) -> None:
        """Bring the viewer in line with the form."""
        if isinstance(self._view, Curtain) and self._view.crop not in self._viewer.layers:
            self.end()  # the user deleted it
        layers, a = self._layers(), self.a.value
        if self.view.value != "grid":
            layers = [layer for layer in dict.fromkeys([a, self.b.value]) if layer is not None]
        wanted = (self.view.value, self.linked.value, *layers, self._viewer.dims.displayed[-1:])
        if wanted != self._wanted or self.is_stale:
            self.pause()
            self._wanted, self.is_stale = wanted, False
            self._start(layers)
            if self._view is not None and self.linked.value:
                self._view.link(a if a in layers else layers[-1])
        self.linked.visible = self._view is not None
        self.curtain.visible = isinstance(self._view, Curtain)

    def end(self) -> None:
        self.pause()
        self.view.value = "usual"

    def follow_camera(self) -> None:
        if isinstance(self._view, Curtain):
            self._view.bring_into_sight()

    def uncover_a(self) -> None:
        """So that the map of A does not lie on another layer's pixels."""
        if (a := self.a.value) is not None:
            place, a.visible = self._viewer.layers.index, True
            for layer in self._of_channel(a, self._layers()):
                layer.visible &= place(layer) <= place(a)

    def _of_channel(self, a: Image, layers: Sequence[Any]) -> list[Image]:
        root, viewer = root_of(a, self._viewer), self._viewer
        others = [layer for layer in layers if layer not in (None, a)]
        return [x for x in others if not are_other_channels(root_of(x, viewer), root)]

    def _suggest_a(self, _: object) -> Any:
        """The top result, or else the top layer."""
        return min(reversed(self._layers()), key=lambda x: role_of(x) != "result", default=None)

    def _suggest_b(self, _: object) -> Any:
        """The reference, or else the next layer of A's channel."""
        if (a := self.a.value) is None:
            return None
        reference, raw = (field.value for field in self._bases)
        return [*self._of_channel(a, [reference, *reversed(self._layers()), raw]), a][0]

    def _start(self, layers: list[Image]) -> None:
        kind = self.view.value
        if kind != "usual" and len(layers) < 2:
            self.description = "This view needs two layers: tick more, or choose A and B."
        elif kind == "grid":
            self._view = SideBySide(self._viewer, layers)
        elif kind == "flicker":
            self._view = Flicker(self._viewer, layers)
            self._timer.start(_FLICKER_MS)
        elif kind == "curtain":
            self._view = Curtain(self._viewer, layers, self._on_drag)
            self._move_curtain()
            self.follow_camera()
            self.description = "A is inside the orange frame, and B outside. Drag its edge."

    def pause(self) -> None:
        """Put the viewer back until the next `refresh`."""
        view, self._view = self._view, None
        self._wanted, self.description = (), ""
        self._timer.stop()
        if view is not None:
            view.end()

    def _flick(self) -> None:
        if isinstance(self._view, Flicker):
            self._view.advance()

    def _on_drag(self, position: float) -> None:
        self.curtain.value = round(position * _CURTAIN_STEPS)

    def _move_curtain(self) -> None:
        if isinstance(self._view, Curtain):
            self._view.move(self.curtain.value / _CURTAIN_STEPS)
