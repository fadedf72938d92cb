"""The recorded convergence of several runs in one plot."""

from __future__ import annotations

import html
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from magicgui.widgets import Container
from napari.utils.theme import get_theme

from napari_kreg.plugin.layers.comparison.rows import Run
from napari_kreg.plugin.widgets.fields import Choice, TextLine, column

# Okabe and Ito's colours that show on both a dark and a light ground, and a grey.
_COLOURS = ("#E69F00", "#56B4E9", "#009E73", "#CC79A7", "#D55E00", "#0072B2", "#B8A800", "#999999")
_ACROSS = [("Iterations", "iteration"), ("Seconds", "seconds"), ("Kernel uses", "w_applications")]
_UP = [("Residual", "residual"), ("Objective", "objective")]
_PLOT_HEIGHT = 210
_LONGEST_NAME = 40


class ConvergencePlot(Container):
    def __init__(self) -> None:
        quantity = Choice(
            choices=_UP,
            label="Show",
            tooltip="The residual of the linear system, or the objective that is minimised.",
        )
        against = Choice(choices=_ACROSS, label="Against")
        note = TextLine()
        super().__init__(
            widgets=[column(quantity, against), column(note, labels=False)], labels=False
        )
        self.margins = (0, 0, 0, 0)
        self.quantity, self.against, self._note = quantity, against, note
        self._canvas: Any = None

    @property
    def curves(self) -> list[Any]:
        """pyqtgraph's items, one for each run."""
        return [] if self._canvas is None else self._plot.listDataItems()

    def draw(self, runs: Sequence[Run], theme_id: str) -> None:
        import pyqtgraph as pg  # slow to import, and most users never unfold the plot

        if self._canvas is None:
            self._canvas = pg.GraphicsLayoutWidget()
            self._canvas.ci.setContentsMargins(0, 4, 4, 0)
            self.native.layout().addWidget(self._canvas)
        runs = [run for run in runs if run.history]
        theme = get_theme(theme_id)
        ink = theme.text.as_rgb_tuple()[:3]
        self._canvas.clear()
        self._canvas.setBackground(theme.background.as_rgb_tuple()[:3])
        self._plot = self._canvas.addPlot(row=0, col=0, enableMenu=False)
        self._plot.setMouseEnabled(False, False)  # the wheel scrolls the panel
        self._plot.hideButtons()
        self._plot.setLogMode(y=self.quantity.value == "residual")
        for side, field in (("left", self.quantity), ("bottom", self.against)):
            axis = self._plot.getAxis(side)
            axis.enableAutoSIPrefix(False)
            axis.setPen(ink)
            axis.setTextPen(ink)
            axis.setLabel(field.current_choice)

        legend_height = 0
        for number, run in enumerate(runs):
            colour = _COLOURS[number % len(_COLOURS)]
            self._plot.plot(*self._points(run), pen=pg.mkPen(colour, width=2))
            name = run.name if len(run.name) <= _LONGEST_NAME else f"…{run.name[-_LONGEST_NAME:]}"
            text = f"<span style='color: {colour}'>■</span> {html.escape(name)}"
            label = self._canvas.addLabel(text, row=number + 1, col=0, color=ink, justify="left")
            legend_height += int(label.minimumHeight())
        if runs and self.quantity.value == "residual":
            residuals = np.concatenate([self._points(run)[1] for run in runs])
            self._plot.getAxis("left").setTicks([_log_ticks(residuals)])
        self._canvas.ci.setSpacing(0)
        self._canvas.setFixedHeight(_PLOT_HEIGHT + legend_height)
        self._canvas.setVisible(bool(runs))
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
