"""The Compare panel's plots: of convergence, and of profiles along a line."""

import html
import itertools
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox, PushButton, SpinBox
from napari import Viewer
from napari.layers import Image, Shapes
from napari.utils.theme import get_theme

from napari_kreg.plugin.layers.comparison import lines, maps
from napari_kreg.plugin.layers.comparison.pairs import Run
from napari_kreg.plugin.layers.display import move_to_top, role_of
from napari_kreg.plugin.widgets.fields import (
    Box,
    Choice,
    LayerChoice,
    Section,
    Subscriptions,
    TextLine,
    column,
)
from napari_kreg.report.curves import COLOURS, Profile

_HEIGHT = 210
_LONGEST_NAME = 40
_ACROSS = [("Iterations", "iteration"), ("Seconds", "seconds"), ("Kernel uses", "w_applications")]
_UP = [("Residual", "residual"), ("Objective", "objective")]


class Canvas(Box):
    """Curves with a legend, in the viewer's colours."""

    def __init__(self) -> None:
        super().__init__()
        self.plot: Any = None
        self._view: Any = None

    @property
    def curves(self) -> list[Any]:
        """pyqtgraph's items."""
        return [] if self.plot is None else self.plot.listDataItems()

    def draw(
        self,
        curves: Sequence[tuple[str, np.ndarray, np.ndarray]],
        titles: tuple[str, str],
        theme_id: str,
        *,
        logarithmic: bool = False,
    ) -> None:
        """Each curve is its name, and its points across and up. So are the axes' titles."""
        import pyqtgraph as pg  # slow to import, and most users never unfold a plot

        if self._view is None:
            self._view = pg.GraphicsLayoutWidget()
            self._view.ci.setContentsMargins(0, 4, 4, 0)
            self.native.layout().addWidget(self._view)
        theme = get_theme(theme_id)
        ink = theme.text.as_rgb_tuple()[:3]
        self._view.clear()
        self._view.setBackground(theme.background.as_rgb_tuple()[:3])
        self.plot = self._view.addPlot(row=0, col=0, enableMenu=False)
        self.plot.setMouseEnabled(False, False)  # the wheel scrolls the panel
        self.plot.hideButtons()
        self.plot.setLogMode(y=logarithmic)
        for side, title in zip(("bottom", "left"), titles, strict=True):
            axis = self.plot.getAxis(side)
            axis.enableAutoSIPrefix(False)
            axis.setPen(ink)
            axis.setTextPen(ink)
            axis.setLabel(html.escape(title))

        legend_height = 0
        for row, ((name, *points), colour) in enumerate(zip(curves, itertools.cycle(COLOURS)), 1):
            self.plot.plot(*points, pen=pg.mkPen(colour, width=2), connect="finite")
            name = name if len(name) <= _LONGEST_NAME else f"…{name[-_LONGEST_NAME:]}"
            text = f"<span style='color: {colour}'>■</span> {html.escape(name)}"
            label = self._view.addLabel(text, row=row, col=0, color=ink, justify="left")
            legend_height += int(label.minimumHeight())
        self._view.ci.setSpacing(0)
        self._view.setFixedHeight(_HEIGHT + legend_height)
        self._view.setVisible(bool(curves))


