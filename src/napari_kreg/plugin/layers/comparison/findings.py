"""What judging found, as layers and as a table."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Labels, Layer
from napari.utils.colormaps import DirectLabelColormap

from napari_kreg.analysis import Verdict
from napari_kreg.analysis.judging.marks import Mark
from napari_kreg.image.windows import start_of
from napari_kreg.plugin.layers.comparison.cases import Case
from napari_kreg.plugin.layers.display import details_of, move_to_top, role_of, tagged
from napari_kreg.plugin.layers.geometry import Placement
from napari_kreg.report.examining import Examination
from napari_kreg.runtime import progress

RESIDUAL, MARKS = "residual", "marks"
_RESIDUAL_LIMITS = (-4, 4)  # σ


@dataclass(frozen=True, eq=False)
class Finding:
    name: str
    verdicts: tuple[tuple[str, Verdict], ...]
    """With each channel's name."""
    remarks: tuple[str, ...]
    unit: str
    residual: np.ndarray
    marks: np.ndarray
    placement: Placement

    @classmethod
    def of(cls, case: Case, seen: Examination) -> Finding:
        residual, marks = seen.judgement.residual, seen.judgement.marks
        if "S" in case.raw.names:  # each pixel shows the colour that is furthest off
            worst = np.abs(residual).argmax(axis=-1)[..., None]
            residual, marks = np.take_along_axis(residual, worst, -1)[..., 0], marks.max(axis=-1)
        placement = case.placement.shifted(start_of(seen.window[: marks.ndim]))
        verdicts = tuple(zip(seen.channel_names, seen.judgement.channels, strict=True))
        return cls(case.name, verdicts, seen.remarks, seen.unit, residual, marks, placement)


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


def show(findings: Sequence[Finding], viewer: ViewerModel) -> None:
    """Add each one's residual and marks, or renew them. Only those of the first are visible."""
    hide(viewer)
    for finding in reversed(findings):
        for role, data in ((RESIDUAL, finding.residual), (MARKS, finding.marks)):
            layer = _earlier(viewer, role, finding.name, data.ndim)
            if layer is not None:
                layer.data = data
                finding.placement.apply_to(layer)
                move_to_top(layer, viewer)
            elif role == RESIDUAL or data.any():
                layer = viewer.add_layer(_layer(finding, role))
            if layer is not None:
                layer.visible = finding is findings[0]


def hide(viewer: ViewerModel) -> None:
    for layer in viewer.layers:
        if role_of(layer) in (RESIDUAL, MARKS):
            layer.visible = False


def _earlier(viewer: ViewerModel, role: str, name: str, ndim: int) -> Layer | None:
    for layer in viewer.layers:
        if (role_of(layer), details_of(layer).get("source"), layer.ndim) == (role, name, ndim):
            return layer
    return None


def _layer(finding: Finding, role: str) -> Layer:
    shared = {"name": f"{finding.name} {role}", "metadata": tagged(role, source=finding.name)}
    shared |= finding.placement.keywords()
    if role == RESIDUAL:
        look = {"colormap": "bwr", "contrast_limits": _RESIDUAL_LIMITS}
        return Image(finding.residual, rgb=False, **look, **shared)
    colours = {0: "transparent", int(Mark.LOST): "orange", int(Mark.MADE_UP): "lime", None: "grey"}
    layer = Labels(
        finding.marks, colormap=DirectLabelColormap(color_dict=colours), opacity=1, **shared
    )
    layer.contour = 1
    return layer
