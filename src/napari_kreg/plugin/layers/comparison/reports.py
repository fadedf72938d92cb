"""A comparison as a file: a report, or a table in CSV."""

import json
import math
from collections.abc import Sequence
from dataclasses import asdict, astuple, dataclass
from pathlib import Path
from typing import Any

from napari_kreg import report
from napari_kreg.plugin.layers.acquisition import record_in
from napari_kreg.plugin.layers.comparison.cases import Case, Finding, judged
from napari_kreg.plugin.layers.comparison.pairs import Row, fit_in_words, scores_in_words
from napari_kreg.plugin.layers.saving import write_csv
from napari_kreg.report import curves, entries, wording
from napari_kreg.report.markup import Html, table, tag
from napari_kreg.runtime import progress

_SETTING_COLUMNS = ("task", "method", "quality", "kernel", "solver", "rho", "noise")


@dataclass(frozen=True)
class Contents:
    """`channels` are the layers of the result, and `others` those that it is compared with."""

    channels: Sequence[Case]
    others: Sequence[Case] = ()
    profiles: Sequence[curves.Profile] = ()
    scores: Sequence[Row] = ()

    def write(self, path: Path) -> None:
        each, is_page = [], path.suffix.lower() != ".png"
        others = self.others if is_page else ()
        share = len(self.channels) / (len(self.channels) + len(others))
        with progress.part(0.0, share):
            for done, case in enumerate(self.channels):
                with progress.step(done, len(self.channels), "Comparing with the raw image"):
                    name = case.raw_name if len(self.channels) > 1 else None
                    seen, record = case.examine(), record_in(case.details)
                    each.append(entries.entry_of(seen, record, (), name=case.name, channel=name))
        with progress.part(share, 1.0):
            more = _others(*judged(others)) if others else []
        more += [("Profiles", curves.plot(self.profiles))] if self.profiles else []
        more += _scores(self.scores) if self.scores else []
        report.write_report(entries.combined(each), path, more=more)


def _others(found: list[Finding], problems: list[str]) -> list[tuple[str, Html]]:
    columns = ("Residual", "Places marked", "Resolution, result", "Light kept")
    rows = []
    for finding in found:
        for channel, verdict in finding.verdicts:
            figures = dict(wording.figures(verdict, finding.unit))
            name = finding.name + f", {channel}" * (len(finding.verdicts) > 1)
            rows.append([name, verdict.title, *(figures[key] for key in columns)])
    listed = table(["Layer", "Verdict", *columns], rows)
    return [("Other layers", tag("div", listed, [tag("p", text) for text in problems]))]


def _scores(rows: Sequence[Row]) -> list[tuple[str, Html]]:
    lines = []
    for row in rows:
        for where, scores in (("frame", row.metrics.whole), ("region", row.metrics.region)):
            if scores is not None:
                figures = scores_in_words(scores)
                lines.append([row.run.name, where, *figures, fit_in_words(row.metrics) or "none"])
    listed = table(["Layer", "In the", "PSNR, dB", "SSIM", "RMSE", "Fitted"], lines)
    return [(f"Scores against “{rows[0].reference}”", listed)]


def write_findings(found: Sequence[Finding], path: str | Path) -> None:
    """A line for each channel's frame, and one for each of its objects."""
    header = ["layer", "channel", "label", "verdict", "residual_sigma", "lost", "made_up"]
    header += ["resolution_raw", "resolution_result", "unit", "pixels", "light_raw"]
    header += ["light_result", "light_noise", "light_kept"]
    lines = []
    for finding in found:
        for channel, verdict in finding.verdicts:
            for label, light in [(None, verdict.light), *verdict.objects.items()]:
                figures: list[Any] = [verdict.title, verdict.rms, verdict.lost, verdict.made_up]
                figures += [*verdict.resolution, finding.unit]
                figures = figures if label is None else [None] * len(figures)
                if light is not None:
                    figures += [light.pixels, light.raw, light.result, light.noise, light.kept]
                cells = [None if isinstance(x, float) and math.isnan(x) else x for x in figures]
                line = [finding.name, channel, label, *cells]
                lines.append(line + [None] * (len(header) - len(line)))
    write_csv(header, lines, path)


def write_scores(rows: Sequence[Row], path: str | Path) -> None:
    scores = ("psnr_db", "ssim", "rmse")
    header = ["layer", "reference", *scores, *(f"region_{name}" for name in scores), "peak"]
    header += ["seconds", "converged", *_SETTING_COLUMNS, "settings", "fit"]
    lines = [
        [
            row.run.name,
            row.reference,
            *astuple(row.metrics.whole),
            *(astuple(row.metrics.region) if row.metrics.region else (None,) * 3),
            row.metrics.data_range,
            row.run.settings.get("seconds"),
            row.run.converged,
            *(row.run.settings.get(name) for name in _SETTING_COLUMNS),
            json.dumps(row.run.settings, default=str) if row.run.settings else None,
            json.dumps(asdict(row.metrics.fit)) if row.metrics.fit else None,
        ]
        for row in rows
    ]
    write_csv(header, lines, path)
