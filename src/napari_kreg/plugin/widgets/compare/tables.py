"""The scores, the verdicts and the places, laid out to fit a narrow panel."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from magicgui.widgets import PushButton
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QHeaderView, QListWidget, QSizePolicy, QTableWidget

from napari_kreg.analysis import Verdict
from napari_kreg.analysis.judging.verdicts import gravity
from napari_kreg.plugin.layers.comparison.cases import Finding
from napari_kreg.plugin.layers.comparison.maps import Place
from napari_kreg.plugin.layers.comparison.pairs import Row, fit_in_words, scores_in_words
from napari_kreg.plugin.widgets.fields import Box, TextLine, TextTable
from napari_kreg.plugin.widgets.fields import row as in_a_row
from napari_kreg.report import wording
from napari_kreg.report.markup import tag

_COLUMNS = {
    "": "",
    "PSNR": "Peak signal-to-noise ratio, in dB. Higher is better.",
    "SSIM": "Structural similarity. 1 is identical.",
    "RMSE": "Root-mean-square error, in the image's units. Lower is better.",
}
_MOST_OBJECTS, _PLACES_IN_SIGHT = 5, 4


class ScoreTable(Box):
    """For each of `rows`: its name, its run time and settings, and its scores."""

    def __init__(self) -> None:
        super().__init__(visible=False)
        self.rows: list[Row] = []
        table: Any = TextTable(*_COLUMNS)
        for column, explanation in enumerate(_COLUMNS.values()):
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
        table.setVerticalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        table.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self._table = table
        self.native.layout().addWidget(table)

    def show_rows(self, rows: Sequence[Row]) -> None:
        self.rows = list(rows)
        self._table.clearSpans()
        self._table.setRowCount(0)
        bold = self._table.font()
        bold.setBold(True)
        for row in rows:
            self._add_line(row.run.name).setFont(bold)
            seconds = row.run.settings.get("seconds")
            facts = [f"{seconds:.2f} s" if seconds is not None else "", row.run.summary()]
            if any(facts):
                self._add_line(", ".join(filter(None, facts)))
            if fitted := fit_in_words(row.metrics):
                self._add_line(f"Fitted: {fitted}")
            self._add_line("Frame", *scores_in_words(row.metrics.whole))
            if row.metrics.region is not None:
                self._add_line("Region", *scores_in_words(row.metrics.region))
        self.visible = bool(rows)
        self._table.updateGeometry()

    def _add_line(self, *texts: str) -> Any:
        """It returns the first cell, which spans the line if it is alone."""
        line = self._table.rowCount()
        items = self._table.set_row(line, *texts)
        for column, item in enumerate(items):
            side = Qt.AlignmentFlag.AlignRight if column else Qt.AlignmentFlag.AlignLeft
            item.setTextAlignment(side | Qt.AlignmentFlag.AlignVCenter)
        if len(texts) == 1:
            self._table.setSpan(line, 0, 1, len(_COLUMNS))
        return items[0]


class VerdictList(TextLine):
    """The verdict on each layer, with the reasons and the figures for the chosen one."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.native.setTextFormat(Qt.TextFormat.RichText)  # `tag` escapes the layers' names
        self.findings: list[Finding] = []

    def show_findings(self, findings: Sequence[Finding], chosen: Finding | None) -> None:
        self.findings = list(findings)
        parts = [] if chosen is None else [_headline(chosen), *_details(chosen)]
        parts += [_headline(finding) for finding in findings if finding is not chosen]
        self.say(str(tag("div", parts)) if parts else "")


class PlaceList(Box):
    """The worst places first. `go_to` is called with the one that the user picks."""

    def __init__(self, go_to: Callable[[Place], None]) -> None:
        super().__init__(visible=False)
        self.places: list[Place] = []
        self._go_to = go_to
        self.items: Any = QListWidget()
        self.items.setStyleSheet("QListWidget::item:selected { background: #3d6ea8; color: white }")
        self.items.currentRowChanged.connect(self._visit)
        self.items.clicked.connect(lambda index: self._visit(index.row()))  # after panning away
        self.previous, self.next = PushButton(text="Previous"), PushButton(text="Next")
        self.previous.changed.connect(lambda: self._step(-1))
        self.next.changed.connect(lambda: self._step(1))
        self.append(in_a_row(self.previous, self.next))
        self.native.layout().insertWidget(0, self.items)

    def show_places(self, places: Sequence[Place]) -> None:
        self.places = []
        self.items.clear()
        self.items.addItems([f"{n}. {place.words}" for n, place in enumerate(places, 1)])
        self.places, self.visible = list(places), bool(places)
        height = min(len(places), _PLACES_IN_SIGHT) * self.items.sizeHintForRow(0)
        self.items.setFixedHeight(height + 2 * self.items.frameWidth() + 4)

    def _step(self, step: int) -> None:
        if self.places:
            at = self.items.currentRow()
            self.items.setCurrentRow(0 if at < 0 else (at + step) % len(self.places))
            self._visit(self.items.currentRow())

    def _visit(self, at: int) -> None:
        if 0 <= at < len(self.places):
            self._go_to(self.places[at])


def _headline(finding: Finding) -> Any:
    verdict = min((verdict for _, verdict in finding.verdicts), key=gravity)
    colour = "#e39117" if verdict.doubtful else "#3fae6b"
    title = tag("b", f"{verdict.title}.", style=f"color: {colour}")
    return tag("p", tag("b", finding.name, ": "), title, style="margin: 8px 0 0")


def _details(finding: Finding) -> list[Any]:
    """What all channels share is said once."""
    said = {name: [*one.findings.values(), *one.limits] for name, one in finding.verdicts}
    figures = {name: _figures(one, finding.unit) for name, one in finding.verdicts}
    parts = _described("", [*_shared(said), *finding.remarks], _shared(figures))
    for name in said:
        own = [text for text in said[name] if text not in _shared(said)]
        rows = [row for row in figures[name] if row not in _shared(figures)]
        parts += _described(f"{name}. ", own, rows) if own or rows else []
    return parts


def _shared(by_channel: dict[str, list[Any]]) -> list[Any]:
    first, *others = by_channel.values()
    return [entry for entry in first if all(entry in other for other in others)]


def _described(channel: str, said: list[str], rows: list[tuple[str, str]]) -> list[Any]:
    cells = [tag("tr", tag("td", name, "\xa0\xa0"), tag("td", value)) for name, value in rows]
    return [tag("p", tag("b", channel), " ".join(said), style="margin: 3px 0"), tag("table", cells)]


def _figures(verdict: Verdict, unit: str) -> list[tuple[str, str]]:
    rows = wording.figures(verdict, unit)
    measured = [(k, v) for k, v in verdict.objects.items() if not math.isnan(v.kept)]
    measured.sort(key=lambda item: -abs(item[1].result - item[1].raw) / item[1].noise)
    for label, light in measured[:_MOST_OBJECTS]:
        rows.append((f"\xa0\xa0Label {label}", wording.percent_with_noise(light)))
    return rows + [("\xa0\xa0…", "Save table lists all")] * (len(measured) > _MOST_OBJECTS)
