"""The verdict on each layer, with its figures."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from qtpy.QtCore import Qt

from napari_kreg.analysis import Verdict
from napari_kreg.plugin.layers.comparison.findings import Finding
from napari_kreg.plugin.widgets.fields import TextLine
from napari_kreg.report import wording
from napari_kreg.report.markup import tag

_MOST_OBJECTS = 5


class VerdictList(TextLine):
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
