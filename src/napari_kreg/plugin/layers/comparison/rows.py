"""Layers scored against a reference, as the rows of a table."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass
from typing import Any

from napari.layers import Layer

from napari_kreg.analysis import Metrics, Scores, metrics
from napari_kreg.analysis.judging.verdicts import number
from napari_kreg.plugin.layers.comparison.pairs import Pair
from napari_kreg.plugin.layers.display import details_of
from napari_kreg.plugin.layers.masks import LayerMask
from napari_kreg.runtime import progress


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


def runs_of(layer: Layer, name: str = "") -> list[Run]:
    """One run for a layer, and one for each step if it is a sweep."""
    details = details_of(layer)
    steps = details.get("steps") or [details]
    return [
        Run(
            name=f"{layer.name}: {step['label']}" if "label" in step else name or layer.name,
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


def scores_in_words(scores: Scores) -> list[str]:
    """PSNR, SSIM and RMSE."""
    forms = zip(astuple(scores), (".2f", ".4f", ".4g"), strict=True)
    return ["–" if math.isnan(x) else "∞" if x == math.inf else format(x, f) for x, f in forms]
