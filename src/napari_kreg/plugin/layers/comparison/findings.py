"""What judging found, for the table and for the map."""

from __future__ import annotations

import weakref
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from napari.layers import Image

from napari_kreg.analysis import Verdict
from napari_kreg.analysis.judging.marks import Mark
from napari_kreg.image.windows import start_of
from napari_kreg.plugin.layers.comparison.cases import Case
from napari_kreg.plugin.layers.comparison.maps import RESIDUAL, Map, worst_places
from napari_kreg.report.examining import Examination
from napari_kreg.runtime import progress

_RESIDUAL_LIMIT = 4  # σ
_KINDS = {Mark.LOST: "Lost", Mark.MADE_UP: "Made up"}


@dataclass(frozen=True, eq=False)
class Finding:
    name: str
    verdicts: tuple[tuple[str, Verdict], ...]
    """With each channel's name."""
    remarks: tuple[str, ...]
    unit: str
    map: Map
    layer: weakref.ref[Image]

    @classmethod
    def of(cls, case: Case, seen: Examination) -> Finding:
        residual, marks = -seen.judgement.residual, seen.judgement.marks
        if "S" in case.raw.names:  # each pixel shows the colour that is furthest off
            worst = np.abs(residual).argmax(axis=-1)[..., None]
            residual, marks = np.take_along_axis(residual, worst, -1)[..., 0], marks.max(axis=-1)
        placement = case.placement.shifted(start_of(seen.window[: marks.ndim]))
        verdicts = tuple(zip(seen.channel_names, seen.judgement.channels, strict=True))

        def describe(at: tuple[int, ...], mean: float) -> str:
            return f"{_KINDS[marks[at]]}: off by {abs(mean):.1f} σ"

        places = worst_places(residual, seen.layout.spatial[-2:], describe, marks)
        name = f"{case.name} {RESIDUAL}"
        shown = Map(
            name, RESIDUAL, residual, _RESIDUAL_LIMIT, placement, places, marks if places else None
        )
        return cls(case.name, verdicts, seen.remarks, seen.unit, shown, case.layer)


def judged(cases: Sequence[Case]) -> tuple[list[Finding], list[str]]:
    """With the reasons why any could not be judged."""
    findings, problems = [], []
    for done, case in enumerate(cases):
        with progress.step(done, len(cases), "Comparing with the raw image"):
            try:
                findings.append(Finding.of(case, case.examine()))
            except ValueError as error:
                problems.append(f"“{case.name}”: {error}")
    return findings, problems
