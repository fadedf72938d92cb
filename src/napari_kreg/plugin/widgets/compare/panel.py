"""The Compare panel."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import napari
from napari.layers import Image, Layer

from napari_kreg.image.arrays import is_lazy
from napari_kreg.plugin.layers.comparison import maps, reruns
from napari_kreg.plugin.layers.comparison.cases import Finding, judged, step_shown
from napari_kreg.plugin.layers.comparison.pairs import Pair, Row, runs_of, score
from napari_kreg.plugin.layers.comparison.reports import Contents, write_findings, write_scores
from napari_kreg.plugin.layers.display import details_of, emitters_of, role_of
from napari_kreg.plugin.layers.masks import LayerMask
from napari_kreg.plugin.layers.origins import caption, origin_of, root_of, source_of, sources_of
from napari_kreg.plugin.layers.results import MakeLayer
from napari_kreg.plugin.widgets.compare import inputs
from napari_kreg.plugin.widgets.compare.plots import ConvergencePlot, ProfileForm
from napari_kreg.plugin.widgets.compare.sweeping import SweepForm, hand_over
from napari_kreg.plugin.widgets.compare.tables import PlaceList, ScoreTable, VerdictList
from napari_kreg.plugin.widgets.compare.views import ViewForm
from napari_kreg.plugin.widgets.fields import (
    Choice,
    LayerChoice,
    Numbers,
    Section,
    Subscriptions,
    TextLine,
    column,
    row,
    timer,
)
from napari_kreg.plugin.widgets.forms.outcome import report_button, save_report
from napari_kreg.plugin.widgets.panel import Panel

_TOO_FEW = "Compare needs two images. To make a test case, use Degrade and restore its copy."
_DIFFERS = "The brightness differs from the reference's. "
_FITTED = "A gain, an offset and a shift were fitted to each layer."
_RED = "Red is where A is brighter than {}, and blue where it is darker."
_ALIKE = "No pixel that can be compared differs."
_MARKS = " Orange marks are lost, and green ones made up."
_FITS = [("If the brightness differs", "auto"), ("Always", "always"), ("Never", "never")]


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
        self._views = views = ViewForm(self.viewer, self._shown_layers, self.reference, self.raw)
        self.view, self.linked, self.curtain, self.a, self.b = views.fields
        self._sweeps = sweeps = SweepForm(self.viewer, lambda: self.layers.value)
        self.result, self.parameter, self.values, self.rhos, self.area = sweeps.form
        self._scored: dict[Layer, list[Row]] = {}
        """The rows of each layer. The reference is there too, with none."""
        self._judged: dict[Any, Finding] = {}
        self._mapped: tuple[Any, ...] = ()
        """The role of the map, and the layers that it is of."""
        self._edits = Subscriptions(self)
        self.places = PlaceList(self._go_to)
        self.table = ScoreTable()
        self.plot = ConvergencePlot()
        self._hint, self._view_note = TextLine(), TextLine()
        self.verdicts = VerdictList()
        self.profiles = ProfileForm(self.viewer, self._profiled_layers, self._draw_soon)
        self.profiles.new_line.changed.connect(self.guarded(self.profiles.begin_line))
        self.judge = self.job_button(
            "Judge by the raw image",
            "Needs no reference. Gives a verdict, the resolution and the light that was kept,\n"
            "and shows and lists the places where A has lost or made up something.",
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
            "Show differences",
            "Show A minus B, and list the places where they differ most.",
            self._show_differences,
        )
        self.keep = self.job_button(
            "Keep this one (A)",
            "Give A's settings to the panel that made it, and remove the sweep's trials.",
            self._keep,
        )
        self.sweep = self.job_button("Add sweep", "Redo the result with each value.", self._sweep)
        self.baselines = self.job_button(
            "Add classical methods",
            "Restore the same input by the usual methods for its task.",
            self._add_baselines,
        )
        self.export = self.button("Save table…", "As a CSV file.", self._export, visible=False)
        self.peak = Numbers(
            "Peak",
            "The value that PSNR and SSIM are measured against, such as 255.\n"
            "By default, the reference's maximum less its minimum.",
        )

        form = column(self.raw, self.reference, self.layers, self.region, *views.fields)
        self._convergence = Section("Convergence", self.plot, labels=False)
        self._convergence.header.changed.connect(self._draw)
        self.lay_out(
            self._hint,
            form,
            self._view_note,
            row(self.differences, self.keep),
            row(self.baselines, self.report),
            self.judge,
            self.places,
            self.table,
            self.verdicts,
            self.export,
            Section("Sweep a setting", sweeps.form, self.sweep, labels=False),
            self.profiles.section,
            self._convergence,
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
        self.follow(form, sweeps.form, self.profiles.options)

    def save_csv(self, path: str | Path) -> None:
        """Write the table, with every figure in full and all settings."""
        self.spare_originals(path)
        if self.table.rows:
            write_scores(self.table.rows, path)
        elif self.verdicts.findings:
            write_findings(self.verdicts.findings, path)
        else:
            raise ValueError("There is no table yet: press Score or Judge first.")

    def save_report(self, path: str | Path) -> None:
        """Begin to write a page, or to a name that ends in .png its figure."""
        save_report(self, self._contents(), Path(path))

    def _refresh(self) -> None:
        reference = self.reference.value
        images = [layer for layer in self.viewer.layers if inputs.is_comparable(layer)]
        offered = [layer for layer in reversed(images) if layer is not reference]
        self.layers.offer(offered, lambda it: inputs.is_worth_ticking(it, reference, offered))
        self.a.reset_choices()
        self.b.reset_choices()
        self._sweeps.refresh()
        self._edits.replace({self._on_edit: emitters_of(images, ["data"])})
        self._forget([x for x in (*self._scored, *self._judged) if x not in images])
        self.run.text = "Judge" if reference is None else "Score"
        self.judge.visible = reference is not None
        self._hint.say(_TOO_FEW if len(images) < 2 else "")
        self._draw()
        self._soon.start(0)

    def _on_edit(self, event: Any) -> None:
        """What was found is not true of a layer's new pixels, nor is its tile's caption."""
        self._forget([event.source])
        if event.source in self._mapped:
            self._mapped = self._mapped[:1]
        self._views.is_stale = True
        self._refresh_soon()

    def _subject(self) -> None:
        """The status line speaks of several layers."""

    def _job_changed(self) -> None:
        self._soon.start(0)

    def _forget(self, layers: list[Any]) -> None:
        for layer in layers:
            self._judged.pop(layer, None)
            if self._scored.pop(layer, None) == []:
                self._scored.clear()
        self._show_table()

    def _shown_layers(self) -> list[Image]:
        chosen = [self.reference.value, *reversed(self.layers.value)]
        return [layer for layer in chosen if layer is not None]

    def _update_view(self) -> None:
        self._views.refresh()
        self._name_steps()
        if maps.map_in(self.viewer) is None:
            self.places.show_places([])
        elif self._mapped and not self.busy and self._mapped != self._subjects(self._mapped[0]):
            (self._show_residual if self._mapped[0] == maps.RESIDUAL else self._show_differences)()

    def _subjects(self, role: str) -> tuple[Any, ...]:
        return (role, self.a.value, self.b.value if role == maps.DIFFERENCE else None)

    def _show_map(self, shown: maps.Map | None) -> None:
        self.places.show_places(shown.places if shown else [])
        if shown is None:
            maps.hide(self.viewer)
            return
        self._views.pause()
        self._views.uncover_a()
        maps.show(shown, self.viewer)
        self._views.refresh()

    def _show_residual(self) -> None:
        self._mapped, finding = self._subjects(maps.RESIDUAL), self._judged.get(self.a.value)
        self._show_map(None if finding is None else finding.map)

    def _go_to(self, place: maps.Place) -> None:
        if (layer := maps.map_in(self.viewer)) is not None:
            maps.go_to(place, layer, self.viewer)
            self._views.follow_camera()

    def _name_steps(self, *_: Any) -> None:
        """napari's slider shows only a number, so say which value each visible sweep is at."""
        lines = [self._views.description]
        for layer in self.viewer.layers:
            if role_of(layer) == "sweep" and layer.visible and layer.ndim <= self.viewer.dims.ndim:
                step = step_shown(layer, self.viewer)[1]
                lines.append(f"The sweep's slider is at {step['label']}.")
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
        reference = self.reference.value
        if not (ticked := [layer for layer in self.layers.value if layer is not reference]):
            raise ValueError(f"Tick at least one layer to compare with “{reference.name}”.")
        self.reference.keep()
        pairs, problems = {}, []
        for layer in ticked:
            try:
                pairs[layer] = Pair(layer, reference, self.viewer)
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
        self._forget([*self._scored, *self._judged])
        cases, notes = self._raw.cases(self.layers.value, self.region.value)

        def show(outcome: tuple[list[Finding], list[str]]) -> str:
            found, problems = outcome
            if not found:
                raise ValueError("\n".join(problems + notes))
            self._judged = {one.layer(): one for one in found}
            if self.a.value not in self._judged and found[0].layer() in self.a.choices:
                self.a.turn_to(found[0].layer())
            self._refresh_once()
            self._show_residual()
            legend = _RED.format("the raw image") + _MARKS * any(one.map.places for one in found)
            differs = any(one.map.data.any() for one in found)
            return "\n".join([legend if differs else _ALIKE, *problems, *notes])

        self.start(lambda: judged(cases), show)

    def _contents(self) -> Contents:
        """The report is on the first result, with its other channels."""
        cases, _ = self._raw.cases(self.layers.value, self.region.value)
        own = [case for case in cases if case is cases[0] or case.is_channel_beside(cases[0])]
        others = [case for case in cases if case not in own]
        own.sort(key=lambda case: case.hints.first_channel)
        return Contents(own, others, self.profiles.measure(), self.table.rows)

    def _needs_fit(self, pairs: dict[Layer, Pair], reference: Layer) -> Callable[[], bool]:
        """For a worker. Whatever was made from the reference or its source is in its units."""
        choice, root = self.fit.value, root_of(reference, self.viewer)

        def is_foreign(layer: Layer) -> bool:
            chain = [layer, *sources_of(layer, self.viewer)]
            return chain[-1] is not root and not any(_is_from(one, reference) for one in chain)

        foreign = [pair for layer, pair in pairs.items() if choice == "auto" and is_foreign(layer)]
        return lambda: choice == "always" or any(pair.differs_in_brightness() for pair in foreign)

    def _score(self) -> None:
        self._forget([*self._scored, *self._judged])
        pairs, notes = self._pairs()
        peak, reference, region = self.peak.number(), self.reference.value, None
        if peak is not None and peak <= 0:
            raise ValueError(f"Peak must be above 0, but is {peak:g}.")
        if self.region.value is not None:
            region = LayerMask.of(self.region.value, reference, self.viewer)
        runs = {layer: runs_of(layer, caption(layer, self.viewer)) for layer in pairs}
        entries = [(pair, runs[layer]) for layer, pair in pairs.items()]
        notes += [
            f"“{pair.name}” is scored on the part of the reference that it covers."
            for pair in pairs.values()
            if pair.is_partial
        ]
        if any(_is_from(layer, reference) for layer in pairs if role_of(layer) != "degraded"):
            notes.append("The reference is the input, so the scores show change, not accuracy.")
        if reference is self.raw.value:
            notes.append(f"If “{reference.name}” is the raw image, press Judge by the raw image.")
        needs_fit, why = self._needs_fit(pairs, reference), _DIFFERS * (self.fit.value == "auto")

        def show(rows: list[Row]) -> str:
            each = iter(rows)
            self._scored = {x: [next(each) for _ in runs[x]] for x in runs} | {reference: []}
            self._refresh_once()
            self.peak.show_automatic(rows[0].metrics.data_range)
            empty = [r for r in rows if r.metrics.region and math.isnan(r.metrics.region.rmse)]
            remarks = notes + ["The region holds no pixel to score."] * bool(empty)
            remarks += [why + _FITTED] * (rows[0].metrics.fit is not None)
            return "\n".join([f"Scored against “{rows[0].reference}”.", *remarks])

        self.start(lambda: score(entries, region, peak, needs_fit()), show)

    def _show_table(self) -> None:
        self.table.show_rows([one for rows in self._scored.values() for one in rows])
        self.verdicts.show_findings([*self._judged.values()], self._judged.get(self.a.value))
        self.export.visible = bool(self.table.rows or self._judged)

    def _show_differences(self) -> None:
        self._mapped = _, a, b = self._subjects(maps.DIFFERENCE)
        self._show_map(None)
        if a is b:
            raise ValueError("Choose two layers as A and B.")
        pair = Pair(a, b, self.viewer)
        pair.name, pair.reference_name = caption(a, self.viewer), caption(b, self.viewer)
        needs_fit = self._needs_fit({a: pair}, b)

        def show(outcome: tuple[maps.Map, bool]) -> str:
            shown, is_fitted = outcome
            self._show_map(shown)
            is_alike = not shown.places and not is_lazy(shown.data)
            return (_ALIKE if is_alike else _RED.format("B")) + f" {_FITTED}" * is_fitted

        self.start(lambda: (pair.map(fit=(fit := needs_fit())), fit), show)

    def _add_baselines(self) -> None:
        job, like = self._sweeps.job(), {"record": details_of(self.result.value).get("record")}
        self.start(lambda: reruns.baseline_layers(job, like), self._add)

    def _sweep(self) -> None:
        work, source = self._sweeps.work(self.region.value), source_of(self.result.value)

        def show(makers: list[MakeLayer]) -> str:
            self._views.pause()
            self._remove_trials()
            said, layers = self._add(makers), self.viewer.layers
            trials = [x for x in filter(reruns.is_trial, layers) if source_of(x) is source]
            if not trials:
                return said
            offered = source in layers and source is not self.reference.value
            self.layers.value = [*trials, *[source] * offered]
            self.view.value = "grid"
            self.a.suggest_again()
            return "Choose the best trial as A, and press Keep this one."

        self.start(work, show)

    def _keep(self) -> None:
        winner = self.a.value
        if winner is None or (job := origin_of(winner, any_role=True)) is None:
            raise ValueError("Choose as A a result that one of these panels has made.")
        name, source = caption(winner, self.viewer), source_of(winner)
        if role_of(winner) == "sweep":
            step = step_shown(winner, self.viewer)[1]
            job = reruns.with_setting(job, details_of(winner)["parameter"], step["value"])
            name = step["label"]
        self._views.end()
        self._remove_trials()
        self.layers.suggest_again()
        self.status.say(hand_over(job, source, self.viewer, name))

    def _remove_trials(self) -> None:
        """And the map, which may be of one of them."""
        for layer in [*filter(reruns.is_trial, self.viewer.layers), *maps.layers_in(self.viewer)]:
            self.viewer.layers.remove(layer)

    def _add(self, makers: list[MakeLayer]) -> str:
        names = [f"“{self.viewer.add_layer(make()).name}”" for make in makers]
        return f"Added {', '.join(names)}."

    def _export(self) -> None:
        path, _ = self.ask_where_to_save("Save table", "scores.csv", ["CSV (*.csv)"])
        if path:
            self.save_csv(path)
            self.status.say(f"Saved {path}")

    def _closed(self) -> None:
        super()._closed()
        self._soon.stop()
        self._redraw.stop()
        self._views.end()


def _is_from(layer: Layer, source: Layer) -> bool:
    return details_of(layer).get("source") == source.name
