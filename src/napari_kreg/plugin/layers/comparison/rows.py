"""The rows of the comparison table, and their export."""

from __future__ import annotations

import csv
import json
from collections.abc import Sequence
from dataclasses import asdict, astuple, dataclass
from pathlib import Path
from typing import Any

from napari.layers import Layer

from napari_kreg.analysis import Metrics, metrics
from napari_kreg.analysis.judging.verdicts import number
from napari_kreg.plugin.layers.comparison.pairs import Pair
from napari_kreg.plugin.layers.display import details_of
from napari_kreg.plugin.layers.masks import LayerMask
from napari_kreg.runtime import progress

_SETTING_COLUMNS = ("task", "method", "quality", "kernel", "solver", "rho", "noise")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


@dataclass(frozen=True)
class Run:
    """How a layer, or one step of a sweep, was made. A layer of the user's has only a name."""

    name: str
    settings: dict[str, Any]
    history: Sequence[dict[str, Any]]
    converged: bool | None

    def summary(self) -> str:
        settings = self.settings
        words = [str(settings[key]) for key in ("quality", "kernel", "solver") if settings.get(key)]
        if isinstance(settings.get("rho"), int | float):
            words.append(f"ρ {settings['rho']:.3g}")
        return ", ".join(words + ["not converged"] * (self.converged is False))


@dataclass(frozen=True)
class Row:
    run: Run
    reference: str
    metrics: Metrics


def runs_of(layer: Layer) -> list[Run]:
    """One run for a layer, and one for each step if it is a sweep."""
    details = details_of(layer)
    steps = details.get("steps") or [details]
    return [
        Run(
            name=f"{layer.name}: {step['label']}" if "label" in step else layer.name,
            settings=step.get("settings", {}),
            history=step.get("history", ()),
            converged=step.get("converged"),
        )
        for step in steps
    ]


def score(
    entries: Sequence[tuple[Pair, list[Run]]],
    region: LayerMask | None,
    peak: float | None,
    fit: bool = False,
) -> list[Row]:
    rows: list[Row] = []
    total = sum(len(runs) for _, runs in entries)
    for pair, runs in entries:
        inside = None if region is None else region.render(pair.window)
        for step, run in enumerate(runs):
            image = pair.image[step] if pair.is_sweep else pair.image
            with progress.step(len(rows), total, "Scoring"):
                scores = metrics(
                    pair.reference, image, inside, data_range=peak, fit=fit, **pair.axes
                )
            rows.append(Row(run, pair.reference_name, scores))
    return rows


def fit_in_words(scores: Metrics) -> str:
    """Empty if nothing was fitted. Colours have a figure each."""
    if scores.fit is None:
        return ""
    gain, offset, shift = (", ".join(map(number, each)) for each in astuple(scores.fit))
    return f"gain {gain}; offset {offset}" + f"; shift {shift} px" * any(scores.fit.shift)


def write_csv(rows: Sequence[Row], path: str | Path) -> None:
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
    write_table(header, lines, path)


def write_table(header: Sequence[str], lines: Sequence[Sequence[Any]], path: str | Path) -> None:
    # The byte-order mark tells spreadsheets that the file is UTF-8.
    with open(path, "w", newline="", encoding="utf-8-sig") as file:
        csv.writer(file).writerows([header, *(map(_as_text, line) for line in lines)])


def _as_text(cell: Any) -> Any:
    """Keep a spreadsheet from running a layer's name as a formula."""
    is_formula = isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS)
    return f"'{cell}" if is_formula else cell
