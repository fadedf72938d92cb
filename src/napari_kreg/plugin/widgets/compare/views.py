"""The choice among side by side, flicker and curtain."""

from __future__ import annotations

from collections.abc import Callable

from magicgui.widgets import Slider
from napari import Viewer
from napari.layers import Image

from napari_kreg.plugin.layers.comparison.views import Curtain, Flicker, SideBySide, View
from napari_kreg.plugin.layers.display import role_of
from napari_kreg.plugin.widgets.fields import Choice, timer

_FLICKER_MS = 600
_CURTAIN_STEPS = 10_000
_VIEWS = [
    ("As usual", "usual"),
    ("Side by side", "grid"),
    ("Flicker", "flicker"),
    ("Curtain", "curtain"),
]


def _curtain_pair(layers: list[Image]) -> list[Image]:
    """The top result against the top one of the other layers; without a result, the top two."""
    results = [layer for layer in layers if role_of(layer) == "result"]
    if not results:
        return layers[-2:]
    return [results[-1], *[layer for layer in layers if layer is not results[-1]][-1:]]


class ViewForm:
    """`layers` gives the reference, if there is one, and then the ticked layers."""

    def __init__(self, viewer: Viewer, layers: Callable[[], list[Image]]) -> None:
        self._viewer, self._layers = viewer, layers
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
        self.description = ""
        self._view: View | None = None
        self._wanted: tuple[object, ...] = ()
        self._timer = timer(self.view, self._flick, repeats=True)
        self.curtain.changed.connect(self._move_curtain)

    def refresh(self) -> None:
        """Bring the viewer in line with the form."""
        if isinstance(self._view, Curtain) and self._view.crop not in self._viewer.layers:
            self.end()  # the user deleted it
        layers = self._layers()
        if self.view.value == "curtain":
            layers = _curtain_pair(layers)
        wanted = (self.view.value, *layers, self._viewer.dims.displayed[-1:])
        if wanted != self._wanted:
            self._stop()
            self._wanted = wanted
            self._start(layers)
        self.curtain.visible = isinstance(self._view, Curtain)

    def end(self) -> None:
        self._stop()
        self.view.value = "usual"

    def _start(self, layers: list[Image]) -> None:
        kind = self.view.value
        if kind != "usual" and len(layers) < 2:
            self.description = "This view needs two layers: tick more of them."
        elif kind == "grid":
            self._view = SideBySide(self._viewer, layers)
        elif kind == "flicker":
            self._view = Flicker(self._viewer, layers)
            self._timer.start(_FLICKER_MS)
        elif kind == "curtain":
            self._view = Curtain(self._viewer, layers, self._on_drag)
            self._move_curtain()
            self.description = (
                f"“{layers[0].name}” is inside the orange frame, “{layers[1].name}” outside. "
                "Drag the edge between them."
            )

    def _stop(self) -> None:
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
