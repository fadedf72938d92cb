"""The scores and the verdicts, laid out to fit a narrow panel."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from magicgui.widgets import Container
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QHeaderView, QSizePolicy, QTableWidget, QTableWidgetItem

from napari_kreg.analysis import Verdict
from napari_kreg.plugin.layers.comparison.findings import Finding
from napari_kreg.plugin.layers.comparison.rows import Row, fit_in_words, scores_in_words
from napari_kreg.plugin.widgets.fields import TextLine
from napari_kreg.report import wording
from napari_kreg.report.markup import tag

_COLUMNS = {
    "": "",
    "PSNR": "Peak signal-to-noise ratio, in dB. Higher is better.",
    "SSIM": "Structural similarity. 1 is identical.",
    "RMSE": "Root-mean-square error, in the image's units. Lower is better.",
}
_MOST_OBJECTS = 5


class ScoreTable(Container):
    """For each of `rows`: its name, its run time and settings, and its scores."""

    def __init__(self) -> None:
        super().__init__(labels=False, visible=False)
        self.margins = (0, 0, 0, 0)
        self.rows: list[Row] = []
        table: Any = QTableWidget(0, len(_COLUMNS))
        for column, (title, explanation) in enumerate(_COLUMNS.items()):
            table.setHorizontalHeaderItem(column, QTableWidgetItem(title))
            table.horizontalHeaderItem(column).setToolTip(explanation)
        table.horizontalHeader().setSectionResizeMode(QHeaderView.ResizeMode.Stretch)
        table.horizontalHeader().setDefaultAlignment(Qt.AlignmentFlag.AlignRight)
        table.verticalHeader().hide()
        table.verticalHeader().setMinimumSectionSize(0)
        # As tall as its rows, so that only the panel scrolls.
        table.verticalHeader().setSectionResizeMode(QHeaderView.ResizeMode.ResizeToContents)
        table.setSizeAdjustPolicy(QTableWidget.SizeAdjustPolicy.AdjustToContents)
        table.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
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
            self._add_line(["Frame", *scores_in_words(row.metrics.whole)])
            if row.metrics.region is not None:
                self._add_line(["Region", *scores_in_words(row.metrics.region)])
        self.visible = bool(rows)
        self._table.updateGeometry()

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


class VerdictList(TextLine):
    """The verdict on each layer, with its figures."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.native.setTextFormat(Qt.TextFormat.RichText)  # `tag` escapes the layers' names
        self.findings: list[Finding] = []

    def show_findings(self, findings: Sequence[Finding]) -> None:
        self.findings = list(findings)
        parts = [
            _described(finding, channel * (len(finding.verdicts) > 1), verdict)
            for finding in findings
            for channel, verdict in finding.verdicts
        ]
        self.say(str(tag("div", parts)) if parts else "")


def _described(finding: Finding, channel: str, verdict: Verdict) -> list[Any]:
    colour = "#e39117" if verdict.doubtful else "#3fae6b"
    heading = tag("b", finding.name, channel and f", {channel}")
    title = tag("b", f"{verdict.title}. ", style=f"color: {colour}")
    said = " ".join([*verdict.findings.values(), *verdict.limits, *finding.remarks])
    rows = wording.figures(verdict, finding.unit)
    measured = [(k, v) for k, v in verdict.objects.items() if not math.isnan(v.kept)]
    if measured:
        furthest = sorted(
            measured, key=lambda item: -abs(item[1].result - item[1].raw) / item[1].noise
        )[:_MOST_OBJECTS]
        rows += [
            (f"\xa0\xa0Label {label}", wording.percent_with_noise(light))
            for label, light in furthest
        ]
        rows += [("\xa0\xa0…", "Save table lists all")] * (len(measured) > _MOST_OBJECTS)
    cells = [tag("tr", tag("td", name, "\xa0\xa0"), tag("td", value)) for name, value in rows]
    return [
        tag("p", heading, style="margin: 10px 0 0"),
        tag("p", title, said, style="margin: 0 0 3px"),
        tag("table", cells),
    ]
