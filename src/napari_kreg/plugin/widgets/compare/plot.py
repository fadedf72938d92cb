"""The recorded convergence of several runs in one plot."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from magicgui.widgets import Container

from napari_kreg.plugin.layers.comparison.rows import Run
from napari_kreg.plugin.widgets.compare.canvas import Canvas
from napari_kreg.plugin.widgets.fields import Choice, TextLine, column

_ACROSS = [("Iterations", "iteration"), ("Seconds", "seconds"), ("Kernel uses", "w_applications")]
_UP = [("Residual", "residual"), ("Objective", "objective")]


class ConvergencePlot(Container):
    def __init__(self) -> None:
        quantity = Choice(
            choices=_UP,
            label="Show",
            tooltip="The residual of the linear system, or the objective that is minimised.",
        )
        against = Choice(choices=_ACROSS, label="Against")
        note, canvas = TextLine(), Canvas()
        super().__init__(
            widgets=[column(quantity, against), column(note, labels=False), canvas], labels=False
        )
        self.margins = (0, 0, 0, 0)
        self.quantity, self.against, self._note = quantity, against, note
        self._canvas = canvas

    @property
    def curves(self) -> list[Any]:
        """pyqtgraph's items, one for each run."""
        return self._canvas.curves

    def draw(self, runs: Sequence[Run], theme_id: str) -> None:
        runs = [run for run in runs if run.history]
        self._canvas.draw(
            [(run.name, *self._points(run)) for run in runs],
            (self.against.current_choice, self.quantity.current_choice),
            theme_id,
            logarithmic=self.quantity.value == "residual",
        )
        if runs and self.quantity.value == "residual":
            residuals = np.concatenate([self._points(run)[1] for run in runs])
            self._canvas.plot.getAxis("left").setTicks([_log_ticks(residuals)])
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
