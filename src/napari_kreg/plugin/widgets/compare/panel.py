"""The Compare panel."""

from __future__ import annotations

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import napari
from magicgui.widgets import PushButton
from napari.layers import Image, Layer
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QFileDialog

from napari_kreg.plugin.layers.comparison import reruns
from napari_kreg.plugin.layers.comparison.pairs import Pair, difference_layers
from napari_kreg.plugin.layers.comparison.rows import Row, runs_of, score, write_csv
from napari_kreg.plugin.layers.display import details_of, role_of
from napari_kreg.plugin.layers.geometry import slider_position
from napari_kreg.plugin.layers.masks import LayerMask
from napari_kreg.plugin.layers.restoration import Restoration
from napari_kreg.plugin.layers.results import origin_of
from napari_kreg.plugin.widgets.compare import suggestions
from napari_kreg.plugin.widgets.compare.looks import LookForm
from napari_kreg.plugin.widgets.compare.plot import ConvergencePlot
from napari_kreg.plugin.widgets.compare.table import ScoreTable
from napari_kreg.plugin.widgets.compare.ticks import LayerTicks
from napari_kreg.plugin.widgets.fields import (
    Choice,
    LayerChoice,
    Numbers,
    Section,
    TextLine,
    column,
    row,
)
from napari_kreg.plugin.widgets.panel import Panel

_TOO_FEW = "Compare needs two images. To make a test case, use Degrade and restore its copy."
_NO_RESULT = "Run Inpaint, Deblur or another panel first: this redoes one of their results."
_PARAMETERS = [("Weight (ρ)", "rho"), ("Kernel", "kernel"), ("Solver", "solver")]


