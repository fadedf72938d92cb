"""The table of scores, laid out to fit a narrow panel."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from magicgui.widgets import Container
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QHeaderView, QSizePolicy, QTableWidget, QTableWidgetItem

from napari_kreg.analysis import Scores
from napari_kreg.plugin.layers.comparison.rows import Row, fit_in_words

_COLUMNS = {
    "": "",
    "PSNR": "Peak signal-to-noise ratio, in dB. Higher is better.",
    "SSIM": "Structural similarity. 1 is identical.",
    "RMSE": "Root-mean-square error, in the image's units. Lower is better.",
}


class _FittedTable(QTableWidget):
    """As tall as its rows, so that only the panel scrolls."""

    def fit(self) -> None:
        self.resizeRowsToContents()
        header: Any = self.horizontalHeader()
        rows = sum(self.rowHeight(row) for row in range(self.rowCount()))
        self.setFixedHeight(rows + header.sizeHint().height() + 2 * self.frameWidth())

    def resizeEvent(self, event: Any) -> None:
        super().resizeEvent(event)
        self.fit()


class ScoreTable(Container):
    """For each of `rows`: its name, its run time and settings, and its scores."""

    def __init__(self) -> None:
        super().__init__(labels=False, visible=False)
        self.margins = (0, 0, 0, 0)
        self.rows: list[Row] = []
        table: Any = _FittedTable(0, len(_COLUMNS))
        for column, (title, explanation) in enumerate(_COLUMNS.items()):
            table.setHorizontalHeaderItem(column, QTableWidgetItem(title))
            table.horizontalHeaderItem(column).setToolTip(explanation)
        table.horizontalHeader().setSectionResizeMode(QHeaderView.ResizeMode.Stretch)
        table.horizontalHeader().setDefaultAlignment(Qt.AlignmentFlag.AlignRight)
        table.verticalHeader().hide()
        table.verticalHeader().setMinimumSectionSize(0)
        table.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)
        table.setShowGrid(False)
        table.setWordWrap(False)
        table.setTextElideMode(Qt.TextElideMode.ElideMiddle)
        table.setEditTriggers(QTableWidget.EditTrigger.NoEditTriggers)
        table.setVerticalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        table.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self._table = table
        self.native.layout().addWidget(table)

    def show_rows(self, rows: Sequence[Row]) -> None:
        self.rows = list(rows)
        self._table.clearSpans()
        self._table.setRowCount(0)
        for row in rows:
            self._add_line([row.run.name], bold=True)
            seconds = row.run.settings.get("seconds")
            facts = [f"{seconds:.2f} s" if seconds is not None else "", row.run.summary()]
            if any(facts):
                self._add_line([", ".join(filter(None, facts))])
            if fitted := fit_in_words(row.metrics):
                self._add_line([f"Fitted: {fitted}"])
            self._add_line(["Frame", *_figures(row.metrics.whole)])
            if row.metrics.region is not None:
                self._add_line(["Region", *_figures(row.metrics.region)])
        self.visible = bool(rows)
        self._table.fit()

    def _add_line(self, texts: Sequence[str], *, bold: bool = False) -> None:
        line = self._table.rowCount()
        self._table.insertRow(line)
        for column, text in enumerate(texts):
            item = QTableWidgetItem(text)
            side = Qt.AlignmentFlag.AlignRight if column else Qt.AlignmentFlag.AlignLeft
            item.setTextAlignment(side | Qt.AlignmentFlag.AlignVCenter)
            if bold:
                font = self._table.font()
                font.setBold(True)
                item.setFont(font)
            self._table.setItem(line, column, item)
        if len(texts) == 1:
            self._table.setSpan(line, 0, 1, len(_COLUMNS))


def _figures(scores: Scores) -> list[str]:
    forms = ((scores.psnr, ".2f"), (scores.ssim, ".4f"), (scores.rmse, ".4g"))
    return [
        "–" if math.isnan(x) else "∞" if x == math.inf else format(x, form) for x, form in forms
    ]