class ConvergencePlot(Canvas):
    """The recorded convergence of several runs."""

    def __init__(self) -> None:
        super().__init__()
        self.quantity = Choice(
            choices=_UP,
            label="Show",
            tooltip="The residual of the linear system, or the objective that is minimised.",
        )
        self.against, self._note = Choice(choices=_ACROSS, label="Against"), TextLine()
        self.extend([column(self.quantity, self.against), Box(self._note)])

    def show_runs(self, runs: Sequence[Run], theme_id: str) -> None:
        runs = [run for run in runs if run.history]
        self.draw(
            [(run.name, *self._points(run)) for run in runs],
            (self.against.current_choice, self.quantity.current_choice),
            theme_id,
            logarithmic=self.quantity.value == "residual",
        )
        if runs and self.quantity.value == "residual":
            residuals = np.concatenate([self._points(run)[1] for run in runs])
            self.plot.getAxis("left").setTicks([_log_ticks(residuals)])
        if not runs:
            self._note.say("Tick a restored layer or a sweep to see how its solver converged.")
        elif any(len({step["region"] for step in run.history}) > 1 for run in runs):
            self._note.say("Of a run that was solved in parts, the slowest part is shown.")
        else:
            self._note.say("")

    def _points(self, run: Run) -> tuple[np.ndarray, np.ndarray]:
        slowest = Counter(step["region"] for step in run.history).most_common(1)[0][0]
        keys = self.against.value, self.quantity.value
        points = [[step[key] for key in keys] for step in run.history if step["region"] == slowest]
        across, up = np.array(points, dtype=float).T
        return across, up


def _log_ticks(values: np.ndarray) -> list[tuple[float, str]]:
    """A few round ticks. pyqtgraph's own overlap on a short logarithmic axis."""
    exponents = np.log10(values[np.isfinite(values) & (values > 0)])
    if not exponents.size:
        return []
    decades = range(int(np.floor(exponents.min())), int(np.ceil(exponents.max())) + 1)
    digits = (1, 2, 5) if len(decades) <= 3 else (1,)
    shown = decades[:: len(decades) // 8 + 1]
    return [(power + np.log10(digit), f"{digit}e{power}") for power in shown for digit in digits]


class ProfileForm:
    """The profiles of layers along a line. `changed` is called when that is drawn or moved."""

    def __init__(
        self, viewer: Viewer, layers: Callable[[], list[Image]], changed: Callable[..., None]
    ) -> None:
        self._viewer, self._layers, self._changed = viewer, layers, changed
        self.new_line = PushButton(text="Draw a line", tooltip="Then drag across an object.")
        self.line = LayerChoice(
            viewer,
            lambda layer: isinstance(layer, Shapes),
            suggest=_suggest_line,
            none="None",
            label="Line",
            tooltip="A Shapes layer. Its selected line or path is used, or else its newest.",
        )
        self.thickness = SpinBox(
            value=1, min=1, max=200, label="Thickness", tooltip="Pixels to average across the line."
        )
        self.stretch = CheckBox(text="Scale each from 0 to 1")
        self.canvas, self._note = Canvas(), TextLine()
        self.options = Box(column(self.line, self.thickness), self.stretch)
        self.section = Section(
            "Profiles", self.new_line, self.options, self.canvas, self._note, labels=False
        )
        self._subscriptions = Subscriptions(self.line)

    def measure(self) -> list[Profile]:
        if (line := self.line.value) is None or self._viewer.dims.ndisplay != 2:
            return []
        found = lines.profiles_of(self._layers(), line, self._viewer, self.thickness.value)
        return [profile.stretched() for profile in found] if self.stretch.value else found

    def begin_line(self) -> None:
        if not (layers := self._layers()):
            raise ValueError("Tick a layer first, to draw a line on.")
        maps.hide(viewer := self._viewer)
        own = (layer for layer in viewer.layers if role_of(layer) == lines.LINE)
        layer: Any = next(own, None) or viewer.add_layer(lines.line_layer(layers[0], viewer))
        move_to_top(layer, viewer)
        viewer.layers.selection.active = self.line.value = layer
        layer.visible, layer.mode = True, "add_line"

    def refresh(self) -> None:
        line = self.line.value
        edits = [] if line is None else [line.events.data, line.selected_data.events.items_changed]
        self._subscriptions.replace({self._changed: edits})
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


def _suggest_line(layers: list[Any]) -> Any:
    own = [layer for layer in layers if role_of(layer) == lines.LINE]
    drawn = [layer for layer in layers if set(layer.shape_type) <= {"line", "path"}]
    return next(iter(own + drawn), None)
