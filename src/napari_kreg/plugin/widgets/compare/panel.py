"""The Compare panel."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import napari
from magicgui.widgets import PushButton
from napari.layers import Image, Layer

from napari_kreg.analysis.judging.verdicts import gravity
from napari_kreg.plugin.layers.comparison import findings, reruns
from napari_kreg.plugin.layers.comparison.cases import sources_of
from napari_kreg.plugin.layers.comparison.findings import Finding
from napari_kreg.plugin.layers.comparison.pairs import Pair, difference_layers
from napari_kreg.plugin.layers.comparison.reports import Contents, write_findings, write_scores
from napari_kreg.plugin.layers.comparison.rows import Row, runs_of, score
from napari_kreg.plugin.layers.display import details_of, role_of
from napari_kreg.plugin.layers.geometry import slider_position
from napari_kreg.plugin.layers.masks import LayerMask
from napari_kreg.plugin.layers.restoration import Restoration
from napari_kreg.plugin.layers.results import origin_of
from napari_kreg.plugin.widgets.compare import inputs
from napari_kreg.plugin.widgets.compare.plots import ConvergencePlot, ProfileForm
from napari_kreg.plugin.widgets.compare.tables import ScoreTable, VerdictList
from napari_kreg.plugin.widgets.compare.views import ViewForm
from napari_kreg.plugin.widgets.fields import (
    Choice,
    LayerChoice,
    Numbers,
    Section,
    TextLine,
    column,
    row,
    timer,
)
from napari_kreg.plugin.widgets.panel import Panel
from napari_kreg.plugin.widgets.reporting import report_button, save_report

_TOO_FEW = "Compare needs two images. To make a test case, use Degrade and restore its copy."
_NO_RESULT = "Run Inpaint, Deblur or another panel first: this redoes one of their results."
_DIFFERS = "The brightness differs from the reference's. "
_FITTED = "A gain, an offset and a shift were fitted to each layer."
_RESIDUAL = "The residual layer is red where the raw image is brighter."
_MARKS = " Orange marks are lost, and green ones made up."
_FITS = [("If the brightness differs", "auto"), ("Always", "always"), ("Never", "never")]
_PARAMETERS = [("Weight (ρ)", "rho"), ("Kernel", "kernel"), ("Solver", "solver")]


class CompareWidget(Panel):
    """Judge layers by a reference or by their raw image, and try other methods."""

    def __init__(self, napari_viewer: napari.Viewer | None = None) -> None:
        super().__init__(napari_viewer)
        self.image = self.reference = LayerChoice(
            self.viewer,
            inputs.can_be_reference,
            suggest=inputs.suggest_reference,
            none="None",
            label="Reference",
            tooltip="The image that the others should look like: the truth, or a long exposure.\n"
            "Without one, the layers are judged by the raw image.",
        )
        self._raw = inputs.RawForm(self.viewer)
        self.raw, self.psf, self.sigma = self._raw.raw, self._raw.psf, self._raw.sigma
        self.layers = inputs.LayerTicks(label="Layers")
        self.mask = self.region = LayerChoice(
            self.viewer,
            inputs.is_region,
            suggest=lambda layers: next(iter(layers), None),
            none="None",
            label="Region",
            tooltip="A Labels or Shapes layer, such as the mask. Its inside is also scored alone,\n"
            "and the light that is kept is given for each label.",
        )
        self._views = ViewForm(self.viewer, self._shown_layers)
        self.view, self.curtain = self._views.view, self._views.curtain
        self.table = ScoreTable()
        self.plot = ConvergencePlot()
        self._hint, self._view_note = TextLine(), TextLine()
        self.verdicts = VerdictList()
        self.profiles = ProfileForm(self.viewer, self._profiled_layers, self._draw_soon)
        self.profiles.new_line.changed.connect(self.guarded(self.profiles.begin_line))
        self.judge = self.job_button(
            "Judge by the raw image",
            "Needs no reference. Gives a verdict, the resolution and the light that was kept,\n"
            "and adds the residual and marks where something was lost or made up.",
            self._judge,
        )
        self.report = report_button(self, self._contents)
        self.fit = Choice(
            choices=_FITS,
            label="Fit",
            tooltip="Give each layer the gain and offset that match the reference best, and allow\n"
            "for a small shift. A long exposure needs that.",
        )
        self.differences = self.job_button(
            "Add differences",
            "Add each ticked layer minus the reference: red is too bright, blue too dark.",
            self._add_differences,
        )
        self.baselines = self.job_button(
            "Add classical methods",
            "Restore the same input by the usual methods for its task.",
            self._add_baselines,
        )
        self.export = PushButton(text="Save table…", tooltip="As a CSV file.", visible=False)
        self.export.changed.connect(self.guarded(self._ask_to_export))
        self.peak = Numbers(
            label="Peak",
            tooltip="The value that PSNR and SSIM are measured against, such as 255.\n"
            "By default, the reference's maximum less its minimum.",
        )

        form = column(self.raw, self.reference, self.layers, self.region, self.view, self.curtain)
        self._convergence = Section("Convergence", self.plot, labels=False)
        self._convergence.header.changed.connect(self._draw)
        self.lay_out(
            self._hint,
            form,
            self._view_note,
            row(self.differences, self.baselines),
            row(self.judge, self.report),
            self.table,
            self.verdicts,
            self.export,
            self.profiles.section,
            self._convergence,
            self._sweep_section(),
            self._raw.section,
            Section("Scoring", self.peak, self.fit),
        )
        # Layers may not be added or removed from within an event of the layer list.
        self._soon = timer(self, self.guarded(self._update_view))
        self._redraw = timer(self, self.guarded(self.profiles.refresh))
        self.profiles.section.header.changed.connect(self._draw_soon)
        dims = self.viewer.dims.events
        self._subscriptions.add(self._draw_soon, dims.point, dims.ndisplay)
        self._subscriptions.add(self._name_steps, dims.point)
        self._subscriptions.add(self._on_layers_change, dims.order)
        self._subscriptions.add(self._draw, self.viewer.events.theme)
        self.plot.changed.connect(self._draw)
        self.follow(form, self._sweep_form, self.profiles.options)

    def save_csv(self, path: str | Path) -> None:
        """Write the table, with every figure in full and all settings."""
        if self.table.rows:
            write_scores(self.table.rows, path)
        elif self.verdicts.findings:
            write_findings(self.verdicts.findings, path)
        else:
            raise ValueError("There is no table yet: press Score or Judge first.")

    def save_report(self, path: str | Path) -> None:
        """Begin to write a page, or to a name that ends in .png its figure."""
        save_report(self, self._contents(), Path(path))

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
        self.sweep = self.job_button(
            "Add sweep", "Redo the result with each value, as one layer with a slider.", self._sweep
        )
        self._sweep_form = column(self.result, self.parameter, self.rhos)
        return Section("Sweep a setting", self._sweep_form, self.sweep, labels=False)

    def _suggest_result(self, results: list[Layer]) -> Layer | None:
        ticked = [layer for layer in results if layer in self.layers.value]
        return next(iter(ticked or results), None)

    def _refresh(self) -> None:
        reference = self.reference.value
        images = [layer for layer in self.viewer.layers if inputs.is_comparable(layer)]
        offered = [layer for layer in reversed(images) if layer is not reference]
        self.layers.offer(offered, lambda it: inputs.is_worth_ticking(it, reference, offered))
        self.result.reset_choices()
        self.run.text = "Judge" if reference is None else "Score"
        self.judge.visible = reference is not None
        self.rhos.visible = self.parameter.value == "rho"
        self._hint.say(_TOO_FEW if len(images) < 2 else "")
        self._draw()
        self._soon.start(0)

    def _shown_layers(self) -> list[Image]:
        chosen = [self.reference.value, *reversed(self.layers.value)]
        return [layer for layer in chosen if layer is not None]

    def _update_view(self) -> None:
        self._views.refresh()
        self._name_steps()

    def _name_steps(self, *_: Any) -> None:
        """napari's slider shows only a number, so say which value each visible sweep is at."""
        lines = [self._views.description]
        for layer in self.viewer.layers:
            if role_of(layer) == "sweep" and layer.visible and layer.ndim <= self.viewer.dims.ndim:
                at, steps = slider_position(layer, self.viewer)[0], details_of(layer)["steps"]
                if 0 <= at < len(steps):
                    lines.append(f"The sweep's slider is at {steps[at]['label']}.")
        self._view_note.say("\n".join(filter(None, lines)))

    def _profiled_layers(self) -> list[Image]:
        shown = [self.raw.value, *self._shown_layers()]
        return [layer for layer in dict.fromkeys(shown) if layer is not None]

    def _draw_soon(self, *_: Any) -> None:
        self._redraw.start(50)

    def _draw(self, *_: Any) -> None:
        self._draw_soon()
        if self._convergence.unfolded:
            runs = [run for layer in self._shown_layers() for run in runs_of(layer)]
            self.plot.show_runs(runs, self.viewer.theme)

    def _pairs(self) -> tuple[dict[Layer, Pair], list[str]]:
        """The ticked layers that line up with the reference, and why the others do not."""
        reference = self.reference.value or self.raw.value
        if reference is None:
            raise ValueError("Choose a reference: the image that the others should look like.")
        if not (ticked := [layer for layer in self.layers.value if layer is not reference]):
            raise ValueError(f"Tick at least one layer to compare with “{reference.name}”.")
        if reference is self.reference.value:
            self.reference.keep()
        pairs, problems = {}, []
        for layer in ticked:
            try:
                pairs[layer] = Pair.of(layer, reference, self.viewer)
            except ValueError as error:
                problems.append(str(error))
        if not pairs:
            raise ValueError("\n".join(problems))
        return pairs, problems

    def _run(self) -> None:
        if self.reference.value is None:
            self._judge()
        else:
            self._score()

    def _judge(self) -> None:
        self._show_table([])
        cases, notes = self._raw.cases(self.layers.value, self.region.value)

        def show(outcome: tuple[list[Finding], list[str]]) -> str:
            found, problems = outcome
            if not found:
                raise ValueError("\n".join(problems + notes))
            self.view.value = "usual"
            self._views.refresh()
            findings.show(found, self.viewer)
            self._show_table([], found)
            title = min((verdict for _, verdict in found[0].verdicts), key=gravity).title
            said = f"“{found[0].name}”: {title}."
            has_marks = any(one.marks.any() for one in found)
            return "\n".join([said, _RESIDUAL + _MARKS * has_marks, *problems, *notes])

        self.start(lambda: findings.judged(cases), show)

    def _contents(self) -> Contents:
        """The report is on the first result, with its other channels."""
        cases, _ = self._raw.cases(self.layers.value, self.region.value)
        own = [case for case in cases if case is cases[0] or case.is_channel_beside(cases[0])]
        others = [case for case in cases if case not in own]
        own.sort(key=lambda case: case.hints.first_channel)
        return Contents(own, others, self.profiles.measure(), self.table.rows)

    def _needs_fit(self, pairs: dict[Layer, Pair]) -> Callable[[], bool]:
        """For a worker. Whatever was made from the reference itself is in its units."""
        choice, reference = self.fit.value, self.reference.value or self.raw.value
        foreign = [
            pair
            for layer, pair in pairs.items()
            if not any(
                details_of(one).get("source") == reference.name
                for one in (layer, *sources_of(layer, self.viewer))
            )
        ]
        return lambda: (
            choice == "always"
            or (choice == "auto" and any(p.differs_in_brightness() for p in foreign))
        )

    def _score(self) -> None:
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
        if reference is self.raw.value:
            notes.append(f"If “{reference.name}” is the raw image, press Judge by the raw image.")
        needs_fit, why = self._needs_fit(pairs), _DIFFERS * (self.fit.value == "auto")

        def show(rows: list[Row]) -> str:
            self._show_table(rows)
            self.peak.show_automatic(rows[0].metrics.data_range)
            empty = [r for r in rows if r.metrics.region and math.isnan(r.metrics.region.rmse)]
            remarks = notes + ["The region holds no pixel to score."] * bool(empty)
            remarks += [why + _FITTED] * (rows[0].metrics.fit is not None)
            return "\n".join([f"Scored against “{rows[0].reference}”.", *remarks])

        self.start(lambda: score(entries, region, peak, needs_fit()), show)

    def _show_table(self, rows: list[Row], found: Sequence[Finding] = ()) -> None:
        self.table.show_rows(rows)
        self.verdicts.show_findings(found)
        self.export.visible = bool(rows or found)

    def _add_differences(self) -> None:
        pairs, problems = self._pairs()
        needs_fit = self._needs_fit(pairs)

        def subtract() -> list[reruns.MakeLayer]:
            if fit := needs_fit():
                problems.append(_FITTED)
            return difference_layers([*pairs.values()][::-1], fit=fit)

        self._add(subtract, problems)

    def _add_baselines(self) -> None:
        job, like = self._job_to_redo()
        self._add(lambda: reruns.baseline_layers(job, like), [])

    def _sweep(self) -> None:
        (job, like), parameter = self._job_to_redo(), self.parameter.value
        values = (self.rhos.numbers() or None) if parameter == "rho" else None
        if values and min(values) <= 0:
            raise ValueError(f"Values of ρ must be above 0, but one is {min(values):g}.")
        self._add(lambda: reruns.sweep_layers(job, parameter, values, like), [])

    def _job_to_redo(self) -> tuple[Restoration, dict[str, Any]]:
        """With its result's record, by which the new layers can be judged."""
        job = None if self.result.value is None else origin_of(self.result.value)
        if job is None:
            raise ValueError(_NO_RESULT)
        return job, {"record": details_of(self.result.value).get("record")}

    def _add(self, work: Callable[[], list[reruns.MakeLayer]], notes: list[str]) -> None:
        def show(makers: list[reruns.MakeLayer]) -> str:
            names = [f"“{self.viewer.add_layer(make()).name}”" for make in makers]
            return "\n".join([f"Added {', '.join(names)}.", *notes])

        self.start(work, show)

    def _ask_to_export(self) -> None:
        path, _ = self.ask_where_to_save("Save table", "scores.csv", ["CSV (*.csv)"])
        if path:
            self.save_csv(path)
            self.status.say(f"Saved {path}")

    def _closed(self) -> None:
        super()._closed()
        self._soon.stop()
        self._redraw.stop()
        self._views.end()
