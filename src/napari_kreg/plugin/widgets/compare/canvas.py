"""Curves with a legend, in the viewer's colours."""

from __future__ import annotations

import html
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from magicgui.widgets import Container
from napari.utils.theme import get_theme

from napari_kreg.report.curves import COLOURS

_HEIGHT = 210
_LONGEST_NAME = 40


class Canvas(Container):
    def __init__(self) -> None:
        super().__init__(labels=False)
        self.margins = (0, 0, 0, 0)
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