class CompareWidget(Panel):
    """Score layers against a reference, look at them together, and try other methods."""

    def __init__(self, napari_viewer: napari.Viewer | None = None) -> None:
        super().__init__(napari_viewer)
        self.image = self.reference = LayerChoice(
            self.viewer,
            suggestions.can_be_reference,
            suggest=suggestions.suggest_reference,
            none="None",
            label="Reference",
            tooltip="The image that the others should look like: the truth, if you have it.",
        )
        self.layers = LayerTicks(label="Layers")
        self.mask = self.region = LayerChoice(
            self.viewer,
            suggestions.is_region,
            suggest=lambda layers: next(iter(layers), None),
            none="None",
            label="Region",
            tooltip="A Labels or Shapes layer, such as the mask. Its inside is also scored alone.",
        )
        self._look = LookForm(self.viewer, self._shown_layers)
        self.view, self.curtain = self._look.view, self._look.curtain
        self.table = ScoreTable()
        self.plot = ConvergencePlot()
        self._hint, self._view_note = TextLine(), TextLine()
        self.run.text = "Score"
        self.differences = self._button(
            "Add differences",
            "Add each ticked layer minus the reference: red is too bright, blue too dark.",
            self._add_differences,
        )
        self.baselines = self._button(
            "Add classical methods",
            "Restore the same input by biharmonic, Wiener, Richardson-Lucy or bicubic,\n"
            "whichever fit its task.",
            self._add_baselines,
        )
        self.export = PushButton(text="Save table…", tooltip="As a CSV file.", visible=False)
        self.export.changed.connect(self.guarded(self._ask_to_export))
        self.peak = Numbers(
            label="Peak",
            tooltip="The value that PSNR and SSIM are measured against, such as 255.\n"
            "By default, the reference's maximum less its minimum.",
        )

        form = column(self.reference, self.layers, self.region, self.view, self.curtain)
        self._convergence = Section("Convergence", self.plot, labels=False)
        self._convergence.header.changed.connect(self._draw)
        self.lay_out(
            self._hint,
            form,
            self._view_note,
            row(self.differences, self.baselines),
            self.table,
            self.export,
            self._convergence,
            self._sweep_section(),
            Section("Scoring", self.peak),
        )
        # Layers may not be added or removed from within an event of the layer list.
        self._soon = QTimer(self.native)
        self._soon.setSingleShot(True)
        self._soon.timeout.connect(self.guarded(self._update_view))
        self.subscribe(self.viewer.dims.events.point, self._name_steps)
        self.subscribe(self.viewer.dims.events.order, self._on_layers_change)
        self.subscribe(self.viewer.events.theme, self._draw)
        self.plot.changed.connect(self._draw)
        self.follow(form, self._sweep_form)

    def save_csv(self, path: str | Path) -> None:
        """Write the table, with every figure in full and all settings."""
        if not self.table.rows:
            raise ValueError("There is no table yet: press Score first.")
        write_csv(self.table.rows, path)

    def _sweep_section(self) -> Section:
        self.result = LayerChoice(
            self.viewer,
            lambda layer: origin_of(layer) is not None,
            suggest=self._suggest_result,
            label="Result",
            tooltip="The restoration to redo, for a sweep and for the classical methods.",
        )
        self.parameter = Choice(choices=_PARAMETERS, label="Vary")
        self.rhos = Numbers(
            label="Values", tooltip="By default, five from 1/16 to 16 times the result's ρ."
        )
        self.sweep = self._button(
            "Add sweep", "Redo the result with each value, as one layer with a slider.", self._sweep
        )
        self._sweep_form = column(self.result, self.parameter, self.rhos)
        return Section("Sweep a setting", self._sweep_form, self.sweep, labels=False)

    def _button(self, text: str, tooltip: str, action: Callable[[], None]) -> PushButton:
        button = PushButton(text=text, tooltip=tooltip)
        self.starts_job(button, action)
        return button

    def _suggest_result(self, results: list[Layer]) -> Layer | None:
        ticked = [layer for layer in results if layer in self.layers.value]
        return next(iter(ticked or results), None)

    def _refresh(self) -> None:
        reference = self.reference.value
        images = [layer for layer in self.viewer.layers if suggestions.is_comparable(layer)]
        offered = [layer for layer in reversed(images) if layer is not reference]
        self.layers.offer(offered, lambda it: suggestions.is_worth_ticking(it, reference, offered))
        self.result.reset_choices()
        self.rhos.visible = self.parameter.value == "rho"
        self._hint.say(_TOO_FEW if len(images) < 2 else "")
        self._draw()
        self._soon.start(0)

    def _shown_layers(self) -> list[Image]:
        chosen = [self.reference.value, *reversed(self.layers.value)]
        return [layer for layer in chosen if layer is not None]

    def _update_view(self) -> None:
        self._look.refresh()
        self._name_steps()

    def _name_steps(self, *_: Any) -> None:
        """napari's slider shows only a number, so say which value each visible sweep is at."""
        lines = [self._look.description]
        for layer in self.viewer.layers:
            if role_of(layer) == "sweep" and layer.visible and layer.ndim <= self.viewer.dims.ndim:
                at, steps = slider_position(layer, self.viewer)[0], details_of(layer)["steps"]
                if 0 <= at < len(steps):
                    lines.append(f"The sweep's slider is at {steps[at]['label']}.")
        self._view_note.say("\n".join(filter(None, lines)))

    def _draw(self, *_: Any) -> None:
        if self._convergence.unfolded:
            runs = [run for layer in self._shown_layers() for run in runs_of(layer)]
            self.plot.draw(runs, self.viewer.theme)

    def _pairs(self) -> tuple[dict[Layer, Pair], list[str]]:
        """The ticked layers that line up with the reference, and why the others do not."""
        reference = self.reference.value
        if reference is None:
            raise ValueError("Choose a reference: the image that the others should look like.")
        if not self.layers.value:
            raise ValueError("Tick at least one layer to compare with the reference.")
        self.reference.keep()
        pairs, problems = {}, []
        for layer in self.layers.value:
            try:
                pairs[layer] = Pair.of(layer, reference, self.viewer)
            except ValueError as error:
                problems.append(str(error))
        if not pairs:
            raise ValueError("\n".join(problems))
        return pairs, problems

    def _run(self) -> None:
        self._show_table([])
        pairs, notes = self._pairs()
        peak, reference, region = self.peak.number(), self.reference.value, None
        if peak is not None and peak <= 0:
            raise ValueError(f"Peak must be above 0, but is {peak:g}.")
        if self.region.value is not None:
            region = LayerMask.of(self.region.value, reference, self.viewer)
        entries = [(pair, runs_of(layer)) for layer, pair in pairs.items()]
        notes += [
            f"“{pair.name}” is scored on the part of the reference that it covers."
            for pair in pairs.values()
            if pair.is_partial
        ]
        if any(
            details_of(layer).get("source") == reference.name
            for layer in pairs
            if role_of(layer) != "degraded"
        ):
            notes.append("The reference is the input, so the scores show change, not accuracy.")

        def show(rows: list[Row]) -> str:
            self._show_table(rows)
            self.peak.show_automatic(rows[0].metrics.data_range)
            empty = [r for r in rows if r.metrics.region and math.isnan(r.metrics.region.rmse)]
            remarks = notes + ["The region holds no pixel to score."] * bool(empty)
            return "\n".join([f"Scored against “{rows[0].reference}”.", *remarks])

        self.start(lambda: score(entries, region, peak), show)

    def _show_table(self, rows: list[Row]) -> None:
        self.table.show_rows(rows)
        self.export.visible = bool(rows)

    def _add_differences(self) -> None:
        pairs, problems = self._pairs()
        self._add(lambda: difference_layers([*pairs.values()][::-1]), problems)

    def _add_baselines(self) -> None:
        job = self._job_to_redo()
        self._add(lambda: reruns.baseline_layers(job), [])

    def _sweep(self) -> None:
        job, parameter = self._job_to_redo(), self.parameter.value
        values = (self.rhos.numbers() or None) if parameter == "rho" else None
        if values and min(values) <= 0:
            raise ValueError(f"Values of ρ must be above 0, but one is {min(values):g}.")
        self._add(lambda: reruns.sweep_layers(job, parameter, values), [])

    def _job_to_redo(self) -> Restoration:
        job = None if self.result.value is None else origin_of(self.result.value)
        if job is None:
            raise ValueError(_NO_RESULT)
        return job

    def _add(self, work: Callable[[], list[reruns.MakeLayer]], notes: list[str]) -> None:
        def show(makers: list[reruns.MakeLayer]) -> str:
            names = [f"“{self.viewer.add_layer(make()).name}”" for make in makers]
            return "\n".join([f"Added {', '.join(names)}.", *notes])

        self.start(work, show)

    def _ask_to_export(self) -> None:
        path, _ = QFileDialog.getSaveFileName(
            self.native, "Save table", "scores.csv", "CSV (*.csv)"
        )
        if path:
            self.save_csv(path)
            self.status.say(f"Saved {path}")

    def _closed(self) -> None:
        super()._closed()
        self._soon.stop()
        self._look.end()
