"""A report on layers."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import astuple, dataclass
from pathlib import Path

from napari.components import ViewerModel

from napari_kreg import files, report
from napari_kreg.plugin.layers.acquisition import acquisition_of
from napari_kreg.plugin.layers.comparison import findings
from napari_kreg.plugin.layers.comparison.cases import Case
from napari_kreg.plugin.layers.comparison.rows import Row, fit_in_words
from napari_kreg.report import curves, entries, wording
from napari_kreg.report.markup import Html, table, tag
from napari_kreg.runtime import progress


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
                    each.append(
                        entries.entry_of(
                            case.examine(),
                            case.record(),
                            (),
                            name=case.name,
                            channel=name,
                        )
                    )
        with progress.part(share, 1.0):
            more = _others(*findings.judged(others)) if others else []
        more += [("Profiles", curves.plot(self.profiles))] if self.profiles else []
        more += _scores(self.scores) if self.scores else []
        report.write_report(entries.combined(each), path, more=more)


def spare_originals(path: Path, viewer: ViewerModel) -> None:
    named: Iterable[str | None] = (
        name for x in viewer.layers for name in (x.source.path, acquisition_of(x).get("path"))
    )
    if files.harmful_outputs([Path(name) for name in named if name], [path]):
        raise ValueError(
            f"Saving as {path.name} would change an original that is open: choose another name."
        )


def _others(found: list[findings.Finding], problems: list[str]) -> list[tuple[str, Html]]:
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
                figures = map(format, astuple(scores), (".2f", ".4f", ".4g"))
                lines.append([row.run.name, where, *figures, fit_in_words(row.metrics) or "none"])
    listed = table(["Layer", "In the", "PSNR, dB", "SSIM", "RMSE", "Fitted"], lines)
    return [(f"Scores against “{rows[0].reference}”", listed)]
